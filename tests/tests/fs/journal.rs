//! Replaying and filling an ext journal.

use quod_block::runtime::Runtime;
use quod_fs::{FileSystem, ReadOnly};
use quod_tests::crash::CrashDisk;
use quod_tests::filesystems::Image;
use quod_tests::{Rng, Run, assert_fails, random_bytes};

use crate::rig::{EXT3, EXT4, Rig, options};

/// An image whose journal, written by debugfs, replaces the content of `/f` twice, revokes a change
/// to `/g`, and ends in a transaction that was not committed.
fn with_dirty_journal(command: &str, checksums: &str) -> (Rig, Vec<u8>) {
    let rig = Rig::over(Image::make(command, 3), 512);
    let new = random_bytes(1, 1024);
    rig.image.insert("f", &[b'o'; 1024]);
    rig.image.insert("g", &[b'g'; 1024]);
    rig.image.stage("new", &new);
    rig.image.stage("wrong", &[b'w'; 1024]);
    let [f, g] = ["f", "g"].map(|name| rig.image.block_of(name, 0));
    rig.image.debugfs(&format!(
        "jo {checksums}\njw -b {f} wrong\njw -b {g} wrong\njw -b {f} new\njw -r {g}\n\
         jw -b {f} -c wrong\njc"
    ));
    (rig, new)
}

#[test]
fn a_journal_from_e2fsprogs_is_replayed() {
    for (command, checksums) in [(EXT3, ""), (EXT4, ""), (EXT4, "-c -v 2"), (EXT4, "-c -v 3")] {
        let (mut rig, new) = with_dirty_journal(command, checksums);
        for read_only in [true, false] {
            rig.options = rig.options.read_only(read_only);
            rig.with(async |files| {
                assert!(files.read("/f").await? == new);
                assert!(files.read("/g").await? == [b'g'; 1024]);
                Ok(())
            });
            assert_eq!(rig.disk.stats().write.count == 0, read_only);
        }
        rig.image.check();
        assert!(rig.image.tree().unwrap()["/f"] == Some(new));
    }
}

#[test]
fn a_disk_that_linux_had_mounted_is_written_unless_its_orphans_are_damaged() {
    for orphans in [false, true] {
        let (rig, new) = with_dirty_journal(EXT4, "");
        rig.image.debugfs("feature orphan_present");
        if orphans {
            // The entry is not covered by the block's checksum.
            rig.image.debugfs("zap_block -f <12> -o 4 -l 1 -p 13 1");
        }
        rig.with(async |files| {
            let needs_check = matches!(files.read_only(), Some(ReadOnly::NeedsCheck(_)));
            assert_eq!(
                (needs_check, files.read_only().is_some()),
                (orphans, orphans)
            );
            assert!(files.read("/f").await? == new);
            Ok(())
        });
        if !orphans {
            rig.image.check();
        }
    }
}

#[test]
fn a_superblock_that_changed_otherwise_than_by_a_torn_write_is_refused() {
    let (rig, _) = with_dirty_journal(EXT4, "");
    rig.image.patch(1024 + 0x78, b"label");
    assert_fails(rig.mount(), "superblock's checksum");
    assert_eq!(rig.disk.stats().write.count, 0);
}

#[test]
fn many_syncs_wrap_the_journal() {
    let rig = Rig::new(EXT4, 8);
    rig.with(async |files| {
        let log = files.create("/log").await?;
        for line in 0..300 {
            log.write_at(line * 1024, &[line as u8; 1024]).await?;
            log.sync().await?;
        }
        let crashed = Image::holding(&rig.image.bytes());
        crashed.command("e2fsck -p -E journal_only").run();
        let log = crashed.tree().unwrap().remove("/log").flatten();
        assert_eq!(log.unwrap().len(), 300 * 1024);
        Ok(())
    });
    rig.image.check();
}

#[test]
fn a_power_cut_during_the_replay_loses_none_of_the_journal() {
    let (rig, new) = with_dirty_journal(EXT4, "");
    let mount_and_read = |bytes| {
        let runtime = Runtime::simulated();
        let medium = CrashDisk::new(&runtime, bytes, 512, 1);
        let content = runtime.run(async {
            let files = FileSystem::mount(&medium.direct(), &options()).await?;
            files.read("/f").await
        });
        runtime.cancel_all();
        assert!(content.unwrap() == new);
        medium
    };
    let medium = mount_and_read(rig.image.bytes());
    let (mut replay, mut rng) = (medium.replay(), Rng::with_seed(1));
    for cut in 0..medium.now() {
        replay.advance_to(cut);
        for _ in 0..if replay.has_unflushed_writes() { 8 } else { 0 } {
            mount_and_read(replay.crash(&mut rng));
        }
    }
}
