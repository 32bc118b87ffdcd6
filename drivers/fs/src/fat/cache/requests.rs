//! The requests that a mount has in flight. They belong to the mount and not to a caller, so a
//! dropped future neither loses an error nor leaves a write unaccounted for.

use alloc::boxed::Box;
use alloc::rc::Rc;
use core::cell::{Cell, OnceCell};
use core::ops::Range;

use quod_block::runtime::Signal;
use quod_block::{Buffer, Disk, Extent, Request, Sector};

use crate::error::Error;
use crate::fat::arithmetic::Arithmetic;
use crate::fat::attempt::{Attempt, Stop};

/// The state of the requests for one range of the disk.
#[derive(Default)]
pub struct Io {
    pending: Cell<usize>,
    read_error: Cell<Option<quod_block::Error>>,
}

impl Io {
    pub fn is_busy(&self) -> bool {
        self.pending.get() > 0
    }
}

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
    /// A power of two.
    pub sector_bytes: u64,
    /// Notified whenever a request completes.
    pub completed: Signal,
    /// How many are in flight, by [`Effect`].
    pending: [Cell<usize>; 3],
    /// The first write or flush that failed. Nothing is written after it.
    failure: OnceCell<quod_block::Error>,
    /// What the last [`Stop::Failed`] stands for. It is taken before any other task runs.
    pub error: Cell<Option<Error>>,
}

impl Requests {
    pub fn new(disk: Disk) -> Self {
        let info = disk.info();
        Self {
            disk,
            size: info.size(),
            sector_bytes: info.block_size.into(),
            completed: Signal::new(),
            pending: Default::default(),
            failure: OnceCell::new(),
            error: Cell::new(None),
        }
    }

    /// The sectors that hold `range`.
    pub fn extent(&self, range: &Range<u64>) -> Extent {
        let shift = self.sector_bytes.trailing_zeros();
        let (first, end) = (range.start, range.end.round_up(self.sector_bytes));
        Extent::new(Sector(first >> shift), (end >> shift).minus(first >> shift))
    }

    /// Starts to move the whole sectors of `range` to or from `offset` in `buffer`.
    pub fn transfer(
        self: &Rc<Self>,
        effect: Effect,
        range: &Range<u64>,
        buffer: &Buffer,
        offset: usize,
        io: &Rc<Io>,
    ) {
        let Extent { start, blocks } = self.extent(range);
        let request = match effect {
            Effect::Read => Request::read(start, blocks, buffer, offset),
            _ => Request::write(start, blocks, buffer, offset),
        };
        self.start(request, effect, io);
    }

    pub fn start(self: &Rc<Self>, request: Request, effect: Effect, io: &Rc<Io>) {
        if effect == Effect::Write && self.failure.get().is_some() {
            return;
        }
        let (this, io, completion) = (self.clone(), io.clone(), self.disk.queue(request));
        io.pending.update(|count| count.plus(1));
        self.pending(effect).update(|count| count.plus(1));
        self.disk.runtime().spawn_boxed(Box::pin(async move {
            match (completion.await, effect) {
                (Err(error), Effect::Read) => io.read_error.set(Some(error)),
                (Err(error), Effect::Write) => this.lose_writes(error),
                _ => {}
            }
            io.pending.update(|count| count.minus(1));
            this.pending(effect).update(|count| count.minus(1));
            this.completed.notify();
        }));
    }

    fn pending(&self, effect: Effect) -> &Cell<usize> {
        match effect {
            Effect::Read => &self.pending[0],
            Effect::Write => &self.pending[1],
            Effect::Discard => &self.pending[2],
        }
    }

    /// Succeeds if no more than `most` of `effect` are in flight.
    pub fn await_at_most(&self, most: usize, effect: Effect) -> Attempt {
        if self.pending(effect).get() > most {
            return Err(Stop::Wait);
        }
        Ok(())
    }

    pub fn is_idle(&self) -> bool {
        self.pending.iter().all(|count| count.get() == 0)
    }

    pub fn lose_writes(&self, error: quod_block::Error) {
        _ = self.failure.set(error);
    }

    #[inline(never)]
    pub fn fail(&self, error: Error) -> Stop {
        self.error.set(Some(error));
        Stop::Failed
    }

    /// Fails for ever once a write or a flush has failed.
    pub fn check_health(&self) -> Attempt {
        match self.failure.get() {
            None => Ok(()),
            Some(error) => Err(self.fail(Error::WriteFailed(error.clone()))),
        }
    }

    /// Waits for the requests of `io`, and fails once if a read among them has.
    pub fn finish(&self, io: &Io) -> Attempt {
        if io.is_busy() {
            return Err(Stop::Wait);
        }
        (io.read_error.take()).map_or(Ok(()), |error| Err(self.fail(error.into())))
    }
}
