//! The filesystem's structure, as [steps](crate::step) over the cache. Nothing here does I/O.
//!
//! The modules build on each other in this order: groups, allocation, inodes, the two kinds of map
//! from a file's blocks to the disk's, attributes, directories, and last the calls that use names.

mod allocation;
mod attributes;
mod block_map;
mod directory;
mod extent_tree;
mod groups;
mod hash_tree;
mod inline_data;
mod inodes;
mod mapping;
mod names;
mod orphans;
mod recent_names;
mod sealing;
mod zones;

use alloc::vec::Vec;

pub use allocation::Freed;
pub use directory::{DirCursor, Search};
pub use inodes::{Inode, Mapping};
pub use names::Rename;
pub use sealing::Sealed;

use crate::Timestamp;
use crate::arithmetic::Exact;
use crate::cache::Cache;
use crate::error::Checked;
use crate::format::dir_hash::Hasher;
use crate::format::features::Features;
use crate::format::geometry::{Geometry, Group};
use crate::format::group_descriptor::GroupDescriptor;
use crate::format::superblock::Superblock;
use crate::role::Role;
use crate::step::Step;

/// The fields of the superblock that steps change.
#[derive(Clone, Copy, PartialEq, Eq)]
pub struct Summary {
    pub free_blocks: u64,
    pub free_inodes: u32,
    /// The head of the list of inodes whose truncation or removal is unfinished, or zero.
    pub last_orphan: u32,
    pub features: Features,
}

pub struct Volume {
    pub geometry: Geometry,
    pub cache: Cache,
    /// The superblock as of the last commit.
    pub superblock: Superblock,
    pub summary: Summary,
    /// The time of the change under way.
    pub now: Timestamp,
    /// Whether the current step changes the filesystem.
    pub is_changing: bool,
    /// Damage that this attempt has [read past](Self::tolerate).
    pub tolerated: Option<&'static str>,
    hasher: Hasher,
    /// The zones that files have used lately.
    zones: Vec<zones::Zone>,
    allocator: allocation::Allocator,
    pub recent: recent_names::RecentNames,
    /// The descriptor that this attempt read last, unless it has changed since.
    last_descriptor: Option<(Group, GroupDescriptor)>,
    /// The blocks that the running transaction has freed.
    freed: Vec<Freed>,
    /// The summary as it was before this attempt.
    summary_before: Summary,
}

impl Volume {
    pub fn new(superblock: Superblock, cache_bytes: usize) -> Checked<Self> {
        let geometry = Geometry::new(&superblock)?;
        let summary = Summary {
            free_blocks: superblock.free_blocks_count().min(geometry.blocks),
            free_inodes: superblock.free_inodes_count.get().min(geometry.inodes),
            last_orphan: superblock.last_orphan.get(),
            features: geometry.features,
        };
        Ok(Self {
            cache: Cache::new(&geometry, cache_bytes),
            hasher: Hasher::new(&superblock),
            is_changing: false,
            tolerated: None,
            zones: Vec::new(),
            allocator: Default::default(),
            recent: Default::default(),
            last_descriptor: None,
            freed: Vec::new(),
            now: Timestamp::default(),
            summary_before: summary,
            summary,
            geometry,
            superblock,
        })
    }

    /// Starts an attempt at a step.
    pub fn begin(&mut self) {
        self.cache.begin();
        self.allocator.begin();
        self.last_descriptor = None;
        self.summary_before = self.summary;
    }

    /// Lets a step that only reads go on past damage, where Linux does. It then gets `None`, and the
    /// mount takes no more changes, because of `cause`.
    fn tolerate<T>(&mut self, outcome: Step<T>, cause: &'static str) -> Step<Option<T>> {
        match outcome {
            Err(stop) if stop.is_damage() && !self.is_changing => {
                self.tolerated = Some(cause);
                Ok(None)
            }
            outcome => outcome.map(Some),
        }
    }

    /// Ends a step, adding the superblock to the transaction if the step has changed it.
    pub fn end(&mut self) -> Step {
        self.recent.forget_absent();
        if self.summary != self.summary_before {
            let (block, _) = self.geometry.superblock_place();
            self.cache.edit(block, Role::Superblock, 0, 0)?;
        }
        Ok(())
    }

    /// Undoes this attempt.
    pub fn roll_back(&mut self) {
        self.cache.roll_back();
        self.allocator.roll_back();
        self.last_descriptor = None;
        self.summary = self.summary_before;
        if self.cache.dirty_count == 0 {
            // An empty transaction is never committed, so these would stay and count towards its
            // size for ever.
            self.freed.clear();
        }
    }

    /// How many blocks of memory the running transaction takes.
    pub fn transaction_size(&self) -> usize {
        self.cache.dirty_count.plus(self.freed.len())
    }
}
