//! Damaged partition tables. The input is the start of a small disk.

use quod_block::partition::Table;
use quod_block::{ByteOffset, Disk, RamDisk};
use quod_runtime::Runtime;

use crate::Target;

pub const TABLES: Target = Target {
    name: "partition-tables",
    run,
    seeds: || vec![mbr(), gpt()],
};

const BLOCK: usize = 512;
const BLOCKS: usize = 64;

fn run(input: &[u8]) {
    let mut image = input.to_vec();
    image.resize(BLOCKS * BLOCK, 0);
    check(&image);
    // The checksums would otherwise stop nearly every change from being looked at.
    seal(&mut image, 1);
    check(&image);
    check(&only_the_backup(image));
}

/// Moves the GPT header to the last block, where a reader finds it once the first is gone.
fn only_the_backup(mut image: Vec<u8>) -> Vec<u8> {
    let last = BLOCKS - 1;
    image.copy_within(BLOCK..2 * BLOCK, last * BLOCK);
    image[BLOCK..2 * BLOCK].fill(0);
    image.copy_within(2 * BLOCK..3 * BLOCK, (last - 1) * BLOCK);
    // Its own place and its twin's change over, and its entries lie just before it.
    image[last * BLOCK + 24..][..16].rotate_left(8);
    image[last * BLOCK + 72] ^= 2 ^ (last - 1) as u8;
    seal(&mut image, last);
    image
}

/// The partitions that open lie within the disk, and share no block with each other or block 0.
fn check(image: &[u8]) {
    let runtime = Runtime::simulated();
    let disk = RamDisk::create(&runtime, BLOCK as u32, BLOCKS as u64).unwrap();
    runtime.run(async {
        disk.write_at(ByteOffset(0), image).await.unwrap();
        let Ok(Some(table)) = Table::read(&disk).await else {
            return;
        };
        let mut taken = [false; BLOCKS];
        taken[0] = true;
        for partition in table.partitions() {
            if let Ok(part) = partition.open() {
                let extent = partition.extent();
                let blocks = &mut taken[extent.start.0 as usize..extent.end().0 as usize];
                assert!(
                    !blocks.contains(&true),
                    "partition {} overlaps",
                    partition.number()
                );
                blocks.fill(true);
                read_last_byte(&part).await;
            }
            if let Ok(part) = partition.open_read_only() {
                read_last_byte(&part).await;
            }
        }
    });
    runtime.cancel_all();
}

async fn read_last_byte(disk: &Disk) {
    disk.read_at(ByteOffset(disk.info().size() - 1), &mut [0])
        .await
        .unwrap();
}

fn crc32(bytes: &[u8]) -> u32 {
    crc::Crc::<u32>::new(&crc::CRC_32_ISO_HDLC).checksum(bytes)
}

fn put(image: &mut [u8], offset: usize, bytes: &[u8]) {
    image[offset..][..bytes.len()].copy_from_slice(bytes);
}

/// Makes the checksums of the GPT header in `block` right.
fn seal(image: &mut [u8], block: usize) {
    let start = block * BLOCK;
    let figure =
        |offset| u32::from_le_bytes(*image[start + offset..].first_chunk().unwrap()) as usize;
    let (header, length) = (figure(12).min(BLOCK), figure(80) * figure(84));
    let entries = &image[figure(72).min(BLOCKS) * BLOCK..];
    let sum = crc32(&entries[..length.min(entries.len())]);
    put(image, start + 88, &sum.to_le_bytes());
    put(image, start + 16, &[0; 4]);
    let sum = crc32(&image[start..][..header]);
    put(image, start + 16, &sum.to_le_bytes());
}

/// A boot record with entries of a type, a start and a size.
fn record(entries: &[(u8, u32, u32)]) -> Vec<u8> {
    let mut block = vec![0; BLOCK];
    for (slot, (kind, start, size)) in entries.iter().enumerate() {
        block[450 + 16 * slot] = *kind;
        put(
            &mut block,
            454 + 16 * slot,
            [*start, *size].map(u32::to_le_bytes).as_flattened(),
        );
    }
    put(&mut block, 510, &[0x55, 0xaa]);
    block
}

fn mbr() -> Vec<u8> {
    let extended = [
        record(&[(0x83, 10, 5), (5, 1, 30)]),
        record(&[(0x83, 20, 5)]),
    ];
    [record(&[(0x0c, 40, 20), (5, 1, 39)]), extended.concat()].concat()
}

fn gpt() -> Vec<u8> {
    let mut image = record(&[(0xee, 1, 63)]);
    image.resize(BLOCKS * BLOCK, 0);
    put(&mut image, BLOCK, b"EFI PART\0\0\x01\0\x5c");
    put(
        &mut image,
        BLOCK + 24,
        [1, 63, 3, 61, 7, 7, 2].map(u64::to_le_bytes).as_flattened(),
    );
    put(
        &mut image,
        BLOCK + 80,
        [4, 128].map(u32::to_le_bytes).as_flattened(),
    );
    for (slot, first) in [(0, 4), (1, 30)] {
        let entry = [1, 1, first, 0, first, first + 20, 4, 0x41].map(u64::to_le_bytes);
        put(&mut image, 2 * BLOCK + 128 * slot, entry.as_flattened());
    }
    seal(&mut image, 1);
    image.truncate(3 * BLOCK);
    image
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_seeds_are_sound_tables() {
        let mut whole = gpt();
        whole.resize(BLOCKS * BLOCK, 0);
        for (seed, count) in [(mbr(), 3), (gpt(), 2), (only_the_backup(whole), 2)] {
            let runtime = Runtime::simulated();
            let disk = RamDisk::create(&runtime, BLOCK as u32, BLOCKS as u64).unwrap();
            runtime.run(disk.write_at(ByteOffset(0), &seed)).unwrap();
            let table = runtime.run(Table::read(&disk)).unwrap().unwrap();
            assert_eq!(
                table
                    .partitions()
                    .iter()
                    .flat_map(|partition| partition.open())
                    .count(),
                count
            );
        }
    }
}
