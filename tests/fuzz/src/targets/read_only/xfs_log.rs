//! Any operations in the log of a sound XFS, which is then read as the replay leaves it.
//!
//! An input has a byte that picks the filesystem, a path, some changes to the finished records, and
//! then the operations. Each of those has its flags, its transaction, its length and its bytes.

use quod_fs_driver::{Kind, Result};
use quod_runtime::Runtime;
use quod_tests::filesystems::xfs_log::{
    Item, Log, Operation, buffer, cancel, mapping, transaction, words,
};

use super::DEPTH;
use super::xfs::TEMPLATES;
use crate::Target;

pub const TARGET: Target = Target {
    name: "xfs-log",
    run: |input| _ = replay(input),
    seeds,
};

/// Each change is an offset of two bytes, and a byte to lay over what is there.
const CHANGE_BYTES: usize = 4 * 3;
/// The bit of the first byte that has the records go around the end of the ring.
const WRAPS: u8 = 0x80;
/// The bit of an operation's flags that ends its record. The format does not use it.
const ENDS_RECORD: u8 = 0x80;

fn replay(input: &[u8]) -> Option<Result> {
    let ([choice, path @ ..], rest) = input.split_first_chunk::<{ 1 + DEPTH }>()?;
    let (changes, mut rest) = rest.split_first_chunk::<CHANGE_BYTES>()?;
    let template = &TEMPLATES[usize::from(*choice) % TEMPLATES.len()];
    let mut log = Log::of(template.bytes());
    if choice & WRAPS != 0 {
        log.skip_to(2 * log.blocks - 2);
    }
    let (mut blocks, mut operations) = (Vec::new(), Vec::new());
    while let [flags, id, low, high, after @ ..] = rest {
        let length = usize::from(u16::from_le_bytes([*low, *high]));
        let bytes;
        (bytes, rest) = after.split_at(length.min(after.len()));
        operations.push(Operation {
            transaction: (*id).into(),
            flags: *flags,
            bytes: bytes.into(),
        });
        if flags & ENDS_RECORD != 0 || rest.len() < 4 {
            blocks.extend(log.record(&operations));
            operations.clear();
        }
    }
    for &[low, high, change] in changes.as_chunks().0 {
        let at = usize::from(u16::from_le_bytes([low, high])).checked_rem(blocks.len() * 512)?;
        blocks[at / 512].1[at % 512] ^= change;
    }
    let disk = template.with(&Runtime::simulated(), &blocks);
    Some(super::explore(&disk, path, async |cache, settings| {
        quod_xfs::mount(cache, Kind::Xfs, settings).await
    }))
}

/// For the root and each of its entries but the first, a log that writes that inode again.
fn seeds() -> Vec<Vec<u8>> {
    let mut seeds = Vec::new();
    for (choice, template) in (0..).zip(&*TEMPLATES) {
        let disk = template.bytes();
        let size = usize::from(u16::from_be_bytes([disk[104], disk[105]]));
        let is_plain_file = |inode: &[u8]| inode[2] >> 4 == 8 && inode[82] == 0;
        let inodes = (0..).zip(disk.chunks(size));
        let inodes = inodes.filter(|(_, it)| it.starts_with(b"IN") && it[2] != 0);
        for (entry, (number, inode)) in (0..).zip(inodes.filter(|(_, it)| !is_plain_file(it))) {
            let [intent, done] = mapping(number);
            let superblock = buffer((0, disk.as_chunks().0[0]));
            let first = transaction(&[superblock, inode_item(number, inode), intent]);
            let second = transaction(&[cancel(1 << 20), done]);
            let wraps = if entry % 2 == 0 { WRAPS } else { 0 };
            let mut seed = vec![choice | wraps, entry];
            seed.resize(1 + DEPTH + CHANGE_BYTES, 0);
            for (index, operation) in first.into_iter().chain(second).enumerate() {
                let ends = if index % 6 == 5 { ENDS_RECORD } else { 0 };
                seed.extend([operation.flags | ends, 1]);
                seed.extend((operation.bytes.len() as u16).to_le_bytes());
                seed.extend(operation.bytes);
            }
            seeds.push(seed);
        }
    }
    seeds
}

/// The item that logs all of `inode`, in a filesystem of one allocation group.
fn inode_item(number: u32, inode: &[u8]) -> Item {
    let is_v5 = inode[4] == 3;
    let (start, tree_header) = if is_v5 { (176, 72) } else { (100, 24) };
    let mut core = inode[..start].to_vec();
    // These are the numbers that say what it is and where its content lies.
    for field in [
        0..2,
        2..4,
        24..32,
        56..64,
        76..80,
        80..82,
        120..128,
        152..160,
    ] {
        core.get_mut(field).unwrap_or_default().reverse();
    }
    let middle = match inode[82] {
        0 => inode.len(),
        offset => start + 8 * usize::from(offset),
    };
    let (mut logged, mut regions) = (1, vec![core]);
    let data = (&inode[start..middle], inode[5], 0);
    for (fork, format, shift) in [data, (&inode[middle..], inode[83], 5)] {
        let Some((level_and_count, body)) = fork.split_first_chunk::<4>() else {
            continue;
        };
        logged |= 1 << (format + shift);
        regions.push(match format {
            3 => [
                &[0; 4],
                level_and_count,
                &vec![0; tree_header - 8][..],
                body,
            ]
            .concat(),
            _ => fork.into(),
        });
    }
    let (at, count) = (number * inode.len() as u32, regions.len() as u32 + 1);
    let format = [
        words(&[count << 16 | 0x123b, logged, 0, 0, number, 0, 0, 0, 0, 0]),
        words(&[at / 512, 0, 1, at % 512]),
    ];
    regions.insert(0, format.concat());
    regions
}

#[cfg(test)]
mod tests {
    #[test]
    fn the_seeds_are_sound_logs() {
        let seeds = super::seeds();
        assert_eq!(seeds.len(), 18);
        for seed in seeds {
            super::replay(&seed).unwrap().unwrap();
        }
    }
}
