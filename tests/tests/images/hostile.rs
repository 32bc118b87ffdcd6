//! Images that lie, and images far larger than memory.

use std::future::poll_fn;
use std::pin::pin;

use quod_block::{ByteOffset, Format, Request, Sector};
use quod_images::OpenOptions;
use quod_storage::Device;
use quod_tests::{Heap, assert_fails};

use crate::rig::{MIB, Rig};

#[global_allocator]
static ALLOCATOR: Heap = Heap;

/// The 64-bit number at `at` of a qcow2 file, without the flags of a table entry.
fn offset_at(image: &[u8], at: usize) -> usize {
    u64::from_be_bytes(*image[at..].first_chunk().unwrap()) as usize & 0xffff_ffff
}

/// The error of opening and reading `image` after `value` is put at `at`.
fn read_patched(rig: &Rig, image: &[u8], at: usize, value: &[u8]) -> Result<(), String> {
    let mut image = image.to_vec();
    image[at..][..value.len()].copy_from_slice(value);
    rig.write("bad", image);
    rig.attach("bad");
    let device = rig.open("bad.qcow2").map_err(|error| error.to_string())?;
    let read = rig.wait(device.disk().read_at(ByteOffset(0), &mut [0; 512]));
    read.map_err(|error| error.to_string())
}

#[test]
fn each_bad_field_and_entry_of_a_qcow2_is_named() {
    let rig = Rig::new();
    rig.run("qemu-img create -f qcow2 -o cluster_size=16k,extended_l2=on top 64M");
    rig.io("top", ["write -P 1 0 16k"]);
    let image = rig.read("top");
    let l1 = offset_at(&image, 40);
    let l2 = offset_at(&image, l1);
    for (at, value, text) in [
        (7, &[4][..], "version (4)"),
        (23, &[8], "cluster_bits (8)"),
        (23, &[22], "cluster_bits (22)"),
        (23, &[13], "cluster_bits for subclusters"),
        (24, &[0xff; 8], "l1_size"),
        (36, &[0xff; 4], "l1_size"),
        (46, &[1], "l1_table_offset"),
        (40, &[0xff; 6], "past the end"),
        (100, &[0xff; 4], "header_length"),
        (103, &[72], "header_length"),
        (104, &[1], "compression_type"),
        (8, &[0xff; 8], "backing_file_offset"),
        (15, &[200, 1], "backing_file_size"),
        (l1 + 6, &[2], "L2 table is not aligned"),
        (l1 + 1, &[0xff], "past the end"),
        (l2 + 6, &[2], "cluster is not aligned"),
        (l2 + 1, &[0xff], "past the end"),
        (l2 + 11, &[1], "subcluster bitmap"),
        (l2, &[0; 8], "subcluster bitmap"),
        (l2, &[0x40], "compressed data is invalid"),
    ] {
        assert_fails(read_patched(&rig, &image, at, value), text);
    }
}

/// An image whose first cluster is compressed into up to 256 sectors, and where those start.
fn zstd_image(rig: &Rig) -> (Vec<u8>, usize) {
    rig.run("qemu-img create -f qcow2 -o compression_type=zstd top 1M");
    rig.io("top", ["write -c -P 1 0 64k", "write -P 2 64k 128k"]);
    let mut image = rig.read("top");
    let l2 = offset_at(&image, offset_at(&image, 40));
    image[l2..][..2].copy_from_slice(&[0x7f, 0xc0]);
    let data = offset_at(&image, l2);
    (image, data)
}

#[test]
fn zstd_frames_are_skipped_and_their_checksums_checked_as_in_qemu() {
    let rig = Rig::new();
    let (image, data) = zstd_image(&rig);
    // Unlike QEMU, the command gives each frame a checksum, which comes last.
    rig.write("cluster", vec![1; 64 << 10]);
    rig.run("zstd -q cluster");
    let skippable = b"\x50\x2a\x4d\x18\x04\0\0\0skip";
    let mut frames = [skippable, &rig.read("cluster.zst")[..]].concat();
    read_patched(&rig, &image, data, &frames).unwrap();
    rig.io("bad", ["read -P 1 0 64k"]);

    *frames.last_mut().unwrap() ^= 1;
    assert_fails(read_patched(&rig, &image, data, &frames), "data is invalid");
    // The skipped frame now claims 4 GiB.
    frames[4..8].fill(0xff);
    assert_fails(read_patched(&rig, &image, data, &frames), "data is invalid");
}

#[test]
fn a_compressed_cluster_cannot_expand_past_its_size() {
    let rig = Rig::new();
    let (image, data) = zstd_image(&rig);
    // A frame with a window of 128 MiB, and a gigabyte of repeated bytes.
    let mut bomb = b"\x28\xb5\x2f\xfd\x00\x88".to_vec();
    bomb.extend([0x02, 0x00, 0x10, 0x07].repeat(8192));
    let peak = Heap::peak_of(|| {
        assert_fails(
            read_patched(&rig, &image, data, &bomb),
            "not one cluster long",
        );
    });
    assert!(peak < 6 * MIB, "{peak}");

    // The library cannot fail an allocation gracefully, so it is not run without room for any frame.
    rig.attach("top");
    let device = rig.open("top.qcow2").unwrap();
    let read = || rig.wait(device.disk().read_at(ByteOffset(0), &mut [0; 512]));
    assert_fails(Heap::limited(300 << 10, read), "not enough memory");
    read().unwrap();
}

/// A zstd frame whose one block claims 250,000 literals, and has a million of one bit each.
fn frame_of_too_many_literals() -> Vec<u8> {
    const STREAM_BYTES: u16 = 32_000;
    let mut literals = vec![128, 0x10];
    literals.extend(STREAM_BYTES.to_le_bytes().repeat(3));
    literals.resize(literals.len() + 4 * usize::from(STREAM_BYTES), 0xff);
    let length = literals.len() as u64;
    let mut frame = b"\x28\xb5\x2f\xfd\x00\x38".to_vec();
    frame.extend(&((length + 6) << 3 | 0b101).to_le_bytes()[..3]);
    frame.extend(&(length << 22 | 250_000 << 4 | 0b1110).to_le_bytes()[..5]);
    frame.extend(literals);
    frame.push(0);
    frame
}

#[test]
fn zstd_is_not_run_without_a_piece_of_memory_for_the_most_literals() {
    let rig = Rig::new();
    let (image, data) = zstd_image(&rig);
    let read = || read_patched(&rig, &image, data, &frame_of_too_many_literals());
    assert_fails(Heap::fragmented(1536 << 10, read), "not enough memory");
    assert_fails(Heap::fragmented(2 << 20, read), "data is invalid");
}

#[test]
fn a_lookup_keeps_its_pages_while_other_reads_use_the_rest_of_the_cache() {
    let rig = Rig::new();
    rig.run("qemu-img create -f qcow2 -o cluster_size=4k top 8G");
    rig.io("top", ["write -P 1 0 4k", "write -P 2 5G 4k"]);
    let probe = rig.wait(quod_images::probe(&rig.attach("top"), Format::Qcow2));
    let options = OpenOptions::default().cache_bytes(0);
    let image = probe.unwrap().open(&options).unwrap();
    let (disk, mut found) = (image.disk(), [0]);
    let buffer = rig.wait(disk.buffer(512)).unwrap();
    let read_the_start = || disk.queue(Request::read(Sector(0), 1, &buffer, 0));
    rig.wait(read_the_start()).unwrap();

    // Each place needs two pages of its own, and the cache has three.
    rig.wait(async {
        let mut far = pin!(disk.read_at(ByteOffset(5 << 30), &mut found));
        let beside_other_reads = poll_fn(|context| {
            drop(read_the_start());
            context.waker().wake_by_ref();
            far.as_mut().poll(context)
        });
        beside_other_reads.await.unwrap();
    });
    assert_eq!(found, [2]);
}

#[test]
fn a_table_that_the_disk_cuts_short_is_read_as_far_as_it_goes() {
    let rig = Rig::new();
    rig.run("qemu-img create -f qcow2 -o cluster_size=4k top 8M");
    let places = [0, 2 * MIB, 4 * MIB, 6 * MIB];
    rig.io("top", places.map(|at| format!("write -P 1 {at} 4k")));
    // The first L2 table moves to the end, where only one sector of it is left.
    rig.edit("top", |image| {
        let (l1, end) = (offset_at(image, 40), image.len());
        let l2 = offset_at(image, l1);
        image.extend_from_within(l2..l2 + 512);
        image[l1..][..8].copy_from_slice(&(end as u64).to_be_bytes());
    });
    let probe = rig.wait(quod_images::probe(&rig.attach("top"), Format::Qcow2));
    let options = OpenOptions::default().cache_bytes(0);
    let image = probe.unwrap().open(&options).unwrap();
    let read = |at| {
        let mut found = [0xcc];
        let read = rig.wait(image.disk().read_at(ByteOffset(at), &mut found));
        read.map(|()| found[0])
    };
    // The short page and whole ones take over each other's memory.
    for _ in 0..2 {
        assert_fails(read(64 * 4096), "past the end");
        assert_eq!(read(63 * 4096).unwrap(), 0);
        for at in places {
            assert_eq!(read(at).unwrap(), 1);
        }
        assert_eq!(read(8 * MIB - 1).unwrap(), 0);
    }
}

#[test]
fn a_short_last_cluster_is_read_only_once_the_user_has_filled_it() {
    let rig = Rig::new();
    rig.run("qemu-img create -f qcow2 top 1M");
    rig.io("top", ["write -P 3 0 512".to_owned()]);
    rig.edit("top", |image| image.truncate(image.len() - 65_024));
    let read = || {
        rig.attach("top");
        rig.read_all(rig.open("top.qcow2").unwrap().disk())
    };
    assert_fails(read(), "cut short");
    rig.edit("top", |image| {
        image.resize(image.len().next_multiple_of(64 << 10), 0)
    });
    let bytes = read().unwrap();
    assert!(bytes[..512] == [3; 512] && bytes[512..].iter().all(|&byte| byte == 0));
}

#[test]
fn huge_images_are_read_through_a_small_cache() {
    let rig = Rig::new();
    let places = || (0..200).map(|index| ((1 << 40) - 512 - index * (5 << 30), index as u8));
    rig.run("qemu-img create -f qcow2 -o cluster_size=4k top 1T");
    rig.io(
        "top",
        places().map(|(at, byte)| format!("write -P {byte} {at} 512")),
    );
    let lower = rig.attach("top");
    let peak = Heap::peak_of(|| {
        let probe = rig.wait(quod_images::probe(&lower, Format::Qcow2)).unwrap();
        let image = probe.open(&OpenOptions::default().cache_bytes(0)).unwrap();
        let check = async |(at, byte): (u64, u8)| {
            let mut found = [0xcc; 2];
            image
                .disk()
                .read_at(ByteOffset(at - 1), &mut found)
                .await
                .unwrap();
            assert_eq!(found, [0, byte]);
        };
        rig.wait(futures_util::future::join_all(places().map(check)));
        assert_eq!(image.disk().inspect().get("cached-table-pages"), Some("3"));
    });
    // Nearly all of that is the 200 requests themselves.
    assert!(peak < 3 * MIB / 2, "{peak}");
}

#[test]
fn a_file_that_was_cut_short_gives_an_error_or_the_right_bytes() {
    let rig = Rig::new();
    let content = b"no byte is zero ".repeat(16 << 10);
    rig.write("raw", &content);
    for (options, name) in [
        ("qcow2", "top.qcow2"),
        ("qcow2 -c", "top.qcow2"),
        ("qcow2 -c -o compression_type=zstd", "top.qcow2"),
        ("qcow2 -o cluster_size=512", "top.qcow2"),
        ("qed", "top.qed"),
        ("vpc -o force_size=on", "top.vhd"),
    ] {
        rig.run(&format!("qemu-img convert -O {options} raw top"));
        let whole = rig.read("top");
        let last = whole[..whole.len() - 512]
            .iter()
            .rposition(|&byte| byte != 0);
        let mut failures = 0;
        for end in [whole.len(), last.unwrap() + 1] {
            for cut in [1, 5, 100, 511, 512, 513, 5000] {
                rig.write("top", &whole[..end - cut]);
                rig.attach("top").set_length((end - cut) as u64);
                let opened = rig.open(name).map_err(|error| error.to_string());
                let read = |device: Device| rig.read_all(device.disk()).map_err(|e| e.to_string());
                match opened.and_then(read) {
                    Ok(bytes) => assert!(bytes == content, "{options}, {cut}"),
                    Err(error) => {
                        let names_cause =
                            error.contains("cut short") || error.contains("truncated");
                        assert!(names_cause && !error.contains("truncate -s"), "{error}");
                        failures += 1;
                    }
                }
            }
        }
        assert!(failures >= 7, "{options}");
    }
}
