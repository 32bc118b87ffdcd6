//! What only the ext family has.

use std::fmt::Write;

use quod_fs::{FileType, ReadOnly};
use quod_tests::filesystems::{Image, Tree};
use quod_tests::{Run, random_bytes};

use crate::rig::{EXT2, EXT3, EXT4, Rig, assert_fails};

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
            assert_eq!(files.read_link("/long").await?, long);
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
            let block = rig.image.debugfs(&format!("bmap kept {index}"));
            let block: u32 = block.lines().last().unwrap().trim().parse().unwrap();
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
fn attributes_are_respected() {
    let rig = Rig::new(EXT4, 16);
    rig.image.insert("immutable", b"kept");
    rig.image.insert("labelled", b"old");
    rig.image.stage("value", &[b'v'; 500]);
    let script = "sif immutable flags 0x80010\nea_set -f value labelled user.big\n\
                  ea_set labelled user.small yes";
    rig.image.debugfs(script);
    rig.with(async |files| {
        assert_fails(files.create("/immutable").await, "immutable");
        assert_fails(files.remove("/immutable").await, "immutable");
        assert_fails(files.rename("/labelled", "/immutable").await, "immutable");
        files.write("/labelled", b"new").await
    });
    let attributes = rig.image.debugfs("ea_list labelled");
    assert!(attributes.contains("user.big (500)") && attributes.contains("\"yes\""));
    rig.with(async |files| files.remove("/labelled").await);
    rig.image.check();
}

#[test]
fn features_that_cannot_be_written_give_a_read_only_mount() {
    for feature in ["quota", "verity", "mmp", "sparse_super2", "fast_commit"] {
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
    for (arguments, name) in [
        ("-O inline_data", "inline_data"),
        ("-O encrypt", "encrypt"),
        ("-O casefold", "casefold"),
        ("-O bigalloc", "bigalloc"),
        ("-O ea_inode", "ea_inode"),
        ("-O large_dir", "large_dir"),
        ("-O meta_bg,^resize_inode", "meta_bg"),
        ("-F -b 16384", "blocks of 16 KiB"),
    ] {
        let rig = Rig::new(&format!("{EXT4} {arguments}"), 16);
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

/// An image whose journal, written by debugfs, replaces the content of `/f` twice, revokes a change
/// to `/g`, and ends in a transaction that was not committed.
fn with_dirty_journal(command: &str, checksums: &str) -> (Rig, Vec<u8>) {
    let rig = Rig::over(Image::make(command, 16), 512);
    let new = random_bytes(1, 1024);
    rig.image.insert("f", &[b'o'; 1024]);
    rig.image.insert("g", &[b'g'; 1024]);
    rig.image.stage("new", &new);
    rig.image.stage("wrong", &[b'w'; 1024]);
    let [f, g] = ["f", "g"].map(|name| {
        let output = rig.image.debugfs(&format!("bmap {name} 0"));
        output.lines().last().unwrap().to_owned()
    });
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
fn a_disk_that_linux_had_mounted_is_written_unless_it_has_orphans() {
    for orphans in [false, true] {
        let (rig, new) = with_dirty_journal(EXT4, "");
        rig.image.debugfs("feature orphan_present");
        if orphans {
            rig.image.debugfs("zap_block -f <12> -o 4 -l 1 -p 13 1");
        }
        let reason = orphans.then(|| ReadOnly::Feature("orphan_present".into()));
        rig.with(async |files| {
            assert_eq!(files.read_only(), reason.as_ref());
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
fn a_write_that_the_library_would_get_wrong_is_refused() {
    let rig = Rig::new(EXT4, 8);
    let mut script = String::from("write /dev/null f\nsif f size 2000000\n");
    (100..900)
        .step_by(2)
        .for_each(|block| writeln!(script, "fallocate f {block} {block}").unwrap());
    rig.image.debugfs(&script);
    rig.with(async |files| {
        let file = files.open("/f").await?;
        assert_fails(file.write_at(0, b"x").await, "before the first data");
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
