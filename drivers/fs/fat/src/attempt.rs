//! How an operation ends when it cannot finish at once.
//!
//! Operations on FAT's metadata are plain functions over what is in memory. One that lacks
//! something returns a [`Stop`]. Its changes are then undone, the thing is fetched, and it is
//! called again. So each takes effect whole or not at all, wherever its caller's future is dropped.
//! A long one keeps its progress outside the attempt, so that calling it again costs little.

use alloc::boxed::Box;
use core::ops::Range;

use quod_fs_driver::{Cache, Error, Stall};

pub type Attempt<T = ()> = Result<T, Stop>;

#[derive(Debug)]
pub enum Stop {
    /// It needs the page of metadata that it last asked for.
    Load,
    /// It needs room in a thin disk for these bytes.
    Reserve(Range<u64>),
    /// It needs the clusters that the next commit will free.
    Commit,
    /// It needs one of the requests in flight to complete.
    Wait,
    /// It has made progress, and other tasks may have a turn.
    Again,
    /// Nearly every function passes this up, and a box is quicker to move than what it holds.
    Failed(Box<Error>),
}

impl Stop {
    pub fn is_damage(&self) -> bool {
        matches!(self, Self::Failed(error) if matches!(**error, Error::Damaged(_)))
    }
}

impl From<Error> for Stop {
    #[cold]
    #[inline(never)]
    fn from(error: Error) -> Self {
        Self::Failed(Box::new(error))
    }
}

impl From<Stall> for Stop {
    fn from(stall: Stall) -> Self {
        match stall {
            Stall::Wait => Self::Wait,
            Stall::Failed(error) => error.into(),
        }
    }
}

/// The failure of an operation on a volume that contradicts itself.
#[cold]
pub fn damage(detail: &str) -> Stop {
    Error::damaged(detail).into()
}

pub fn too_few_clusters() -> Stop {
    damage("a file has fewer clusters than its length needs")
}

/// Fails for lack of memory, and has the caches give back what they can.
pub fn shortage(cache: &Cache, purpose: &'static str, bytes: u64) -> Stop {
    cache.disk().runtime().report_shortage();
    Error::OutOfMemory { purpose, bytes }.into()
}
