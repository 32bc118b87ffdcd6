//! qcow2 and VHD images whose headers, tables and compressed data say anything.

use std::time::Duration;

use quod_block::{ByteOffset, Disk, Extent, Format, RamDisk, Sector};
use quod_images::OpenOptions;
use quod_runtime::Runtime;
use quod_tests::images::{Vhd, Workshop, edit_vhd_footers, mixed_bytes, reseal_vhd};

use crate::Target;

pub const QCOW2: Target = Target {
    name: "qcow2",
    run: |input| run(Format::Qcow2, &spread(input)),
    seeds: qcow2_seeds,
};

pub const VHD: Target = Target {
    name: "vhd",
    run: run_vhd,
    seeds: vhd_seeds,
};

/// A qcow2 image is nearly all zeroes, which would waste the fuzzer's time. So the input is a list
/// of pieces: the number of a piece in two bytes, then its bytes.
const PIECE: usize = 64;
const MAX_PIECES: usize = 4096;

fn spread(input: &[u8]) -> Vec<u8> {
    let mut image = Vec::new();
    for record in input.as_chunks::<{ 2 + PIECE }>().0 {
        let number = usize::from(u16::from_le_bytes([record[0], record[1]])) % MAX_PIECES;
        image.resize(image.len().max((number + 1) * PIECE), 0);
        image[number * PIECE..][..PIECE].copy_from_slice(&record[2..]);
    }
    image
}

fn gather(mut image: Vec<u8>) -> Vec<u8> {
    image.resize(image.len().next_multiple_of(PIECE), 0);
    let last = (image.len() / PIECE - 1) as u16;
    let pieces = image.chunks(PIECE).zip(0_u16..);
    // Plain data is one repeated byte here, and the reader makes nothing of it.
    let pieces = pieces.filter(|&(piece, number)| number == last || piece != [piece[0]; PIECE]);
    let records = pieces.flat_map(|(piece, number)| [&number.to_le_bytes(), piece].concat());
    records.collect()
}

fn qcow2_seeds() -> Vec<Vec<u8>> {
    let workshop = Workshop::default();
    workshop.write("text", mixed_bytes(1, 2048));
    let seed = |(options, cluster): (&str, u64)| {
        let options = format!("-o cluster_size={cluster},{options}");
        workshop.run(&format!("qemu-img create -f qcow2 -u {options} top 96k"));
        let commands = [
            format!("write -c -s text 0 {cluster}"),
            format!("write -c -P 1 {cluster} {cluster}"),
            format!("write -z {} 1k", 3 * cluster),
            format!("write -P 2 {} 512", 4 * cluster + 512),
        ];
        workshop.io("top", commands);
        gather(workshop.read("top"))
    };
    let kinds = [
        ("compat=0.10", 512),
        ("compression_type=zstd", 2048),
        ("extended_l2=on,backing_file=text,backing_fmt=raw", 16384),
    ];
    kinds.map(seed).into()
}

fn vhd_seeds() -> Vec<Vec<u8>> {
    let mut vhd = Vhd::new(96 << 10, 1024, 1);
    vhd.sectors.extend([(0, 1), (1, 2), (5, 3)]);
    let dynamic = vhd.to_bytes();
    vhd.parent = Some(("parent".into(), [2; 16]));
    let mut fixed = dynamic[512..].to_vec();
    edit_vhd_footers(&mut fixed, |footer| {
        footer[48..56].copy_from_slice(&4096_u64.to_be_bytes());
        footer[63] = 2;
    });
    vec![dynamic, vhd.to_bytes(), fixed]
}

/// Most inputs get the right checksums, so that the fuzzer reaches what lies behind them.
fn run_vhd(input: &[u8]) {
    let mut image = input.to_vec();
    image.resize(image.len().next_multiple_of(512).max(512), 0);
    if image.last() != Some(&0xff) {
        reseal_vhd(&mut image);
        edit_vhd_footers(&mut image, |_| {});
    }
    run(Format::Vhd, &image);
}

fn run(format: Format, image: &[u8]) {
    let runtime = Runtime::simulated();
    let work = async {
        // The same bytes must read the same whatever the blocks below and the size of the caches.
        let mut image = image.to_vec();
        let is_whole_pages = image.len().is_multiple_of(4096) || format == Format::Qcow2;
        let block_size = if is_whole_pages { 4096 } else { 512 };
        image.resize(image.len().next_multiple_of(block_size).max(block_size), 0);
        let first = examine(format, &load(&runtime, &image, 512).await, 1 << 20).await;
        let second = examine(format, &load(&runtime, &image, block_size).await, 0).await;
        assert!(first == second);
    };
    let finished = runtime.run(runtime.timeout(Duration::from_secs(60), work));
    finished.expect("it hangs");
    runtime.cancel_all();
}

async fn load(runtime: &Runtime, bytes: &[u8], block_size: usize) -> Disk {
    let blocks = (bytes.len() / block_size) as u64;
    let disk = RamDisk::create(runtime, block_size as u32, blocks).unwrap();
    disk.write_at(ByteOffset(0), bytes).await.unwrap();
    disk.take_stats();
    disk
}

/// What the image holds at its start, its middle and its end, or `None` where it cannot be read.
async fn examine(format: Format, lower: &Disk, cache_bytes: usize) -> Vec<Option<Vec<u8>>> {
    let Ok(probe) = quod_images::probe(lower, format).await else {
        return Vec::new();
    };
    let mut options = OpenOptions::default().cache_bytes(cache_bytes);
    if probe.header().backing().is_some() {
        options = options.backing(Some(load(lower.runtime(), &[0xba; 8192], 4096).await));
    }
    let disk = probe.open(&options).unwrap().disk().clone();
    let (sectors, mut found) = (disk.info().block_count, Vec::new());
    let starts = [
        0,
        1,
        4,
        7,
        32,
        96,
        128,
        sectors / 2,
        sectors.saturating_sub(9),
    ];
    for start in starts.into_iter().filter(|&start| start < sectors) {
        let extent = Extent::new(Sector(start), (sectors - start).min(9));
        let mut bytes = vec![0xcc; extent.blocks as usize * 512];
        let read = disk.read_at(ByteOffset(start * 512), &mut bytes).await;
        if let (Ok(()), Ok(front)) = (&read, disk.allocation(extent).await) {
            let front_bytes = &bytes[..front.blocks as usize * 512];
            assert!(!front.is_zero || front_bytes.iter().all(|&byte| byte == 0));
        }
        _ = disk
            .allocation(Extent::new(Sector(start), sectors - start))
            .await;
        found.push(read.ok().map(|()| bytes));
    }
    assert_eq!(lower.stats().write.count, 0);
    found
}
