//! The disk as bytes, through a bounded cache of the disk's own buffers.
//!
//! A round trip to a backend is slow. So the cache reads ahead of a sequential reader, gathers
//! small writes, and sends them on without waiting. Whole sectors in a caller's own buffer bypass
//! it. Between two flushes, writes reach the disk in any order, as through a disk's own cache.
//!
//! A call that cannot go on returns [`Stop::Wait`], and [`Cache::until`] repeats it.

mod requests;
mod segment;
mod segments;
mod store;

use alloc::rc::Rc;
use core::cell::{Cell, RefCell};
use core::ops::Range;

use quod_block::{Buffer, DeviceFlags, Disk, Extent, Request};

pub use self::requests::Io;
use self::requests::{Effect, Requests};
use self::segments::Segments;
use super::arithmetic::{Arithmetic, Span};
use super::attempt::{Attempt, Damage, Stop};
use crate::data::{Sink, Source};
use crate::error::{Error, Result};

/// A place in the cache for the start of a write.
pub struct Room {
    /// `None` if the write bypasses the cache.
    segment: Option<usize>,
    /// The bytes of the disk that fit.
    pub range: Range<u64>,
}

pub struct Cache {
    requests: Rc<Requests>,
    segments: RefCell<Segments>,
    /// For the requests that are waited for only by their kind.
    background: Rc<Io>,
    /// The disk's count of lost writes when it was mounted.
    losses: u64,
    /// Whether anything has been written since the last flush, and whether there has been one.
    unflushed: Cell<bool>,
    flushed: Cell<bool>,
}

impl Cache {
    pub fn new(disk: &Disk, bytes: usize) -> Self {
        let requests = Rc::new(Requests::new(disk.clone()));
        Self {
            segments: RefCell::new(Segments::new(requests.clone(), bytes as u64)),
            requests,
            background: Rc::default(),
            losses: disk.info().losses,
            unflushed: Cell::new(false),
            flushed: Cell::new(false),
        }
    }

    pub fn disk(&self) -> &Disk {
        &self.requests.disk
    }

    /// The disk's length in bytes.
    pub fn size(&self) -> u64 {
        self.requests.size
    }

    /// Calls `step` until it no longer asks to wait.
    pub fn until<'a>(
        &'a self,
        step: &'a mut dyn FnMut() -> Attempt,
    ) -> impl Future<Output = Attempt> {
        let outcome = move || Some(step()).filter(|&outcome| outcome != Err(Stop::Wait));
        self.requests.completed.wait_for(outcome)
    }

    /// Keeps `error` for [`result`](Self::result), which must follow before any await.
    pub fn fail(&self, error: Error) -> Stop {
        self.requests.fail(error)
    }

    /// Fails for lack of memory, and has the caches give back what they can.
    pub fn fall_short(&self, purpose: &'static str, bytes: u64) -> Stop {
        self.disk().runtime().report_shortage();
        self.fail(Error::OutOfMemory { purpose, bytes })
    }

    /// What a caller is told of an attempt that has come to an end.
    pub fn result(&self, outcome: Attempt) -> Result {
        let damaged = |damage: Damage| Error::Damaged(damage.detail().into());
        Err(match outcome {
            Ok(()) => return Ok(()),
            Err(Stop::NoSpace) => Error::NoSpace,
            Err(Stop::NotEmpty) => Error::NotEmpty,
            Err(Stop::NotFound) => Error::NotFound,
            Err(Stop::Damaged(damage)) => damaged(damage),
            Err(_) => (self.requests.error.take()).unwrap_or_else(|| damaged(Damage::OutOfRange)),
        })
    }

    /// Fails for ever once a write or a flush has failed.
    pub fn check_health(&self) -> Attempt {
        self.requests.check_health()
    }

    /// The sectors that hold `range`.
    pub fn extent(&self, range: &Range<u64>) -> Extent {
        self.requests.extent(range)
    }

    /// How much of `range` can go straight to or from `offset` in a caller's buffer.
    pub fn direct_len(&self, range: &Range<u64>, offset: usize) -> u64 {
        let (starts, sector) = (range.start | offset as u64, self.requests.sector_bytes);
        if starts.round_down(sector) == starts {
            range.length().round_down(sector)
        } else {
            0
        }
    }

    /// Copies `range` to `sink`, from `offset` there on.
    pub async fn read(
        &self,
        mut range: Range<u64>,
        sink: &mut Sink<'_>,
        mut offset: usize,
    ) -> Result {
        let step = &mut || self.copy_out(&mut range, sink, &mut offset);
        self.result(self.until(step).await)
    }

    /// Copies `range` to `sink`, from `offset` there on. Both keep the progress.
    pub fn copy_out(&self, range: &mut Range<u64>, sink: &mut Sink, offset: &mut usize) -> Attempt {
        let mut segments = self.segments.borrow_mut();
        while !range.is_empty() {
            let (buffer, at, len) = segments.read(range)?;
            sink.copy_in(*offset, buffer, at, len);
            (range.start, *offset) = (range.start.plus(len as u64), offset.plus(len));
        }
        Ok(())
    }

    /// Starts to read the whole sectors of `range` into `buffer`, as part of `io`.
    pub fn read_direct(
        &self,
        range: Range<u64>,
        buffer: &Buffer,
        offset: usize,
        io: &Rc<Io>,
    ) -> Attempt {
        self.segments.borrow_mut().bypass(&range, false)?;
        (self.requests).transfer(Effect::Read, &range, buffer, offset, io);
        Ok(())
    }

    /// Waits for the requests of `io`, even if the mount has failed: they hold a caller's buffer.
    pub fn finish(&self, io: &Io) -> Attempt {
        self.requests.finish(io)?;
        self.check_health()
    }

    /// Room for the start of `range`. Nothing else may use the cache until it is filled or dropped.
    pub fn prepare(&self, mut range: Range<u64>, direct: bool) -> Attempt<Room> {
        let (mut segments, mut segment) = (self.segments.borrow_mut(), None);
        if direct {
            segments.bypass(&range, true)?;
        } else {
            let (index, end) = segments.prepare_write(&range)?;
            (segment, range.end) = (Some(index), end);
        }
        Ok(Room { segment, range })
    }

    /// Fills `room` with `source`, and with zeroes after its end. A write that bypasses the cache
    /// becomes part of `io`.
    pub fn fill(&self, room: Room, source: Source, io: &Rc<Io>) -> Attempt {
        self.unflushed.set(true);
        let mut segments = self.segments.borrow_mut();
        if let Some(index) = room.segment {
            segments.write(index, &room.range, source)?;
        } else if let Source::Buffer(buffer, offset, _) = source {
            (self.requests).transfer(Effect::Write, &room.range, buffer, offset, io);
            segments.add_direct(room.range, io.clone());
        }
        Ok(())
    }

    /// Copies `source` into the cache at `at`. `done` keeps the progress.
    pub fn write(&self, at: u64, source: Source, done: &mut u64) -> Attempt {
        while *done < source.len() {
            let room = self.prepare(at.plus(*done)..at.plus(source.len()), false)?;
            let len = room.range.length();
            self.fill(room, source.skip(*done), &self.background)?;
            *done = done.plus(len);
        }
        Ok(())
    }

    /// Starts to discard what the disk can of `range`, and says whether that is anything.
    pub fn discard(&self, range: Range<u64>) -> bool {
        let (info, sector) = (self.disk().info(), self.requests.sector_bytes);
        let whole = range.start.round_up(sector)..range.end.round_down(sector);
        if !whole.is_empty()
            && info.flags.contains(DeviceFlags::TRIM)
            && let Some(Extent { start, blocks }) = info.trimmable(self.extent(&whole))
        {
            let trim = Request::trim(start, blocks);
            self.requests.start(trim, Effect::Discard, &self.background);
            return true;
        }
        false
    }

    /// Waits until no more than `most` discards are in flight.
    pub fn await_discards(&self, most: usize) -> Attempt {
        self.requests.await_at_most(most, Effect::Discard)
    }

    /// Makes every earlier write durable.
    pub fn flush(&self) -> Attempt {
        if self.unflushed.take() {
            self.flushed.set(true);
            self.segments.borrow_mut().store.start_writing(None);
            // The disk holds a flush back until the requests before it are done.
            (self.requests).start(Request::flush(), Effect::Write, &self.background);
        }
        self.requests.await_at_most(0, Effect::Write)?;
        // A mount that has only read has lost nothing.
        if self.flushed.get()
            && let Err(error) = self.disk().info().no_loss_since(self.losses)
        {
            self.requests.lose_writes(error);
        }
        self.check_health()
    }

    /// Gives back the memory of all that the disk has a copy of.
    pub fn shrink(&self) {
        self.segments.borrow_mut().store.shrink();
        self.disk().pool().shrink();
    }

    /// Waits until the disk has no request of ours, and forgets everything, written or not.
    pub fn close(&self) -> Attempt {
        if !self.requests.is_idle() {
            return Err(Stop::Wait);
        }
        self.segments.borrow_mut().store.clear();
        Ok(())
    }
}
