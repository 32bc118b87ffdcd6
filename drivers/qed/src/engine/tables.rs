//! Looking entries up and changing them, through the cache.

use alloc::boxed::Box;
use core::cell::RefMut;
use core::ops::Range;

use quod_block::ByteOffset;
use zerocopy::IntoBytes;
use zerocopy::little_endian::U64;

use super::Engine;
use crate::cache::{Key, SLICE_BYTES, SLICE_ENTRIES, first_slice, index_in_slice};
use crate::error::{Error, Owner, Result};
use crate::header::{UNALLOCATED, ZERO_CLUSTER};
use crate::spare::Stage;

/// Where bytes of the image are.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Mapping {
    /// On the backing disk as far as that goes, and zeroes beyond.
    Unallocated,
    Zero,
    /// On the lower disk, from this offset on.
    Data(u64),
}

/// Bytes of the image that are all mapped alike.
pub(super) struct Run {
    pub bytes: Range<u64>,
    pub mapping: Mapping,
}

impl Run {
    /// As many bytes as the run has, from `offset` on.
    pub fn placed_at(&self, offset: u64) -> Range<u64> {
        offset..offset + (self.bytes.end - self.bytes.start)
    }
}

impl Engine {
    /// The first run of `bytes`. It is true until the caller next waits.
    pub(super) async fn lookup(&self, bytes: Range<u64>) -> Result<Run> {
        loop {
            if let Some(run) = self.lookup_cached(&bytes)? {
                return Ok(run);
            }
            let cluster = self.geometry().cluster_of(bytes.start);
            self.load_towards(Owner::Cluster(cluster)).await?;
        }
    }

    /// The first run of `bytes`, if the cache can tell.
    pub(super) fn lookup_cached(&self, bytes: &Range<u64>) -> Result<Option<Run>> {
        if let Some(run) = self.lookup_slice(bytes)? {
            return Ok(Some(run));
        }
        let geometry = self.geometry();
        let clusters = geometry.clusters_of(bytes);
        let table_end = (clusters.start + 1).next_multiple_of(geometry.table_entries());
        let end = geometry.offset_of(table_end.min(clusters.end));
        Ok(self.lacks_table(clusters.start).then(|| Run {
            bytes: bytes.start..bytes.end.min(end),
            mapping: Mapping::Unallocated,
        }))
    }

    /// The first run of `bytes`, if it has a table and that slice is in the cache.
    pub(super) fn lookup_slice(&self, bytes: &Range<u64>) -> Result<Option<Run>> {
        let geometry = self.geometry();
        let clusters = first_slice(geometry.clusters_of(bytes));
        let mut cache = self.cache.borrow_mut();
        let Some(entries) = cache.get(Key::of(Owner::Cluster(clusters.start))) else {
            return Ok(None);
        };
        let first = entries[index_in_slice(clusters.start)].get();
        let (mapping, stride, disk_bytes) = match first {
            UNALLOCATED => (Mapping::Unallocated, 0, 0),
            ZERO_CLUSTER => (Mapping::Zero, 0, 0),
            offset => {
                let within = bytes.start - geometry.offset_of(clusters.start);
                let mapping = Mapping::Data(offset.wrapping_add(within));
                (mapping, geometry.cluster_size(), self.lower.length())
            }
        };
        let (mut end, mut expected) = (clusters.start, first);
        while end < clusters.end && entries[index_in_slice(end)] == expected {
            if let Mapping::Data(_) = mapping {
                self.layout
                    .target(Owner::Cluster(end), expected, disk_bytes)?;
            }
            end += 1;
            expected += stride;
        }
        let bytes = bytes.start..bytes.end.min(geometry.offset_of(end));
        Ok(Some(Run { bytes, mapping }))
    }

    /// The L1 entry `table`, if it is in the cache.
    fn l1_entry(&self, table: u64) -> Option<u64> {
        let key = Key::of(Owner::Table(table));
        self.cache.borrow_mut().entry(key, index_in_slice(table))
    }

    fn lacks_table(&self, cluster: u64) -> bool {
        self.l1_entry(self.geometry().table_of(cluster)) == Some(UNALLOCATED)
    }

    /// Whether `cluster` is known to have an L2 table, because its slice is in the cache.
    pub(super) fn has_cached_slice(&self, cluster: u64) -> bool {
        let key = Key::of(Owner::Cluster(cluster));
        self.cache.borrow().offset_of(key).is_some()
    }

    /// Whether there is an L2 table for `cluster`. Once there is, there always will be.
    pub(super) async fn has_table(&self, cluster: u64) -> Result<bool> {
        let table = self.geometry().table_of(cluster);
        loop {
            match self.l1_entry(table) {
                Some(entry) => return Ok(entry != UNALLOCATED),
                None => self.load_towards(Owner::Table(table)).await?,
            }
        }
    }

    /// The slice with this entry, whose table must exist, to change for the next commit.
    pub(super) async fn edit(&self, owner: Owner) -> Result<RefMut<'_, [U64]>> {
        let key = Key::of(owner);
        loop {
            // A commit must not be the first to find that the disk below has no room for a slice.
            let place = (self.is_nested()).then(|| self.cache.borrow().offset_of(key));
            if let Some(offset) = place.flatten() {
                Box::pin(self.reserve_below(offset..offset + SLICE_BYTES as u64)).await?;
            }
            self.commits.check_not_failed()?;
            if let Ok(entries) = RefMut::filter_map(self.cache.borrow_mut(), |c| c.get_mut(key)) {
                return Ok(entries);
            }
            let is_cached = self.cache.borrow_mut().get(key).is_some();
            if is_cached {
                Box::pin(self.relieve_cache()).await?;
            } else {
                self.load_towards(owner).await?;
            }
        }
    }

    /// Loads the slice with this entry, or else the L1 slice that says where that is. The slice
    /// stays cached until the caller next waits.
    async fn load_towards(&self, owner: Owner) -> Result {
        let geometry = self.geometry();
        let (table_offset, index) = match owner {
            Owner::Table(table) => (self.layout.l1, table),
            Owner::Cluster(cluster) => {
                let table = geometry.table_of(cluster);
                let Some(entry) = self.l1_entry(table) else {
                    return Box::pin(self.load_towards(Owner::Table(table))).await;
                };
                let disk_bytes = self.lower.length();
                let bytes = self.layout.target(Owner::Table(table), entry, disk_bytes)?;
                (bytes.start, cluster % geometry.table_entries())
            }
        };
        let offset = table_offset + index / SLICE_ENTRIES * SLICE_BYTES as u64;
        Box::pin(self.load(Key::of(owner), offset)).await
    }

    async fn load(&self, key: Key, offset: u64) -> Result {
        let is_ours = self.cache_changed.wait_for(|| {
            let mut cache = self.cache.borrow_mut();
            if cache.get(key).is_some() {
                return Some(Ok(false));
            }
            Some(cache.reserve(key, offset)).filter(|reserved| !matches!(reserved, Ok(false)))
        });
        match is_ours.await {
            Ok(true) => {}
            Ok(false) => return Ok(()),
            // The cache cannot grow and all of it has changed. Once it is written, the caller's
            // next try finds a slice to evict.
            Err(Error::OutOfMemory) if self.has_unwritten_tables() => {
                return Box::pin(self.relieve_cache()).await;
            }
            Err(error) => return Err(error),
        }
        let result = self.read_slice(key, offset).await;
        if result.is_err() {
            self.cache.borrow_mut().forget(key);
        }
        self.cache_changed.notify();
        result
    }

    async fn read_slice(&self, key: Key, offset: u64) -> Result {
        if self.blank_slices.borrow().contains(&offset) {
            self.blank_slices.borrow_mut().start = offset + SLICE_BYTES as u64;
            self.cache.borrow_mut().loaded(key).fill(U64::ZERO);
            return Ok(());
        }
        let stage = Stage::take(&self.lower.pool(), SLICE_BYTES, self.spare.get()).await?;
        self.lower
            .read_into(ByteOffset(offset), &stage, 0, SLICE_BYTES)
            .await?;
        stage.read(0, self.cache.borrow_mut().loaded(key).as_mut_bytes());
        Ok(())
    }
}
