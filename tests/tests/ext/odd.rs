//! Unusual and damaged filesystems. A scenario has Linux read the same ones.

use quod_ext::{Error, FileSystem, Ino, Result, SetMetadata};
use quod_tests::filesystems::Image;
use quod_tests::filesystems::odd_ext::{Case, Outcome, cases};
use quod_tests::{Run, assert_fails};

use crate::rig::{ROOT, Rig, content, find, list, make};

fn rig_for(name: &str) -> Rig {
    let case = cases().into_iter().find(|case| case.name == name);
    Rig::over(case.unwrap().make(), 512)
}

/// What `/link` leads to. Every name on the way must be listed too.
async fn follow_link(files: &FileSystem) -> Result<String> {
    let target = files.read_link(find(files, "link").await?).await?;
    let note = find(files, str::from_utf8(&target).unwrap()).await?;
    let names = list(files, find(files, "d").await?).await?;
    assert!(names.iter().any(|entry| entry.ino == note));
    for entry in names {
        let found = files.lookup(find(files, "d").await?, &entry.name).await?;
        assert_eq!(found, Some(entry.ino));
    }
    Ok(String::from_utf8(content(files, note).await?).unwrap())
}

#[test]
fn each_is_read_as_linux_reads_it_or_refused_by_name() {
    let mut failed = cases();
    failed.retain(|case| std::panic::catch_unwind(|| check(case)).is_err());
    let names = Vec::from_iter(failed.iter().map(|case| case.name));
    assert!(names.is_empty(), "{names:#?}");
}

fn check(case: &Case) {
    let mut rig = Rig::over(case.make(), 512);
    for read_only in [true, false] {
        rig.options.read_only = read_only;
        let found = rig.mount().and_then(|files| {
            let text = rig.runtime.run(follow_link(&files))?;
            Ok((text, files))
        });
        match case.outcome {
            Outcome::Refused(cause) => assert_fails(found, cause),
            Outcome::ReadOnly(text, cause) => {
                let (found, files) = found.unwrap();
                assert_eq!(found, text);
                let change = rig.runtime.run(make(&files, "new", b""));
                assert_fails(change, if read_only { "read-only" } else { cause });
                rig.runtime.run(files.unmount()).unwrap();
            }
            Outcome::Writable(text) => {
                let (found, files) = found.unwrap();
                assert_eq!(found, text);
                if !read_only {
                    // e2fsck objects to a short link in a block, until that is gone.
                    rig.runtime.run(files.remove(ROOT, b"link")).unwrap();
                    rig.runtime.run(files.unmount()).unwrap();
                    rig.image.check();
                    continue;
                }
            }
        }
        assert_eq!(rig.disk.stats().write.count, 0);
    }
}

#[test]
fn a_mount_that_only_reads_still_says_that_the_journal_is_damaged() {
    let mut rig = rig_for("a damaged copy");
    rig.options.read_only = true;
    let reason = rig.mount().unwrap().read_only().unwrap().to_string();
    assert!(
        reason.contains("the latest changes are missing"),
        "{reason}"
    );
}

#[test]
fn a_replayed_resize_gives_the_new_size() {
    let rig = rig_for("the journal of an online resize");
    assert_eq!(rig.with(async |files| Ok(files.space().total)), 12 << 20);
}

#[test]
fn a_visible_journal_can_be_read_but_not_changed() {
    rig_for("a visible journal").with(async |files| {
        let journal = find(files, ".journal").await?;
        assert_eq!(content(files, journal).await?.len(), 1 << 20);
        let changes = [
            files.write(journal, 0, b"x").await,
            files.set_len(journal, 0).await,
            files.remove(ROOT, b".journal").await,
            files.rename(ROOT, b"link", ROOT, b".journal").await,
        ];
        assert!(changes.iter().all(|it| matches!(it, Err(Error::Protected))));
        Ok(())
    });
}

#[test]
fn without_recovery_a_journal_is_left_alone_wherever_it_is() {
    for script in ["", "ssv journal_inum 0\nssv journal_dev 0x777"] {
        let mut rig = rig_for("version 1 checksums");
        rig.image.debugfs(script);
        rig.options.no_recovery = true;
        let files = rig.mount().unwrap();
        assert_eq!(rig.runtime.run(follow_link(&files)).unwrap(), "old");
        assert!(files.read_only().is_some());
        assert!(files.warning().unwrap().contains("not replayed"));
    }
}

#[test]
fn a_later_revision_and_groups_of_an_irregular_size_are_only_read() {
    for (script, cause) in [
        ("ssv rev_level 2", "revision 2"),
        (
            "ssv blocks_per_group 8190\nssv clusters_per_group 8190",
            "irregular size",
        ),
    ] {
        let rig = Rig::new("-t ext4 -b 1024", 4);
        rig.image.insert("f", b"x");
        rig.image.debugfs(script);
        let files = rig.mount().unwrap();
        let read = async { content(&files, find(&files, "f").await?).await };
        assert_eq!(rig.runtime.run(read).unwrap(), b"x");
        assert_fails(rig.runtime.run(make(&files, "new", b"")), cause);
    }
}

#[test]
fn the_checksums_of_inodes_count_only_if_linux_made_the_filesystem() {
    for (system, is_read) in [("freebsd", true), ("linux", false)] {
        let rig = Rig::new(&format!("-t ext4 -b 1024 -o {system}"), 4);
        rig.image.insert("f", b"x");
        rig.image.patch(hash_place(&rig.image, "f") as u64, b"new!");
        let read = async |files| content(&files, find(&files, "f").await?).await;
        assert_eq!(rig.runtime.run(read(rig.mount().unwrap())).is_ok(), is_read);
    }
}

#[test]
fn an_access_control_list_that_is_empty_or_incomplete_is_read_as_linux_reads_it() {
    let rig = Rig::new("-t ext4 -b 1024", 4);
    rig.image.stage("empty", &[1, 0, 0, 0]);
    rig.image.stage("others", &[1, 0, 0, 0, 0x20, 0, 4, 0]);
    rig.image.debugfs(
        "ea_set -r -f empty / system.posix_acl_access
         ea_set -r -f others / system.posix_acl_default",
    );
    let found = rig.runtime.run(rig.mount().unwrap().attributes(ROOT));
    let others = vec![2, 0, 0, 0, 0x20, 0, 4, 0, 0xff, 0xff, 0xff, 0xff];
    assert_eq!(
        found.unwrap(),
        [("system.posix_acl_default".into(), others)]
    );
}

/// Where the first attribute within an inode of 256 bytes keeps its hash.
fn hash_place(image: &Image, path: &str) -> usize {
    let place = image.debugfs(&format!("imap {path}"));
    let (_, place) = place.split_once("located at block ").unwrap();
    let (block, offset) = place.trim().split_once(", offset 0x").unwrap();
    block.parse::<usize>().unwrap() * 1024 + usize::from_str_radix(offset, 16).unwrap() + 176
}

#[test]
fn attributes_within_an_inode_have_no_hash() {
    let rig = Rig::new("-t ext4 -b 1024 -O inline_data", 4);
    (rig.image).debugfs("mkdir d\nwrite /dev/null d/a\nwrite /dev/null d/b");
    rig.with(async |files| {
        files.remove(find(files, "d").await?, b"a").await?;
        files.set_attribute(Ino::ROOT, b"user.a", b"b").await
    });
    for path in ["d", "/"] {
        let (at, bytes) = (hash_place(&rig.image, path), rig.image.bytes());
        assert_ne!(bytes[at - 12], 0, "{path} has no attribute there");
        assert_eq!(bytes[at..at + 4], [0; 4], "{path}");
    }
}

/// Earlier releases wrote such a hash, and Linux leaves it behind when it changes the directory.
#[test]
fn any_change_to_an_inline_directory_clears_a_hash_that_is_out_of_date() {
    let rig = Rig::new("-t ext4 -b 1024 -O inline_data,^metadata_csum", 4);
    rig.image.debugfs("mkdir d\nwrite /dev/null d/a");
    rig.image.patch(hash_place(&rig.image, "d") as u64, b"old!");
    let check = rig.image.command("e2fsck -fn").output().unwrap();
    assert!(!check.status.success());
    rig.with(async |files| {
        let directory = find(files, "d").await?;
        assert_eq!(list(files, directory).await?.len(), 1);
        files.set_metadata(directory, &SetMetadata::default()).await
    });
    rig.image.command("e2fsck -fy").run();
}

#[test]
fn a_value_in_an_inode_of_its_own_is_checked() {
    let rig = Rig::new("-t ext4 -b 1024 -O ea_inode", 4);
    rig.image.stage("value", &[7; 1020]);
    rig.image.debugfs("ea_set -f value / user.large");
    let read = || rig.runtime.run(rig.mount()?.attributes(ROOT));
    assert_eq!(read().unwrap()[0].1, [7; 1020]);
    let at = rig
        .image
        .bytes()
        .chunks(1024)
        .position(|it| it[..9] == [7; 9]);
    rig.image.patch(at.unwrap() as u64 * 1024, b"x");
    assert_fails(read(), "holds an attribute's value");
}
