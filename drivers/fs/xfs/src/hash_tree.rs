//! The B+tree by hashes of names, which a large directory and a large set of attributes both have.

use quod_fs_driver::{Error, Result};
use zerocopy::big_endian::{U16, U32};
use zerocopy::{FromBytes, Immutable};

use crate::block::Kind;
use crate::block_cache::Block;
use crate::bytes::{array, get, require};
use crate::fork::Fork;
use crate::inode::Side;

const MOST_LEVELS: usize = 5;

/// What every block of the tree starts with.
#[derive(Clone, Copy, FromBytes)]
#[repr(C)]
struct Links {
    next: U32,
    previous: U32,
    magic: U16,
}

/// An entry of a node or of a directory's leaf. They are in the order of their hashes.
#[derive(Clone, Copy, FromBytes, Immutable)]
#[repr(C)]
pub struct Pointer {
    /// In a node, the highest hash below it.
    pub hash: U32,
    pub target: U32,
}

/// A cursor over the leaves of a tree, which moves only forwards.
pub struct Leaf<'a> {
    fork: Fork<'a>,
    first: u32,
    number: u32,
    pub block: Block,
}

impl<'a> Leaf<'a> {
    /// The first leaf that may have `hash`, in the tree whose root is block `root` of `fork`.
    pub async fn find(fork: Fork<'a>, root: u32, hash: u32) -> Result<Self> {
        let mut number = root;
        for _ in 0..=MOST_LEVELS {
            let (block, is_leaf) = read(fork, number).await?;
            if is_leaf {
                return Ok(Self {
                    fork,
                    first: number,
                    number,
                    block,
                });
            }
            let children = entries::<Pointer>(fork, &block, (16, 64))?;
            let index = children.partition_point(|child| child.hash.get() < hash);
            let child = children.get(index).or(children.last());
            let child = child.ok_or_else(|| Error::damaged("a hash tree has an empty node"))?;
            number = child.target.get();
        }
        Err(Error::damaged("a hash tree is too deep"))
    }

    /// Moves on to the next leaf, and says whether there is one.
    pub async fn advance(&mut self) -> Result<bool> {
        let next = get::<Links>(&self.block, 0)?.next.get();
        if next == 0 {
            return Ok(false);
        }
        let (block, is_leaf) = read(self.fork, next).await?;
        // If each leaf points back at the one before it, a loop can only close at the first.
        let follows = get::<Links>(&block, 0)?.previous == self.number && next != self.first;
        require(
            is_leaf && follows,
            "a hash tree's leaves are linked wrongly",
        )?;
        (self.number, self.block) = (next, block);
        Ok(true)
    }

    pub fn entries<T: FromBytes + Immutable>(&self) -> Result<&[T]> {
        let starts = match self.fork.side {
            Side::Data => (16, 64),
            Side::Attributes => (32, 80),
        };
        entries(self.fork, &self.block, starts)
    }
}

/// A block of the tree, and whether it is a leaf.
async fn read(fork: Fork<'_>, number: u32) -> Result<(Block, bool)> {
    let superblock = &fork.volume.superblock;
    let count = match fork.side {
        Side::Data => superblock.directory_blocks(),
        Side::Attributes => 1,
    };
    let block = fork.read(Kind::Hashes, number.into(), count).await?;
    let magic = get::<Links>(&block, 0)?.magic.get();
    let is_leaf = match (superblock.has_checksums(), fork.side, magic) {
        (false, _, 0xfebe) | (true, _, 0x3ebe) => false,
        (false, Side::Data, 0xd2f1 | 0xd2ff) | (true, Side::Data, 0x3df1 | 0x3dff) => true,
        (false, Side::Attributes, 0xfbee) | (true, Side::Attributes, 0x3bee) => true,
        _ => return Err(Error::damaged("a block of a hash tree is missing")),
    };
    Ok((block, is_leaf))
}

/// The entries of a block, which start at `v4` or at `v5`. Their count follows the common header.
fn entries<'b, T: FromBytes + Immutable>(
    fork: Fork<'_>,
    block: &'b [u8],
    (v4, v5): (usize, usize),
) -> Result<&'b [T]> {
    let superblock = &fork.volume.superblock;
    let count = get::<U16>(block, Kind::Hashes.header_length(superblock))?;
    let start = if superblock.has_checksums() { v5 } else { v4 };
    array(block, start, count.into())
}
