//! Replacing files, and bringing a copy of a tree up to date.

use quod_fs::io::{ErrorKind, ErrorType, Read};
use quod_fs::{
    Capability, Error, FileSystem, HardLinks, Member, MemberKind, Report, Restorer, Result,
    SetMetadata, Timestamp, TreeOptions, Warning,
};
use quod_tests::filesystems::Image;
use quod_tests::{Heap, assert_fails, random_bytes};

use crate::rig::{EACH, EXFAT, EXT2, EXT4, FAT, Rig};
use crate::trees::{between, describe};

const LABEL: &str = "security.selinux";

/// Restores `members` below the root. Each file holds its own path.
async fn restore(files: &FileSystem, members: &[Member]) -> Result<Report> {
    let mut restorer = Restorer::new(files, "/", TreeOptions::new());
    for member in members {
        if let Some(mut file) = restorer.add(member).await? {
            file.write_at(0, &member.path).await?;
            file.finish().await?;
        }
    }
    Ok(restorer.finish().await?)
}

fn file(path: &str) -> Member {
    let mut member = Member::new(path, MemberKind::File);
    member.len = path.len() as u64;
    member
}

async fn names(files: &FileSystem, path: &str) -> Result<Vec<String>> {
    let entries = files.list(path).await?.into_iter();
    Ok(entries.map(|entry| entry.name).collect())
}

fn mirror<'a>() -> TreeOptions<'a> {
    TreeOptions::new().only_changed(true).delete(true)
}

#[test]
fn a_target_that_fills_up_keeps_its_old_file() {
    let (old, new) = (random_bytes(1, 100_000), random_bytes(2, 9 << 20));
    for command in EACH {
        let rig = Rig::new(command, 16);
        rig.with(async |files| {
            for (directory, content) in [("/backup", &old), ("/live", &new)] {
                files.create_dir(directory).await?;
                files.append(format!("{directory}/data"), content).await?;
            }
            assert_fails(
                files.copy("/live", "/backup").await,
                "/backup/data: no space",
            );
            assert_fails(files.replace("/backup/data", &new).await, "no space");
            assert_fails(
                files.replace_from("/backup/data", &new[..]).await,
                "no space",
            );
            assert_eq!(names(files, "/backup").await?, ["data"]);
            assert!(files.read("/backup/data").await? == old);
            Ok(())
        });
        rig.image.check();
    }
}

#[test]
fn a_replacement_that_is_dropped_leaves_the_old_file_or_the_new() {
    let (old, new) = (random_bytes(1, 300_000), random_bytes(2, 300_000));
    for command in [FAT, EXT4] {
        let rig = Rig::new(command, 16);
        rig.with(async |files| {
            files.create_dir("/to").await?;
            files.write("/new", &new).await?;
            for polls in 1.. {
                files.write("/to/f", &old).await?;
                let (mut copy, mut left) = (Box::pin(files.copy("/new", "/to/f")), polls);
                let is_done = std::future::poll_fn(|context| {
                    left -= 1;
                    match copy.as_mut().poll(context) {
                        std::task::Poll::Pending if left > 0 => std::task::Poll::Pending,
                        outcome => outcome.is_ready().into(),
                    }
                });
                let is_done = is_done.await;
                drop(copy);
                assert_eq!(names(files, "/to").await?, ["f"], "{polls}");
                let content = files.read("/to/f").await?;
                assert!(content == new || content == old && !is_done, "{polls}");
                if is_done {
                    break;
                }
            }
            Ok(())
        });
        rig.image.check();
    }
}

#[test]
fn new_content_keeps_the_owner_the_mode_and_the_attributes() {
    struct Broken(usize);
    impl ErrorType for Broken {
        type Error = ErrorKind;
    }
    impl Read for Broken {
        async fn read(&mut self, _: &mut [u8]) -> Result<usize, ErrorKind> {
            Some(std::mem::take(&mut self.0))
                .filter(|&count| count > 0)
                .ok_or(ErrorKind::BrokenPipe)
        }
    }
    let rig = Rig::new(EXT4, 16);
    rig.with(async |files| {
        files.write("/shadow", b"old").await?;
        files.symlink("shadow", "/link").await?;
        files.set_attribute("/shadow", LABEL, b"shadow_t").await?;
        let owner = SetMetadata::new().gid(42).mode(0o2640);
        files.set_metadata("/shadow", owner).await?;
        assert!(files.replace_from("/link", Broken(2)).await.is_err());
        assert_eq!(files.read("/shadow").await?, b"old");
        assert_eq!(files.replace_from("/link", &b"newer"[..]).await.unwrap(), 5);
        files.replace("/fresh", b"").await?;
        assert_fails(files.replace("/lost+found", b"").await, "is a directory");
        assert_eq!(
            names(files, "/").await?,
            ["fresh", "link", "lost+found", "shadow"]
        );
        Ok(())
    });
    rig.image.check();
    let facts = rig.image.debugfs("stat shadow\ncat shadow");
    for fact in ["Mode:  02640", "Group:    42", "shadow_t", "newer"] {
        assert!(facts.contains(fact), "{fact}: {facts}");
    }
}

#[test]
fn a_replaced_file_passes_on_its_label_and_a_large_attribute_ends_nothing() {
    let rig = Rig::new(EXT4, 16);
    rig.with(async |files| {
        let mut members = [file("plain"), file("labelled"), file("last")];
        restore(files, &members).await?;
        for path in ["/plain", "/labelled"] {
            files.set_attribute(path, LABEL, b"old_t").await?;
            files.set_attribute(path, "user.stale", b"").await?;
        }
        let label = |value: &str| (Vec::from(LABEL), Vec::from(value));
        members[1].attributes = vec![(b"user.large".into(), vec![1; 9000]), label("new_t")];
        let report = restore(files, &members).await?;
        let lost = Warning::AttributeLost(b"user.large".into());
        assert_eq!(report.warnings, [(b"labelled".into(), lost)]);
        assert!(report.copied.losses().eq([(Capability::Attributes, 1)]));
        assert_eq!(report.copied.entries, 3);
        assert_eq!(files.attributes("/plain").await?, [label("old_t")]);
        assert_eq!(files.attributes("/labelled").await?, [label("new_t")]);
        Ok(())
    });
    rig.image.check();
}

#[test]
fn on_fat_read_only_stays_and_a_name_replaces_only_its_own_file() {
    for command in [FAT, EXFAT] {
        let rig = Rig::new(command, 16);
        rig.with(async |files| {
            files.create_dir("/EFI").await?;
            files.write("/EFI/GRUB.CFG", b"last night's").await?;
            files.set_permissions("/EFI/GRUB.CFG", 0o444).await?;
            let mut locked = file("locked");
            locked.mode = 0o400;
            let members = [file("efi/grub.cfg"), file("efi/Grub.cfg"), locked];
            let report = restore(files, &members).await?;
            assert_eq!(report.copied.skipped, 1);
            assert_eq!(files.read("/EFI/GRUB.CFG").await?, b"efi/grub.cfg");
            files.replace("/LOCKED", b"new").await?;
            assert_eq!(names(files, "/").await?, ["EFI", "locked"]);
            for path in ["/EFI/GRUB.CFG", "/locked"] {
                assert_eq!(files.metadata(path).await?.mode, 0o444);
            }
            restore(files, &[file("long name.txt")]).await?;
            restore(files, &[file("LONGNA~1.TXT")]).await?;
            assert_eq!(files.read("/long name.txt").await?, b"long name.txt");
            Ok(())
        });
        rig.image.check();
    }
}

#[test]
fn a_replacement_keeps_the_flags_of_the_old_file() {
    let replace_both = async |files: &FileSystem| {
        files.replace("/a", b"new").await?;
        restore(files, &[file("b")]).await
    };
    let (fat, ext) = (Rig::new(FAT, 2), Rig::new("mke2fs -t ext4 -O project", 4));
    for name in ["a", "b"] {
        fat.image.insert(name, b"old");
        (fat.image).mtools("mattrib", &["+h", "+s", &format!("::{name}")]);
        ext.image.insert(name, b"old");
        // Extents, `noatime` and `nodump`.
        (ext.image).debugfs(&format!("sif {name} flags 0x800c0\nsif {name} projid 7"));
    }
    for rig in [&fat, &ext] {
        rig.with(replace_both);
        rig.image.check();
    }
    for name in ["a", "b"] {
        let bits = fat.image.mtools("mattrib", &[&format!("::{name}")]);
        assert!(bits.contains("SH"), "{bits}");
        let status = ext.image.debugfs(&format!("stat {name}"));
        let has_flags = status.contains("Flags: 0x800c0");
        assert!(has_flags && status.contains("Project:     7"), "{status}");
    }
}

#[test]
fn a_second_copy_brings_only_what_changed_and_deletes_what_is_gone() {
    between(&Image::make(EXT4, 16), async |source, target| {
        let update = async || source.copy_to("/top", target, "/copy", mirror()).await;
        assert_eq!(update().await?.copied.entries, 13);
        let again = update().await?.copied;
        assert_eq!((again.entries, again.bytes, again.unchanged), (0, 0, 13));

        // One of each kind of change. `key` and `a/b/same` are one file.
        source.append("/top/key", b"!").await?;
        source.set_permissions("/top/a/big", 0o600).await?;
        source.set_attribute("/top/sparse", "user.a", b"b").await?;
        source.remove_attribute("/top/a/link", "trusted.t").await?;
        source.remove_file("/top/pipe").await?;
        source.create_dir("/top/pipe").await?;
        source.remove_file("/top/long").await?;
        source.symlink("short", "/top/long").await?;
        target.create_dir_all("/copy/a/gone/deep").await?;
        target.remove_file("/copy/disk").await?;
        target.create_dir_all("/copy/disk/in the way").await?;
        let changed = update().await?.copied;
        assert_eq!((changed.bytes, changed.removed), (7, 4));
        assert_eq!(
            describe(target, "/copy").await?,
            describe(source, "/top").await?
        );

        source.hard_link("/top/KEY", "/top/a/KEY").await?;
        update().await?;
        assert_eq!(target.metadata("/copy/KEY").await?.links, 2);
        // The two names part, and keep their length and their time.
        source.remove_file("/top/a/KEY").await?;
        source.copy("/top/KEY", "/top/a/KEY").await?;
        source.set_permissions("/top/a/KEY", 0o400).await?;
        update().await?;
        assert_eq!(
            describe(target, "/copy").await?,
            describe(source, "/top").await?
        );
        let inside = source.copy_to("/top/a", source, "/top", mirror()).await;
        assert_fails(inside, "would be deleted");
        Ok(())
    });
}

#[test]
fn a_copy_that_is_up_to_date_writes_nothing_however_its_times_are_rounded() {
    for command in [FAT, EXFAT, EXT4, &format!("{EXT2} -I 128")] {
        let (rig, source) = (Rig::new(command, 16), Rig::new(EXT4, 16));
        let path = source.image.path();
        let (disk, _) = quod_tests::filesystems::FileDisk::open(&rig.runtime, &path, 512);
        rig.with(async |target| {
            let source = FileSystem::mount(&disk, &rig.options).await?;
            let mut members = [Member::new("d", MemberKind::Directory), file("d/f")];
            for member in &mut members {
                member.modified = Timestamp::new(1_000_000_001, 123_456_789);
            }
            restore(&source, &members).await?;
            source.copy_to("/d", target, "/d", mirror()).await?;
            target.sync().await?;
            rig.disk.take_stats();
            let again = source.copy_to("/d", target, "/d", mirror()).await?;
            target.sync().await?;
            assert_eq!(
                (again.copied.unchanged, rig.disk.stats().write.count),
                (2, 0)
            );

            members[1].modified = Timestamp::new(1_000_000_003, 0);
            restore(&source, &members).await?;
            let later = source.copy_to("/d", target, "/d", mirror()).await?;
            assert_eq!(later.copied.bytes, 3);
            source.unmount().await
        });
    }
}

#[test]
fn on_fat_deleting_spares_what_was_copied_under_another_case() {
    between(&Image::make(FAT, 16), async |source, target| {
        target.create_dir_all("/A/gone").await?;
        target.write("/SPARSE", b"old").await?;
        source.copy_to("/top", target, "/", mirror()).await?;
        assert_eq!(names(target, "/A").await?, ["b", "big"]);
        assert_eq!(target.metadata("/sparse").await?.len, 3 << 20);
        Ok(())
    });
}

#[test]
fn a_filter_leaves_out_a_first_name_and_protects_from_deleting() {
    between(&Image::make(EXT4, 16), async |source, target| {
        target.create_dir_all("/gone/other").await?;
        target.write("/gone/key", b"spared").await?;
        let wanted = |member: &Member| !member.path.ends_with(b"key") && member.path != b"a";
        source
            .copy_to("/top", target, "/", mirror().filter(wanted))
            .await?;
        assert_eq!(names(target, "/gone").await?, ["key"]);
        assert!(target.metadata("/lost+found").await?.is_dir());
        assert!(matches!(target.metadata("/a").await, Err(Error::NotFound)));
        // Whichever of a file's two names is left out, the other has the content.
        for (index, (out, kept)) in [("key", "a/b/same"), ("a/b/same", "key")]
            .iter()
            .enumerate()
        {
            let options = TreeOptions::new().filter(|member| member.path != out.as_bytes());
            source
                .copy_to("/top", target, format!("/{index}"), options)
                .await?;
            assert_eq!(target.read(&format!("/{index}/{kept}")).await?, b"secret");
        }
        Ok(())
    });
}

#[test]
fn a_hundred_thousand_hard_links_wait_in_seven_mebibytes() {
    let peak = Heap::peak_of(|| {
        let mut links = HardLinks::new();
        for inode in 0..100_000u64 {
            let name = inode.wrapping_mul(0x9e37_79b9_7f4a_7c15);
            let path = format!("var/lib/backups/daily.0/{name:016x}");
            assert_eq!(links.earlier_name(inode, 2, path.as_bytes()).unwrap(), None);
        }
    });
    assert!((1 << 20..7 << 20).contains(&peak), "{peak}");
}
