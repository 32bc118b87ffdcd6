//! Copies the filesystem on `xvda` into a new QED image on `xvdb`, with all its metadata.
//!
//! `xvda` is never written, and whatever was on `xvdb` is lost.
#![no_std]
#![no_main]

use core::{ops::ControlFlow, time::Duration};

use quod::fs::{MkfsOptions, NewFileSystem, TreeOptions};
use quod::qed::CreateOptions;
use quod::{Access, println};

quod::entry!(main);

async fn main(system: quod::System) -> quod::Result {
    let storage = system.storage();
    let source = storage.mount("xvda", "/from", Access::Read).await?;

    // An image takes room only for what is written to it, so its size can be generous.
    let size = source.file_system().space().await?.total;
    let image = CreateOptions::new((2 * size).next_multiple_of(64 << 20));
    storage.create_image("xvdb", &image, None).await?;
    let ext4 = MkfsOptions::new(NewFileSystem::Ext4).label("backup");
    storage.mkfs("xvdb.qed", &ext4).await?;
    storage.mount("xvdb", "/to", Access::Write).await?;

    let mut reported = system.uptime();
    let options = TreeOptions::new().progress(|progress| {
        if system.uptime() - reported > Duration::from_secs(5) {
            reported = system.uptime();
            let (entries, mib) = (progress.copied.entries, progress.copied.bytes >> 20);
            println!("{entries} entries and {mib} MiB so far");
        }
        ControlFlow::Continue(())
    });
    // A shutdown request drops this future, which leaves no half-copied file behind.
    let copied = storage.copy_with("/from", "/to", options).await?.copied;
    for (what, entries) in copied.losses() {
        println!("warning: {entries} entries lost their {what}");
    }
    storage.unmount("/to").await?;
    println!("copied {} entries, {} bytes", copied.entries, copied.bytes);
    Ok(())
}
