//! The metadata blocks that were used last, already checked and out of the backend's reach.

use alloc::collections::BTreeMap;
use alloc::rc::Rc;
use alloc::vec::Vec;
use core::mem;

use quod_fs_driver::arithmetic::Arithmetic;

use crate::block::Kind;
use crate::inode::Side;

pub type Block = Rc<Vec<u8>>;

/// The key holds all that a block was checked against, so a hit needs no second check.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub struct Key {
    /// Its place in the fork or, for a block of extents, in the filesystem.
    pub number: u64,
    pub owner: u64,
    pub side: Side,
    pub kind: Kind,
}

/// Blocks are kept in two generations. When the young one is full, it takes the place of the old.
#[derive(Default)]
pub struct BlockCache {
    young: BTreeMap<Key, Block>,
    old: BTreeMap<Key, Block>,
    young_bytes: usize,
    most_bytes: usize,
}

impl BlockCache {
    pub fn new(most_bytes: usize) -> Self {
        Self {
            most_bytes,
            ..Self::default()
        }
    }

    pub fn get(&mut self, key: Key) -> Option<Block> {
        if let Some(block) = self.young.get(&key) {
            return Some(block.clone());
        }
        let block = self.old.remove(&key)?;
        self.insert(key, block.clone());
        Some(block)
    }

    pub fn insert(&mut self, key: Key, block: Block) {
        if self.young_bytes.plus(block.len()) > self.most_bytes / 2 {
            (self.old, self.young_bytes) = (mem::take(&mut self.young), 0);
        }
        self.young_bytes = self.young_bytes.plus(block.len());
        self.young.insert(key, block);
    }

    pub fn clear(&mut self) {
        *self = Self::new(self.most_bytes);
    }
}
