//! Linux's verdict on unusual ext filesystems, and Quod's on the unusual ones that Linux leaves.

use anyhow::Result;
use quod_fs::{FileSystem, Options};
use quod_runtime::Runtime;
use quod_tests::filesystems::odd_ext::cases;
use quod_tests::filesystems::{FileDisk, Image};
use quod_xtask::lab::Suite;

use crate::harness::Lab;

pub fn linux_reads_odd_ext_filesystems_as_their_table_says(lab: &Lab) -> Result<()> {
    let cases = cases();
    let disks = cases.iter().map(|case| lab.upload(case.make().path()));
    let disks = disks.collect::<Result<Vec<_>>>()?.join(" ");
    let (place, mut differences) = (lab.new_path(), Vec::new());
    // A loop device that can be written lets even a read-only mount replay the journal.
    let found = lab.sh(&format!(
        "mkdir {place}
         for disk in {disks}; do
             loop=$(losetup -f --show $disk) text=
             if mount -t ext4 -o ro $loop {place} 2>/dev/null; then
                 read -r text 2>/dev/null <{place}/link || true
                 umount {place}
             fi
             echo ${{text:-refused}}; losetup -d $loop; rm $disk
         done"
    ))?;
    assert_eq!(found.lines().count(), cases.len(), "{found}");
    for (case, found) in cases.iter().zip(found.lines()) {
        if found != case.linux.unwrap_or("refused") {
            differences.push((case.name, found));
        }
    }
    // The table has the verdicts of Linux 6.12. Two of them were different in 6.1.
    let torn_commit = "a commit block of which only the first sector was written";
    let expected: &[_] = match Suite::from_env()? {
        Suite::Bookworm => &[(torn_commit, "refused"), ("two sizes of a group", "old")],
        Suite::Trixie => &[],
    };
    assert_eq!(differences, expected);
    Ok(())
}

/// Has Linux mount `image` with `options`, and run `script` in it. The image is then as a power cut
/// would have left it.
fn cut_after(lab: &Lab, image: &Image, options: &str, script: &str) -> Result<()> {
    let disk = lab.upload(image.path())?;
    lab.sh(&format!(
        "mkdir {disk}.d; mount -t ext4 -o loop,{options} {disk} {disk}.d
         (cd {disk}.d; {script}); cp {disk} {disk}.out; umount {disk}.d"
    ))?;
    lab.download(&format!("{disk}.out"), image.path())?;
    lab.sh(&format!("rm {disk} {disk}.out")).map(drop)
}

fn with<T>(image: &Image, body: impl AsyncFnOnce(&FileSystem) -> quod_fs::Result<T>) -> Result<T> {
    let runtime = Runtime::simulated();
    let (disk, _) = FileDisk::open(&runtime, &image.path(), 512);
    let done = runtime.run(async {
        let files = FileSystem::mount(&disk, &Options::default()).await?;
        let value = body(&files).await?;
        files.unmount().await?;
        Ok(value)
    });
    done.map_err(|error: quod_fs::Error| anyhow::anyhow!("{error}"))
}

pub fn replays_the_rarer_journals_of_linux(lab: &Lab) -> Result<()> {
    let synced = "echo one >note; sync -f .";
    for (features, options) in [
        ("^metadata_csum", "journal_checksum"),
        ("^metadata_csum", "journal_async_commit,data=writeback"),
        ("fast_commit", "rw"),
    ] {
        let image = Image::make(&format!("mke2fs -t ext4 -O {features}"), 8);
        cut_after(lab, &image, options, synced)?;
        assert!(image.debugfs("features").contains("needs_recovery"));
        assert_eq!(with(&image, async |it| it.read("/note").await)?, b"one\n");
        image.check();
    }

    let image = Image::make("mke2fs -t ext4 -O fast_commit", 8);
    let script = format!("{synced}; for line in two three; do echo $line >>note; sync note; done");
    cut_after(lab, &image, "commit=600", &script)?;
    let reason = with(&image, async |files| {
        assert!(files.read("/note").await?.starts_with(b"one\n"));
        Ok(files.read_only().map(|reason| reason.to_string()))
    })?;
    assert!(reason.is_some_and(|reason| reason.contains("fast commits")));
    Ok(())
}

pub fn linux_can_change_an_inline_directory_after_quod(lab: &Lab) -> Result<()> {
    let image = Image::make("mke2fs -t ext4 -O inline_data", 8);
    // The last of these names lie in the attribute `system.data`.
    let fill = "mkdir d; touch d/1 d/2 d/3 d/4 d/5 d/6 d/7; sync -f .";
    cut_after(lab, &image, "rw", fill)?;
    with(&image, async |files| files.remove("/d/6").await)?;
    cut_after(lab, &image, "rw", "rm d/7; sync -f .")?;
    assert_eq!(with(&image, async |it| it.list("/d").await)?.len(), 5);
    assert!(image.debugfs("stat d").contains("Size of inline data"));
    image.check();
    Ok(())
}
