//! New images, judged by QEMU and libvhdi.

use std::fs::File;
use std::os::unix::fs::FileExt;
use std::time::Duration;

use quod_block::{ByteOffset, Disk, Format, RamDisk};
use quod_images::{Error, NewFormat, Writer};
use quod_tests::Rng;
use quod_tests::images::mixed_bytes;
use quod_xtask::disk::{Access, FileDisk};

use crate::rig::{MIB, Rig};

const PLAIN: NewFormat = NewFormat::Qcow2 { compress: false };
const COMPRESSED: NewFormat = NewFormat::Qcow2 { compress: true };
const VHD: NewFormat = NewFormat::Vhd {
    id: [7; 16],
    created: Duration::from_secs(1_800_000_000),
};
const FORMATS: [(NewFormat, &str); 4] = [
    (NewFormat::Raw, "raw"),
    (PLAIN, "qcow2"),
    (COMPRESSED, "qcow2"),
    (VHD, "vpc"),
];

type Piece<'a> = (u64, &'a [u8]);

fn write(
    rig: &Rig,
    to: &Disk,
    format: NewFormat,
    size: u64,
    pieces: &[Piece],
) -> Result<u64, Error> {
    rig.wait(async {
        let mut writer = Writer::new(to, format, size).await?;
        for &(offset, bytes) in pieces {
            writer.write(ByteOffset(offset), bytes).await?;
        }
        writer.finish().await
    })
}

/// Makes the file `image` in a sparse file of the longest length that the format may need.
fn write_file(rig: &Rig, format: NewFormat, size: u64, pieces: &[Piece]) -> u64 {
    let file = File::create(rig.path("image")).unwrap();
    file.set_len(format.most_bytes(size).unwrap()).unwrap();
    let disk = FileDisk::open(&rig.runtime, &rig.path("image"), Access::Write).unwrap();
    let length = write(rig, &disk, format, size, pieces).unwrap();
    file.set_len(length).unwrap();
    drop(disk);
    rig.runtime.cancel_all();
    length
}

/// QEMU finds no fault in the file `image`, and exactly these pieces in exactly this size.
#[track_caller]
fn assert_holds(rig: &Rig, format: &str, size: u64, pieces: &[Piece]) {
    let expected = File::create(rig.path("expected")).unwrap();
    expected.set_len(size).unwrap();
    for &(offset, bytes) in pieces {
        expected.write_all_at(bytes, offset).unwrap();
    }
    if format == "qcow2" {
        assert!(
            rig.run("qemu-img check image")
                .contains("No errors were found")
        );
    }
    let info = rig.run(&format!("qemu-img info -f {format} image"));
    assert!(info.contains(&format!("({size} bytes)")), "{info}");
    rig.run(&format!(
        "qemu-img compare -f {format} -F raw image expected"
    ));
}

#[test]
fn any_pieces_on_a_disk_of_stale_bytes_read_back_in_qemu() {
    for (seed, sectors) in [0, 1, 129, 17 * 4 * 100, 12_345, 16 * 1024]
        .into_iter()
        .enumerate()
    {
        let (rig, size) = (Rig::new(), sectors * 512);
        let (content, mut rng) = (
            mixed_bytes(seed as u64, size as usize),
            Rng::with_seed(size),
        );
        let (mut pieces, mut at) = (Vec::new(), 0);
        while at < content.len() {
            let scale = [100, 70_000, 2_500_000][rng.usize(..3)];
            let end = content.len().min(at + rng.usize(1..scale));
            if pieces.is_empty() || rng.u8(..3) > 0 {
                pieces.push((at as u64, &content[at..end]));
            }
            at = end;
        }
        for (format, name) in FORMATS {
            let block = [512, 4096][seed % 2];
            let blocks = format.most_bytes(size).unwrap().div_ceil(block).max(1);
            let disk = RamDisk::create(&rig.runtime, block as u32, blocks).unwrap();
            let stale = vec![0xcc; disk.info().size() as usize];
            rig.wait(disk.write_at(ByteOffset(0), &stale)).unwrap();
            let length = write(&rig, &disk, format, size, &pieces).unwrap();
            rig.write("image", &rig.read_all(&disk).unwrap()[..length as usize]);
            assert_holds(&rig, name, size, &pieces);
            if format == VHD && size > 0 {
                assert!(rig.content_by_libvhdi(&["image"]) == rig.read("expected"));
            }
        }
    }
}

#[test]
fn zeroes_take_no_room_and_text_is_compressed() {
    let rig = Rig::new();
    let (text, zeroes) = ("some text\n".repeat(1 << 17), vec![0; 8 * MIB as usize]);
    let pieces = [(0, &zeroes[..]), (8 * MIB, text.as_bytes())];
    let length = |format| write_file(&rig, format, 1 << 30, &pieces);
    // Four clusters at the start, twenty of data or one that holds them compressed, and a table.
    assert_eq!(length(PLAIN), 25 << 16);
    assert_eq!(length(COMPRESSED), 6 << 16);
    assert_eq!(length(VHD), 4096 + 2 * MIB + 512);
}

#[test]
fn a_huge_disk_has_its_data_at_the_right_places() {
    let (rig, size, data) = (Rig::new(), 2040 << 30, mixed_bytes(1, 300_000));
    let pieces = [0, (512 << 20) - 1000, 1 << 40, size - 300_000].map(|at| (at, &data[..]));
    for (format, name) in FORMATS {
        write_file(&rig, format, size, &pieces);
        assert_holds(&rig, name, size, &pieces);
    }
}

#[test]
fn an_image_of_over_two_gibibytes_counts_every_cluster() {
    let rig = Rig::new();
    // Each of these needs an L2 table, so half as much data reaches the second refcount block.
    let pieces = Vec::from_iter((0..16_400).map(|table| (table << 29, &b"data"[..])));
    assert!(write_file(&rig, PLAIN, 16_400 << 29, &pieces) > 2 << 30);
    let report = rig.run("qemu-img check image");
    assert!(
        report.contains("No errors were found") && report.contains("16400/"),
        "{report}"
    );
}

#[test]
fn what_cannot_be_written_is_refused_and_leaves_no_header() {
    let (rig, data) = (Rig::new(), vec![1; 3 * MIB as usize]);
    let disk = RamDisk::create(&rig.runtime, 512, 4096).unwrap();
    let refusal = |format, size, pieces| write(&rig, &disk, format, size, pieces).unwrap_err();
    let (all, backwards) = ([(0, &data[..])], [(9, &data[..2]), (10, &data[..2])]);
    assert!(matches!(
        refusal(VHD, 2041 << 30, &[]),
        Error::TooLarge { .. }
    ));
    assert!(matches!(
        refusal(PLAIN, u64::MAX, &[]),
        Error::TooLarge { .. }
    ));
    assert!(matches!(refusal(PLAIN, MIB, &all), Error::OutOfOrder(0)));
    assert!(matches!(
        refusal(PLAIN, MIB, &backwards),
        Error::OutOfOrder(10)
    ));
    for format in [NewFormat::Raw, PLAIN, VHD] {
        let error = refusal(format, 3 * MIB, &all);
        assert!(matches!(error, Error::TargetTooSmall(size) if size == 2 * MIB));
        let found = Format::detect(&rig.read_all(&disk).unwrap());
        assert!(![Format::Qcow2, Format::Vhd].contains(&found));
    }
}
