//! Directories and their indexes.

use std::collections::BTreeSet;

use quod_ext::{DirCursor, Error, NewFile};
use quod_tests::{Run, assert_fails};

use crate::rig::{ACCESS, ROOT, Rig, find, list, make};

fn name(index: usize) -> Vec<u8> {
    let mut name = format!("{index:é>120}").into_bytes();
    name.push(0xff);
    name
}

/// e2fsck checks each name's hash against the index.
#[test]
fn an_index_grows_with_every_hash() {
    for (hash, flags) in [
        ("half_md4", 1),
        ("half_md4", 2),
        ("tea", 1),
        ("tea", 2),
        ("legacy", 1),
        ("legacy", 2),
    ] {
        let rig = Rig::new("-t ext4 -b 1024", 8);
        (rig.image).debugfs(&format!("ssv def_hash_version {hash}\nssv flags {flags}"));
        let count = if (hash, flags) == ("half_md4", 1) {
            1500
        } else {
            60
        };
        rig.with(async |files| {
            let file = make(files, "f", b"").await?;
            for index in 0..count {
                files.link(ROOT, &name(index), file).await?;
            }
            for index in 0..count {
                assert_eq!(files.lookup(ROOT, &name(index)).await?, Some(file));
            }
            assert_eq!(list(files, ROOT).await?.len(), count + 2);
            Ok(())
        });
        assert!(rig.image.debugfs("stat /").contains("Flags: 0x81000"));
    }
}

/// One of 4,096 long names that end in `family` and have the same TEA hash. That cipher gives the
/// same result if the top bits of two neighbouring words of its key are both flipped.
fn colliding_name(family: usize, index: usize) -> Vec<u8> {
    let mut name = format!("{family:a>255}").into_bytes();
    for bit in (0..12).filter(|bit| index >> bit & 1 != 0) {
        name[8 * bit] ^= 0x80;
        name[8 * bit + 4] ^= 0x80;
    }
    name
}

fn rig_with_tea(block_size: usize) -> Rig {
    let seed = "hash_seed=01234567-89ab-cdef-0123-456789abcdef";
    let rig = Rig::new(&format!("-t ext4 -b {block_size} -E {seed}"), 16);
    rig.image.debugfs("ssv def_hash_version tea");
    rig
}

/// Has e2fsck build every directory's index anew.
fn reindex(rig: &Rig) {
    let status = rig.image.command("e2fsck -fyD").output().unwrap().status;
    assert!(matches!(status.code(), Some(0 | 1)), "{status}");
}

/// Requires that `names`, and no others, are listed and found in the directory `d`.
fn assert_names(rig: &Rig, names: &BTreeSet<Vec<u8>>) {
    rig.with(async |files| {
        let directory = find(files, "d").await?;
        let mut listed = Vec::from_iter(list(files, directory).await?.into_iter().map(|e| e.name));
        listed.sort();
        assert!(listed.iter().eq(names));
        for name in names {
            assert!(files.lookup(directory, name).await?.is_some());
        }
        Ok(())
    });
}

#[test]
fn names_of_one_hash_are_refused_before_they_are_too_many_to_read() {
    for (block_size, expected) in [(1024, 65 * 3), (4096, 33 * 15)] {
        let (rig, mut names) = (rig_with_tea(block_size), BTreeSet::new());
        rig.with(async |files| {
            let directory = files.create(ROOT, b"d", NewFile::Directory, ACCESS).await?;
            let file = make(files, "f", b"").await?;
            for name in (0..).map(|index| colliding_name(0, index)) {
                match files.link(directory, &name, file).await {
                    Err(Error::NoSpace) => break,
                    outcome => outcome?,
                }
                names.insert(name);
            }
            assert_eq!(names.len(), expected);
            for name in (0..100).map(name) {
                files.link(directory, &name, file).await?;
                names.insert(name);
            }
            Ok(())
        });
        assert_names(&rig, &names);
        reindex(&rig);
        assert_names(&rig, &names);
    }
}

/// A filesystem whose directory `d` has `names`, in an index that e2fsck made.
fn indexed_by_e2fsck(names: &BTreeSet<Vec<u8>>) -> Rig {
    let rig = rig_with_tea(1024);
    rig.image.debugfs("feature -dir_index");
    rig.with(async |files| {
        let directory = files.create(ROOT, b"d", NewFile::Directory, ACCESS).await?;
        let file = make(files, "f", b"").await?;
        for name in names {
            files.link(directory, name, file).await?;
        }
        Ok(())
    });
    rig.image.debugfs("feature dir_index");
    reindex(&rig);
    rig
}

#[test]
fn a_listing_crosses_any_number_of_leaves_that_each_share_a_hash_with_the_next() {
    // A leaf holds three names. So after a lone name, each leaf ends within a family of six.
    let family = |family| (0..6).map(move |index| colliding_name(family, index));
    let mut names = BTreeSet::from_iter((0..150).flat_map(family));
    names.insert(colliding_name(150, 0));
    let rig = indexed_by_e2fsck(&names);
    let index = rig.image.debugfs("htree_dump d");
    assert!(index.matches("(**)").count() > 150, "{index}");
    assert_names(&rig, &names);
}

#[test]
fn too_many_names_of_one_hash_from_elsewhere_are_not_taken_for_damage() {
    let names = BTreeSet::from_iter((0..400).map(|index| colliding_name(0, index)));
    indexed_by_e2fsck(&names).with(async |files| {
        let directory = find(files, "d").await?;
        assert_fails(list(files, directory).await, "so many names of one hash");
        files
            .link(directory, b"other", find(files, "f").await?)
            .await
    });
}

#[test]
fn only_large_dir_allows_a_third_level() {
    let mut rig = Rig::new("-t ext4 -b 1024 -O ^has_journal,^metadata_csum", 32);
    rig.options.cache_bytes = 16 << 20;
    let mut names = (0..).map(|index| format!("{index:0>255}").into_bytes());
    let file = rig.with(async |files| {
        let file = make(files, "f", b"").await?;
        loop {
            match files.link(ROOT, &names.next().unwrap(), file).await {
                Err(Error::NoSpace) => return Ok(file),
                outcome => outcome?,
            }
        }
    });
    rig.image.debugfs("feature large_dir");
    rig.with(async |files| {
        for name in names.take(1500) {
            files.link(ROOT, &name, file).await?;
        }
        Ok(())
    });
    let root = rig.image.block_of("/", 0) as usize;
    assert_eq!(rig.image.bytes()[(root << 10) + 0x1e], 2, "indirect_levels");
}

#[test]
fn a_listing_has_each_lasting_name_once_while_the_directory_changes() {
    for arguments in ["-t ext4", "-t ext2 -O ^dir_index"] {
        Rig::new(arguments, 8).with(async |files| {
            let directory = files.create(ROOT, b"d", NewFile::Directory, ACCESS).await?;
            let file = make(files, "f", b"").await?;
            for index in 0..100 {
                files.link(directory, &name(index), file).await?;
            }
            let (mut cursor, mut seen) = (DirCursor::default(), BTreeSet::new());
            for round in 1.. {
                let entries = files.read_dir(directory, &mut cursor).await?;
                let Some(first) = entries.first() else { break };
                files.remove(directory, &first.name).await?;
                assert!(entries.into_iter().all(|entry| seen.insert(entry.name)));
                for index in 0..if round < 10 { 30 } else { 0 } {
                    files
                        .link(directory, &name(round * 100 + index), file)
                        .await?;
                }
            }
            assert!((0..100).all(|index| seen.contains(&name(index))));
            Ok(())
        });
    }
}

#[test]
fn a_directory_without_an_index_may_be_larger_than_the_cache() {
    let rig = Rig::new("-t ext2 -b 1024", 8);
    let script = format!("mkdir d\n{}", "expand_dir d\n".repeat(700));
    rig.image.debugfs(&script);
    rig.with(async |files| {
        let (directory, file) = (find(files, "d").await?, make(files, "f", b"").await?);
        files.link(directory, b"first", file).await?;
        files
            .rename(directory, b"first", directory, b"second")
            .await?;
        assert_fails(files.remove(ROOT, b"d").await, "not empty");
        files.remove(directory, b"second").await?;
        files.remove(ROOT, b"d").await
    });
}

#[test]
fn an_index_that_e2fsck_built_is_used_and_extended() {
    let rig = Rig::new("-t ext4 -b 1024 -O ^dir_index", 8);
    let link_all = |range: std::ops::Range<usize>| {
        rig.with(async |files| {
            let file = make(files, &format!("{range:?}"), b"").await?;
            for index in 0..range.end {
                match range.contains(&index) {
                    true => files.link(ROOT, &name(index), file).await?,
                    false => {
                        assert_fails(files.link(ROOT, &name(index), file).await, "already exists")
                    }
                }
            }
            Ok(())
        });
    };
    link_all(0..500);
    rig.image.command("tune2fs -O dir_index").run();
    // Its status is 1 if it has changed anything.
    rig.image.command("e2fsck -fyD").output().unwrap();
    assert!(rig.image.debugfs("stat /").contains("Flags: 0x81000"));
    link_all(500..700);
}

#[test]
fn the_number_of_a_removed_file_is_not_taken_for_damage() {
    Rig::new("-t ext4", 8).with(async |files| {
        let file = make(files, "f", b"x").await?;
        files.remove(ROOT, b"f").await?;
        assert_fails(files.metadata(file).await, "no such file");
        assert_fails(files.write(file, 0, b"x").await, "no such file");
        make(files, "g", b"x").await
    });
}

#[test]
fn a_call_that_makes_no_sense_changes_nothing() {
    let rig = Rig::new("-t ext4", 8);
    rig.image
        .debugfs("mkdir d\nmkdir d/e\nmkdir empty\nwrite /dev/null f");
    rig.with(async |files| {
        let (inner, file) = (find(files, "d/e").await?, find(files, "f").await?);
        for (name, cause) in [
            (&b""[..], "empty"),
            (b"a/b", "contain /"),
            (b"..", ". and .."),
            (&[b'n'; 256], "too long"),
            (b"f", "exists"),
        ] {
            assert_fails(files.create(ROOT, name, NewFile::File, ACCESS).await, cause);
        }
        assert_fails(
            files
                .create(ROOT, b"l", NewFile::Symlink(&[b'x'; 1024]), ACCESS)
                .await,
            "too long",
        );
        assert_fails(
            files.create(file, b"n", NewFile::File, ACCESS).await,
            "not a directory",
        );
        assert_fails(files.link(ROOT, b"n", inner).await, "is a directory");
        assert_fails(files.rename(ROOT, b"d", inner, b"n").await, "into itself");
        assert_fails(files.rename(ROOT, b"empty", ROOT, b"d").await, "not empty");
        assert_fails(
            files.rename(ROOT, b"f", ROOT, b"empty").await,
            "is a directory",
        );
        assert_fails(
            files.rename(ROOT, b"d", ROOT, b"f").await,
            "not a directory",
        );
        assert!(!files.is_dirty());
        files
            .rename(find(files, "d").await?, b"e", ROOT, b"empty")
            .await?;
        assert_eq!(files.lookup(inner, b"..").await?, Some(ROOT));
        Ok(())
    });
}

#[test]
fn an_append_only_directory_gains_names_and_loses_none() {
    let rig = Rig::new("-t ext4", 8);
    (rig.image).debugfs("mkdir d\nsif d flags 0x80020\nmkdir fixed\nsif fixed flags 0x80010");
    rig.with(async |files| {
        let (open, fixed) = (find(files, "d").await?, find(files, "fixed").await?);
        let file = make(files, "f", b"").await?;
        assert_fails(files.link(fixed, b"f", file).await, "immutable");
        assert_fails(files.rename(ROOT, b"f", fixed, b"f").await, "immutable");
        files.create(open, b"made", NewFile::File, ACCESS).await?;
        files.link(open, b"linked", file).await?;
        assert_fails(files.remove(open, b"made").await, "append-only");
        assert_fails(files.rename(open, b"made", open, b"n").await, "append-only");
        assert_fails(files.rename(ROOT, b"f", open, b"made").await, "append-only");
        files.rename(ROOT, b"f", open, b"moved").await
    });
    let listed = rig.image.debugfs("ls d");
    assert!(
        ["made", "linked", "moved"]
            .iter()
            .all(|it| listed.contains(it))
    );
}

#[test]
fn a_filesystem_that_does_not_say_how_it_hashes_is_told() {
    let rig = Rig::new("-t ext4 -b 1024", 8);
    rig.image.debugfs("ssv flags 0");
    rig.with(async |files| {
        let file = make(files, "f", b"").await?;
        for index in 0..60 {
            files.link(ROOT, &name(index), file).await?;
        }
        Ok(())
    });
    assert!(
        rig.image
            .debugfs("stats")
            .contains(" signed_directory_hash")
    );
}
