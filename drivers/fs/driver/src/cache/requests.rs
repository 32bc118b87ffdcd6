//! The requests that a mount has in flight. They belong to the mount and not to a caller, so a
//! dropped future neither loses an error nor leaves a write unaccounted for.

use alloc::boxed::Box;
use alloc::rc::Rc;
use core::cell::{Cell, OnceCell};
use core::ops::Range;

use quod_block::runtime::Signal;
use quod_block::{Buffer, ByteOffset, Disk, Extent, Flags, Request, Sector};

use crate::arithmetic::Arithmetic;
use crate::error::{Error, Result};

/// No more of a disk than this is used, so that adding two offsets cannot overflow.
const LARGEST_DISK: u64 = 1 << 62;

/// The outcome of a call on the cache that does not wait.
pub type Attempt<T = ()> = Result<T, Stall>;

/// Why such a call did not finish.
#[derive(Debug)]
pub enum Stall {
    /// One of the requests in flight must complete first.
    Wait,
    /// It has failed.
    Failed(Error),
}

impl From<Error> for Stall {
    fn from(error: Error) -> Self {
        Self::Failed(error)
    }
}

/// Some requests that are waited for together.
#[derive(Default)]
pub struct Io {
    pending: Cell<usize>,
    read_error: Cell<Option<quod_block::Error>>,
}

impl Io {
    pub(super) fn is_busy(&self) -> bool {
        self.pending.get() > 0
    }

    /// Waits for the requests. If a read among them has failed, it returns that error, but only
    /// once.
    pub(super) fn finish(&self) -> Attempt {
        if self.is_busy() {
            return Err(Stall::Wait);
        }
        (self.read_error.take()).map_or(Ok(()), |error| Err(Stall::Failed(error.into())))
    }
}

quod_block::runtime::debug_by_name!(Io);

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Effect {
    /// If it fails, only its reader need know.
    Read,
    /// A write or flush. If it fails, the mount has lost changes.
    Write,
    /// It is only a hint, so its failure is of no account.
    Discard,
}

pub struct Requests {
    pub disk: Disk,
    pub size: u64,
    /// The unit in which the cache reads and writes, and the disk's own. Both are powers of two.
    pub block_bytes: u64,
    pub sector_bytes: u64,
    /// Notified whenever a request completes.
    pub completed: Signal,
    pub completions: Cell<u64>,
    /// How many are in flight, by [`Effect`].
    pending: [Cell<usize>; 3],
    /// The first write or flush that failed. Nothing is written after it.
    pub failure: OnceCell<quod_block::Error>,
    /// Whether writes that bypassed the cache may be in flight. The next read waits for them, or it
    /// could fill the cache with stale data.
    pub has_unseen_writes: Cell<bool>,
}

impl Requests {
    pub fn new(disk: Disk, block_bytes: u64) -> Self {
        let info = disk.info();
        Self {
            disk,
            size: info.size().min(LARGEST_DISK).round_down(block_bytes),
            block_bytes,
            sector_bytes: info.block_size.into(),
            completed: Signal::new(),
            completions: Cell::new(0),
            pending: Default::default(),
            failure: OnceCell::new(),
            has_unseen_writes: Cell::new(false),
        }
    }

    /// The sectors that hold `range`.
    pub fn extent(&self, range: &Range<u64>) -> Extent {
        let shift = self.sector_bytes.trailing_zeros();
        let (first, end) = (range.start, range.end.round_up(self.sector_bytes));
        Extent::new(Sector(first >> shift), (end >> shift) - (first >> shift))
    }

    /// Starts to move the whole blocks of `range` to or from `offset` in `buffer`.
    pub fn transfer(
        self: &Rc<Self>,
        effect: Effect,
        range: &Range<u64>,
        buffer: &Buffer,
        offset: usize,
        io: &Rc<Io>,
    ) {
        if !(range.start | range.end).is_multiple_of(self.sector_bytes) {
            // The rest of the sector is not the cache's to write, so the disk merges the two.
            let (disk, buffer) = (self.disk.clone(), buffer.clone());
            let (at, len) = (ByteOffset(range.start), (range.end - range.start) as usize);
            return self.track(effect, io, || {
                Box::pin(async move {
                    match effect {
                        Effect::Read => disk.read_into(at, &buffer, offset, len).await,
                        _ => disk.write_from(at, &buffer, offset, len).await,
                    }
                })
            });
        }
        let Extent { start, blocks } = self.extent(range);
        let request = match effect {
            Effect::Read => {
                let mut flags = Flags::empty();
                flags.set(Flags::BARRIER_BEFORE, self.has_unseen_writes.take());
                Request::read(start, blocks, buffer, offset).with(flags)
            }
            _ => Request::write(start, blocks, buffer, offset),
        };
        self.start(request, effect, io);
    }

    pub fn start(self: &Rc<Self>, request: Request, effect: Effect, io: &Rc<Io>) {
        self.track(effect, io, || self.disk.queue(request));
    }

    /// Calls `begin`, and counts the future that it gives as in flight until that ends.
    fn track<F>(self: &Rc<Self>, effect: Effect, io: &Rc<Io>, begin: impl FnOnce() -> F)
    where
        F: Future<Output = quod_block::Result> + 'static,
    {
        if effect == Effect::Write && self.failure.get().is_some() {
            return;
        }
        let (this, io, completion) = (self.clone(), io.clone(), begin());
        io.pending.update(|count| count + 1);
        self.pending(effect).update(|count| count + 1);
        self.disk.runtime().spawn_boxed(Box::pin(async move {
            match (completion.await, effect) {
                (Err(error), Effect::Read) => io.read_error.set(Some(error)),
                (Err(error), Effect::Write) => this.lose_writes(error),
                _ => {}
            }
            io.pending.update(|count| count - 1);
            this.pending(effect).update(|count| count - 1);
            this.completions.update(|count| count + 1);
            this.completed.notify();
        }));
    }

    fn pending(&self, effect: Effect) -> &Cell<usize> {
        &self.pending[effect as usize]
    }

    /// Succeeds if no more than `most` of `effect` are in flight.
    pub fn await_at_most(&self, most: usize, effect: Effect) -> Attempt {
        if self.pending(effect).get() > most {
            return Err(Stall::Wait);
        }
        Ok(())
    }

    pub fn is_idle(&self) -> bool {
        self.pending.iter().all(|count| count.get() == 0)
    }

    pub fn lose_writes(&self, error: quod_block::Error) {
        _ = self.failure.set(error);
    }

    #[inline]
    pub fn check_health(&self) -> Result {
        match self.failure.get() {
            None => Ok(()),
            Some(error) => Err(Error::WriteFailed(error.clone())),
        }
    }
}
