//! A node of an extent tree: a header, and then extents or pointers to lower nodes.

use zerocopy::little_endian::{U16, U32};
use zerocopy::{FromBytes, Immutable, IntoBytes};

use super::bytes::{get, join, part, part_mut, put};
use super::checksum::Crc32c;
use super::geometry::Run;
use crate::arithmetic::{Assured, Exact};
use crate::error::{Checked, Damage};

const MAGIC: u16 = 0xf30a;
/// The size of the header, and of each entry.
const ENTRY_SIZE: usize = 12;
/// The depth that the largest file needs with the smallest blocks.
pub const MAX_DEPTH: u16 = 5;
/// The most blocks in an extent. A greater length marks an unwritten extent, which has one fewer.
pub const MAX_LENGTH: u64 = 1 << 15;

pub const DAMAGED: Damage = Damage("an extent tree is malformed");

#[derive(FromBytes, IntoBytes, Immutable)]
#[repr(C)]
struct Header {
    magic: U16,
    entries: U16,
    max: U16,
    depth: U16,
    generation: U32,
}

/// An extent in a leaf, and otherwise a pointer to a node.
#[derive(Clone, Copy, PartialEq, Eq, FromBytes, IntoBytes, Immutable)]
#[repr(C)]
pub struct Entry {
    first: U32,
    rest: [U16; 4],
}

/// Blocks of a file that lie in a row on the disk.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Extent {
    /// The first block, counted within the file.
    pub first: u64,
    pub run: Run,
    /// Whether the blocks are only reserved, and read as zeroes.
    pub unwritten: bool,
}

impl Extent {
    /// The first block of the file after it.
    pub fn end(self) -> u64 {
        self.first.plus(self.run.count)
    }

    /// The part of it from block `first` of the file up to block `end`, if there is any.
    pub fn slice(self, first: u64, end: u64) -> Option<Self> {
        let (first, end) = (first.max(self.first), end.min(self.end()));
        let start = self.run.start.plus(first.minus(self.first));
        let run = Run::new(start, end.saturating_sub(first));
        (first < end).then_some(Self { first, run, ..self })
    }

    /// One extent for both, if `next` continues this one and the format can say so.
    pub fn merge(self, next: Self) -> Option<Self> {
        let run = Run::new(self.run.start, self.run.count.plus(next.run.count));
        let continues = self.end() == next.first && self.run.end() == next.run.start;
        let fits = run.count <= MAX_LENGTH.minus(self.unwritten.into());
        (continues && fits && self.unwritten == next.unwritten).then_some(Self { run, ..self })
    }
}

impl From<Extent> for Entry {
    fn from(
        Extent {
            first,
            run,
            unwritten,
        }: Extent,
    ) -> Self {
        let length = run.count | if unwritten { MAX_LENGTH } else { 0 };
        Self::new(first, [length, run.start >> 32, run.start, run.start >> 16])
    }
}

impl Entry {
    fn new(first: u64, rest: [u64; 4]) -> Self {
        Self {
            first: U32::new(first as u32),
            rest: rest.map(|part| U16::new(part as u16)),
        }
    }

    /// A pointer to the node in `block`, whose entries start at block `first` of the file.
    pub fn pointer(first: u64, block: u64) -> Self {
        Self::new(first, [block, block >> 16, block >> 32, 0])
    }

    /// The first block of the file that it covers.
    pub fn first(&self) -> u64 {
        self.first.get().into()
    }

    /// Where the node that it points to lies.
    pub fn child(&self) -> u64 {
        let [low, middle, high, _] = self.rest;
        block_number(low, middle, high)
    }

    pub fn extent(&self) -> Extent {
        let [length, high, low, middle] = self.rest;
        let length = u64::from(length.get());
        let unwritten = length > MAX_LENGTH;
        let count = length.minus(if unwritten { MAX_LENGTH } else { 0 });
        Extent {
            first: self.first(),
            run: Run::new(block_number(low, middle, high), count),
            unwritten,
        }
    }
}

fn block_number(low: U16, middle: U16, high: U16) -> u64 {
    let low = u32::from(middle.get()) << 16 | u32::from(low.get());
    join(low, high.get().into())
}

/// How many entries fit in a node of `size` bytes.
pub fn capacity(size: usize) -> usize {
    (size / ENTRY_SIZE).minus(1)
}

/// The depth and the entries of the node in `bytes`. Leaves have depth zero.
pub fn read(bytes: &[u8]) -> Checked<(u16, &[Entry])> {
    let header: Header = get(bytes, 0)?;
    let [count, max] = [header.entries, header.max].map(usize::from);
    let depth = header.depth.get();
    let sound = header.magic == MAGIC
        && (count.max(1)..=capacity(bytes.len())).contains(&max)
        && depth <= MAX_DEPTH
        && (count > 0 || depth == 0);
    let entries = part(bytes, ENTRY_SIZE, ENTRY_SIZE.times(count));
    match entries.map(<[Entry]>::ref_from_bytes) {
        Ok(Ok(entries)) if sound => Ok((depth, entries)),
        _ => Err(DAMAGED),
    }
}

/// Fails unless the node's entries are in order, and none is empty or overlaps another.
pub fn check_order(depth: u16, entries: &[Entry]) -> Checked {
    let mut next = 0;
    for entry in entries {
        let count = if depth == 0 {
            entry.extent().run.count
        } else {
            1
        };
        if entry.first() < next || count == 0 {
            return Err(DAMAGED);
        }
        next = entry.first().plus(count);
    }
    (next <= 1 << 32).then_some(()).ok_or(DAMAGED)
}

/// Makes `bytes`, an inode's `block` or a whole block, a node with these entries.
pub fn write(bytes: &mut [u8], depth: u16, entries: &[Entry]) -> Checked {
    let header = Header {
        magic: MAGIC.into(),
        entries: U16::new(entries.len() as u16),
        max: U16::new(capacity(bytes.len()) as u16),
        depth: depth.into(),
        generation: U32::ZERO,
    };
    put(bytes, 0, &header)?;
    let body = part_mut(bytes, ENTRY_SIZE, bytes.len().minus(ENTRY_SIZE))?;
    put(body, 0, entries)?;
    (body.get_mut(size_of_val(entries)..).assured()).fill(0);
    Ok(())
}

/// Where the checksum of a node that is a whole block belongs, and what it should be.
pub fn checksum(block: &[u8], seed: Crc32c) -> Checked<(usize, u32)> {
    let max = usize::from(get::<Header>(block, 0)?.max.get());
    let at = ENTRY_SIZE.times(max.plus(1));
    Ok((at, seed.over(part(block, 0, at)?).0))
}
