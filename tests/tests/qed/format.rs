//! The corners of the format, and the block interface on top of it.

use std::fs;

use quod_block::{ByteOffset, RamDisk, conformance};
use quod_qed::{Backing, CreateOptions, Error, Image, OpenOptions};
use quod_tests::temp_dir;

use crate::qemu;
use crate::rig::{
    BASE, BASE_SIZE, CLUSTER, IMAGE_SIZE, KIB, L1, MIB, Rig, field, trim, write, zero,
};

#[test]
fn images_and_stacks_of_them_pass_the_conformance_suite() {
    for (block_size, cluster) in [(512, 64 * KIB), (2048, 8 * KIB), (4096, 4 * KIB)] {
        let rig = Rig::stale(16 * MIB / CLUSTER, block_size, 1);
        let base = RamDisk::create(&rig.runtime, 4096, 100).unwrap();
        rig.run(async {
            let options = CreateOptions::new(12 * MIB + 512).cluster_size(cluster);
            quod_qed::create(&rig.lower, &options).await.unwrap();
            let outer = Image::open(&rig.lower, &OpenOptions::default())
                .await
                .unwrap();
            conformance::run(outer.disk()).await.unwrap();

            let options = CreateOptions::new(8 * MIB).backing(Backing::new("base", true));
            quod_qed::create(outer.disk(), &options).await.unwrap();
            for read_only in [false, true] {
                let options = OpenOptions::default().backing(Some(base.clone()));
                let inner = Image::open(outer.disk(), &options.read_only(read_only))
                    .await
                    .unwrap();
                conformance::run(inner.disk()).await.unwrap();
                inner.close().await.unwrap();
            }
        });
    }
}

#[test]
fn our_new_images_are_qemus_byte_for_byte() {
    let folder = temp_dir();
    fs::write(folder.path().join("base"), [0; 512]).unwrap();
    let backed = CreateOptions::new(MIB).backing(Backing::new("base", true));
    for (arguments, options) in [
        ("new 1000", CreateOptions::new(1000)),
        ("new 0", CreateOptions::new(0)),
        ("new 64T", CreateOptions::new(64 << 40)),
        ("-F raw -b base new 1M", backed),
    ] {
        qemu::img(folder.path(), &format!("create -f qed {arguments}"));
        let theirs = fs::read(folder.path().join("new")).unwrap();
        let rig = Rig::stale(theirs.len() as u64 / CLUSTER, 512, 1);
        rig.run(quod_qed::create(&rig.lower, &options)).unwrap();
        assert!(rig.medium.contents() == theirs, "{arguments}");
    }
}

#[test]
fn qemu_reads_the_largest_clusters_that_it_can_open() {
    let folder = temp_dir();
    let file = folder.path().join("large.qed");
    for cluster in [2 * MIB, 4 * MIB] {
        fs::write(folder.path().join("raw"), [7; 1024]).unwrap();
        let create = quod_xtask::disk::Create {
            file: file.clone(),
            from: Some(folder.path().join("raw")),
            size: Some(quod_xtask::disk::Size(3 * cluster)),
            cluster: Some(quod_xtask::disk::Size(cluster)),
            force: true,
            ..Default::default()
        };
        create.run().unwrap();
        qemu::assert_sound(&file, cluster);
        qemu::io(&file, ["read -P 7 0 1k", "read -P 0 1k 5M"]);
    }
}

#[test]
fn unknown_compat_bits_and_header_bytes_stay_and_autoclear_bits_go() {
    let rig = Rig::new(8);
    rig.poke(field::FEATURES, &[2]);
    rig.poke(field::COMPAT, &[0x55]);
    rig.poke(field::AUTOCLEAR, &[0x33]);
    rig.poke(100, b"an extension");
    let before = rig.medium.contents();

    let reader = rig
        .try_open(OpenOptions::default().read_only(true))
        .unwrap();
    assert!(reader.header().needs_check() && rig.check().needs_check);
    rig.run(reader.close()).unwrap();
    assert!(rig.medium.contents() == before);

    let image = rig.open();
    let bits = || [field::FEATURES, field::COMPAT, field::AUTOCLEAR].map(|at| rig.peek(at));
    assert_eq!(bits(), [0, 0x55, 0]);
    rig.fill(&image, 0, 512, 1);
    rig.run(image.resize(2 * IMAGE_SIZE)).unwrap();
    assert_eq!(bits(), [0, 0x55, 0]);
    assert!(rig.medium.contents()[64..CLUSTER as usize] == before[64..CLUSTER as usize]);
}

#[test]
fn a_long_header_and_a_moved_l1_table_agree_with_qemu() {
    let folder = temp_dir();
    let file = folder.path().join("odd.qed");
    fs::write(folder.path().join("base"), vec![BASE; BASE_SIZE as usize]).unwrap();
    let rig = Rig::backed(16);
    rig.poke(field::HEADER_SIZE, &[3]);
    rig.poke(field::NAME_OFFSET, &(2 * CLUSTER as u32 - 2).to_le_bytes());
    rig.poke(2 * CLUSTER - 2, b"base");
    rig.poke(field::L1_OFFSET, &(6 * CLUSTER).to_le_bytes());
    rig.poke(6 * CLUSTER, &[0; 2 * CLUSTER as usize]);

    let image = rig.open();
    assert_eq!(image.header().backing(), Some(&Backing::new("base", true)));
    rig.fill(&image, 512, 4 * CLUSTER, 1);
    rig.run(image.close()).unwrap();
    fs::write(&file, rig.medium.contents()).unwrap();
    for _ in ["as written", "packed"] {
        qemu::assert_sound(&file, CLUSTER);
        qemu::io(
            &file,
            [
                "read -P 0xba 0 512",
                "read -P 1 512 16k",
                "read -P 0xba 17k 8k",
            ],
        );
        quod_xtask::disk::shrink(&file).unwrap();
    }
}

#[test]
fn the_longest_backing_name_takes_a_second_header_cluster() {
    let rig = Rig::stale(8, 4096, 1);
    let backing = Backing::new("n".repeat(4095), false);
    let options = CreateOptions::new(MIB)
        .cluster_size(CLUSTER)
        .backing(backing.clone());
    rig.run(quod_qed::create(&rig.lower, &options)).unwrap();
    let probe = rig.run(quod_qed::probe(&rig.lower)).unwrap();
    assert_eq!(probe.header().backing(), Some(&backing));
    assert_eq!(rig.peek(field::L1_OFFSET), 2 * CLUSTER);
}

#[test]
fn backing_bits_without_a_name_mean_no_backing_disk() {
    for features in [1, 4, 5] {
        let rig = Rig::new(0);
        rig.poke(field::FEATURES, &[features]);
        assert_eq!(rig.open().header().backing(), None);
    }
}

#[test]
fn a_backing_disk_with_large_blocks_serves_single_sectors() {
    let mut rig = Rig::backed(8);
    let base = RamDisk::create(&rig.runtime, 4096, 1).unwrap();
    rig.run(base.write_at(ByteOffset(512), &[5; 512])).unwrap();
    rig.backing = Some(base);
    let image = rig.open();
    rig.assert_holds(&image, 0, &[(512, 0), (512, 5), (2 * CLUSTER, 0)]);
    rig.fill(&image, 1024, 512, 6);
    rig.assert_holds(&image, 0, &[(512, 0), (512, 5), (512, 6), (2 * CLUSTER, 0)]);
}

#[test]
fn growing_shows_zeroes_beyond_a_partial_last_cluster() {
    let rig = Rig::stale(16, 512, 1).with_image(1024, false);
    let image = rig.open();
    rig.fill(&image, 0, 1024, 1);
    rig.run(image.close()).unwrap();
    // Another writer may have left anything there.
    rig.poke(rig.peek(rig.peek(L1)) + 1024, &[9; 1024]);

    let image = rig.open();
    rig.run(image.resize(2048)).unwrap();
    rig.run(image.resize(MIB)).unwrap();
    rig.fill(&image, MIB - 512, 512, 2);
    rig.run(image.close()).unwrap();
    rig.assert_holds(&rig.open(), 0, &[(1024, 1), (MIB - 1536, 0), (512, 2)]);
}

#[test]
fn a_partial_last_cluster_is_freed_like_a_whole_one() {
    for clear in [trim, zero] {
        let rig = Rig::stale(16, 512, 1).with_image(CLUSTER + 512, true);
        let image = rig.open();
        rig.fill(&image, CLUSTER, 512, 1);
        rig.run(clear(image.disk(), CLUSTER, 512)).unwrap();
        rig.assert_holds(&image, 0, &[(CLUSTER, BASE), (512, 0)]);
        rig.run(image.close()).unwrap();
        assert_eq!(rig.check().data_clusters, 0);
    }
}

#[test]
fn a_read_only_image_can_become_writable_unless_it_is_corrupt() {
    let rig = Rig::backed(8);
    let read_only = || {
        rig.try_open(OpenOptions::default().read_only(true))
            .unwrap()
    };
    let image = read_only();
    assert!(rig.run(write(image.disk(), 0, 512, 1)).is_err());
    rig.assert_holds(&image, 0, &[(1024, BASE)]);
    for byte in [1, 2] {
        rig.run(image.make_writable()).unwrap();
        rig.fill(&image, u64::from(byte) * CLUSTER, CLUSTER, byte);
    }
    rig.run(image.close()).unwrap();

    rig.poke(L1 + 8, &[1]);
    let image = read_only();
    assert!(matches!(
        rig.run(image.make_writable()),
        Err(Error::Corrupt(_))
    ));
    assert!(image.disk().info().is_read_only());
    rig.assert_holds(&image, 0, &[(CLUSTER, BASE), (CLUSTER, 1), (CLUSTER, 2)]);
}

#[test]
fn close_finishes_queued_requests_and_refuses_later_ones() {
    let rig = Rig::new(8);
    let image = rig.open();
    let queued = write(image.disk(), 0, CLUSTER, 1);
    rig.run(image.close()).unwrap();
    rig.run(queued).unwrap();
    let error = rig.run(write(image.disk(), 0, 512, 2)).unwrap_err();
    assert!(matches!(error.cause(), Some(Error::Closed)), "{error}");
    rig.assert_holds(&rig.open(), 0, &[(CLUSTER, 1)]);
}
