//! Gathering a transaction's items, which count only once it has been committed.

use alloc::collections::{BTreeMap, BTreeSet, LinkedList};
use alloc::vec::Vec;
use core::mem;

use quod_fs_driver::arithmetic::{Arithmetic, span};
use quod_fs_driver::{Result, memory};

use super::item::{Buffer, Item, Patch};
use crate::bytes::require;
use crate::overlay::Overlay;
use crate::superblock::{BASIC_BLOCK, Superblock};

/// Twice the largest buffer or attribute.
const LONGEST_ITEM: usize = 128 << 10;
/// One region for the format, and one for every other chunk of the largest buffer.
const MOST_REGIONS: usize = 257;

/// What the committed transactions come to.
#[derive(Default)]
pub struct Replayed {
    pub overlay: Overlay,
    /// The inodes of each intent that has not been carried out, by its id.
    intents: BTreeMap<u64, [u64; 2]>,
}

impl Replayed {
    /// The inodes whose extents are left half moved.
    pub fn unfinished(&self) -> BTreeSet<u64> {
        self.intents.values().flatten().copied().collect()
    }
}

/// One transaction may have tens of thousands of items. They are kept in lists, which unlike
/// vectors never need a large piece of memory at once.
#[derive(Default)]
pub struct Transaction {
    has_header: bool,
    /// The item that is being read: its unfinished region, its finished ones, and their size.
    region: Vec<u8>,
    regions: Vec<Vec<u8>>,
    item_bytes: usize,
    buffers: LinkedList<Patch>,
    inodes: LinkedList<Patch>,
    cancelled: BTreeSet<Buffer>,
    /// The id of each intent with its inodes, or with `None` where it is reported done. The order
    /// is kept, since an id may be used again.
    intents: LinkedList<(u64, Option<[u64; 2]>)>,
}

impl Transaction {
    /// Takes in the `bytes` of an operation. A region may go on in the next record.
    pub fn add(&mut self, superblock: &Superblock, bytes: &[u8], ends_region: bool) -> Result {
        self.item_bytes = self.item_bytes.plus(bytes.len());
        let is_possible = self.item_bytes <= LONGEST_ITEM && self.regions.len() < MOST_REGIONS;
        require(is_possible, "an item in it is too long")?;
        self.region.extend_from_slice(bytes);
        if !ends_region || self.region.is_empty() {
            return Ok(());
        }
        let region = mem::take(&mut self.region);
        if !mem::replace(&mut self.has_header, true) {
            return require(
                region.starts_with(b"NART"),
                "a transaction in it has no header",
            );
        }
        self.regions.push(region);
        if let [format, data @ ..] = self.regions.as_slice()
            && Item::regions(format)? == self.regions.len()
        {
            match Item::parse(superblock, format, data)? {
                Item::Buffer(patches) => self.buffers.extend(patches),
                Item::Inode(patches) => self.inodes.extend(patches),
                Item::Cancel(buffer) => _ = self.cancelled.insert(buffer),
                Item::Intent(id, inodes) => self.intents.push_back((id, Some(inodes))),
                Item::Done(id) => self.intents.push_back((id, None)),
                Item::Unseen => {}
            }
            self.regions.clear();
            self.item_bytes = 0;
        }
        Ok(())
    }

    pub fn commit(self, replayed: &mut Replayed) -> Result {
        const PATCHES_BETWEEN_CHECKS: usize = 256;
        let is_whole = self.regions.is_empty() && self.region.is_empty();
        require(is_whole, "a transaction in it ends within an item")?;
        let start_of = |buffer: Buffer| buffer.start.times(BASIC_BLOCK);
        for &buffer in &self.cancelled {
            let length = u64::from(buffer.blocks).times(BASIC_BLOCK);
            replayed.overlay.forget(span(start_of(buffer), length));
        }
        // Inode items are applied last. Version 4 logs a new chunk of blank inodes as a buffer,
        // which would otherwise overwrite them.
        for (index, patch) in self.buffers.into_iter().chain(self.inodes).enumerate() {
            if index.plus(1).is_multiple_of(PATCHES_BETWEEN_CHECKS) {
                memory::ensure(0, "replaying the log")?;
            }
            if !self.cancelled.contains(&patch.buffer) {
                let at = start_of(patch.buffer).plus(patch.offset.into());
                replayed.overlay.write(at, patch.bytes);
            }
        }
        for (id, inodes) in self.intents {
            match inodes {
                Some(inodes) => replayed.intents.insert(id, inodes),
                None => replayed.intents.remove(&id),
            };
        }
        Ok(())
    }
}
