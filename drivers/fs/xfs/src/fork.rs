//! Finding and reading the blocks of a fork, through its list or B+tree of extents.

use alloc::rc::Rc;

use quod_fs_driver::arithmetic::{Arithmetic, Span};
use quod_fs_driver::{Error, Result, memory};
use zerocopy::big_endian::{U16, U64};

use crate::block::Kind;
use crate::block_cache::{Block, Key};
use crate::bytes::{after, array, get, require};
use crate::extent::{self, Extent};
use crate::inode::{Content, Inode, Side};
use crate::volume::Volume;

/// More than the most extents need, in the smallest blocks.
const MOST_LEVELS: u16 = 16;
/// A key and a pointer in a node of the tree.
const BRANCH_BYTES: usize = 16;
/// The level and the count of a root that is in an inode.
pub const ROOT_HEADER: usize = 4;

/// Blocks of a fork that lie together.
pub struct Run {
    /// The byte of the disk where they start. There is none if they read as zeroes.
    pub at: Option<u64>,
    /// At least one.
    pub blocks: u64,
}

#[derive(Clone, Copy)]
pub struct Fork<'a> {
    pub volume: &'a Volume,
    pub inode: &'a Inode,
    pub side: Side,
}

impl Fork<'_> {
    /// The run that starts at `block`.
    pub async fn map(&self, block: u64) -> Result<Run> {
        let root = match self.inode.content(self.side)? {
            Content::Extents(extents) => return self.search(extents, block, u64::MAX),
            Content::Tree(root) => root,
            Content::Local(_) => return Err(Error::damaged("a file has no extents")),
        };
        let [mut level, count] = get::<[U16; 2]>(root, 0)?.map(U16::get);
        require(level <= MOST_LEVELS, "a tree of extents is too deep")?;
        let mut end = u64::MAX;
        let mut child = choose(after(root, ROOT_HEADER)?, count, block, &mut end)?;
        loop {
            let node = self.tree_block(child).await?;
            let (node_level, count, body) = self.parse_tree_block(&node)?;
            let is_below = level.checked_sub(1) == Some(node_level);
            require(is_below, "a tree of extents has a block at the wrong level")?;
            level = node_level;
            if level == 0 {
                return self.search(array(body, 0, count.into())?, block, end);
            }
            child = choose(body, count, block, &mut end)?;
        }
    }

    /// Finds `block` in `extents`. The hole after the last of them reaches as far as `end`.
    fn search(&self, extents: &[Extent], block: u64, end: u64) -> Result<Run> {
        let index = extents.partition_point(|extent| extent.end() <= block);
        let (at, end) = match extents.get(index) {
            None => (None, end),
            Some(next) if next.start() > block => (None, next.start()),
            Some(extent) if extent.is_unwritten() => (None, extent.end()),
            Some(extent) => {
                let superblock = &self.volume.superblock;
                let length = extent.end().minus(extent.start());
                let start = superblock.locate(extent.target(), length)?.start;
                let skipped = superblock.bytes(block.minus(extent.start()));
                (Some(start.plus(skipped)), extent.end())
            }
        };
        let blocks = end.minus(block);
        require(blocks > 0, "a file's extents are out of order")?;
        Ok(Run { at, blocks })
    }

    /// The level of a block in the tree, how many records it has, and the bytes that hold them.
    fn parse_tree_block<'b>(&self, block: &'b [u8]) -> Result<(u16, u16, &'b [u8])> {
        let [level, count] = get::<[U16; 2]>(block, 4)?.map(U16::get);
        let header = Kind::Extents.header_length(&self.volume.superblock);
        Ok((level, count, after(block, header)?))
    }

    async fn tree_block(&self, number: u64) -> Result<Block> {
        let (volume, key) = (self.volume, self.key(Kind::Extents, number));
        if let Some(block) = volume.blocks.borrow_mut().get(key) {
            return Ok(block);
        }
        let place = volume.superblock.locate(number, 1)?;
        let mut block = memory::zeroes(place.length(), "a block of extents")?;
        let has_changed = volume.read(place.start, &mut block).await?;
        let superblock = &volume.superblock;
        Kind::Extents.check(superblock, &block, place.start, key.owner, has_changed)?;
        if let (0, count, body) = self.parse_tree_block(&block)? {
            extent::check_order(array(body, 0, count.into())?)?;
        }
        let block = Rc::new(block);
        volume.blocks.borrow_mut().insert(key, block.clone());
        Ok(block)
    }

    /// Reads and checks the piece of metadata that fills `count` blocks from `first` on.
    pub async fn read(&self, kind: Kind, first: u64, count: u64) -> Result<Block> {
        let (volume, key) = (self.volume, self.key(kind, first));
        if let Some(block) = volume.blocks.borrow_mut().get(key) {
            return Ok(block);
        }
        let superblock = &volume.superblock;
        let mut block = memory::zeroes(superblock.bytes(count), "a block of metadata")?;
        let (mut start, mut has_changed) = (None, false);
        let (mut next, mut rest) = (first, block.as_mut_slice());
        while !rest.is_empty() {
            let run = self.map(next).await?;
            let at = (run.at).ok_or_else(|| Error::damaged("metadata lies in a hole"))?;
            let length = superblock.bytes(run.blocks).min(rest.len() as u64);
            let (part, later) = rest.split_at_mut(length as usize);
            has_changed |= volume.read(at, part).await?;
            start.get_or_insert(at);
            (next, rest) = (next.plus(run.blocks), later);
        }
        let start = start.unwrap_or_default();
        kind.check(superblock, &block, start, key.owner, has_changed)?;
        let block = Rc::new(block);
        volume.blocks.borrow_mut().insert(key, block.clone());
        Ok(block)
    }

    fn key(&self, kind: Kind, number: u64) -> Key {
        Key {
            number,
            owner: self.inode.metadata.inode,
            side: self.side,
            kind,
        }
    }
}

/// Where the pointers start in a node with `room` bytes for keys and pointers. They follow the
/// space for the keys of a full node, however many keys there are.
pub fn pointers_offset(room: usize) -> usize {
    (room / BRANCH_BYTES).times(size_of::<U64>())
}

/// The child of a node that covers `block`. Lowers `end` to where the next child takes over.
fn choose(body: &[u8], count: u16, block: u64, end: &mut u64) -> Result<u64> {
    let keys = array::<U64>(body, 0, count.into())?;
    let pointers = array::<U64>(body, pointers_offset(body.len()), count.into())?;
    // The first child also covers the hole before its key.
    let index = keys.partition_point(|key| key.get() <= block).minus(1);
    if let Some(next) = keys.get(index.plus(1)) {
        *end = next.get().min(*end);
    }
    let child = pointers.get(index).map(|pointer| pointer.get());
    child.ok_or_else(|| Error::damaged("a tree of extents has an empty node"))
}
