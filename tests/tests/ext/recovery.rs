//! What a power cut leaves: a journal to replay, and orphans.

use futures_util::FutureExt;
use quod_block::ByteOffset;
use quod_block::runtime::Runtime;
use quod_ext::{FileSystem, ReadOnly};
use quod_tests::crash::CrashDisk;
use quod_tests::filesystems::Image;
use quod_tests::{Rng, Run, random_bytes};

use crate::model::Model;
use crate::rig::{ROOT, Rig, assert_same, content, find, make, options, tree};

const DAMAGED: ReadOnly =
    ReadOnly::NeedsCheck("its journal is damaged, so the latest changes are missing");

/// What a power cut would leave of the rig now, once for each way to recover it.
fn recover_each_way(rig: &Rig, judge: impl Fn(&Rig)) {
    let bytes = rig.image.bytes();
    let [mut ours, theirs] = [(); 2].map(|()| Rig::over(Image::holding(&bytes), 512));
    ours.options.read_only = true;
    judge(&ours);
    assert_eq!(ours.disk.stats().write.count, 0);
    ours.options.read_only = false;
    ours.with(async |_| Ok(()));
    judge(&ours);
    theirs.image.command("e2fsck -p -E journal_only").run();
    judge(&theirs);
    theirs.image.check();
}

#[test]
fn e2fsck_and_quod_replay_the_same_tree() {
    for arguments in [
        "-t ext4 -b 4096",
        "-t ext4 -O ^64bit",
        "-t ext4 -O ^metadata_csum",
        "-t ext3",
    ] {
        let rig = Rig::new(arguments, 16);
        let (files, mut model) = (rig.mount().unwrap(), Model::new(Default::default(), 2));
        for _ in 0..150 {
            rig.runtime.run(model.act(&files, &rig.disk)).unwrap();
        }
        rig.runtime.run(files.sync()).unwrap();
        recover_each_way(&rig, |rig| {
            assert_same(
                &rig.runtime.run(tree(&rig.mount().unwrap())).unwrap(),
                &model.tree,
            );
        });
    }
}

#[test]
fn a_freed_block_is_not_replayed_over_its_next_owner() {
    let rig = Rig::new("-t ext3 -b 1024", 4);
    let (files, bytes) = (rig.mount().unwrap(), random_bytes(1, 4 << 20));
    let kept = rig.runtime.run(async {
        // The indirect blocks of this file are in the log, and the next one fills the disk.
        make(&files, "first", &bytes[..600 << 10]).await?;
        files.sync().await?;
        files.remove(ROOT, b"first").await?;
        files.sync().await?;
        let length = files.space().free as usize - (20 << 10);
        make(&files, "second", &bytes[..length]).await?;
        files.sync().await.map(|()| length)
    });
    let kept = &bytes[..kept.unwrap()];
    recover_each_way(&rig, |rig| {
        let tree = rig.runtime.run(tree(&rig.mount().unwrap())).unwrap();
        assert!(tree["/second"].as_deref() == Some(kept));
    });
}

#[test]
fn a_block_that_starts_like_the_journals_own_is_replayed() {
    let rig = Rig::new("-t ext4", 4);
    let target = [&[0xc0, 0x3b, 0x39, 0x98][..], &[b'x'; 100]].concat();
    let files = rig.mount().unwrap();
    let new = quod_ext::NewFile::Symlink(&target);
    let link = rig
        .runtime
        .run(files.create(ROOT, b"link", new, crate::rig::ACCESS))
        .unwrap();
    rig.runtime.run(files.sync()).unwrap();
    recover_each_way(&rig, |rig| {
        assert_eq!(
            rig.runtime
                .run(rig.mount().unwrap().read_link(link))
                .unwrap(),
            target
        );
    });
}

#[test]
fn a_truncation_that_a_power_cut_interrupts_is_finished() {
    for arguments in ["-t ext4 -g 256 -N 500", "-t ext3 -g 1024"] {
        let rig = Rig::new(arguments, 12);
        let bytes = random_bytes(1, 8 << 20);
        let files = rig.mount().unwrap();
        rig.runtime.run(async {
            let file = make(&files, "f", &bytes).await.unwrap();
            files.sync().await.unwrap();
            // The call is dropped after its first step.
            assert!(files.set_len(file, 1024).now_or_never().is_none());
            assert_eq!(files.metadata(file).await.unwrap().len, 1024);
            assert!(files.metadata(file).await.unwrap().allocated > 1 << 20);
            files.sync().await.unwrap();
        });
        recover_each_way(&rig, |rig| {
            let tree = rig.runtime.run(tree(&rig.mount().unwrap())).unwrap();
            assert!(tree["/f"].as_deref() == Some(&bytes[..1024]));
        });
    }
}

#[test]
fn files_that_linux_had_open_when_they_were_removed_are_freed() {
    for in_file in [false, true] {
        let rig = Rig::new(
            "-t ext4 -O orphan_file,^metadata_csum,^metadata_csum_seed",
            8,
        );
        let free = rig.with(async |files| Ok(files.space()));
        rig.image.insert("a", &[1; 50_000]);
        rig.image.insert("b", &[1; 50_000]);
        let [a, b] =
            rig.with(async |files| Ok([find(files, "a").await?.0, find(files, "b").await?.0]));
        let record = match in_file {
            true => format!(
                "zap_block -f <12> -l 1 -p {a} 0\nzap_block -f <12> -o 8 -l 1 -p {b} 3\nfeature orphan_present"
            ),
            false => format!("sif <{a}> dtime @{b}\nssv last_orphan {a}"),
        };
        (rig.image).debugfs(&format!(
            "sif a links_count 0\nsif b links_count 0\nunlink a\nunlink b\n{record}"
        ));
        assert_eq!(rig.with(async |files| Ok(files.space())), free);
    }
}

#[test]
fn a_log_with_more_blocks_than_memory_can_list_is_replayed_in_passes() {
    const BLOCKS: u64 = 5000;
    let rig = Rig::new(
        "-t ext4 -b 1024 -J size=8 -O sparse_super2 -E num_backup_sb=0",
        32,
    );
    let new = random_bytes(1, (BLOCKS as usize) << 10);
    rig.image.insert("f", &vec![1; new.len()]);
    rig.image.stage("new", &new);
    let [first, last] = [0, BLOCKS - 1].map(|index| rig.image.block_of("f", index));
    assert_eq!(last - first, BLOCKS - 1);
    // Older copies lie on both sides of where the first pass ends.
    let (from, to) = (first + 1000, first + 2999);
    rig.image.stage("old", &[2; 2000 << 10]);
    rig.image.debugfs(&format!(
        "jo -c\njw -b {from}-{to} old\njc\njo -c\njw -b {first}-{last} new\njc"
    ));
    recover_each_way(&rig, |rig| {
        let files = rig.mount().unwrap();
        let found = async { content(&files, find(&files, "f").await?).await };
        assert!(rig.runtime.run(found).unwrap() == new);
    });
}

/// A filesystem of 1 KiB blocks whose log has a transaction for each of `names`, which makes a file.
fn with_a_transaction_for_each(names: &[&str]) -> Rig {
    let rig = Rig::new("-t ext4 -b 1024", 4);
    let files = rig.mount().unwrap();
    for name in names {
        rig.runtime.run(make(&files, name, b"x")).unwrap();
        rig.runtime.run(files.sync()).unwrap();
    }
    rig
}

/// Where the descriptors and commit blocks of that log lie, in bytes.
fn records(image: &Image) -> Vec<usize> {
    let (bytes, start) = (image.bytes(), image.debugfs("blocks <8>"));
    let blocks = start.lines().last().unwrap().split_whitespace().skip(1);
    let places = blocks.map(|block| block.parse::<usize>().unwrap() << 10);
    Vec::from_iter(places.filter(|at| bytes[*at..].starts_with(&[0xc0, 0x3b, 0x39, 0x98])))
}

#[test]
fn a_log_that_is_only_in_the_disks_cache_is_made_durable_before_it_is_replayed() {
    let image = with_a_transaction_for_each(&["a"]).image;
    let (mut bytes, commit) = (image.bytes(), records(&image)[1]);
    let commit_block = bytes[commit..][..1024].to_vec();
    bytes[commit..][..1024].fill(0);

    let runtime = Runtime::simulated();
    let medium = CrashDisk::new(&runtime, bytes, 512, 1);
    let disk = medium.direct();
    // The guest crashed between writing the commit block and flushing it.
    let written = disk.write_at(ByteOffset(commit as u64), &commit_block);
    runtime.run(written).unwrap();
    runtime.run(FileSystem::mount(&disk, &options())).unwrap();

    let requests = medium.requests();
    let after_a_home_block = (3..).find(|at| requests[*at].is_none()).unwrap();
    let (mut replay, mut rng) = (medium.replay(), Rng::with_seed(1));
    replay.advance_to(after_a_home_block);
    for _ in 0..10 {
        let crashed = Image::holding(&replay.crash(&mut rng));
        crashed.command("e2fsck -p -E journal_only").run();
        crashed.check();
    }
}

#[test]
fn damage_within_the_log_is_not_taken_for_its_end() {
    let whole = with_a_transaction_for_each(&["a", "b", "c"]).image;
    let records = records(&whole);
    assert_eq!(records.len(), 6);
    for (index, record) in records.iter().enumerate().skip(2) {
        let rig = Rig::over(Image::holding(&whole.bytes()), 512);
        rig.image.patch(*record as u64 + 30, b"damage");
        let files = rig.mount().unwrap();
        let found = rig.runtime.run(tree(&files)).unwrap();
        assert_eq!(found.len(), index / 2);
        rig.runtime.run(files.unmount()).unwrap();
        assert_eq!(files.read_only(), Some(DAMAGED));
        assert_eq!(rig.disk.stats().write.count, 0);
    }
}

#[test]
fn an_asynchronous_commit_block_does_not_vouch_for_its_transaction() {
    const INCOMPATIBLE_LOW_BYTE: usize = 0x2b;
    const ASYNC_COMMIT: u8 = 4;
    const CHECKSUM: std::ops::Range<usize> = 0xfc..0x100;
    let whole = with_a_transaction_for_each(&["a", "b", "c"]).image;
    let (records, mut bytes) = (records(&whole), whole.bytes());
    let superblock = &mut bytes[(whole.block_of("<8>", 0) as usize) << 10..][..1024];
    superblock[INCOMPATIBLE_LOW_BYTE] |= ASYNC_COMMIT;
    superblock[CHECKSUM].fill(0);
    let shift = |crc: u32, _| (crc >> 1) ^ ((crc & 1) * 0x82f6_3b78);
    let crc = (superblock.iter()).fold(!0, |crc, byte| (0..8).fold(crc ^ u32::from(*byte), shift));
    superblock[CHECKSUM].copy_from_slice(&crc.to_be_bytes());

    for (torn, kept, read_only) in [
        (None, 3, None),
        (Some(records[4]), 2, None),
        (Some(records[4] + 1024), 2, None),
        (Some(records[2]), 1, Some(DAMAGED)),
        (Some(records[2] + 1024), 1, Some(DAMAGED)),
    ] {
        let rig = Rig::over(Image::holding(&bytes), 512);
        if let Some(block) = torn {
            rig.image.patch(block as u64 + 900, b"stale");
        }
        let files = rig.mount().unwrap();
        assert_eq!(files.read_only(), read_only);
        assert_eq!(rig.runtime.run(tree(&files)).unwrap().len(), kept);
        rig.runtime.run(files.unmount()).unwrap();
        if read_only.is_none() {
            rig.image.check();
        }
    }
}
