//! The nodes of a directory's hash tree.
//!
//! To a reader that knows no index, the root is a block with only `.` and `..`, and any other node
//! is an empty block. The index lies in the room that those entries leave.

use zerocopy::little_endian::{U16, U32};
use zerocopy::{FromBytes, Immutable, IntoBytes};

use super::bytes::{get, part, put};
use super::checksum::Crc32c;
use super::dir_entry::{self, Entry, Target};
use super::geometry::Geometry;
use crate::arithmetic::Exact;
use crate::error::{Checked, Damage};

const ROOT_INFO_AT: usize = 24;
const POINTER_SIZE: usize = 8;

pub const DAMAGED: Damage = Damage("a directory's index is malformed");

/// The two kinds of node. The value of each is where its pointers start.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Node {
    Root = 32,
    Interior = 8,
}

#[derive(Clone, Copy, FromBytes, IntoBytes, Immutable)]
#[repr(C)]
pub struct RootInfo {
    reserved_zero: U32,
    pub hash_version: u8,
    info_length: u8,
    /// How many levels of interior nodes lie between the root and the leaves.
    pub indirect_levels: u8,
    unused_flags: u8,
}

/// Points to the block of the names whose hashes are `hash` or more. The low bit marks a collision:
/// names with this hash also lie under the previous pointer.
///
/// The first pointer of a node needs no hash, and holds the node's limit and count in its place.
#[derive(Clone, Copy, FromBytes, IntoBytes, Immutable)]
#[repr(C)]
pub struct Pointer {
    hash: U32,
    block: U32,
}

impl Pointer {
    pub fn new(hash: u32, block: u64) -> Self {
        Self {
            hash: hash.into(),
            block: U32::new(block as u32),
        }
    }

    pub fn hash(&self) -> u32 {
        self.hash.get()
    }

    /// The block that it leads to, counted within the directory.
    pub fn block(&self) -> u64 {
        (self.block.get() & 0x0fff_ffff).into()
    }
}

impl RootInfo {
    pub fn read(root: &[u8]) -> Checked<Self> {
        let info: Self = get(root, ROOT_INFO_AT)?;
        let sound = Node::of(root) == Some(Node::Root)
            && info.info_length == 8
            && info.unused_flags & 1 == 0
            && info.indirect_levels <= 2;
        sound.then_some(info).ok_or(DAMAGED)
    }

    pub fn write(&self, root: &mut [u8]) -> Checked {
        put(root, ROOT_INFO_AT, self)
    }
}

/// Makes `block` a root, still without pointers.
pub fn start_root(block: &mut [u8], own: Target, parent: Target, hash_version: u8) -> Checked {
    block.fill(0);
    dir_entry::write(block, 0, 12, b".", own)?;
    dir_entry::write(block, 12, block.len().minus(12), b"..", parent)?;
    let info = RootInfo {
        reserved_zero: U32::ZERO,
        hash_version,
        info_length: 8,
        indirect_levels: 0,
        unused_flags: 0,
    };
    info.write(block)
}

impl Node {
    /// Which kind of node `block` has the shape of. Without checksums, a leaf can have it too.
    pub fn of(block: &[u8]) -> Option<Self> {
        let length = |at| Entry::read(block, at).map_or(0, |entry| entry.length);
        match length(0) {
            12 if length(12) == block.len().minus(12) => Some(Self::Root),
            first if first == block.len() => Some(Self::Interior),
            _ => None,
        }
    }

    /// How many pointers it has room for. With checksums, the last place holds the checksum.
    pub fn capacity(self, geometry: &Geometry) -> usize {
        let places = geometry.block_size.minus(self as usize) / POINTER_SIZE;
        places.minus(geometry.seed.is_some().into())
    }

    fn limit_and_count(self, block: &[u8]) -> Checked<[usize; 2]> {
        Ok(get::<[U16; 2]>(block, self as usize)?.map(|number| number.get().into()))
    }

    /// Its pointers, of which there is at least one.
    pub fn pointers<'a>(self, block: &'a [u8], geometry: &Geometry) -> Checked<&'a [Pointer]> {
        let [limit, count] = self.limit_and_count(block)?;
        let sound = Self::of(block) == Some(self)
            && limit == self.capacity(geometry)
            && (1..=limit).contains(&count);
        let bytes = part(block, self as usize, POINTER_SIZE.times(count));
        match bytes.map(<[Pointer]>::ref_from_bytes) {
            Ok(Ok(pointers)) if sound => Ok(pointers),
            _ => Err(DAMAGED),
        }
    }

    pub fn write(self, block: &mut [u8], pointers: &[Pointer], geometry: &Geometry) -> Checked {
        if self == Self::Interior {
            dir_entry::write(block, 0, block.len(), &[], Target::NONE)?;
        }
        put(block, self as usize, pointers)?;
        let numbers = [self.capacity(geometry), pointers.len()];
        put(block, self as usize, &numbers.map(|it| U16::new(it as u16)))
    }

    /// Where its checksum belongs, and what it should be.
    pub fn checksum(self, block: &[u8], seed: Crc32c) -> Checked<(usize, u32)> {
        let after = |pointers| POINTER_SIZE.times(pointers).plus(self as usize);
        let [tail, used] = self.limit_and_count(block)?.map(after);
        let crc = seed.over(part(block, 0, used)?);
        Ok((tail.plus(4), crc.around(part(block, tail, 8)?, 4..8).0))
    }
}
