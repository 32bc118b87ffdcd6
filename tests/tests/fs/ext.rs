//! What only the ext family has.

use std::fmt::Write;

use quod_fs::{FileType, ReadOnly};
use quod_tests::assert_fails;
use quod_tests::filesystems::Tree;

use crate::rig::{EXT2, EXT3, EXT4, Rig};

#[test]
fn symbolic_links_are_followed_inside_the_filesystem() {
    for command in [EXT2, EXT4] {
        let rig = Rig::new(command, 16);
        let long = format!("{}d/f", "./".repeat(60));
        rig.image.stage("f", b"target");
        rig.image.debugfs(&format!(
            "mkdir d\nmkdir d/e\ncd d\nwrite f f\nsymlink absolute /d/f\nsymlink up ../../../d/f\n\
             cd /\nsymlink deep d/e\nsymlink long {long}\nsymlink loop loop\nsymlink dangling new\n\
             mknod pipe p\nln d/f hard\nsif d/f links_count 2"
        ));
        rig.with(async |files| {
            for path in ["/d/absolute", "/d/up", "/long", "/deep/../f", "/hard"] {
                assert_eq!(files.read(path).await?, b"target", "{path}");
            }
            assert_eq!(files.link_target("/long").await?, long.as_bytes());
            assert_eq!(
                files.list("/d").await?[0].metadata.file_type,
                FileType::Symlink
            );
            assert_fails(files.open("/loop").await, "too many levels");
            assert_fails(files.open("/pipe").await, "not a regular file");
            assert_fails(files.rename("/d", "/deep/inside").await, "into itself");
            files.write("/dangling", b"made").await?;
            assert_eq!(files.read("/new").await?, b"made");
            files.rename("/hard", "/d/f").await?;
            files.rename("/loop", "/d/up").await?;
            for path in ["/long", "/deep", "/d/up", "/pipe", "/hard"] {
                files.remove(path).await?;
            }
            assert_eq!(files.read("/d/f").await?, b"target");
            Ok(())
        });
        rig.image.check();
    }
}

#[test]
fn a_device_node_goes_without_taking_the_block_that_has_its_number() {
    for command in [EXT2, EXT4] {
        let rig = Rig::new(command, 16);
        rig.image.insert("kept", &[7; 2048]);
        let mut script = String::from("mknod wild b 4000 60000\n");
        for (name, index) in [("removed", 0), ("replaced", 1)] {
            let block = rig.image.block_of("kept", index);
            writeln!(script, "mknod {name} c {} {}", block >> 8, block & 0xff).unwrap();
        }
        rig.image.debugfs(&script);
        rig.with(async |files| {
            files.rename("/wild", "/wild").await?;
            files.rename("/wild", "/replaced").await?;
            files.remove("/removed").await?;
            files.remove("/replaced").await?;
            files.write("/new", &[9; 8192]).await
        });
        let expected = [("/kept", vec![7; 2048]), ("/new", vec![9; 8192])];
        rig.assert_holds(
            &expected
                .map(|(path, bytes)| (path.into(), Some(bytes)))
                .into(),
        );
    }
}

#[test]
fn a_gap_reads_as_zeroes_over_what_a_power_cut_left_past_the_end() {
    for command in [EXT3, EXT4] {
        let rig = Rig::new(command, 16);
        rig.image.insert("f", &[7; 500]);
        rig.image.debugfs("sif f size 10");
        let content = rig.with(async |files| {
            files.open("/f").await?.write_at(100, &[9]).await?;
            files.read("/f").await
        });
        assert_eq!(content, [&[7; 10][..], &[0; 90], &[9]].concat());
        rig.image.check();
    }
}

#[test]
fn damage_that_a_writer_meets_is_recorded_for_the_next_mount() {
    for command in [EXT2, EXT4] {
        let rig = Rig::new(command, 16);
        rig.image.insert("broken", b"data");
        rig.image.debugfs("sif broken links_count 0");
        for writes in [false, true] {
            rig.with(async |files| {
                assert_eq!(files.read_only(), None);
                if writes {
                    files.write("/new", b"kept").await?;
                }
                assert_fails(files.open("/broken").await, "damaged");
                Ok(())
            });
        }
        rig.with(async |files| {
            assert_eq!(files.read("/new").await?, b"kept");
            assert_fails(files.create("/more").await, "marked as having errors");
            Ok(())
        });
        assert!(rig.image.debugfs("stats").contains("with errors"));
    }
}

#[test]
fn large_directories_gain_and_lose_names() {
    let name = |index: usize| format!("{index}-{}-é", "n".repeat(130 + index % 110));
    for (command, count, index) in [
        (EXT2, 210, None),
        (EXT3, 210, Some(0)),
        (EXT4, 210, None),
        (EXT4, 735, Some(1)),
    ] {
        let rig = Rig::new(command, 32);
        let mut script = String::from("mkdir theirs\ncd theirs\n");
        (0..count).for_each(|index| writeln!(script, "write /dev/null {}", name(index)).unwrap());
        rig.image.debugfs(&script);
        if let Some(levels) = index {
            // Its status is 1 if it has changed anything.
            rig.image.command("e2fsck -fyD").output().unwrap();
            let index = rig.image.debugfs("htree theirs");
            assert!(index.contains(&format!("Indirect levels: {levels}")));
        }
        rig.with(async |files| {
            files.create_dir("/ours").await?;
            for index in (0..210).step_by(3) {
                let (from, to) = (name(index), name(index + 1000));
                (files.rename(&format!("/theirs/{from}"), &format!("/ours/{to}"))).await?;
                files.create(&format!("/theirs/{to}")).await?;
                files.create(&format!("/theirs/+{to}")).await?;
            }
            for index in (1..210).step_by(7).filter(|index| index % 3 != 0) {
                files.remove(&format!("/theirs/{}", name(index))).await?;
            }
            Ok(())
        });
        let found = rig.image.tree().unwrap();
        assert_eq!(found.len(), 2 + count + 2 * 70 - 20);
        rig.assert_holds(&found);
    }
}

#[test]
fn renames_within_a_directory_survive_its_growth() {
    for command in [EXT2, EXT4] {
        let rig = Rig::new(command, 8);
        let mut expected = Tree::from([("/d".into(), None)]);
        rig.with(async |files| {
            files.create_dir("/d").await?;
            for index in 0..60 {
                // Every split, and the making of the index, falls in a rename.
                let name = format!("/d/{index}{}", "n".repeat(200));
                let content = (index % 5 < 3).then(|| vec![index]);
                match &content {
                    Some(content) => files.write("/d/t", content).await?,
                    None => files.create_dir("/d/t").await?,
                }
                files.rename("/d/t", &name).await?;
                expected.insert(name, content);
            }
            Ok(())
        });
        rig.assert_holds(&expected);
    }
}

#[test]
fn sparse_files_take_no_room_and_stay_sparse_when_copied() {
    for command in [EXT3, EXT4] {
        let rig = Rig::new(command, 8);
        rig.with(async |files| {
            let file = files.create("/sparse").await?;
            // Enough pieces for an extent tree with an index.
            for piece in (0..200).rev() {
                file.write_at(piece * (30 << 20) + 5, &piece.to_le_bytes())
                    .await?;
            }
            let mut found = [1; 16];
            file.read_at(199 * (30 << 20), &mut found).await?;
            assert_eq!(found[..13], [0, 0, 0, 0, 0, 199, 0, 0, 0, 0, 0, 0, 0]);
            file.set_len(150 * (30 << 20)).await?;
            let copy = files.create("/copy").await?;
            assert_eq!(copy.copy_from(&file, 0, 9 << 20).await?, 9 << 20);
            assert_eq!(copy.len().await?, 9 << 20);
            Ok(())
        });
        rig.image.check();
    }
}

#[test]
fn large_files_are_freed() {
    let rig = Rig::new(EXT4, 128);
    rig.image.debugfs(
        "write /dev/null a\nfallocate a 0 40000\nsif a size 40961024\n\
         write /dev/null b\nfallocate b 0 40000\nsif b size 40961024",
    );
    rig.with(async |files| {
        let free = files.space().await?.free;
        files.remove("/a").await?;
        files.open("/b").await?.set_len(1).await?;
        assert_eq!((files.space().await?.free - free) / 1024, 80_002);
        Ok(())
    });
    rig.image.check();
}

#[test]
fn features_that_cannot_be_written_give_a_read_only_mount() {
    for feature in [
        "quota", "verity", "mmp", "bigalloc", "ea_inode", "encrypt", "casefold",
    ] {
        let rig = Rig::new(&format!("{EXT4} -O {feature}"), 16);
        rig.with(async |files| {
            assert_eq!(files.read_only(), Some(&ReadOnly::Feature(feature.into())));
            assert_eq!(files.list("/").await?[0].name, "lost+found");
            assert_fails(files.create("/f").await, feature);
            Ok(())
        });
        assert_eq!(rig.disk.stats().write.count, 0);
    }
}

#[test]
fn features_that_cannot_be_read_are_refused_by_name() {
    for name in ["compression", "dirdata"] {
        let rig = Rig::new(EXT4, 16);
        rig.image.debugfs(&format!("feature {name}"));
        assert_fails(
            rig.mount(),
            &format!("unsupported filesystem feature: {name}"),
        );
        assert_eq!(rig.disk.stats().write.count, 0);
    }
}

#[test]
fn a_filesystem_that_needs_checking_is_not_written() {
    for (command, state, reason) in [(EXT4, 3, "errors"), (EXT2, 0, "not cleanly unmounted")] {
        let rig = Rig::new(command, 8);
        rig.image.debugfs(&format!("ssv state {state}"));
        rig.with(async |files| {
            assert_fails(files.create("/f").await, reason);
            Ok(())
        });
    }
}

#[test]
fn a_write_goes_before_the_first_of_many_extents() {
    let rig = Rig::new(EXT4, 8);
    let mut script = String::from("write /dev/null f\nsif f size 2000000\n");
    (100..900)
        .step_by(2)
        .for_each(|block| writeln!(script, "fallocate f {block} {block}").unwrap());
    rig.image.debugfs(&script);
    rig.with(async |files| {
        let file = files.open("/f").await?;
        file.write_at(0, b"x").await?;
        assert_eq!(files.read("/f").await?[..2], *b"x\0");
        file.write_at(101 * 1024, b"between").await?;
        file.set_len(0).await?;
        file.write_at(0, b"x").await
    });
    rig.image.check();
}

#[test]
fn small_appends_share_extents() {
    let rig = Rig::new(EXT4, 8);
    rig.with(async |files| {
        let log = files.create("/log").await?;
        for line in 0..500 {
            log.write_at(line * 1000, &[line as u8; 1000]).await?;
        }
        assert_eq!(files.list("/").await?[0].metadata.len, 500_000);
        Ok(())
    });
    rig.image.check();
    assert!(rig.image.debugfs("extents -l log").lines().count() < 10);
}

#[test]
fn features_that_an_old_filesystem_lacks_are_not_used() {
    let rig = Rig::new(&format!("{EXT2} -O ^filetype"), 8);
    rig.with(async |files| files.write("/f", b"x").await);
    rig.assert_holds(&Tree::from([("/f".into(), Some(b"x".into()))]));
    let rig = Rig::new(&format!("{EXT3} -O ^large_file,^resize_inode"), 8);
    rig.with(async |files| {
        let (file, longest) = (files.create("/f").await?, (1 << 31) - 1);
        assert_fails(file.set_len(longest + 1).await, "too large");
        file.write_at(longest - 1, b"x").await?;
        assert_fails(file.write_at(longest, b"x").await, "too large");
        Ok(())
    });
    rig.image.check();
}

/// Writing into the middle of a reserved extent splits it, and the tree needs a block to grow.
#[test]
fn a_full_disk_has_no_room_to_split_a_reserved_extent() {
    let rig = Rig::new(&format!("{EXT4} -b 1024"), 4);
    rig.image.insert("f", b"");
    let reserve = (0..4).map(|run| format!("fallocate f {} {}\n", run * 20, run * 20 + 9));
    (rig.image).debugfs(&(reserve.collect::<String>() + "sif f size 71680"));
    let free = rig.with(async |files| files.space().await).free / 1024;
    rig.image.insert("filler", b"");
    (rig.image).debugfs(&format!("fallocate filler 0 {}", free - 1));
    rig.with(async |files| {
        assert_eq!(files.space().await?.free, 0);
        let file = files.open("/f").await?;
        assert_fails(file.write_at(5 << 10, b"x").await, "no space left");
        files.remove("/filler").await?;
        file.write_at(5 << 10, b"x").await
    });
    rig.image.check();
}

#[test]
fn overwriting_a_file_with_one_small_leaf_commits_nothing() {
    let rig = Rig::new(&format!("{EXT4} -b 1024"), 4);
    rig.image
        .insert("f", &[[7; 1024], [0; 1024]].concat().repeat(6));
    rig.with(async |files| {
        let file = files.open("/f").await?;
        file.write_at(0, b"first").await?;
        let flushes = rig.disk.stats().flush.count;
        for piece in 0..6 {
            file.write_at(piece * 2048, b"again").await?;
        }
        assert_eq!(rig.disk.stats().flush.count, flushes);
        Ok(())
    });
    rig.image.check();
}
