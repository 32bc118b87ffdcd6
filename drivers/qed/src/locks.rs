//! The two ways in which requests wait for each other.

use alloc::vec::Vec;
use core::cell::{Cell, RefCell};
use core::ops::Range;

use quod_block::runtime::Signal;

/// Exclusive locks on ranges of numbers.
#[derive(Default)]
pub(crate) struct RangeLocks {
    /// Sorted, and disjoint.
    held: RefCell<Vec<Range<u64>>>,
    released: Signal,
}

pub(crate) struct RangeGuard<'a> {
    locks: &'a RangeLocks,
    start: u64,
}

impl RangeLocks {
    /// Waits until no part of `range`, which is not empty, is locked, and locks it.
    pub async fn lock(&self, range: Range<u64>) -> RangeGuard<'_> {
        self.released
            .wait_for(|| self.try_lock(range.clone()))
            .await
    }

    /// Locks `range`, unless a part of it is locked.
    pub fn try_lock(&self, range: Range<u64>) -> Option<RangeGuard<'_>> {
        let mut held = self.held.borrow_mut();
        let next = held.partition_point(|other| other.end <= range.start);
        if held.get(next).is_some_and(|other| other.start < range.end) {
            return None;
        }
        let start = range.start;
        held.insert(next, range);
        Some(RangeGuard { locks: self, start })
    }
}

impl Drop for RangeGuard<'_> {
    fn drop(&mut self) {
        let mut held = self.locks.held.borrow_mut();
        let position = held.partition_point(|other| other.start < self.start);
        held.remove(position);
        self.locks.released.notify();
    }
}

/// Counts requests in flight by when they began, so that one can wait for all the earlier ones
/// without holding up the later ones.
#[derive(Default)]
pub(crate) struct Epochs {
    current: Cell<bool>,
    active: [Cell<usize>; 2],
    drained: Signal,
}

pub(crate) struct EpochGuard<'a> {
    epochs: &'a Epochs,
    epoch: bool,
}

impl Epochs {
    fn active(&self, epoch: bool) -> &Cell<usize> {
        &self.active[usize::from(epoch)]
    }

    pub fn enter(&self) -> EpochGuard<'_> {
        let epoch = self.current.get();
        self.active(epoch).update(|count| count + 1);
        EpochGuard {
            epochs: self,
            epoch,
        }
    }

    /// Waits until every guard that exists now is gone. Calls must not overlap.
    pub async fn drain(&self) {
        let old = self.active(self.current.replace(!self.current.get()));
        self.drained.wait_until(|| old.get() == 0).await;
    }
}

impl Drop for EpochGuard<'_> {
    fn drop(&mut self) {
        self.epochs.active(self.epoch).update(|count| count - 1);
        if self.epoch != self.epochs.current.get() {
            self.epochs.drained.notify();
        }
    }
}
