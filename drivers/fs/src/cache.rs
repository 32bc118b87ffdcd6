//! A bounded cache between a blocking library and the disk.
//!
//! The libraries make one small request at a time, and a round trip to a backend is slow. So the
//! cache holds runs of sectors in the disk's own buffers, reads ahead of a sequential reader, and
//! sends a sequential writer's data on without waiting for it. Between two flushes, writes reach
//! the disk in any order, as they would through a disk's own cache.

mod segment;
mod segments;

use alloc::string::String;
use core::cell::{Cell, RefCell};

use quod_block::runtime::yield_now;
use quod_block::{Disk, Info};

use self::segments::Segments;
use crate::stack::Waiter;
use crate::{Error, Result};

/// The smallest cache.
pub(crate) const MIN_BYTES: usize = 512 << 10;

/// Hits never wait, so after this many bytes of them, other tasks get a turn.
const BYTES_PER_TURN: usize = 256 << 10;
/// What a small access counts as: the library works on it for longer than it takes to copy.
const LEAST_ACCESS: usize = 1 << 10;

/// The disk as bytes, through blocking calls.
pub(crate) struct Cache<'a> {
    segments: RefCell<Segments<'a>>,
    waiter: &'a Waiter<'a>,
    info: Info,
    cause: Cell<Option<Error>>,
    since_turn: Cell<usize>,
}

impl<'a> Cache<'a> {
    pub fn new(disk: Disk, waiter: &'a Waiter<'a>, bytes: usize) -> Self {
        Self {
            info: disk.info(),
            segments: RefCell::new(Segments::new(disk, waiter, bytes as u64)),
            waiter,
            cause: Cell::new(None),
            since_turn: Cell::new(0),
        }
    }

    pub fn size(&self) -> u64 {
        self.info.size()
    }

    pub fn sector_bytes(&self) -> u64 {
        self.info.block_size.into()
    }

    pub fn is_read_only(&self) -> bool {
        self.info.is_read_only()
    }

    pub fn read(&self, at: u64, into: &mut [u8]) -> Result<()> {
        let outcome = self.admit(at, into.len());
        self.note(outcome.and_then(|()| self.segments.borrow_mut().read(at, into)))
    }

    /// Starts to read the neighbourhood of `at`, if that is on the disk.
    #[cfg(feature = "ext4")]
    pub fn prefetch(&self, at: u64) {
        if at < self.size() {
            // The read that needs it will report what is wrong.
            _ = self.segments.borrow_mut().fetch_line(at, 0);
        }
    }

    pub fn write(&self, at: u64, bytes: &[u8]) -> Result<()> {
        let outcome = self.admit(at, bytes.len());
        self.note(outcome.and_then(|()| self.segments.borrow_mut().write(at, bytes)))
    }

    /// Makes every earlier write durable, before any later one starts.
    pub fn flush(&self) -> Result<()> {
        self.note(self.segments.borrow_mut().flush())
    }

    /// Fails for ever once a write or a flush has failed.
    pub fn check_health(&self) -> Result<()> {
        self.segments.borrow().check_health()
    }

    /// Writes nothing more, which leaves the disk as a power cut would.
    #[cfg(feature = "ext4")]
    pub fn abandon(&self, error: quod_block::Error) {
        self.segments.borrow_mut().fail(error);
    }

    /// Forgets everything, written or not, and waits until the disk has no request of ours.
    pub fn settle(&self) {
        self.segments.borrow_mut().settle();
    }

    /// Keeps an error for [`take_cause`](Self::take_cause), as no library can carry ours.
    pub fn note<T>(&self, outcome: Result<T>) -> Result<T> {
        outcome.inspect_err(|error| self.cause.set(self.cause.take().or(Some(error.clone()))))
    }

    /// The first error that a library was told of since the last call of this.
    pub fn take_cause(&self) -> Option<Error> {
        self.cause.take()
    }

    fn admit(&self, at: u64, len: usize) -> Result<()> {
        if self.sector_bytes() > 4096 {
            return Err(Error::Unsupported(String::from("sectors above 4 KiB")));
        }
        if at.saturating_add(len as u64) > self.size() {
            let detail = "it reaches past the end of the disk";
            return Err(Error::Damaged(detail.into()));
        }
        self.since_turn
            .update(|bytes| bytes + len.max(LEAST_ACCESS));
        if self.since_turn.get() >= BYTES_PER_TURN {
            self.since_turn.set(0);
            self.waiter.wait(yield_now());
        }
        self.check_health()
    }
}
