//! The disk as bytes, through a bounded cache of the disk's own buffers.
//!
//! A round trip to a backend is slow. So the cache reads ahead of a sequential reader, gathers
//! small writes, and sends them on without waiting. Whole sectors in a caller's own buffer bypass
//! it. Between two flushes, writes reach the disk in any order, as through a disk's own cache.

mod requests;
mod segment;
mod segments;

use alloc::rc::Rc;
use core::cell::{Cell, RefCell};
use core::ops::Range;

use quod_block::{Buffer, Disk, Extent, Request, Sector};

pub use self::requests::Io;
use self::requests::{Effect, Requests};
use self::segments::{Halt, Segments, Step};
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
    pub size: u64,
    pub sector_bytes: u64,
    /// The disk's count of lost writes when it was mounted.
    losses: u64,
    /// Whether anything has been written since the last flush, and whether there has been one.
    unflushed: Cell<bool>,
    flushed: Cell<bool>,
}

impl Cache {
    pub fn new(disk: &Disk, bytes: usize) -> Self {
        let (info, requests) = (disk.info(), Rc::new(Requests::new(disk.clone())));
        Self {
            segments: RefCell::new(Segments::new(requests.clone(), bytes as u64)),
            requests,
            size: info.size(),
            sector_bytes: info.block_size.into(),
            losses: info.losses,
            unflushed: Cell::new(false),
            flushed: Cell::new(false),
        }
    }

    pub fn disk(&self) -> &Disk {
        &self.requests.disk
    }

    /// Fails for ever once a write or a flush has failed.
    pub fn check_health(&self) -> Result {
        self.requests.check_health()
    }

    /// The sectors that hold `range`.
    pub fn extent(&self, range: &Range<u64>) -> Extent {
        let first = range.start / self.sector_bytes;
        Extent::new(Sector(first), range.end.div_ceil(self.sector_bytes) - first)
    }

    /// How much of `range` can go straight to or from `offset` in a caller's buffer.
    pub fn direct_len(&self, range: &Range<u64>, offset: usize) -> u64 {
        if (range.start | offset as u64).is_multiple_of(self.sector_bytes) {
            (range.end - range.start) / self.sector_bytes * self.sector_bytes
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
        self.until(&mut |segments| {
            while !range.is_empty() {
                let (buffer, at, len) = segments.read(range.clone())?;
                sink.copy_in(offset, buffer, at, len);
                range.start += len as u64;
                offset += len;
            }
            Ok(())
        })
        .await
    }

    /// Starts to read the whole sectors of `range` into `buffer`, as part of `io`.
    pub async fn read_direct(
        &self,
        range: Range<u64>,
        buffer: &Buffer,
        offset: usize,
        io: &Rc<Io>,
    ) -> Result {
        (self.until(&mut |segments| segments.bypass(range.clone(), false))).await?;
        let Extent { start, blocks } = self.extent(&range);
        let read = Request::read(start, blocks, buffer, offset);
        self.requests.start(read, Effect::Read, io);
        Ok(())
    }

    /// Waits for the requests of `io`.
    pub async fn finish(&self, io: &Io) -> Result {
        self.until(&mut |_| {
            if io.is_busy() {
                Err(Halt::Wait)
            } else {
                Ok(())
            }
        })
        .await?;
        io.take_read_error()
            .map_or(Ok(()), |error| Err(error.into()))
    }

    /// Room for the start of `range`, if there is some without a wait.
    pub fn try_prepare(&self, range: Range<u64>, direct: bool) -> Option<Room> {
        prepare(&mut self.segments.borrow_mut(), range, direct).ok()
    }

    /// Waits until [`try_prepare`](Self::try_prepare) would succeed.
    pub async fn prepare(&self, range: Range<u64>, direct: bool) -> Result {
        self.until(&mut |segments| prepare(segments, range.clone(), direct).map(drop))
            .await
    }

    /// Fills `room` with `source`, and with zeroes after its end. A write that bypasses the cache
    /// becomes part of `io`.
    pub fn fill(&self, room: Room, source: Source, io: &Rc<Io>) {
        self.unflushed.set(true);
        let mut segments = self.segments.borrow_mut();
        if let Some(index) = room.segment {
            fill(&mut segments, index, room.range, source);
        } else if let Source::Buffer(buffer, offset, _) = source {
            let Extent { start, blocks } = self.extent(&room.range);
            let write = Request::write(start, blocks, buffer, offset);
            self.requests.start(write, Effect::Write, io);
            segments.add_direct(room.range, io.clone());
        }
    }

    /// Copies `source` into the cache at `at`.
    pub async fn write(&self, mut at: u64, mut source: Source<'_>) -> Result {
        self.until(&mut |segments| {
            while source.len() > 0 {
                let (index, end) = segments.prepare_write(at..at + source.len())?;
                self.unflushed.set(true);
                fill(segments, index, at..end, source);
                (source, at) = (source.skip(end - at), end);
            }
            Ok(())
        })
        .await
    }

    /// Makes every earlier write durable.
    pub async fn flush(&self) -> Result {
        self.segments.borrow_mut().start_writing();
        if self.unflushed.take() {
            self.flushed.set(true);
            // The disk holds a flush back until the requests before it are done.
            (self.requests).start(Request::flush(), Effect::Write, &Rc::default());
        }
        let writing = || self.requests.has_pending(Effect::Write);
        self.until(&mut |_| if writing() { Err(Halt::Wait) } else { Ok(()) })
            .await?;
        // A mount that has only read has lost nothing.
        if self.flushed.get()
            && let Err(error) = self.disk().info().no_loss_since(self.losses)
        {
            self.requests.fail(error);
        }
        self.check_health()
    }

    /// Gives back the memory of all that the disk has a copy of.
    pub fn shrink(&self) {
        self.segments.borrow_mut().shrink();
        self.disk().pool().shrink();
    }

    /// Waits until the disk has no request of ours, and forgets everything, written or not.
    pub async fn close(&self) {
        let requests = &self.requests;
        requests.completed.wait_until(|| requests.is_idle()).await;
        self.segments.borrow_mut().clear();
    }

    /// Calls `step` until it no longer asks to wait.
    fn until<'a>(
        &'a self,
        step: &'a mut dyn FnMut(&mut Segments) -> Step,
    ) -> impl Future<Output = Result> {
        self.requests.completed.wait_for(move || {
            if let Err(error) = self.check_health() {
                return Some(Err(error));
            }
            match step(&mut self.segments.borrow_mut()) {
                Ok(()) => Some(Ok(())),
                Err(Halt::Wait) => None,
                Err(Halt::Failed(error)) => Some(Err(Error::Disk(error))),
            }
        })
    }
}

fn prepare(segments: &mut Segments, range: Range<u64>, direct: bool) -> Step<Room> {
    if direct {
        segments.bypass(range.clone(), true)?;
        return Ok(Room {
            segment: None,
            range,
        });
    }
    let (index, end) = segments.prepare_write(range.clone())?;
    Ok(Room {
        segment: Some(index),
        range: range.start..end,
    })
}

fn fill(segments: &mut Segments, index: usize, range: Range<u64>, source: Source) {
    let room = (range.end - range.start) as usize;
    let len = source.len().min(room as u64) as usize;
    segments.write(index, range, &|buffer, offset| {
        source.copy_out(buffer, offset, len);
        buffer.fill(offset + len, room - len, 0);
    });
}
