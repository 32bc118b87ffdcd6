//! The many ways in which mke2fs and genext2fs lay a filesystem out.

use std::fs;

use quod_ext::ReadOnly;
use quod_tests::filesystems::{Image, Tree};
use quod_tests::{Run, TempDir, assert_fails, random_bytes, temp_dir, tool};

use crate::model::Model;
use crate::rig::{Rig, assert_same, make, tree};

/// A folder to fill an image from, and the tree that it holds.
fn source() -> (TempDir, Tree) {
    let mut tree =
        Tree::from(["/big", "/empty", "/small", "/small/inner"].map(|it| (it.into(), None)));
    for (index, length) in [0, 1, 59, 61, 100, 1024, 5000, 300_000]
        .into_iter()
        .enumerate()
    {
        let folder = if index < 2 { "/small" } else { "" };
        tree.insert(format!("{folder}/{length}"), Some(random_bytes(1, length)));
    }
    for index in 0..40 {
        tree.insert(format!("/big/{index:0>120}"), Some(vec![index]));
    }
    let folder = temp_dir();
    for (path, content) in &tree {
        let path = folder.path().join(&path[1..]);
        match content {
            Some(content) => fs::write(path, content).unwrap(),
            None => fs::create_dir(path).unwrap(),
        }
    }
    (folder, tree)
}

/// Checks that the rig holds `before`, works on it, and has debugfs say what it holds then.
fn exercise(rig: &Rig, before: &Tree, seed: u64) {
    let rounds = std::env::var("QUOD_FS_SEEDS").map_or(1, |count| count.parse().unwrap());
    let mut model = Model::new(before.clone(), seed);
    for _ in 0..rounds.min(4) {
        rig.with(async |files| {
            assert_same(&tree(files).await?, &model.tree);
            for _ in 0..250 {
                model.act(files, &rig.disk).await?;
            }
            assert_same(&tree(files).await?, &model.tree);
            Ok(())
        });
    }
    // debugfs pads a short inline file to sixty bytes, and drops a hole at the end of any file.
    let mut found = rig.image.tree().unwrap();
    for (path, content) in &mut found {
        if let (Some(content), Some(Some(expected))) = (content, model.tree.get(path)) {
            content.resize(expected.len(), 0);
        }
    }
    assert_same(&found, &model.tree);
}

fn exercise_each(layouts: &[&str]) {
    let (folder, before) = source();
    for (seed, arguments) in (0..).zip(layouts) {
        let rig = Rig::new(&format!("{arguments} -d {}", folder.path().display()), 32);
        exercise(&rig, &before, seed);
    }
}

#[test]
fn ext4_takes_random_work_in_every_layout() {
    exercise_each(&[
        "-t ext4",
        "-t ext4 -b 4096",
        "-t ext4 -b 2048 -I 128 -O ^64bit,^flex_bg",
        "-t ext4 -O inline_data",
        "-t ext4 -g 256 -N 2000 -O meta_bg,^resize_inode",
        "-t ext4 -g 1024 -O meta_bg,^resize_inode,^flex_bg,^sparse_super",
        "-t ext4 -g 2048 -O sparse_super2,fast_commit,large_dir,^flex_bg",
        "-t ext4 -g 2048 -O ^metadata_csum,uninit_bg,^huge_file -E desc_size=128",
        "-t ext4 -I 1024 -O ^has_journal,^dir_index,project",
        "-t ext4 -b 16384 -I 128",
    ]);
}

#[test]
fn older_filesystems_take_random_work_in_every_layout() {
    exercise_each(&[
        "-t ext2",
        "-t ext2 -E revision=0",
        "-t ext2 -b 4096 -O ^filetype",
        "-t ext3",
        "-t ext3 -b 4096 -O metadata_csum",
    ]);
}

#[test]
fn blocks_of_64_kib_take_random_work() {
    let (folder, before) = source();
    for features in ["^metadata_csum", "metadata_csum"] {
        let arguments = format!(
            "-t ext4 -b 65536 -O {features} -E lazy_journal_init -d {}",
            folder.path().display()
        );
        exercise(&Rig::new(&arguments, 256), &before, 1);
    }
}

#[test]
fn blocks_may_be_smaller_than_sectors() {
    let rig = Rig::over(Image::make("mke2fs -t ext4 -b 1024", 32), 4096);
    exercise(&rig, &Tree::new(), 1);
}

#[test]
fn what_genext2fs_makes_takes_random_work() {
    let ((folder, before), image) = (source(), Image::blank(0));
    let mut command = tool("genext2fs");
    command
        .args(["-b", "30000", "-N", "1000", "-d"])
        .arg(folder.path());
    command.arg(image.path()).run();
    exercise(&Rig::over(image, 512), &before, 1);
}

#[test]
fn some_features_can_only_be_read() {
    let (folder, before) = source();
    for (arguments, feature) in [
        ("-b 1024 -C 16384", "bigalloc"),
        ("-b 4096", "bigalloc"),
        ("", "ea_inode"),
        ("", "verity"),
    ] {
        let rig = Rig::new(
            &format!(
                "-t ext4 {arguments} -O {feature} -d {}",
                folder.path().display()
            ),
            32,
        );
        rig.with(async |files| {
            assert_eq!(files.read_only(), Some(ReadOnly::Feature(feature.into())));
            assert_same(&tree(files).await?, &before);
            assert_fails(make(files, "new", b"").await, feature);
            Ok(())
        });
        assert_eq!(rig.disk.stats().write.count, 0);
    }
}

#[test]
fn a_tebibyte_is_read_only_where_it_is_used() {
    let rig = Rig::new(
        "-t ext4 -T largefile4 -J size=4 -E lazy_itable_init,lazy_journal_init",
        1 << 20,
    );
    rig.with(async |files| make(files, "new", b"x").await);
    assert!(rig.disk.stats().read.bytes < 256 << 10);
}
