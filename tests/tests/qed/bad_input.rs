//! Damaged and foreign images: an error that names the fault, and not one byte written.

use quod_block::ByteOffset;
use quod_qed::{Backing, CreateOptions, Error, OpenOptions};
use quod_tests::crash::Kind;
use quod_tests::temp_dir;

use crate::qemu;
use crate::rig::{CLUSTER, IMAGE_SIZE, L1, MIB, Rig, TABLE_SPAN, field};

/// Where [`sample`] has its tables and the second of its data clusters.
const TABLE_0: u64 = 3 * CLUSTER;
const DATA_1: u64 = 6 * CLUSTER;
const TABLE_1: u64 = 7 * CLUSTER;
const END: u64 = 16 * CLUSTER;

/// Two clusters of ones at the start, and one of twos in the next table. It asks for a check and
/// has an autoclear bit, so an open that went ahead would write.
fn sample() -> Rig {
    let rig = Rig::new(END / CLUSTER - 3);
    let image = rig.open();
    rig.fill(&image, 0, 2 * CLUSTER, 1);
    rig.fill(&image, TABLE_SPAN, CLUSTER, 2);
    rig.run(image.close()).unwrap();
    assert_eq!(
        [L1, TABLE_0 + 8, L1 + 8].map(|at| rig.peek(at)),
        [TABLE_0, DATA_1, TABLE_1]
    );
    rig.poke(field::FEATURES, &[2]);
    rig.poke(field::AUTOCLEAR, &[1]);
    rig
}

#[track_caller]
fn assert_refused(rig: &Rig, text: &str) {
    rig.calls();
    let error = rig
        .try_open(OpenOptions::default())
        .unwrap_err()
        .to_string();
    assert!(error.contains(text), "{error:?} lacks {text:?}");
    assert!(rig.kinds().iter().all(|&kind| kind == Kind::Read));
}

#[test]
fn each_bad_header_field_is_named() {
    let narrow = |value: u32| value.to_le_bytes().to_vec();
    let wide = |value: u64| value.to_le_bytes().to_vec();
    for (offset, bytes, text) in [
        (field::CLUSTER_SIZE, narrow(0), "cluster size 0 "),
        (field::CLUSTER_SIZE, narrow(2048), "cluster size 2048 "),
        (field::CLUSTER_SIZE, narrow(12288), "cluster size 12288 "),
        (
            field::CLUSTER_SIZE,
            narrow(128 << 20),
            "cluster size 134217728 ",
        ),
        (field::TABLE_SIZE, narrow(0), "table size 0 "),
        (field::TABLE_SIZE, narrow(3), "table size 3 "),
        (field::TABLE_SIZE, narrow(32), "table size 32 "),
        (
            field::TABLE_SIZE,
            narrow(16),
            "L1 table at 0x1000 runs past the end",
        ),
        (field::HEADER_SIZE, narrow(0), "header size 0 "),
        (field::HEADER_SIZE, narrow(1 << 20), "header size 1048576 "),
        (
            field::HEADER_SIZE,
            narrow(2),
            "L1 table at 0x1000 overlaps the header",
        ),
        (
            field::FEATURES,
            wide(1 << 63 | 8),
            "unknown feature bits 0x8000000000000008",
        ),
        (
            field::L1_OFFSET,
            wide(0),
            "L1 table at 0x0 overlaps the header",
        ),
        (
            field::L1_OFFSET,
            wide(L1 + 512),
            "L1 table at 0x1200 is not aligned",
        ),
        (field::L1_OFFSET, wide(END - CLUSTER), "runs past the end"),
        (
            field::L1_OFFSET,
            wide(CLUSTER.wrapping_neg()),
            "runs past the end",
        ),
        (
            field::IMAGE_SIZE,
            wide(1000),
            "image size 1000 is not a multiple of 512",
        ),
        (
            field::IMAGE_SIZE,
            wide((4 << 30) + 512),
            "more than the 4294967296 bytes",
        ),
        (
            field::IMAGE_SIZE,
            wide(u64::MAX),
            "more than the 4294967296 bytes",
        ),
    ] {
        let rig = sample();
        rig.poke(offset, &bytes);
        assert_refused(&rig, text);
        assert!(matches!(
            rig.run(quod_qed::repair(&rig.lower)),
            Err(Error::Header(_))
        ));
    }
}

#[test]
fn a_bad_backing_name_is_named() {
    for (offset, size, text) in [
        (64, 4096, "name of 4096 bytes"),
        (64, u32::MAX, "name of 4294967295 bytes"),
        (4090, 7, "name at offset 4090 runs past the header"),
        (u32::MAX, 2, "runs past the header"),
    ] {
        let rig = Rig::backed(0);
        rig.poke(field::NAME_OFFSET, &u32::to_le_bytes(offset));
        rig.poke(field::NAME_SIZE, &u32::to_le_bytes(size));
        assert_refused(&rig, text);
    }
}

#[test]
fn a_missing_or_unexpected_backing_disk_is_refused() {
    let mut rig = Rig::backed(0);
    let base = rig.backing.take();
    assert_refused(&rig, "needs its backing disk \"base\"");
    rig.poke(field::FEATURES, &[0]);
    rig.backing = base;
    assert_refused(&rig, "has no backing disk");
}

#[test]
fn a_bad_entry_is_named_refused_when_read_and_repaired() {
    for (entry, value, text) in [
        (L1 + 8, 1, "L2 table 1 at 0x1 is not aligned"),
        (L1 + 8, TABLE_1 + 8, "L2 table 1 at 0x7008 is not aligned"),
        (
            L1 + 8,
            END - CLUSTER,
            "L2 table 1 at 0xf000 runs past the end",
        ),
        (L1 + 8, CLUSTER.wrapping_neg(), "runs past the end"),
        (L1 + 8, L1, "L2 table 1 at 0x1000 overlaps the L1 table"),
        (
            L1 + 8,
            L1 + CLUSTER,
            "L2 table 1 at 0x2000 overlaps the L1 table",
        ),
        (TABLE_1, 2, "data cluster 1024 at 0x2 is not aligned"),
        (TABLE_1, u64::MAX, "is not aligned"),
        (
            TABLE_1,
            END,
            "data cluster 1024 at 0x10000 runs past the end",
        ),
        (
            TABLE_1,
            L1,
            "data cluster 1024 at 0x1000 overlaps the L1 table",
        ),
    ] {
        let rig = sample();
        rig.poke(entry, &u64::to_le_bytes(value));
        assert_refused(&rig, text);

        let rescue = rig
            .try_open(OpenOptions::default().read_only(true))
            .unwrap();
        rig.assert_holds(&rescue, 0, &[(2 * CLUSTER, 1)]);
        let error = rig.run(
            rescue
                .disk()
                .read_at(ByteOffset(TABLE_SPAN + 512), &mut [0; 512]),
        );
        assert!(error.unwrap_err().to_string().contains(text));

        let report = rig.check();
        assert!(
            report.errors == 1 && report.to_string().contains(text),
            "{report}"
        );
        let report = rig.run(quod_qed::repair(&rig.lower)).unwrap();
        assert_eq!((report.errors, report.repaired), (0, 1));
        assert!(!rig.check().needs_check);
        let image = rig.open();
        rig.assert_holds(&image, 0, &[(2 * CLUSTER, 1)]);
        rig.assert_holds(&image, TABLE_SPAN, &[(CLUSTER, 0)]);
    }
}

#[test]
fn a_cluster_that_is_used_twice_is_named_and_left_alone() {
    for (entry, value, text) in [
        (L1 + 8, TABLE_0, "L2 table 1 at 0x3000 is referenced twice"),
        (
            L1 + 8,
            TABLE_0 + CLUSTER,
            "L2 table 1 at 0x4000 is referenced twice",
        ),
        (
            TABLE_1,
            TABLE_1,
            "data cluster 1024 at 0x7000 is referenced twice",
        ),
        (
            TABLE_1,
            TABLE_0 + CLUSTER,
            "data cluster 1024 at 0x4000 is referenced twice",
        ),
        (
            TABLE_1,
            DATA_1,
            "data cluster 1024 at 0x6000 is referenced twice",
        ),
        // Repairing this "table" would zero the data that it lies on.
        (
            L1 + 8,
            DATA_1,
            "data cluster 1 at 0x6000 is referenced twice",
        ),
    ] {
        let rig = sample();
        rig.poke(entry, &u64::to_le_bytes(value));
        assert_refused(&rig, text);
        assert!(!rig.run(quod_qed::repair(&rig.lower)).unwrap().is_sound());
        assert!(rig.kinds().iter().all(|&kind| kind == Kind::Read));
    }
}

#[test]
fn an_image_truncated_anywhere_is_refused() {
    let whole = sample().medium.contents();
    for length in (512..10 * CLUSTER as usize).step_by(512) {
        assert_refused(&Rig::holding(whole[..length].to_vec(), 512, 1), "truncated");
    }
    assert_refused(&Rig::holding(Vec::new(), 512, 1), "found a blank disk");
}

#[test]
fn other_formats_are_named() {
    let folder = temp_dir();
    for (format, text) in [
        ("qcow2", "not a QED image: found a qcow2 image"),
        ("qcow", "a qcow image"),
        ("vmdk", "a VMDK image"),
        ("vdi", "a VDI image"),
        ("vpc", "a VHD image"),
        ("parallels", "a Parallels image"),
        ("raw", "a blank disk"),
    ] {
        qemu::img(folder.path(), &format!("create -f {format} other 1M"));
        let contents = std::fs::read(folder.path().join("other")).unwrap();
        assert_refused(&Rig::holding(contents, 512, 1), text);
    }
    assert_refused(&Rig::stale(4, 512, 1), "unknown data");
}

#[test]
fn an_image_that_cannot_be_made_leaves_the_disk_alone() {
    let small = || CreateOptions::new(MIB).cluster_size(CLUSTER);
    for (options, text) in [
        (CreateOptions::new(MIB), "needs at least 327680 bytes"),
        (CreateOptions::new(u64::MAX), "more than the"),
        (
            CreateOptions::new(1 << 40).cluster_size(CLUSTER),
            "more than the 274877906944 bytes",
        ),
        (small().cluster_size(1000), "cluster size 1000 "),
        (
            small().cluster_size(1 << 44),
            "cluster size 17592186044416 ",
        ),
        (small().table_size(0), "table size 0 "),
        (small().backing(Backing::new("", false)), "name is empty"),
        (
            small().backing(Backing::new("x".repeat(4096), false)),
            "longer than 4095",
        ),
    ] {
        let rig = Rig::stale(16, 512, 1);
        let error = rig.run(quod_qed::create(&rig.lower, &options)).unwrap_err();
        assert!(error.to_string().contains(text), "{error}");
        assert_eq!(rig.calls(), []);
    }
}

#[test]
fn a_size_that_the_image_cannot_take_is_refused() {
    let rig = Rig::new(0);
    let image = rig.open();
    for (size, text) in [
        (IMAGE_SIZE - 512, "cannot shrink"),
        (IMAGE_SIZE + 1, "not a multiple of 512"),
        (u64::MAX, "more than the 4294967296 bytes"),
    ] {
        let error = rig.run(image.resize(size)).unwrap_err();
        assert!(error.to_string().contains(text), "{error}");
    }
    let reader = rig
        .try_open(OpenOptions::default().read_only(true))
        .unwrap();
    let error = rig.run(reader.resize(2 * IMAGE_SIZE)).unwrap_err();
    assert!(error.to_string().contains("read-only"), "{error}");
    assert_eq!(rig.kinds(), [Kind::Read]);
}

#[test]
fn an_image_is_not_packed_onto_itself() {
    let runtime = quod_runtime::Runtime::simulated();
    let disk = quod_block::RamDisk::create(&runtime, 512, 2048).unwrap();
    runtime.run(async {
        let options = quod_qed::CreateOptions::new(1 << 20);
        quod_qed::create(&disk, &options).await.unwrap();
        let packed = quod_qed::pack(&disk, &disk).await;
        assert!(matches!(packed, Err(quod_qed::Error::SameDisk)));
        assert!(quod_qed::check(&disk).await.unwrap().is_sound());
    });
}
