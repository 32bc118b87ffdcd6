//! Putting changed entries on the disk, and freeing the clusters that they no longer name.
//!
//! A commit copies the changed slices, flushes, writes the copies, and flushes again. The copies
//! name only clusters whose writes had completed, which the first flush makes durable. Requests go
//! on meanwhile, and their changes belong to the next commit.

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

/// With this many runs of clusters waiting to be freed, a discard commits before it goes on.
const MAX_RETIRED_RUNS: usize = 4096;

pub(super) struct Commits {
    committing: Mutex<()>,
    reclaiming: Mutex<()>,
    /// Syncs that have begun, and the number of the last one that succeeded.
    started: Cell<u64>,
    finished: Cell<u64>,
    /// Clusters that no cached entry names any more, oldest first.
    retired: RefCell<Vec<Range<u64>>>,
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
            committing: Mutex::new(()),
            reclaiming: Mutex::new(()),
            started: Cell::new(0),
            finished: Cell::new(0),
            retired: RefCell::default(),
            sealed: Cell::new(0),
            durable: Cell::new(0),
            reclaimed: Cell::new(0),
            failure: RefCell::default(),
        }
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
        let mut retired = self.retired.borrow_mut();
        match retired[self.sealed.get()..].last_mut() {
            Some(last) if last.end == clusters.start => last.end = clusters.end,
            _ => {
                retired.try_reserve(1)?;
                retired.push(clusters);
            }
        }
        Ok(())
    }

    pub fn has_many_retired(&self) -> bool {
        self.retired.borrow().len() >= MAX_RETIRED_RUNS
    }

    pub fn reclaimed(&self) -> u64 {
        self.reclaimed.get()
    }

    pub fn inspect(&self, report: &mut Report) {
        let retired = self.retired.borrow();
        report.add(
            "retired-clusters",
            retired.iter().map(length).sum::<usize>(),
        );
        report.add("syncs", self.started.get());
        if let Some(cause) = &*self.failure.borrow() {
            report.add("failure", cause);
        }
    }
}

/// Copies of the changed slices, end to end, and the stretches of the disk that they are for.
struct Snapshot {
    copies: Buffer,
    places: Vec<Range<u64>>,
}

impl Engine {
    /// Makes every completed request durable, with at most two flushes, and frees what it can.
    pub(super) async fn sync(&self) -> Result {
        let commits = &self.commits;
        let wanted = commits.started.get() + 1;
        let committing = commits.committing.lock().await;
        // A sync that began after this call has done its work already.
        if commits.finished.get() < wanted {
            commits.check_not_failed()?;
            commits.started.update(|started| started + 1);
            commits.sealed.set(commits.retired.borrow().len());
            self.write_tables().await?;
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
        let _committing = self.commits.committing.lock().await;
        self.commits.check_not_failed()?;
        if self.cache.borrow().needs_writing() {
            self.write_tables().await?;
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
        let flushed = flushed.and(self.lower.info().no_loss_since(self.lower_losses));
        flushed.map_err(|error| self.commits.fail(error.into()))
    }

    async fn write_tables(&self) -> Result {
        let Some(Snapshot { copies, places }) = self.snapshot().await? else {
            return Ok(());
        };
        self.flush_lower().await?;
        let (mut batch, mut at) = (Batch::new(), 0);
        for place in places {
            batch.write(&self.lower, place.clone(), &copies, at).await;
            at += length(&place);
        }
        let written = batch.finish().await;
        written.map_err(|error| self.commits.fail(error))?;
        self.cache.borrow_mut().written();
        self.cache_changed.notify();
        Ok(())
    }

    async fn snapshot(&self) -> Result<Option<Snapshot>> {
        let dirty = || self.cache.borrow().dirty();
        let copies = loop {
            let count = dirty();
            if count == 0 {
                return Ok(None);
            }
            let copies = self.lower.pool().take(count * SLICE_BYTES).await?;
            if count == dirty() {
                break copies;
            }
        };
        let (mut places, mut at) = (Vec::<Range<u64>>::new(), 0);
        places.try_reserve_exact(dirty())?;
        self.cache.borrow_mut().start_writing(|offset, entries| {
            copies.write(at, entries.as_bytes());
            at += SLICE_BYTES;
            let end = offset + SLICE_BYTES as u64;
            match places.last_mut() {
                Some(last) if last.end == offset => last.end = end,
                _ => places.push(offset..end),
            }
        });
        Ok(Some(Snapshot { copies, places }))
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
