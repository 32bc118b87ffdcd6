//! Sending a request straight to the disk below, where the cache knows its place.
//!
//! Such a request is in no epoch, and needs none. It is queued on the lower disk in the same step
//! as its entry is looked up, and so before any later unmapping of that entry. A cluster is freed
//! only after a flush that follows its unmapping, and a flush waits for all earlier requests.

use core::ops::Range;

use quod_block::{Access, ByteOffset, Remap};

use super::Engine;
use super::tables::Mapping;
use crate::cache::{Key, index_in_slice};
use crate::error::Owner;
use crate::geometry::SECTOR_BYTES;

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
        match self.place_in_one_cluster(&bytes) {
            Some(offset) => Some(Remap::new(&self.lower, ByteOffset(offset))),
            None => self.remap_run(bytes, access),
        }
    }

    /// The commonest case by far, in as few steps as possible.
    #[inline]
    fn place_in_one_cluster(&self, bytes: &Range<u64>) -> Option<u64> {
        let geometry = self.geometry();
        let cluster = geometry.cluster_of(bytes.start);
        if geometry.cluster_of(bytes.end - 1) != cluster {
            return None;
        }
        let key = Key::of(Owner::Cluster(cluster));
        let entry = self
            .cache
            .borrow_mut()
            .entry(key, index_in_slice(cluster))?;
        // The entries that name no cluster fail this too, as they would point into the header.
        let is_valid = geometry.is_aligned(entry) && self.cluster_starts.contains(&entry);
        is_valid.then(|| entry + (bytes.start - geometry.offset_of(cluster)))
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
