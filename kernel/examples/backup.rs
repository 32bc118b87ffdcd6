//! Keeps a copy of the filesystem on `xvda`, with all its metadata, in a QED image on `xvdb`.
//!
//! The first run makes the image on a blank `xvdb`. Later ones copy only what has changed, and
//! delete what is gone. `xvda` is never written.
#![no_std]
#![no_main]

use quod::fs::{Contents, MkfsOptions, NewFileSystem, TreeOptions, probe};
use quod::qed::CreateOptions;
use quod::{Access, println};

quod::entry!(main);

async fn main(system: quod::System) -> quod::Result {
    let storage = system.storage();
    let source = storage.mount("xvda", "/from", Access::Read).await?;

    let contents = probe(storage.open_device("xvdb", Access::Read).await?.disk()).await?;
    if contents == Contents::Blank {
        // An image takes room only for what is written to it, so its size can be generous.
        let size = source.file_system().space().await?.total;
        let image = CreateOptions::new((2 * size).next_multiple_of(64 << 20));
        storage.create_image("xvdb", &image, None).await?;
        let ext4 = MkfsOptions::new(NewFileSystem::Ext4).label("backup");
        storage.mkfs("xvdb.qed", &ext4).await?;
    }
    storage.mount("xvdb.qed", "/to", Access::Write).await?;

    // A shutdown request drops this future, which leaves each file either old or new.
    let options = TreeOptions::new().only_changed(true).delete(true);
    let copied = storage.copy_with("/from", "/to", options).await?.copied;
    for (what, entries) in copied.losses() {
        println!("warning: {entries} entries lost their {what}");
    }
    storage.unmount("/to").await?;
    let (entries, bytes) = (copied.entries + copied.unchanged, copied.bytes);
    println!("checked {entries} entries, and copied {bytes} bytes");
    Ok(())
}
