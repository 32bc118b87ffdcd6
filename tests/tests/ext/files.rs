//! The content of files, and the maps that lead to it.

use futures_util::FutureExt;
use futures_util::future::join_all;
use quod_ext::{Error, FileSystem, Ino, Result};
use quod_tests::filesystems::{ROUND_TRIP, Tree};
use quod_tests::{Rng, Run, assert_fails, random_bytes};

use crate::model::Model;
use crate::rig::{ROOT, Rig, assert_same, content, find, make, tree};

/// Where the data of a file lies, as ranges of bytes.
async fn data_ranges(files: &FileSystem, file: Ino) -> Result<Vec<(u64, u64)>> {
    let (mut ranges, mut at) = (Vec::new(), 0);
    while let Some(region) = files.region(file, at).await? {
        ranges.extend((!region.is_hole).then_some((at, at + region.len)));
        at += region.len;
    }
    Ok(ranges)
}

#[test]
fn a_deep_extent_tree_grows_in_any_order_and_shrinks_again() {
    let rig = Rig::new("-t ext4 -b 1024", 16);
    let mut blocks: Vec<u64> = (0..1200).map(|index| index * 2).collect();
    Rng::with_seed(1).shuffle(&mut blocks);
    let (file, free) = rig.with(async |files| {
        let (file, free) = (make(files, "f", b"").await?, files.space().free);
        for block in &blocks {
            files.write(file, block << 10, &block.to_le_bytes()).await?;
        }
        Ok((file, free))
    });
    assert!(rig.image.debugfs("extents f").contains(" 2/ 2"));
    for kept in [1200, 700, 330, 5, 3, 0] {
        rig.with(async |files| {
            files.set_len(file, kept << 11).await?;
            let ranges = data_ranges(files, file).await?;
            assert!(
                ranges
                    .into_iter()
                    .eq((0..kept).map(|it| (it << 11, (it << 11) + 1024)))
            );
            let content = content(files, file).await?;
            assert!(
                (0..kept).all(|it| content[(it as usize) << 11..][..8] == (it * 2).to_le_bytes())
            );
            assert_eq!(files.space().free == free, kept == 0);
            Ok(())
        });
        // It would offer to make a wasteful tree shorter or narrower.
        assert!(kept > 330 || !rig.image.command("e2fsck -fn").run().contains("could be"));
    }
}

#[test]
fn reserved_blocks_read_as_zeroes_and_merge_as_they_are_written() {
    let rig = Rig::new("-t ext4 -b 1024", 8);
    rig.image.insert("old", &[7; 300 << 10]);
    (rig.image).debugfs("rm old\nwrite /dev/null f\nfallocate f 0 299\nsif f size 307200");
    let mut blocks: Vec<usize> = (0..300).collect();
    Rng::with_seed(1).shuffle(&mut blocks);
    let mut expected = vec![0; 300 << 10];
    for half in blocks.chunks(150) {
        rig.with(async |files| {
            let file = find(files, "f").await?;
            for block in half {
                files.write(file, (block << 10) as u64 + 5, b"x").await?;
                expected[(block << 10) + 5] = b'x';
            }
            assert!(content(files, file).await? == expected);
            Ok(())
        });
    }
    assert!(rig.image.debugfs("extents f").lines().count() < 7);
}

#[test]
fn setting_the_same_length_frees_what_was_reserved_past_the_end() {
    for length in [0, 1500] {
        let rig = Rig::new("-t ext4 -b 1024", 8);
        rig.image.insert("f", &vec![7; length]);
        let free = rig.with(async |files| Ok(files.space().free));
        rig.image.debugfs("fallocate f 2 299");
        rig.with(async |files| {
            let file = find(files, "f").await?;
            assert_eq!(files.space().free, free - (298 << 10));
            files.set_len(file, length as u64).await?;
            assert_eq!(files.space().free, free);
            assert_eq!(content(files, file).await?, vec![7; length]);
            Ok(())
        });
    }
}

#[test]
fn a_file_may_be_as_long_as_linux_allows_and_no_longer() {
    for (arguments, longest) in [
        ("-t ext3 -b 1024", 17_247_252_480),
        ("-t ext3 -b 2048", 275_415_851_008),
        ("-t ext3 -b 4096", 2_196_873_666_560),
        ("-t ext3 -b 4096 -O huge_file", 4_402_345_721_856),
        ("-t ext4 -b 4096 -O ^huge_file", (1 << 41) - 4096),
        ("-t ext4 -b 4096", (1 << 44) - 4096),
    ] {
        Rig::new(arguments, 16).with(async |files| {
            let file = make(files, "f", b"").await?;
            files.write(file, longest - 1, b"x").await?;
            assert_fails(files.set_len(file, longest + 1).await, "too large");
            Ok(())
        });
    }
}

#[test]
fn a_block_map_works_at_every_depth() {
    let edges = [
        0, 11, 12, 267, 268, 524, 65_803, 65_804, 66_060, 131_340, 16_843_019,
    ];
    let rig = Rig::new("-t ext3 -b 1024", 8);
    let (file, free) = rig.with(async |files| {
        let (file, free) = (make(files, "f", b"").await?, files.space().free);
        for block in edges.into_iter().rev() {
            files.write(file, block << 10, &[block as u8; 1024]).await?;
        }
        assert_fails(files.write(file, 16_843_020 << 10, b"x").await, "too large");
        Ok((file, free))
    });
    assert_eq!(
        rig.image.bytes()[(rig.image.block_of("f", 66_060) << 10) as usize],
        66_060_u32 as u8
    );
    for kept in [10, 8, 7, 5, 3, 1, 0] {
        rig.with(async |files| {
            files.set_len(file, edges[kept] << 10).await?;
            let found = data_ranges(files, file).await?;
            assert!(
                found
                    .iter()
                    .flat_map(|(start, end)| start >> 10..end >> 10)
                    .eq(edges[..kept].iter().copied())
            );
            assert_eq!(files.space().free == free, kept == 0);
            Ok(())
        });
    }
}

#[test]
fn a_full_filesystem_refuses_what_does_not_fit_and_carries_on() {
    for arguments in ["-t ext4 -g 1024 -N 64", "-t ext2 -g 512 -N 64"] {
        Rig::new(arguments, 4).with(async |files| {
            let bytes = random_bytes(1, 5 << 20);
            for _ in 0..2 {
                assert_fails(make(files, "f", &bytes).await, "no space left");
                assert!(files.space().free <= 2048);
                let kept = content(files, find(files, "f").await?).await?;
                assert!(kept.len() > 2 << 20 && bytes.starts_with(&kept));
                files.remove(ROOT, b"f").await?;
            }
            for index in 0..files.space().free_inodes {
                make(files, &index.to_string(), b"").await?;
            }
            assert!(matches!(
                make(files, "more", b"").await,
                Err(Error::NoSpace)
            ));
            Ok(())
        });
    }
}

#[test]
fn files_that_grow_by_turns_stay_in_few_pieces() {
    let rig = Rig::new("-t ext4 -b 1024", 16);
    rig.with(async |files| {
        let both = [make(files, "a", b"").await?, make(files, "b", b"").await?];
        for index in 0..2000 {
            files
                .write(both[index % 2], index as u64 / 2 * 1000, &[1; 1000])
                .await?;
        }
        Ok(())
    });
    assert!(
        rig.image
            .debugfs("extents -l a\nextents -l b")
            .lines()
            .count()
            < 30
    );
    assert!(rig.disk.stats().write.count < 150);
}

#[test]
fn whole_blocks_are_not_copied_and_reads_of_different_files_overlap() {
    const LENGTH: usize = 256 << 10;
    let rig = Rig::new("-t ext4 -b 4096", 16);
    rig.with(async |files| {
        let mut all = Vec::new();
        for index in 0..8 {
            let buffer = rig.disk.buffer(LENGTH).await?;
            buffer.fill(0, LENGTH, index);
            let file = make(files, &index.to_string(), b"x").await?;
            all.push((file, buffer));
        }
        files.sync().await?;
        let copied = rig.disk.pool().bytes_copied();
        for (file, buffer) in &all {
            files.write_from(*file, 0, buffer, 0, LENGTH).await?;
            buffer.fill(0, LENGTH, 0xaa);
        }
        let start = rig.runtime.now();
        let reads = all
            .iter()
            .map(|(file, buffer)| files.read_into(*file, 0, buffer, 0, LENGTH));
        assert!(
            join_all(reads)
                .await
                .iter()
                .all(|read| matches!(read, Ok(LENGTH)))
        );
        assert_eq!(rig.runtime.now(), start + ROUND_TRIP);
        // The test's disk itself copies what it writes and what it reads.
        assert_eq!(
            rig.disk.pool().bytes_copied() - copied,
            2 * 8 * LENGTH as u64
        );
        for (index, (_, buffer)) in (0..).zip(&all) {
            let mut found = vec![0; LENGTH];
            buffer.read(0, &mut found);
            assert!(found == [index; LENGTH]);
        }
        Ok(())
    });
}

#[test]
fn small_files_reach_the_disk_and_come_back_in_few_requests() {
    let mut rig = Rig::new("-t ext4 -b 4096", 64);
    rig.options.cache_bytes = 4 << 20;
    let made = rig.with(async |files| {
        let mut made = Vec::new();
        for index in 0..1000 {
            made.push(make(files, &index.to_string(), &[index as u8; 200]).await?);
        }
        Ok(made)
    });
    let stats = rig.disk.take_stats();
    assert!(stats.total().count < 60, "{stats:?}");
    rig.with(async |files| {
        for (index, file) in made.into_iter().enumerate() {
            assert_eq!(content(files, file).await?, [index as u8; 200]);
        }
        Ok(())
    });
    assert!(
        rig.disk.stats().total().count < 50,
        "{:?}",
        rig.disk.stats()
    );
}

#[test]
fn a_call_may_be_dropped_at_any_moment() {
    let rig = Rig::new("-t ext4 -b 1024 -g 256", 16);
    let bytes = random_bytes(1, 600 << 10);
    for patience in 0..3 {
        rig.with(async |files| {
            for round in 0..12 {
                let name = format!("{patience}-{round}");
                let work = async {
                    let file = make(files, &name, &bytes).await?;
                    files.sync().await?;
                    files.set_len(file, 5000).await
                };
                _ = rig
                    .runtime
                    .timeout(ROUND_TRIP * (round * 3 + patience), work)
                    .await;
                if let Some(file) = files.lookup(ROOT, name.as_bytes()).await? {
                    assert!(bytes.starts_with(&content(files, file).await?));
                    _ = files.set_len(file, 0).now_or_never();
                    files.set_len(file, 0).await?;
                }
            }
            Ok(())
        });
    }
}

#[test]
fn tasks_that_work_at_once_do_not_disturb_each_other() {
    for arguments in ["-t ext4 -b 4096", "-t ext3 -b 1024"] {
        let rig = Rig::new(arguments, 48);
        rig.with(async |files| {
            let work = async |seed| {
                let (mut model, mut rng) = (Model::new(Tree::new(), seed), Rng::with_seed(seed));
                for _ in 0..200 {
                    model.act(files, &rig.disk).await.unwrap();
                    rig.runtime.sleep(ROUND_TRIP * rng.u32(..5) / 4).await;
                    if rng.u8(..50) == 0 {
                        files.shrink();
                    }
                }
                model.tree
            };
            let expected = join_all((0..6).map(work)).await.into_iter().flatten();
            assert_same(&tree(files).await?, &expected.collect());
            Ok(())
        });
    }
}
