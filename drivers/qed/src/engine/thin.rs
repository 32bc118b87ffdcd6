//! The image as a thin disk: its room, reserving it, and which clusters read as zeroes.
//!
//! A caller may drop these calls at any point, but loading a slice or writing a table must run to
//! its end. So whatever the cache can answer is answered at once, and the rest runs as a task.

use alloc::boxed::Box;
use alloc::rc::Rc;
use core::ops::Range;

use quod_block::{Allocation, Disk, Extent, Sector};

use super::Engine;
use super::tables::{Mapping, Run};
use super::write::Payload;
use crate::batch::Batch;
use crate::error::{Error, Result};
use crate::geometry::SECTOR_BYTES;

/// The blocks of `disk` that `bytes` touch.
fn blocks_under(disk: &Disk, bytes: &Range<u64>) -> Extent {
    let block = u64::from(disk.info().block_size);
    let start = bytes.start / block;
    Extent::new(Sector(start), bytes.end.div_ceil(block) - start)
}

impl Engine {
    /// Free clusters that have not been promised to anybody.
    pub(super) fn unreserved_clusters(&self) -> u64 {
        let reserved = self.reservations.borrow().count();
        self.free_map().free().saturating_sub(reserved)
    }

    /// The room in bytes. It counts discarded clusters, which a sync would free.
    pub(super) fn room_bytes(&self) -> u64 {
        let clusters = (self.free_map().free() + self.commits.retired_clusters())
            .saturating_sub(self.reservations.borrow().count());
        let own = match self.lower.can_grow() {
            true => u64::MAX,
            false => self.geometry().offset_of(clusters),
        };
        own.min(self.lower.room().unwrap_or(u64::MAX))
    }

    /// Whether the image is stored in another image or a file, so that a cluster with a place in this one
    /// may still lack a place in that.
    pub(super) fn is_nested(&self) -> bool {
        self.lower.room().is_some()
    }

    pub(super) async fn reserve_below(&self, bytes: Range<u64>) -> Result {
        let extent = blocks_under(&self.lower, &bytes);
        Ok(self.lower.reserve(extent).await?)
    }

    fn handle(&self) -> Result<Rc<Self>> {
        self.this.upgrade().ok_or(Error::Closed)
    }

    pub(super) async fn reserve_bytes(&self, bytes: Range<u64>) -> Result {
        if self.reserve_cached(&bytes) {
            return Ok(());
        }
        let this = self.handle()?;
        let task = async move { this.reserve_with_io(bytes).await };
        self.lower.runtime().spawn(task).await
    }

    /// Reserves `bytes` if that needs no I/O, and says whether it did.
    fn reserve_cached(&self, bytes: &Range<u64>) -> bool {
        let Ok(Some(run)) = self.lookup_slice(bytes) else {
            return false;
        };
        run.bytes == *bytes
            && !self.is_nested()
            && (matches!(run.mapping, Mapping::Data(_)) || self.promise(&run).is_ok())
    }

    /// Promises a place to each cluster of `run`, whose table exists.
    fn promise(&self, run: &Run) -> Result {
        let clusters = self.geometry().clusters_of(&run.bytes);
        let missing = self.reservations.borrow().missing(clusters.clone());
        if missing > self.unreserved_clusters() {
            return Err(Error::Full);
        }
        self.reservations.borrow_mut().insert(clusters)
    }

    async fn reserve_with_io(&self, mut bytes: Range<u64>) -> Result {
        let _reserving = self.reserving.lock().await;
        self.check_writable()?;
        loop {
            let reclaimed = self.commits.reclaimed();
            match self.try_reserve(&mut bytes).await {
                Err(Error::Full) => Box::pin(self.find_room(reclaimed)).await?,
                result => return result,
            }
        }
    }

    /// Reserves `rest`, taking from its front whatever is done.
    async fn try_reserve(&self, rest: &mut Range<u64>) -> Result {
        // A reservation that failed half way would keep what room there is from everybody else.
        if !self.lower.can_grow()
            && self.clusters_needed(rest.clone()).await? > self.unreserved_clusters()
        {
            return Err(Error::Full);
        }
        while rest.start < rest.end {
            let first = self.geometry().cluster_of(rest.start);
            Box::pin(self.ensure_table(first)).await?;
            let run = self.lookup(rest.clone()).await?;
            rest.start = match run.mapping {
                Mapping::Data(offset) => {
                    self.reserve_below(run.placed_at(offset)).await?;
                    run.bytes.end
                }
                _ if !self.is_nested() && self.promise(&run).is_ok() => run.bytes.end,
                // A promise cannot be recorded, or would not bind the disk below. So the clusters
                // get their place now, with their old content, and the next turn finds them there.
                _ => {
                    let (_epoch, mut batch) = (self.epochs.enter(), Batch::new());
                    Box::pin(self.allocate(&mut batch, &Payload::NONE, run)).await?;
                    rest.start
                }
            };
        }
        Ok(())
    }

    /// How many more clusters of the disk, for data and tables, writing all of `bytes` would take.
    async fn clusters_needed(&self, mut bytes: Range<u64>) -> Result<u64> {
        let geometry = self.geometry();
        // Waits for the writes that are giving some of these clusters a place.
        let _lock = self.cluster_locks.lock(geometry.clusters_of(&bytes)).await;
        let mut needed = 0;
        while !bytes.is_empty() {
            let run = self.lookup(bytes.clone()).await?;
            let clusters = geometry.clusters_of(&run.bytes);
            if !matches!(run.mapping, Mapping::Data(_)) {
                needed += self.reservations.borrow().missing(clusters.clone());
                // A run without a table reaches to that table's end, so each is counted once.
                if !self.has_table(clusters.start).await? {
                    needed += u64::from(geometry.table_size());
                }
            }
            bytes.start = run.bytes.end;
        }
        Ok(needed)
    }

    pub(super) async fn allocation_of(&self, bytes: Range<u64>) -> Result<Allocation> {
        let run = match self.lookup_cached(&bytes)? {
            Some(run) => run,
            None => {
                let this = self.handle()?;
                let task = async move { this.lookup(bytes).await };
                self.lower.runtime().spawn(task).await?
            }
        };
        let sectors = |bytes: &Range<u64>| (bytes.end - bytes.start) / SECTOR_BYTES;
        let mut backed = self.backed_part(&run);
        let Some(backing) = self.backing.as_ref().filter(|_| !backed.is_empty()) else {
            return Ok(match run.mapping {
                Mapping::Data(_) => Allocation::data(sectors(&run.bytes)),
                _ => Allocation::zero(sectors(&run.bytes)),
            });
        };
        let extent = blocks_under(backing, &backed);
        let mut found = backing.allocation(extent).await?;
        let end = backing.info().bytes(extent.start.0 + found.blocks);
        backed.end = end.clamp(backed.start, backed.end);
        found.blocks = sectors(&backed);
        Ok(found)
    }
}
