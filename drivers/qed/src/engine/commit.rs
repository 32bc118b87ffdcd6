//! Putting changed entries on the disk, and freeing the clusters that they no longer name.
//!
//! A commit copies the changed slices, flushes, writes the copies, and flushes again. The copies
//! name only clusters whose writes had completed, which the first flush makes durable. Requests go
//! on meanwhile, and their changes belong to the next commit.
//!
//! If the pool has no pages for all the copies, the commit goes in rounds through the spare buffer,
//! with a flush in each. Any entry may reach the disk before any other, so that is just as safe.

use alloc::vec::Vec;
use core::cell::{Cell, RefCell};
use core::ops::Range;

use quod_block::runtime::Mutex;
use quod_block::{Buffer, DeviceFlags, Report};
use zerocopy::IntoBytes;

use super::Engine;
use crate::batch::{Batch, length};
use crate::cache::SLICE_BYTES;
use crate::error::{Error, Result};
use crate::spare::SPARE_COPIES;

/// With this many runs of clusters waiting to be freed, a discard commits before it goes on.
const MAX_RETIRED_RUNS: usize = 4096;

pub(super) struct Commits {
    /// It guards the list of places that a commit writes, which is kept so that none has to allocate.
    committing: Mutex<Vec<Range<u64>>>,
    reclaiming: Mutex<()>,
    /// Syncs that have begun, and the number of the last one that succeeded.
    started: Cell<u64>,
    finished: Cell<u64>,
    /// Clusters that no cached entry names any more, oldest first.
    retired: RefCell<Vec<Range<u64>>>,
    retired_clusters: Cell<u64>,
    /// How many of those runs the running or last sync covers. They do not grow any more.
    sealed: Cell<usize>,
    /// How many of them no entry on the medium names either.
    durable: Cell<usize>,
    /// Runs that have ever been returned to the free map.
    reclaimed: Cell<u64>,
    failure: RefCell<Option<quod_block::Error>>,
}

impl Commits {
    pub fn new() -> Self {
        Self {
            committing: Mutex::new(Vec::with_capacity(SPARE_COPIES)),
            reclaiming: Mutex::new(()),
            started: Cell::new(0),
            finished: Cell::new(0),
            retired: RefCell::default(),
            retired_clusters: Cell::new(0),
            sealed: Cell::new(0),
            durable: Cell::new(0),
            reclaimed: Cell::new(0),
            failure: RefCell::default(),
        }
    }

    pub fn has_failed(&self) -> bool {
        self.failure.borrow().is_some()
    }

    pub fn check_not_failed(&self) -> Result {
        match &*self.failure.borrow() {
            Some(cause) => Err(Error::Failed(cause.clone())),
            None => Ok(()),
        }
    }

    /// Stops all further writing. A failed flush may have lost data that a later one would seem
    /// to vouch for, and a failed table write may have landed.
    pub fn fail(&self, error: Error) -> Error {
        Error::Failed(
            self.failure
                .borrow_mut()
                .get_or_insert(error.into())
                .clone(),
        )
    }

    /// Notes clusters whose entries are being changed in the cache now.
    pub fn retire(&self, clusters: Range<u64>) -> Result {
        let (mut retired, count) = (self.retired.borrow_mut(), clusters.end - clusters.start);
        match retired[self.sealed.get()..].last_mut() {
            Some(last) if last.end == clusters.start => last.end = clusters.end,
            _ => {
                retired.try_reserve(1)?;
                retired.push(clusters);
            }
        }
        self.retired_clusters.update(|retired| retired + count);
        Ok(())
    }

    pub fn retired_clusters(&self) -> u64 {
        self.retired_clusters.get()
    }

    pub fn has_many_retired(&self) -> bool {
        self.retired.borrow().len() >= MAX_RETIRED_RUNS
    }

    pub fn reclaimed(&self) -> u64 {
        self.reclaimed.get()
    }

    pub fn inspect(&self, report: &mut Report) {
        report.add("retired-clusters", self.retired_clusters());
        report.add("syncs", self.started.get());
        if let Some(cause) = &*self.failure.borrow() {
            report.add("failure", cause);
        }
    }
}

impl Engine {
    /// Makes every completed request durable, with at most two flushes, and frees what it can.
    pub(super) async fn sync(&self) -> Result {
        let commits = &self.commits;
        let wanted = commits.started.get() + 1;
        self.stages.borrow_mut().clear();
        let mut committing = commits.committing.lock().await;
        // A sync that began after this call has done its work already.
        if commits.finished.get() < wanted {
            commits.check_not_failed()?;
            commits.started.update(|started| started + 1);
            commits.sealed.set(commits.retired.borrow().len());
            self.write_tables(&mut committing).await?;
            self.flush_lower().await?;
            commits.durable.set(commits.sealed.get());
            commits.finished.set(commits.started.get());
        }
        drop(committing);
        self.reclaim().await;
        Ok(())
    }

    /// Makes room in the cache for another changed slice. Nobody is promised durability, so this
    /// takes only the first flush.
    pub(super) async fn relieve_cache(&self) -> Result {
        let mut committing = self.commits.committing.lock().await;
        self.commits.check_not_failed()?;
        if self.cache.borrow().lacks_clean_slices() {
            self.write_tables(&mut committing).await?;
        }
        Ok(())
    }

    /// After an allocation failed, frees clusters, or fails unless some were freed since
    /// [`Commits::reclaimed`] was `reclaimed`.
    pub(super) async fn find_room(&self, reclaimed: u64) -> Result {
        if self.commits.reclaimed() != reclaimed {
            Ok(())
        } else if self.commits.retired.borrow().is_empty() {
            Err(Error::Full)
        } else {
            self.sync().await
        }
    }

    async fn flush_lower(&self) -> Result {
        let flushed = self.lower.flush().await;
        let flushed = flushed.and(self.lower.info().no_loss_since(self.lower_at_open.losses));
        flushed.map_err(|error| self.commits.fail(error.into()))
    }

    /// Writes the slices that have changed so far. `places` is the commit lock's list.
    async fn write_tables(&self, places: &mut Vec<Range<u64>>) -> Result {
        let mut due = self.cache.borrow_mut().begin_commit();
        while due > 0 {
            places.clear();
            let copies = self.space_for_copies(due, places)?;
            let count = due.min(copies.size() / SLICE_BYTES);
            self.copy_slices(count, &copies, places);
            self.flush_lower().await?;
            let (mut batch, mut at) = (Batch::new(), 0);
            for place in places.iter() {
                batch.write(&self.lower, place.clone(), &copies, at).await;
                at += length(place);
            }
            let written = batch.finish().await;
            written.map_err(|error| self.commits.fail(error))?;
            self.cache.borrow_mut().written();
            self.cache_changed.notify();
            due -= count;
        }
        Ok(())
    }

    /// A buffer for `count` slices, with room in `places` for as many, or else the spare buffer.
    fn space_for_copies(&self, count: usize, places: &mut Vec<Range<u64>>) -> Result<Buffer> {
        let listed = places.try_reserve(count).ok();
        let pooled = listed.and_then(|()| self.lower.pool().try_take(count * SLICE_BYTES).ok());
        let spare = || self.spare.get().map(|spare| spare.copies.clone());
        pooled.or_else(spare).ok_or(Error::OutOfMemory)
    }

    /// Copies `count` due slices end to end, and lists the stretches of the disk that they are for.
    fn copy_slices(&self, count: usize, copies: &Buffer, places: &mut Vec<Range<u64>>) {
        let (mut cache, mut at) = (self.cache.borrow_mut(), 0);
        cache.start_writing(count, |offset, entries| {
            copies.write(at, entries.as_bytes());
            at += SLICE_BYTES;
            let end = offset + SLICE_BYTES as u64;
            match places.last_mut() {
                Some(last) if last.end == offset => last.end = end,
                _ => places.push(offset..end),
            }
        });
    }

    /// Frees the clusters whose unmapping is durable.
    async fn reclaim(&self) {
        let commits = &self.commits;
        let _reclaiming = commits.reclaiming.lock().await;
        let count = commits.durable.get();
        if count == 0 {
            return;
        }
        self.epochs.drain().await;
        if self.lower.info().flags.contains(DeviceFlags::TRIM) {
            self.trim_retired(count).await;
        }
        for clusters in commits.retired.borrow_mut().drain(..count) {
            let freed = clusters.end - clusters.start;
            commits.retired_clusters.update(|retired| retired - freed);
            self.map.borrow_mut().release(clusters);
        }
        commits.sealed.update(|runs| runs - count);
        commits.durable.update(|runs| runs - count);
        commits.reclaimed.update(|runs| runs + count as u64);
    }

    /// Hands the first `count` retired runs down to the disk, and waits: a
    /// late trim must not hit a cluster's next user.
    async fn trim_retired(&self, count: usize) {
        let retired = &self.commits.retired;
        let run = |index: usize| retired.borrow()[index].clone();
        let mut batch = Batch::new();
        for index in 0..count {
            let bytes = self.geometry().bytes_of(&run(index));
            batch.trim(&self.lower, bytes).await;
        }
        // A cluster is free whether or not the disk took the hint.
        _ = batch.finish().await;
    }
}
