//! A bounded cache of table slices.
//!
//! It is also where new mappings wait for a commit, so a slice is evicted only while the disk
//! holds the same entries. The cache does no I/O itself.

use alloc::vec::Vec;
use core::cell::Cell;
use core::ops::Range;

use zerocopy::little_endian::U64;

use crate::error::{Error, Owner, Result};
use crate::geometry::ENTRY_BYTES;

/// Tables are read and written in slices of this size: one block of any disk that we accept.
pub(crate) const SLICE_BYTES: usize = 4096;
pub(crate) const SLICE_ENTRIES: u64 = SLICE_BYTES as u64 / ENTRY_BYTES;

/// One changed L1 slice, one changed L2 slice, and room to load another.
const MIN_SLICES: usize = 3;

/// Names a slice by what it maps, so that finding an L2 slice needs no L1 lookup.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct Key(u64);

impl Key {
    const L1: u64 = 1 << 63;

    /// The slice that has the entry.
    pub fn of(owner: Owner) -> Self {
        match owner {
            Owner::Table(table) => Self(Self::L1 | (table / SLICE_ENTRIES)),
            Owner::Cluster(cluster) => Self(cluster / SLICE_ENTRIES),
        }
    }
}

/// The first of `clusters` that share a slice.
pub(crate) fn first_slice(clusters: Range<u64>) -> Range<u64> {
    let slice_end = (clusters.start + 1).next_multiple_of(SLICE_ENTRIES);
    clusters.start..clusters.end.min(slice_end)
}

/// The place within its slice of the entry for a table or a cluster.
pub(crate) fn index_in_slice(index: u64) -> usize {
    (index % SLICE_ENTRIES) as usize
}

struct Slice {
    key: Key,
    /// Where the slice is on the disk.
    offset: u64,
    entries: Vec<U64>,
    last_used: u64,
    /// Its entries are being read. This keeps out a second reader, whose copy could be stale by
    /// the time it arrived.
    loading: bool,
    /// It has changed since it was last copied for writing.
    dirty: bool,
    /// It was dirty when the running commit began, and has not been copied since.
    due: bool,
    /// A copy of it is on its way to the disk.
    writing: bool,
}

impl Slice {
    fn is_pinned(&self) -> bool {
        self.dirty || self.writing
    }
}

fn new_entries() -> Result<Vec<U64>> {
    let mut entries = Vec::new();
    entries.try_reserve_exact(SLICE_ENTRIES as usize)?;
    entries.resize(SLICE_ENTRIES as usize, U64::ZERO);
    Ok(entries)
}

pub(crate) struct Cache {
    /// Sorted by key.
    slices: Vec<Slice>,
    /// Memory for slices that are not loaded yet.
    unused: Vec<Vec<U64>>,
    capacity: usize,
    clock: u64,
    /// Where the last search found its slice.
    recent: Cell<usize>,
}

impl Cache {
    pub fn new(bytes: usize) -> Self {
        Self {
            slices: Vec::new(),
            unused: Vec::new(),
            capacity: (bytes / SLICE_BYTES).max(MIN_SLICES),
            clock: 0,
            recent: Cell::new(0),
        }
    }

    /// Takes now the least memory with which every request can be served.
    pub fn set_memory_aside(&mut self) -> Result {
        self.slices.try_reserve(MIN_SLICES)?;
        self.unused.try_reserve(MIN_SLICES)?;
        while self.slices.len() + self.unused.len() < MIN_SLICES {
            self.unused.push(new_entries()?);
        }
        Ok(())
    }

    pub fn len(&self) -> usize {
        self.slices.len()
    }

    #[inline(never)]
    fn position(&self, key: Key) -> Result<usize, usize> {
        // One write looks for the same slice several times.
        let recent = self.recent.get();
        if self.slices.get(recent).is_some_and(|it| it.key == key) {
            return Ok(recent);
        }
        let found = self.slices.binary_search_by_key(&key, |slice| slice.key);
        found.inspect(|&position| self.recent.set(position))
    }

    fn slice(&mut self, key: Key) -> Option<&mut Slice> {
        let position = self.position(key).ok()?;
        Some(&mut self.slices[position])
    }

    /// Where a cached slice is on the disk.
    pub fn offset_of(&self, key: Key) -> Option<u64> {
        Some(self.slices[self.position(key).ok()?].offset)
    }

    /// One entry, if its slice is loaded.
    pub fn entry(&mut self, key: Key, index: usize) -> Option<u64> {
        self.entry_at(self.position(key).ok()?, key, index)
    }

    /// The same without a search. It finds the entry only while all slices up to this one are
    /// cached, since its key is then its position.
    #[inline(always)]
    pub fn entry_in_place(&mut self, key: Key, index: usize) -> Option<u64> {
        self.entry_at(key.0 as usize, key, index)
    }

    #[inline(always)]
    fn entry_at(&mut self, position: usize, key: Key, index: usize) -> Option<u64> {
        let slice = (self.slices.get_mut(position)).filter(|it| it.key == key && !it.loading)?;
        self.clock += 1;
        slice.last_used = self.clock;
        Some(slice.entries.get(index)?.get())
    }

    /// The entries of a loaded slice.
    pub fn get(&mut self, key: Key) -> Option<&[U64]> {
        self.clock += 1;
        let now = self.clock;
        let slice = self.slice(key).filter(|slice| !slice.loading)?;
        slice.last_used = now;
        Some(&slice.entries)
    }

    /// The entries of a loaded slice, to change, unless that must wait for [`Self::needs_writing`].
    pub fn get_mut(&mut self, key: Key) -> Option<&mut [U64]> {
        let position = self.position(key).ok()?;
        if !self.slices[position].is_pinned() && self.needs_writing() {
            return None;
        }
        let slice = Some(&mut self.slices[position]).filter(|slice| !slice.loading)?;
        slice.dirty = true;
        Some(&mut slice.entries)
    }

    /// Whether no further slice may change until the changed ones are written. Some of the cache
    /// always stays evictable, so that reading never has to write.
    pub fn needs_writing(&self) -> bool {
        self.unwritten() >= self.capacity - self.capacity.div_ceil(4)
    }

    /// Whether it [needs writing](Self::needs_writing), or has no slice that it could evict.
    pub fn lacks_clean_slices(&self) -> bool {
        self.needs_writing() || self.unwritten() == self.len()
    }

    /// How many slices have changes that the disk lacks.
    pub fn unwritten(&self) -> usize {
        self.slices.iter().filter(|slice| slice.is_pinned()).count()
    }

    /// Makes a place for a slice that the caller will read, and then pass to [`Self::loaded`] or
    /// [`Self::forget`]. Returns false if the slice has a place already, or none is free yet.
    pub fn reserve(&mut self, key: Key, offset: u64) -> Result<bool> {
        if self.position(key).is_ok() {
            return Ok(false);
        }
        let Some(entries) = self.find_memory()? else {
            return Ok(false);
        };
        let slice = Slice {
            key,
            offset,
            entries,
            last_used: self.clock,
            loading: true,
            dirty: false,
            due: false,
            writing: false,
        };
        let position = self.slices.partition_point(|other| other.key < key);
        self.slices.insert(position, slice);
        Ok(true)
    }

    /// Memory for another slice, new or from an evicted one. `None` if it has to be waited for.
    fn find_memory(&mut self) -> Result<Option<Vec<U64>>> {
        if self.slices.len() < self.capacity
            && self.slices.try_reserve(1).is_ok()
            && let Some(entries) = self.unused.pop().or_else(|| new_entries().ok())
        {
            return Ok(Some(entries));
        }
        let oldest = (0..self.slices.len())
            .filter(|&index| !self.slices[index].is_pinned() && !self.slices[index].loading)
            .min_by_key(|&index| self.slices[index].last_used);
        match oldest {
            Some(oldest) => Ok(Some(self.slices.remove(oldest).entries)),
            None if self.slices.iter().any(|slice| slice.loading) => Ok(None),
            None => Err(Error::OutOfMemory),
        }
    }

    /// Ends the loading of a slice, and returns its entries for the caller to fill.
    pub fn loaded(&mut self, key: Key) -> &mut [U64] {
        let slice = self.slice(key).expect("a loading slice is never evicted");
        slice.loading = false;
        &mut slice.entries
    }

    /// Gives up the place of a slice that could not be read.
    pub fn forget(&mut self, key: Key) {
        if let Ok(position) = self.position(key) {
            let entries = self.slices.remove(position).entries;
            if self.unused.len() < self.unused.capacity() {
                self.unused.push(entries);
            }
        }
    }

    /// Makes every changed slice due for [`Self::start_writing`], and counts them.
    pub fn begin_commit(&mut self) -> usize {
        for slice in &mut self.slices {
            slice.due = slice.dirty;
        }
        self.slices.iter().filter(|slice| slice.due).count()
    }

    /// Shows `copy` the offset and entries of `count` slices that are due. They stay in the cache
    /// until [`Self::written`].
    pub fn start_writing(&mut self, count: usize, mut copy: impl FnMut(u64, &[U64])) {
        for slice in self.slices.iter_mut().filter(|slice| slice.due).take(count) {
            copy(slice.offset, &slice.entries);
            (slice.dirty, slice.due, slice.writing) = (false, false, true);
        }
    }

    /// The disk now has the copies taken by [`Self::start_writing`].
    pub fn written(&mut self) {
        for slice in &mut self.slices {
            slice.writing = false;
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn load(cache: &mut Cache, slice: u64) -> Key {
        let key = Key::of(Owner::Cluster(slice * SLICE_ENTRIES));
        assert!(cache.reserve(key, slice).unwrap());
        cache.loaded(key);
        key
    }

    #[test]
    fn a_slice_stays_until_its_write_has_finished() {
        let mut cache = Cache::new(0);
        let changed = load(&mut cache, 0);
        cache.get_mut(changed).unwrap();
        let stays = |cache: &mut Cache, others: Range<u64>| {
            for slice in others {
                load(cache, slice);
            }
            cache.position(changed).is_ok()
        };
        assert!(stays(&mut cache, 1..9));
        assert_eq!(cache.begin_commit(), 1);
        cache.start_writing(1, |offset, _| assert_eq!(offset, 0));
        assert!(stays(&mut cache, 9..19));
        cache.written();
        assert!(!stays(&mut cache, 19..29));
        assert_eq!(cache.len(), MIN_SLICES);
    }

    #[test]
    fn changes_never_take_the_whole_cache() {
        let mut cache = Cache::new(8 * SLICE_BYTES);
        let keys: Vec<_> = (0..8).map(|slice| load(&mut cache, slice)).collect();
        let changed = keys.iter().filter(|&&key| cache.get_mut(key).is_some());
        assert_eq!(changed.count(), 6);
        assert!(cache.get_mut(keys[0]).is_some());
    }
}
