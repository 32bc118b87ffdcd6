//! What each kind of log item means to a reader. Items are in the byte order of their writer.

use alloc::boxed::Box;
use alloc::format;
use alloc::vec::Vec;

use quod_fs_driver::arithmetic::Arithmetic;
use quod_fs_driver::{Error, Result};
use zerocopy::little_endian::{U16, U32, U64};
use zerocopy::{FromBytes, IntoBytes, big_endian};

use crate::block::Kind;
use crate::bytes::{after, array, get, part, put, require};
use crate::fork::{ROOT_HEADER, pointers_offset};
use crate::inode::Core;
use crate::superblock::{BASIC_BLOCK, Superblock};

const INODE: u16 = 0x123b;
const BUFFER: u16 = 0x123c;
const MAPPING_INTENT: u16 = 0x1244;
const MAPPING_DONE: u16 = 0x1245;
const EXCHANGE_INTENT: u16 = 0x1248;
const EXCHANGE_DONE: u16 = 0x1249;

/// The piece of the disk that Linux reads and writes as one, in basic blocks.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub struct Buffer {
    pub start: u64,
    pub blocks: u32,
}

/// New bytes for part of a buffer.
pub struct Patch {
    pub buffer: Buffer,
    pub offset: u32,
    pub bytes: Box<[u8]>,
}

impl Buffer {
    fn patch(self, offset: usize, bytes: &[u8]) -> Result<Patch> {
        let size = u64::from(self.blocks).times(BASIC_BLOCK);
        let fits = offset.plus(bytes.len()) as u64 <= size.min(u32::MAX.into());
        require(fits, "an item in it reaches outside its buffer")?;
        Ok(Patch {
            buffer: self,
            offset: offset as u32,
            bytes: bytes.into(),
        })
    }
}

pub enum Item {
    Buffer(Vec<Patch>),
    Inode(Vec<Patch>),
    /// The buffer was freed. Its earlier changes are dropped, since the place may have a new use.
    Cancel(Buffer),
    /// A change to the extents of these inodes has begun, which takes several transactions.
    Intent(u64, [u64; 2]),
    /// The intent with this id has been carried out.
    Done(u64),
    /// Something about free space, reverse maps, quotas or unused inodes, which no reader sees.
    Unseen,
}

impl Item {
    /// How many regions the item has whose first one is `format`.
    pub fn regions(format: &[u8]) -> Result<usize> {
        get::<U16>(format, 2).map(usize::from)
    }

    pub fn parse(superblock: &Superblock, format: &[u8], data: &[Vec<u8>]) -> Result<Self> {
        let word = |index: usize| get::<U64>(format, index.times(8)).map(U64::get);
        Ok(match get::<U16>(format, 0)?.get() {
            BUFFER => buffer(format, data)?,
            INODE => Self::Inode(inode(superblock, format, data)?),
            MAPPING_INTENT => Self::Intent(word(1)?, [word(2)?; 2]),
            EXCHANGE_INTENT => Self::Intent(word(1)?, [word(2)?, word(3)?]),
            MAPPING_DONE | EXCHANGE_DONE => Self::Done(word(1)?),
            0x1236..=0x124f => Self::Unseen,
            other => return Err(Error::Unsupported(format!("it has an item {other:#x}"))),
        })
    }
}

#[derive(Clone, Copy, FromBytes)]
#[repr(C)]
struct BufferFormat {
    _kind_and_regions: [U16; 2],
    flags: U16,
    blocks: U16,
    start: U64,
    /// The length of the bitmap that follows, which has a bit set for each chunk that is logged.
    words: U32,
}

fn buffer(format: &[u8], data: &[Vec<u8>]) -> Result<Item> {
    const CHUNK: usize = 128;
    const CANCEL: u16 = 0x2;
    const UNLINKED_LISTS_OR_QUOTAS: u16 = 0x1d;
    let header: BufferFormat = get(format, 0)?;
    let buffer = Buffer {
        start: header.start.get(),
        blocks: header.blocks.into(),
    };
    if header.flags.get() & CANCEL != 0 {
        return Ok(Item::Cancel(buffer));
    } else if header.flags.get() & UNLINKED_LISTS_OR_QUOTAS != 0 {
        return Ok(Item::Unseen);
    }
    let length = (header.words.get() as usize).times(4);
    let bitmap = part(format, size_of::<BufferFormat>(), length)?;
    let is_set = |bit: &usize| (bitmap.get(bit / 8)).is_some_and(|byte| byte >> (bit % 8) & 1 != 0);
    let mut chunks = (0..length.times(8)).filter(is_set);
    let mut patches = Vec::new();
    for region in data {
        let (first, count) = (chunks.next(), region.len() / CHUNK);
        let first = first.filter(|&first| {
            let rest = first.plus(1)..first.plus(count);
            region.len().is_multiple_of(CHUNK) && chunks.by_ref().take(count.minus(1)).eq(rest)
        });
        let first = first.ok_or_else(|| Error::damaged("an item in it contradicts its bitmap"))?;
        patches.push(buffer.patch(first.times(CHUNK), region)?);
    }
    Ok(Item::Buffer(patches))
}

/// The end of the first region of an inode's item. Its start is padded on some processors only.
#[derive(Clone, Copy, FromBytes)]
#[repr(C)]
struct InodePlace {
    device: U32,
    _unused: [u8; 12],
    start: U64,
    blocks: U32,
    offset: U32,
}

fn inode(superblock: &Superblock, format: &[u8], data: &[Vec<u8>]) -> Result<Vec<Patch>> {
    const DEVICE: u32 = 0x10;
    /// For each fork, the flags for its local bytes or extents, and the flag for its tree's root.
    const FORKS: [(u32, u32); 2] = [(0x2 | 0x4, 0x8), (0x40 | 0x80, 0x100)];
    let logged = get::<U32>(format, 4)?.get();
    let place: InodePlace = get(format, format.len().minus(size_of::<InodePlace>()))?;
    let buffer = Buffer {
        start: place.start.get(),
        blocks: place.blocks.get(),
    };
    let patch = |at: usize, bytes: &[u8]| buffer.patch(at.plus(place.offset.get() as usize), bytes);
    let mut regions = data.iter();
    let mut next = || (regions.next()).ok_or_else(|| Error::damaged("an item in it is too short"));

    let core = Core::from_log(next()?)?;
    let forks @ [data_fork, _] = &core.forks(superblock.inode_size())?;
    let mut patches = Vec::from([patch(0, part(core.as_bytes(), 0, data_fork.start)?)?]);
    if logged & DEVICE != 0 {
        patches.push(patch(data_fork.start, &place.device.get().to_be_bytes())?);
    }
    for (fork, (plain, root)) in forks.iter().zip(FORKS) {
        if logged & plain != 0 {
            // A region is padded, and may then be longer than the fork.
            let region = next()?;
            let bytes = region.get(..fork.len()).unwrap_or(region);
            patches.push(patch(fork.start, bytes)?);
        } else if logged & root != 0 {
            let root = tree_root(superblock, next()?, fork.len())?;
            patches.push(patch(fork.start, &root)?);
        }
    }
    Ok(patches)
}

/// The root of a tree of extents for a fork of `size` bytes. The log has it in the form of a block.
fn tree_root(superblock: &Superblock, block: &[u8], size: usize) -> Result<Vec<u8>> {
    let level_and_count @ [_, count] = get::<[big_endian::U16; 2]>(block, 4)?;
    let body = after(block, Kind::Extents.header_length(superblock))?;
    let keys = array::<U64>(body, 0, count.into())?;
    let pointers = array::<U64>(body, pointers_offset(body.len()), count.into())?;
    let mut root = alloc::vec![0; size];
    put(&mut root, 0, level_and_count.as_bytes())?;
    put(&mut root, ROOT_HEADER, keys.as_bytes())?;
    let at = ROOT_HEADER.plus(pointers_offset(size.minus(ROOT_HEADER)));
    put(&mut root, at, pointers.as_bytes())?;
    Ok(root)
}
