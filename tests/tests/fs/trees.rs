//! Walking, copying and removing whole trees.

use std::ops::ControlFlow;
use std::time::Duration;

use quod_fs::{
    Capability, Copied, Error, FileSystem, PathError, Progress, Result, SetMetadata, Special,
    Timestamp, TreeOptions,
};
use quod_tests::filesystems::{FileDisk, Image};
use quod_tests::{assert_fails, random_bytes};

use crate::rig::{EACH, EXT2, EXT4, FAT, Rig};

const ODD_NAME: &[u8] = b"/top/not \xff UTF-8";

async fn copy(
    from: (&FileSystem, &str),
    to: (&FileSystem, &str),
    options: TreeOptions<'_>,
) -> Result<Copied, PathError> {
    Ok(from.0.copy_to(from.1, to.0, to.1, options).await?.copied)
}

/// One of everything that ext can hold.
async fn populate(files: &FileSystem) -> Result {
    files.create_dir_all("/top/a/b").await?;
    files.write("/top/key", b"secret").await?;
    files.write("/top/KEY", b"another").await?;
    files.write("/top/a/big", &random_bytes(1, 700_001)).await?;
    files.append(ODD_NAME, b"odd").await?;
    let sparse = files.create("/top/sparse").await?;
    sparse.write_at(1 << 20, b"data").await?;
    // Zeroes that were written are not a hole.
    sparse.write_at(2 << 20, &[0; 8192]).await?;
    sparse.set_len(3 << 20).await?;
    files.hard_link("/top/key", "/top/a/b/same").await?;
    files.symlink(b"../\xfe/nowhere", "/top/a/link").await?;
    files.symlink("x/".repeat(200), "/top/long").await?;
    files.create_special("/top/pipe", Special::Fifo).await?;
    files
        .create_special(
            "/top/disk",
            Special::BlockDevice {
                major: 259,
                minor: 70_000,
            },
        )
        .await?;
    files
        .set_attribute("/top/key", "user.origin", b"here")
        .await?;
    files
        .set_attribute("/top/key", "security.large", &[7; 600])
        .await?;
    files.set_attribute("/top/a/link", "trusted.t", b"").await?;
    for (index, path) in (0..).zip(["/top/key", "/top/a/link", "/top/a", "/top"]) {
        let time = Timestamp::new(-14_256_000 + i64::from(index) * 1_500_000_000, 123_456_789);
        let changes = SetMetadata::new()
            .uid(70_000 + index)
            .gid(index)
            .modified(time)
            .accessed(time);
        files.set_symlink_metadata(path, changes).await?;
    }
    files.set_permissions("/top/key", 0o4600).await?;
    files.set_permissions("/top/a", 0o1770).await
}

/// All that a faithful copy has in common with its original, a line for each entry.
pub async fn describe(files: &FileSystem, top: &str) -> Result<Vec<String>> {
    let (mut walk, mut lines) = (files.walk(top).await?, Vec::new());
    while let Some(entry) = walk.next().await? {
        let (it, path) = (entry.metadata, &entry.path);
        let mut line = format!(
            "{} {:?}",
            path[top.len()..].escape_ascii(),
            (
                it.file_type,
                it.special,
                it.links,
                SetMetadata::from(&it),
                files.attributes(path).await?
            ),
        );
        if it.is_symlink() {
            line += &format!(" {:?}", files.link_target(path).await?);
        } else if it.is_file() {
            let (file, mut at) = (files.open_with(path, Default::default()).await?, 0);
            while let Some(data) = file.next_data(at).await? {
                let mut bytes = vec![0; (data.end - data.start) as usize];
                file.read_at(data.start, &mut bytes).await?;
                let sum = bytes
                    .iter()
                    .fold(0u64, |sum, &byte| sum.wrapping_mul(31) ^ u64::from(byte));
                line += &format!(" {data:?} {sum}");
                at = data.end;
            }
            line += &format!(" {}", it.len);
        }
        lines.push(line);
    }
    lines.sort();
    Ok(lines)
}

/// Runs `body` on an ext4 that is [populated](populate), and on `target`.
pub fn between(target: &Image, body: impl AsyncFnOnce(&FileSystem, &FileSystem) -> Result) {
    let rig = Rig::new(EXT4, 32);
    let (disk, _) = FileDisk::open(&rig.runtime, &target.path(), 512);
    rig.with(async |source| {
        populate(source).await?;
        let target = FileSystem::mount(&disk, &rig.options).await?;
        body(source, &target).await?;
        target.unmount().await
    });
    rig.image.check();
    target.check();
}

#[test]
fn a_copy_keeps_everything() {
    for command in [EXT2, EXT4] {
        let image = Image::make(command, 16);
        between(&image, async |source, target| {
            let original = describe(source, "/top").await?;
            // The second copy goes over the first.
            for _ in 0..2 {
                let copied = copy((source, "/top"), (target, "/copy"), TreeOptions::new()).await?;
                assert_eq!(
                    (copied.entries, copied.skipped, copied.losses().count()),
                    (13, 0, 0)
                );
                assert_eq!(describe(target, "/copy").await?, original);
            }
            copy((source, "/top"), (source, "/again"), TreeOptions::new()).await?;
            assert_eq!(describe(source, "/again").await?, original);
            Ok(())
        });
        let facts = image.debugfs("stat copy/key\nstat copy/disk\nstat copy/sparse");
        for fact in [
            "Mode:  04600",
            "User: 70000",
            "Links: 2",
            "user.origin",
            "259:70000",
            // 1969-07-20 and 123,456,789 ns, as they are stored.
            "mtime: 0xff267880:1d6f3454",
        ] {
            assert!(facts.contains(fact), "{fact}: {facts}");
        }
    }
}

#[test]
fn a_plain_copy_keeps_links_and_holes_but_not_owners() {
    between(&Image::make(EXT4, 16), async |source, target| {
        copy(
            (source, "/top"),
            (target, "/"),
            TreeOptions::new().preserve(false),
        )
        .await?;
        let key = target.metadata("/key").await?;
        assert_eq!((key.mode, key.uid, key.links), (0o600, 0, 1));
        assert_eq!(target.metadata("/a").await?.mode, 0o750);
        assert_eq!(target.metadata("/").await?.mode, 0o755);
        assert!(target.attributes("/key").await?.is_empty());
        assert!(target.symlink_metadata("/a/link").await?.is_symlink());
        assert!(target.metadata("/sparse").await?.allocated < 32 << 10);
        Ok(())
    });
}

#[test]
#[expect(deprecated)]
fn a_copy_to_fat_says_what_is_lost() {
    let image = Image::make(FAT, 16);
    between(&image, async |source, target| {
        let mut skipped = Vec::new();
        let note = &mut |progress: &Progress| {
            skipped.extend(
                progress
                    .skipped
                    .map(|_| progress.path.escape_ascii().to_string().to_lowercase()),
            );
            ControlFlow::Continue(())
        };
        let copied = source
            .copy_tree("/top", target, "/", quod_fs::CopyOptions::new(), note)
            .await?;
        skipped.sort();
        let expected = ["a/link", "disk", "key", "long", "not \\xff utf-8", "pipe"];
        assert_eq!(skipped, expected.map(|name| format!("/top/{name}")));
        let losses: Vec<_> = copied.losses().collect();
        assert_eq!(losses.len(), 9, "{losses:?}");
        assert!(
            losses.contains(&(Capability::Names, 2)) && losses.contains(&(Capability::Holes, 1))
        );
        let one = copy((source, "/top/pipe"), (target, "/pipe"), TreeOptions::new()).await;
        assert_fails(one, "/pipe: fat16 cannot keep special files");
        Ok(())
    });
    let found = image.tree().unwrap();
    assert_eq!(found["/a/b/same"].as_deref(), Some(&b"secret"[..]));
    assert_eq!(found["/sparse"].as_ref().unwrap().len(), 3 << 20);
}

#[test]
fn a_copy_follows_no_link_in_its_target_and_does_not_eat_itself() {
    between(&Image::make(EXT4, 16), async |source, target| {
        target.create_dir_all("/outside").await?;
        target.write("/outside/kept", b"kept").await?;
        target.create_dir("/copy").await?;
        target.symlink("/outside", "/copy/a").await?;
        target.symlink("/outside/kept", "/copy/key").await?;
        target.hard_link("/outside/kept", "/copy/KEY").await?;
        target.symlink("copy", "/way in").await?;
        copy((source, "/top"), (target, "/way in"), TreeOptions::new()).await?;
        assert_eq!(target.list("/outside").await?.len(), 1);
        assert_eq!(target.read("/outside/kept").await?, b"kept");
        assert_eq!(
            target.canonicalize("/way in/a/b/../big").await?,
            b"/copy/a/big"
        );
        for (from, to, cause) in [
            (
                "/top",
                "/top/a/inside",
                "/top/a/inside: a directory cannot be copied into itself",
            ),
            ("/top", "/top", "onto itself"),
            ("/top/key", "/top/a/b/same", "onto itself"),
            ("/top/key", "/top/a", "is a directory"),
            ("/none", "/x", "/none: no such file"),
        ] {
            assert_fails(
                copy((source, from), (source, to), TreeOptions::new()).await,
                cause,
            );
        }
        assert_eq!(source.read("/top/key").await?, b"secret");
        Ok(())
    });
}

#[test]
fn a_copy_that_is_stopped_leaves_no_file_half_done() {
    let content = random_bytes(1, 1 << 20);
    for command in EACH {
        let rig = Rig::new(command, 16);
        rig.with(async |files| {
            files.create_dir("/from").await?;
            for index in 0..4 {
                files.write(&format!("/from/{index}"), &content).await?;
            }
            let stop = &mut |progress: &Progress| match progress.copied.entries {
                3 => ControlFlow::Break(()),
                _ => ControlFlow::Continue(()),
            };
            let stopped = copy(
                (files, "/from"),
                (files, "/to"),
                TreeOptions::new().progress(stop),
            )
            .await;
            assert!(matches!(stopped.unwrap_err().error, Error::Cancelled));
            assert_eq!(files.list("/to").await?.len(), 2);
            for milliseconds in 1..12 {
                files.remove_dir_all("/to").await?;
                files.create_dir("/to").await?;
                let work = copy((files, "/from"), (files, "/to"), TreeOptions::new());
                assert!(
                    rig.runtime
                        .timeout(Duration::from_millis(milliseconds), work)
                        .await
                        .is_err()
                );
                for entry in files.list("/to").await? {
                    assert!(files.read(&format!("/to/{}", entry.name)).await? == content);
                }
            }
            // There is room for two whole copies, and not for the third.
            for to in ["/to", "/second"] {
                copy((files, "/from"), (files, to), TreeOptions::new()).await?;
            }
            let full = copy((files, "/from"), (files, "/third"), TreeOptions::new())
                .await
                .unwrap_err();
            assert!(
                full.is_target && matches!(full.error, Error::NoSpace),
                "{full}"
            );
            assert_fails(files.metadata(&full.path).await, "no such file");
            Ok(())
        });
        rig.image.check();
    }
}

#[test]
fn depth_costs_no_stack_and_has_no_limit() {
    const DEPTH: usize = 600;
    let body = |command| {
        let rig = Rig::new(command, 16);
        rig.with(async |files| {
            let free = files.space().await?.free;
            files.create_dir_all("/directory").await?;
            for _ in 1..DEPTH {
                files.create_dir("/new").await?;
                files.rename("/directory", "/new/directory").await?;
                files.rename("/new", "/directory").await?;
            }
            let copied = copy((files, "/directory"), (files, "/copy"), TreeOptions::new()).await?;
            assert_eq!(copied.entries, DEPTH as u64);
            let (mut walk, mut last) = (files.walk("/copy").await?, None);
            while let Some(entry) = walk.next().await? {
                last = Some(entry);
            }
            let last = last.unwrap();
            assert!(last.depth == DEPTH - 1 && last.path.len() > quod_fs::MAX_PATH);
            assert_eq!(last.name(), b"directory");
            files.remove_dir_all("/copy").await?;
            files.remove_dir_all("/directory/").await?;
            files.sync().await?;
            assert_eq!(files.space().await?.free, free);
            Ok(())
        });
        rig.image.check();
    };
    let thread = std::thread::Builder::new().stack_size(512 << 10);
    thread
        .spawn(move || [FAT, EXT4].map(body))
        .unwrap()
        .join()
        .unwrap();
}

#[test]
fn directories_are_made_read_and_removed_with_care() {
    for command in EACH {
        let rig = Rig::new(command, 16);
        rig.with(async |files| {
            files.create_dir_all("/a//b/../c/").await?;
            files.create_dir_all("/a/b").await?;
            files.write("/a/f", b"x").await?;
            assert_fails(files.create_dir_all("/a/f").await, "already exists");
            assert_fails(files.create_dir_all("/a/f/g").await, "not a directory");
            assert_fails(files.remove_file("/a/b").await, "is a directory");
            assert_fails(files.remove_dir("/a/f").await, "not a directory");
            assert_fails(files.remove_dir_all("/").await, "must end in a name");
            assert_fails(files.remove_dir_all("/a/.").await, "must end in a name");

            let (mut walk, mut paths) = (files.walk("/").await?, Vec::new());
            while let Some(entry) = walk.next().await? {
                paths.push(String::from_utf8(entry.path).unwrap());
                if entry.depth > 0 {
                    walk.skip_directory();
                }
            }
            paths.retain(|path| path != "/lost+found");
            assert_eq!(paths, ["/", "/a"]);

            // A directory that goes while it is being read ends, even if its number is reused.
            let mut gone = files.read_dir("/a/c").await?;
            files.remove_dir("/a/c").await?;
            files.write("/a/reuse", b"x").await?;
            assert!(gone.next().await?.is_none());

            let open = files.open("/a/f").await?;
            assert_fails(files.remove_dir_all("/a").await, "/a/f: the file is open");
            drop(open);
            Ok(files.remove_dir_all("/a").await?)
        });
        rig.assert_holds(&Default::default());
    }
}

#[test]
fn an_ext_directory_that_contains_itself_is_an_error() {
    let rig = Rig::new(EXT4, 8);
    rig.image.debugfs("mkdir a\nmkdir a/b\nln a a/b/again");
    rig.with(async |files| {
        let copied = copy((files, "/a"), (files, "/copy"), TreeOptions::new()).await;
        assert_fails(
            copied,
            "/a/b/again: the filesystem is damaged (a directory contains itself)",
        );
        Ok(())
    });
}
