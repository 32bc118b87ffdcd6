//! Records for the log of XFS, which no tool writes. The scenarios have Linux write real ones.

use crc::{CRC_32_ISCSI, Crc};

const BLOCK: usize = 512;
const CRC: Crc<u32> = Crc::<u32>::new(&CRC_32_ISCSI);
/// The flags of an operation.
const START: u8 = 1;
const COMMIT: u8 = 2;

/// A basic block, and the byte of the disk where it belongs.
pub type Block = (u64, [u8; BLOCK]);
/// The regions of an item.
pub type Item = Vec<Vec<u8>>;

/// A step of a transaction.
pub struct Operation {
    /// The transaction's id.
    pub transaction: u32,
    /// Such as that it starts or commits the transaction.
    pub flags: u8,
    /// A region, or part of one.
    pub bytes: Vec<u8>,
}

/// `words` as a little-endian machine logs them.
pub fn words(words: &[u32]) -> Vec<u8> {
    Vec::from_iter(words.iter().flat_map(|word| word.to_le_bytes()))
}

fn big_words(words: &[u32]) -> Vec<u8> {
    Vec::from_iter(words.iter().flat_map(|word| word.to_be_bytes()))
}

/// The item that gives new content to one basic block.
pub fn buffer((at, bytes): Block) -> Item {
    let format = [2 << 16 | 0x123c, 1 << 16, (at / 512) as u32, 0, 1, 0b1111];
    vec![words(&format), bytes.into()]
}

/// The item that frees the buffer of one basic block at byte `at`.
pub fn cancel(at: u64) -> Item {
    let format = [1 << 16 | 0x123c, 1 << 16 | 0x2, (at / 512) as u32, 0, 1, 0];
    vec![words(&format)]
}

/// The item that begins to map an extent into `inode`, and the one that reports that as done.
pub fn mapping(inode: u32) -> [Item; 2] {
    let intent = [1 << 16 | 0x1244, 1, 7, 0, inode, 0, 0, 0, 0, 0, 1, 1];
    let done = [1 << 16 | 0x1245, 0, 7, 0];
    [vec![words(&intent)], vec![words(&done)]]
}

/// The operations of a transaction of `items`, from its start to its commit.
pub fn transaction(items: &[Item]) -> Vec<Operation> {
    const CHECKPOINT: u32 = 40;
    let header = words(&[u32::from_be_bytes(*b"TRAN"), CHECKPOINT, 1, 0]);
    let regions = [header].into_iter().chain(items.concat());
    let steps = [(START, Vec::new())].into_iter();
    let steps = steps.chain(regions.map(|region| (0, region)));
    let operation = |(flags, bytes)| Operation {
        transaction: 1,
        flags,
        bytes,
    };
    Vec::from_iter(steps.chain([(COMMIT, Vec::new())]).map(operation))
}

/// The ring. A position in it is the cycle times its length, plus the block.
pub struct Log {
    start: u64,
    uuid: [u8; 16],
    /// Its length in basic blocks.
    pub blocks: u64,
    /// Where the next record goes.
    pub head: u64,
    /// The record from which the next one says to replay.
    pub tail: u64,
}

impl Log {
    /// The log of `disk`, as mkfs.xfs has left it.
    pub fn of(disk: &[u8]) -> Self {
        let number = |at, length| number(disk, at, length);
        let (block_bytes, first, group) = (number(4, 4), number(48, 8), 1 << disk[124]);
        let blocks = number(96, 4) * block_bytes / BLOCK as u64;
        Self {
            start: (first / group * number(84, 4) + first % group) * block_bytes,
            uuid: *disk[32..].first_chunk().unwrap(),
            blocks,
            // The first cycle is 1, and mkfs.xfs has written two blocks.
            head: blocks + 2,
            tail: blocks + 2,
        }
    }

    /// Goes on at `position`, with nothing before it to replay.
    pub fn skip_to(&mut self, position: u64) {
        (self.head, self.tail) = (position, position);
    }

    /// The blocks of the next record, whose `operations` have less than 32 KiB.
    pub fn record(&mut self, operations: &[Operation]) -> Vec<Block> {
        let mut body = Vec::new();
        for operation in operations {
            let (length, flags) = (operation.bytes.len() as u32, u32::from(operation.flags));
            let client_and_flags = 0x69 << 24 | flags << 16;
            body.extend(big_words(&[
                operation.transaction,
                length,
                client_and_flags,
            ]));
            body.extend(&operation.bytes);
        }
        body.resize(body.len().next_multiple_of(BLOCK), 0);
        let lsn =
            |position: u64| [position / self.blocks, position % self.blocks].map(|n| n as u32);
        let (own, tail) = (lsn(self.head), lsn(self.tail));
        let mut header = big_words(&[0xfeed_babe, own[0], 2, body.len() as u32]);
        header.extend(big_words(&[own, tail, [0, 0]].concat()));
        header.extend(big_words(&[operations.len() as u32]));
        for (position, block) in (self.head + 1..).zip(body.chunks_mut(BLOCK)) {
            header.extend(&block[..4]);
            block[..4].copy_from_slice(&lsn(position)[0].to_be_bytes());
        }
        header.resize(300, 0);
        header.extend([big_words(&[1]), self.uuid.into(), big_words(&[32 << 10, 0])].concat());
        // The fuzzer's build ignores checksums, and would spend most of its time on this one.
        let checksum = match cfg!(fuzzing) {
            true => 1,
            false => CRC.checksum(&[&header[..], &body].concat()),
        };
        header[32..36].copy_from_slice(&checksum.to_le_bytes());
        header.resize(BLOCK, 0);
        let place = |&block| {
            let at = self.start + self.head % self.blocks * BLOCK as u64;
            self.head += 1;
            (at, block)
        };
        Vec::from_iter([header, body].concat().as_chunks().0.iter().map(place))
    }
}

/// The basic block that holds the small root directory of `disk`, with the name `new` for `old`.
pub fn renamed(disk: &[u8], old: &str, new: &str) -> Block {
    let index = (number(disk, 56, 8) * number(disk, 104, 2)) as usize / BLOCK;
    let mut block = disk.as_chunks().0[index];
    let at = block.windows(old.len()).position(|it| it == old.as_bytes());
    block[at.unwrap()..][..old.len()].copy_from_slice(new.as_bytes());
    ((index * BLOCK) as u64, block)
}

/// A field of the superblock.
fn number(disk: &[u8], at: usize, length: usize) -> u64 {
    (disk[at..at + length].iter()).fold(0, |number, &byte| number << 8 | u64::from(byte))
}
