//! The disk as bytes, through a bounded cache of the disk's own buffers.

mod requests;
mod segment;
mod segments;
mod store;

use alloc::rc::Rc;
use core::cell::{Cell, RefCell};
use core::ops::Range;

use quod_block::{Access, DeviceFlags, Disk, Extent, Request};

pub use self::requests::{Attempt, Io, Stall};
use self::requests::{Effect, Requests};
use self::segments::Segments;
use crate::arithmetic::{Arithmetic, Span, span};
use crate::data::{Sink, Source};
use crate::error::{Error, Result};

/// A place in the cache for the start of a write.
#[derive(Debug)]
pub struct Room {
    /// `None` if the write bypasses the cache.
    segment: Option<usize>,
    /// The bytes of the disk that fit. Unless that is all, they end where a block does.
    pub range: Range<u64>,
    /// How many bytes at the start of `range` are zeroed before the source's data. The caller may
    /// set it; it starts as zero.
    pub lead: usize,
}

/// A disk as bytes, at any alignment.
///
/// A round trip to a backend is slow. So the cache reads ahead of a sequential reader, gathers
/// small writes, and sends them on without waiting. Whole blocks in a caller's own buffer bypass
/// it. Between two flushes, writes reach the disk in any order, as through a disk's own cache.
///
/// A format that is only read needs just the methods that are `async`. The others never wait, so
/// that a writer can change its metadata and its data in one step. One that cannot go on starts
/// what it needs and returns [`Stall::Wait`], and [`until`](Self::until) repeats it.
///
/// A range that passes the end of the disk is [`Error::Damaged`].
pub struct Cache {
    requests: Rc<Requests>,
    segments: RefCell<Segments>,
    /// Groups the flushes and discards, which nobody waits for individually.
    background: Rc<Io>,
    /// The disk's count of lost writes when it was mounted.
    losses: u64,
    /// `unflushed`: something has been written since the last flush. `flushed`: this mount has
    /// issued a flush.
    unflushed: Cell<bool>,
    flushed: Cell<bool>,
}

/// Reading.
impl Cache {
    /// A cache that takes up to `bytes` of the buffers of `disk`, as it needs them.
    pub fn new(disk: &Disk, bytes: usize) -> Self {
        Self::with_blocks(disk, bytes, disk.info().block_size)
    }

    /// Like [`new`](Self::new), but it reads and writes blocks of `block_bytes`, a power of two,
    /// and not sectors. It never writes a block that it has not been given a change to.
    pub fn with_blocks(disk: &Disk, bytes: usize, block_bytes: u32) -> Self {
        let requests = Rc::new(Requests::new(disk.clone(), block_bytes.into()));
        Self {
            segments: RefCell::new(Segments::new(requests.clone(), bytes as u64)),
            requests,
            background: Rc::default(),
            losses: disk.info().losses,
            unflushed: Cell::new(false),
            flushed: Cell::new(false),
        }
    }

    /// The disk beneath it.
    pub fn disk(&self) -> &Disk {
        &self.requests.disk
    }

    /// The disk's length in bytes.
    pub fn size(&self) -> u64 {
        self.requests.size
    }

    /// Fills `into` from byte `at` of the disk on.
    pub async fn read_at(&self, at: u64, into: &mut [u8]) -> Result {
        let (mut range, mut done) = (span(at, into.len() as u64), 0);
        let sink = &mut Sink::Slice(into);
        self.until(|| self.copy_out(&mut range, sink, &mut done))
            .await
    }

    /// Puts `range` of the disk at `offset` in `sink`. Whole blocks go straight into a buffer.
    pub async fn read(&self, mut range: Range<u64>, sink: &mut Sink<'_>, offset: usize) -> Result {
        let (io, mut offset) = (Rc::default(), offset);
        let started = self.until(|| self.start_read(&mut range, sink, &mut offset, &io));
        let outcome = started.await;
        outcome.and(self.finish(&io).await)
    }

    /// Frees the buffers of clean data, and starts to write the dirty data.
    pub fn shrink(&self) {
        self.segments.borrow_mut().store.shrink();
        self.disk().pool().shrink();
    }

    /// Waits until the disk has no request of ours, and forgets everything, written or not.
    pub async fn close(&self) {
        let requests = &self.requests;
        requests.completed.wait_until(|| requests.is_idle()).await;
        self.segments.borrow_mut().store.clear();
    }

    /// Calls `step` until it no longer asks to wait.
    pub fn until<T>(
        &self,
        mut step: impl FnMut() -> Attempt<T>,
    ) -> impl Future<Output = Result<T>> {
        self.requests.completed.wait_for(move || match step() {
            Ok(value) => Some(Ok(value)),
            Err(Stall::Wait) => None,
            Err(Stall::Failed(error)) => Some(Err(error)),
        })
    }

    /// Waits until the next request completes, which is when to repeat a call that asked to wait.
    pub fn progress(&self) -> impl Future<Output = ()> {
        let (requests, before) = (&self.requests, self.requests.completions.get());
        (requests.completed).wait_until(move || requests.completions.get() != before)
    }

    /// Copies `range` to `offset` in `sink`. It advances both `range` and `offset`, so a call that
    /// has to wait can be repeated.
    pub fn copy_out(&self, range: &mut Range<u64>, sink: &mut Sink, offset: &mut usize) -> Attempt {
        self.check_range(range)?;
        let mut segments = self.segments.borrow_mut();
        while !range.is_empty() {
            let (buffer, at, len) = segments.read(range)?;
            sink.copy_in(*offset, buffer, at, len);
            range.start += len as u64;
            *offset += len;
        }
        Ok(())
    }

    /// Like [`copy_out`](Self::copy_out), but whole blocks are read from the disk straight into a
    /// buffer. It only starts that read, as part of `io`.
    pub fn start_read(
        &self,
        range: &mut Range<u64>,
        sink: &mut Sink,
        offset: &mut usize,
        io: &Rc<Io>,
    ) -> Attempt {
        self.check_health()?;
        if let Sink::Buffer(buffer, start, _) = *sink
            && let len @ 1.. = self.direct_len(range, start + *offset)
        {
            self.check_range(range)?;
            let whole = span(range.start, len);
            self.segments.borrow_mut().bypass(&whole, false)?;
            (self.requests).transfer(Effect::Read, &whole, buffer, start + *offset, io);
            range.start = whole.end;
            *offset += len as usize;
        }
        self.copy_out(range, sink, offset)
    }

    /// Whether the caller may queue a request of its own on the disk, at once, within the whole
    /// blocks of `range`. For a write, the cache forgets them.
    pub fn lets_past(&self, range: &Range<u64>, access: Access) -> bool {
        let (requests, is_write) = (&self.requests, access == Access::Write);
        if is_write {
            // The next read must wait for this write, by a barrier. A read of part of a sector
            // cannot carry that flag.
            if requests.block_bytes < requests.sector_bytes {
                return false;
            }
            requests.has_unseen_writes.set(true);
            self.unflushed.set(true);
        }
        self.segments.borrow_mut().bypass(range, is_write).is_ok()
    }

    /// How much of `range` can go straight to or from `offset` in a caller's buffer.
    pub fn direct_len(&self, range: &Range<u64>, offset: usize) -> u64 {
        let (block, sector) = (self.requests.block_bytes, self.requests.sector_bytes);
        if (range.start & (block - 1)) | (offset as u64 & (block.min(sector) - 1)) == 0 {
            range.length().round_down(block)
        } else {
            0
        }
    }

    /// Waits for the requests of `io`, even if the mount has failed: they hold a caller's buffer.
    pub fn finish(&self, io: &Io) -> impl Future<Output = Result> {
        self.until(|| {
            io.finish()?;
            Ok(self.check_health()?)
        })
    }

    fn check_range(&self, range: &Range<u64>) -> Result {
        if range.end > self.size() {
            return Err(Error::damaged("it reaches past the end of the disk"));
        }
        Ok(())
    }
}

/// Writing.
impl Cache {
    /// Fails for ever once a write or a flush has failed.
    #[inline]
    pub fn check_health(&self) -> Result {
        self.requests.check_health()
    }

    /// The first write or flush that failed. Nothing is written after it.
    #[inline]
    pub fn failure(&self) -> Option<&quod_block::Error> {
        self.requests.failure.get()
    }

    /// Ends all writing, because a write that went another way has failed with `cause`.
    pub fn fail(&self, cause: quod_block::Error) {
        self.requests.lose_writes(cause);
    }

    /// The most bytes that a [`Room`] in the cache is likely to have.
    pub fn largest_room(&self) -> u64 {
        self.segments.borrow().stride
    }

    /// The sectors that hold `range`.
    pub fn extent(&self, range: &Range<u64>) -> Extent {
        self.requests.extent(range)
    }

    /// Room for the start of `range`. Nothing else may use the cache until it is filled or dropped.
    /// A write that is `direct` has whole blocks in a buffer, and bypasses the cache.
    pub fn prepare(&self, mut range: Range<u64>, direct: bool) -> Attempt<Room> {
        self.check_range(&range)?;
        let (mut segments, mut segment) = (self.segments.borrow_mut(), None);
        if direct {
            segments.bypass(&range, true)?;
        } else {
            let (index, end) = segments.prepare_write(&range)?;
            (segment, range.end) = (Some(index), end);
        }
        Ok(Room {
            segment,
            range,
            lead: 0,
        })
    }

    /// Fills `room` with `source`, and with zeroes after its end. A write that bypasses the cache
    /// becomes part of `io`.
    pub fn fill(&self, room: Room, source: Source, io: &Rc<Io>) {
        self.unflushed.set(true);
        let mut segments = self.segments.borrow_mut();
        match (room.segment, source) {
            (Some(index), _) => segments.write(index, &room.range, room.lead, source),
            (None, Source::Buffer(buffer, offset, _)) => {
                (self.requests).transfer(Effect::Write, &room.range, buffer, offset, io);
                segments.add_direct(room.range, io.clone());
            }
            (None, _) => unreachable!("only a buffer can bypass the cache"),
        }
    }

    /// Copies `source` into the cache at `at`. `done` counts the bytes copied, so a call that has
    /// to wait can be repeated.
    pub fn write(&self, at: u64, source: Source, done: &mut u64) -> Attempt {
        let whole = span(at, source.len());
        while *done < source.len() {
            let room = self.prepare(at + *done..whole.end, false)?;
            let len = room.range.length();
            self.fill(room, source.skip(*done), &self.background);
            *done += len;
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

    /// Starts to write all that has changed.
    pub fn start_writing(&self) {
        self.segments.borrow_mut().store.start_writing(None);
    }

    /// Waits until no write is in flight.
    pub fn await_writes(&self) -> Attempt {
        self.requests.await_at_most(0, Effect::Write)
    }

    /// Makes every earlier write durable.
    pub fn flush(&self) -> Attempt {
        if self.unflushed.take() {
            self.flushed.set(true);
            self.start_writing();
            // The disk holds a flush back until the requests before it are done.
            (self.requests).start(Request::flush(), Effect::Write, &self.background);
        }
        self.await_writes()?;
        // The disk may have lost writes, but that concerns only a mount that has written.
        if self.flushed.get()
            && let Err(error) = self.disk().info().no_loss_since(self.losses)
        {
            self.requests.lose_writes(error);
        }
        Ok(self.check_health()?)
    }
}

quod_block::runtime::debug_by_name!(Cache);
