//! Sending a request straight to the disk below, where the cache knows its place.
//!
//! Such a request is in no epoch, and needs none. It is queued on the lower disk in the same step
//! as its entry is looked up, and so before any later unmapping of that entry. A cluster is freed
//! only after a flush that follows its unmapping, and a flush waits for all earlier requests.

use core::ops::Range;

use quod_block::{Access, ByteOffset, Remap};

use super::Engine;
use super::tables::Mapping;
use crate::cache::{Cache, Key, index_in_slice};
use crate::error::Owner;
use crate::geometry::SECTOR_BYTES;
use crate::header::{UNALLOCATED, ZERO_CLUSTER};

impl Engine {
    /// Where `bytes` are, if a plain read or write there is all that they need. Whatever is wrong
    /// is left for the usual path to report.
    #[inline]
    pub(super) fn remap(&self, bytes: Range<u64>, access: Access) -> Option<Remap<'_>> {
        // Where the lower disk's blocks are larger than ours, every write needs `block_locks`.
        let may_write = || {
            u64::from(self.lower_at_open.block_size) == SECTOR_BYTES && !self.commits.has_failed()
        };
        if self.closed.get() || access == Access::Write && !may_write() {
            return None;
        }
        // The first try calls nothing, and so has no registers to save.
        match self.remap_in_one_cluster(&bytes, Cache::entry_in_place) {
            None => self.remap_by_search(bytes.start, bytes.end, access),
            found => found,
        }
    }

    #[inline(never)]
    fn remap_by_search(&self, start: u64, end: u64, access: Access) -> Option<Remap<'_>> {
        let cluster = self.geometry().cluster_of(start);
        let key = Key::of(Owner::Cluster(cluster));
        let entry = self.cache.borrow_mut().entry(key, index_in_slice(cluster));
        if access == Access::Write && matches!(entry, Some(UNALLOCATED | ZERO_CLUSTER)) {
            return None;
        }
        let found = self.remap_in_one_cluster(&(start..end), |_, _, _| entry);
        found.or_else(|| self.remap_run(start..end, access))
    }

    /// The commonest case by far, in as few steps as possible.
    #[inline(always)]
    fn remap_in_one_cluster(
        &self,
        bytes: &Range<u64>,
        find: impl FnOnce(&mut Cache, Key, usize) -> Option<u64>,
    ) -> Option<Remap<'_>> {
        let geometry = self.geometry();
        let cluster = geometry.cluster_of(bytes.start);
        if geometry.cluster_of(bytes.end - 1) != cluster {
            return None;
        }
        let key = Key::of(Owner::Cluster(cluster));
        let entry = find(&mut self.cache.borrow_mut(), key, index_in_slice(cluster))?;
        // The entries that name no cluster fail this too, as they would point into the header.
        let is_valid = geometry.is_aligned(entry) && self.cluster_starts.contains(&entry);
        let within = bytes.start & (geometry.cluster_size() - 1);
        is_valid.then(|| Remap::new(&self.lower, ByteOffset(entry + within)))
    }

    #[inline(never)]
    fn remap_run(&self, bytes: Range<u64>, access: Access) -> Option<Remap<'_>> {
        let run = self.lookup_cached(&bytes).ok()??;
        match run.mapping {
            Mapping::Data(offset) if run.bytes == bytes => {
                Some(Remap::new(&self.lower, ByteOffset(offset)))
            }
            _ if access == Access::Read && self.backed_part(&run) == bytes => {
                Some(Remap::new(self.backing.as_ref()?, ByteOffset(bytes.start)))
            }
            _ => None,
        }
    }
}
