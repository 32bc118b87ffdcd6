//! The cache's policy: which parts of the disk it holds, and when they are read and written.

use alloc::vec::Vec;
use core::ops::Range;

use quod_block::Disk;

use super::segment::{Class, Segment};
use crate::stack::Waiter;
use crate::{Error, Result};

/// The size and alignment of a resident segment. A superblock's neighbours come with it.
const LINE: u64 = 32 << 10;
/// How many whole stream segments there is room for.
const STREAM_SEGMENTS: u64 = 12;
/// How many of those may be read ahead. The rest carry writes.
const AHEAD_SEGMENTS: u64 = 6;
/// With this, all streams together stay within blkback's cache of persistent grants.
const LARGEST_SEGMENT: u64 = 256 << 10;
/// Beyond this, searching for a victim would cost more than the hits are worth.
const MOST_RESIDENT: u64 = 4 << 20;

struct Budget {
    limit: u64,
    used: u64,
    /// Counts uses of resident segments, and births of stream segments.
    clock: u64,
}

pub(super) struct Segments<'a> {
    disk: Disk,
    waiter: &'a Waiter<'a>,
    size: u64,
    /// The disk's count of lost writes when it was mounted.
    losses: u64,
    sector_bytes: u64,
    /// The size and alignment of a stream segment.
    stride: u64,
    /// In disk order. No two overlap, so every byte has one home, and one write in flight at most.
    held: Vec<Segment>,
    budgets: [Budget; 2],
    unflushed: bool,
    /// The first write or flush that failed. Nothing is written after it.
    failure: Option<quod_block::Error>,
}

impl<'a> Segments<'a> {
    pub fn new(disk: Disk, waiter: &'a Waiter<'a>, bytes: u64) -> Self {
        let info = disk.info();
        let stride = (1 << (bytes * 3 / 4 / STREAM_SEGMENTS).ilog2()).min(LARGEST_SEGMENT);
        let streams = stride * STREAM_SEGMENTS;
        let budgets = [(bytes - streams).min(MOST_RESIDENT), streams].map(|limit| Budget {
            limit,
            used: 0,
            clock: 0,
        });
        Self {
            disk,
            waiter,
            size: info.size(),
            losses: info.losses,
            sector_bytes: info.block_size.into(),
            stride,
            held: Vec::new(),
            budgets,
            unflushed: false,
            failure: None,
        }
    }

    pub fn check_health(&self) -> Result<()> {
        (self.failure.clone()).map_or(Ok(()), |error| Err(Error::WriteFailed(error)))
    }

    /// Stops all writing, as if a write had failed with `error`.
    pub fn fail(&mut self, error: quod_block::Error) {
        self.failure.get_or_insert(error);
    }

    pub fn read(&mut self, mut at: u64, mut into: &mut [u8]) -> Result<()> {
        let end = at + into.len() as u64;
        while at < end {
            let index = self.load(at, end)?;
            let segment = &self.held[index];
            let len = (segment.range.end.min(end) - at) as usize;
            let (part, rest) = into.split_at_mut(len);
            segment.buffer.read(segment.offset(at), part);
            (at, into) = (at + len as u64, rest);
            self.touch(index, at);
        }
        Ok(())
    }

    pub fn write(&mut self, mut at: u64, mut bytes: &[u8]) -> Result<()> {
        let end = at + bytes.len() as u64;
        while at < end {
            let index = self.make_writable(at, end)?;
            let part_end = self.held[index].range.end.min(end);
            let changed = self.sector_start(at)..part_end.next_multiple_of(self.sector_bytes);
            let segment = &mut self.held[index];
            let (part, rest) = bytes.split_at((part_end - at) as usize);
            segment.buffer.write(segment.offset(at), part);
            segment.mark_dirty(changed);
            if segment.class == Class::Stream && part_end == segment.limit() {
                segment.start_writing(&self.disk, self.sector_bytes);
            }
            self.unflushed = true;
            (at, bytes) = (part_end, rest);
            self.touch(index, at);
        }
        Ok(())
    }

    /// Makes every earlier write durable, before any later one starts.
    pub fn flush(&mut self) -> Result<()> {
        self.check_health()?;
        if core::mem::take(&mut self.unflushed) {
            for segment in &mut self.held {
                segment.start_writing(&self.disk, self.sector_bytes);
            }
            // The disk holds a flush back until the requests before it are done.
            let flush = self.disk.flush();
            (0..self.held.len()).for_each(|index| self.finish_writing(index));
            let flushed = self.waiter.wait(flush);
            if let Err(error) = flushed.and(self.disk.info().no_loss_since(self.losses)) {
                self.fail(error);
            }
        }
        self.check_health()
    }

    /// Forgets everything, written or not, and waits until the disk has no request of ours.
    pub fn settle(&mut self) {
        while let Some(last) = self.held.len().checked_sub(1) {
            self.remove(last);
        }
    }

    fn sector_start(&self, at: u64) -> u64 {
        at - at % self.sector_bytes
    }

    /// The segment that holds `at`, or else where it would go.
    fn find(&self, at: u64) -> Result<usize, usize> {
        let index = self.held.partition_point(|held| held.range.end <= at);
        match self.held.get(index) {
            Some(segment) if segment.range.start <= at => Ok(index),
            _ => Err(index),
        }
    }

    /// The bytes that no segment holds, just before segment `index`.
    fn gap(&self, index: usize) -> Range<u64> {
        let before = self.held[..index].last().map_or(0, |held| held.range.end);
        let after = self.held.get(index);
        before..after.map_or(self.size, |held| held.range.start)
    }

    /// How long a sequential run leads up to `at`, in the gap before segment `index`.
    fn run_before(&self, index: usize, at: u64) -> u64 {
        match self.held[..index].last() {
            Some(last) if last.passed && last.range.end == at => {
                last.run + last.buffer.size() as u64
            }
            _ => 0,
        }
    }

    fn touch(&mut self, index: usize, reached: u64) {
        let segment = &mut self.held[index];
        let budget = &mut self.budgets[segment.class as usize];
        budget.clock += u64::from(segment.class == Class::Resident);
        segment.used_at = budget.clock;
        segment.passed = reached == segment.limit();
    }

    /// The segment that holds valid data at `at`, for a read that goes on to `end`.
    fn load(&mut self, at: u64, end: u64) -> Result<usize> {
        let run = match self.find(at) {
            Ok(index) if !core::mem::take(&mut self.held[index].unread) => return Ok(index),
            Ok(index) => self.held[index].run,
            Err(index) => self.run_before(index, self.sector_start(at)),
        };
        if run >= 2 * LINE || end - at > LINE {
            self.read_ahead(self.sector_start(at), end, run)?;
        }
        let index = self.fetch_line(at, run)?;
        if self.finish_loading(index).is_ok() {
            return Ok(index);
        }
        // The failure may lie in sectors that nobody asked for.
        let needed = end.next_multiple_of(self.sector_bytes).min(at + LINE);
        let gap = self.gap(index);
        let range = self.sector_start(at)..gap.end.min(self.sector_start(needed));
        let index = self.start_loading(range, Class::Resident, 0)?;
        self.finish_loading(index)?;
        Ok(index)
    }

    /// The segment that holds `at`, or will once it has been read.
    pub fn fetch_line(&mut self, at: u64, run: u64) -> Result<usize> {
        self.find(at).or_else(|index| {
            let (gap, line) = (self.gap(index), at - at % LINE);
            let range = gap.start.max(line)..gap.end.min(line + LINE);
            self.start_loading(range, Class::Resident, run)
        })
    }

    /// Starts to read from `start` to `end`, and further in proportion to the `run` so far.
    fn read_ahead(&mut self, start: u64, end: u64, run: u64) -> Result<()> {
        let wanted = match run {
            0 => end.next_multiple_of(self.sector_bytes),
            _ => (end + 2 * run).next_multiple_of(self.stride),
        };
        let window = start - start % self.stride + AHEAD_SEGMENTS * self.stride;
        let (mut at, stop) = (start, wanted.min(window).min(self.size));
        while at < stop {
            let index = match self.find(at) {
                Ok(index) => index,
                Err(index) => {
                    let end = (at + 1).next_multiple_of(self.stride);
                    let range = at..end.min(self.gap(index).end).min(stop);
                    // A lone large read is no sign of a stream. What follows it is.
                    let run = if run == 0 { 0 } else { run + (at - start) };
                    match self.start_loading(range, Class::Stream, run) {
                        Err(Error::Disk(quod_block::Error::OutOfMemory)) => break,
                        index => index?,
                    }
                }
            };
            at = self.held[index].range.end;
        }
        Ok(())
    }

    fn start_loading(&mut self, range: Range<u64>, class: Class, run: u64) -> Result<usize> {
        let index = self.insert(range, class, run)?;
        self.held[index].start_loading(&self.disk, self.sector_bytes);
        Ok(index)
    }

    /// Waits for segment `index` to be read, and removes it if that fails.
    fn finish_loading(&mut self, index: usize) -> quod_block::Result {
        let segment = &mut self.held[index];
        segment.unread = false;
        let outcome = (segment.loading.take()).map_or(Ok(()), |read| self.waiter.wait(read));
        outcome.inspect_err(|_| self.remove(index))
    }

    /// An idle segment that holds `at`, for a write that goes on to `end`. Whole sectors are not
    /// read first: the caller must fill what the segment has grown by.
    fn make_writable(&mut self, at: u64, end: u64) -> Result<usize> {
        let whole_end = self.sector_start(end);
        let index = match self.find(at) {
            Ok(index) if self.finish_loading(index).is_ok() => index,
            _ if !at.is_multiple_of(self.sector_bytes) || whole_end == at => {
                self.load(at, at + 1)?
            }
            Ok(next) | Err(next) => {
                let index = self.segment_to_grow(next, at, end)?;
                let room = self.held[index].limit().min(self.gap(index + 1).end);
                self.held[index].range.end = room.min(whole_end);
                index
            }
        };
        self.finish_writing(index);
        self.check_health().map(|()| index)
    }

    /// A segment that ends at `at`, in the gap before segment `next`, and has room.
    fn segment_to_grow(&mut self, next: usize, at: u64, end: u64) -> Result<usize> {
        let last = self.held[..next].last();
        if last.is_some_and(|last| last.range.end == at && last.limit() > at) {
            return Ok(next - 1);
        }
        let run = self.run_before(next, at);
        let (class, unit) = if run >= 2 * LINE || end - at > LINE {
            (Class::Stream, self.stride)
        } else {
            (Class::Resident, LINE)
        };
        // Aligned ends let an image below allocate whole clusters, with nothing to fill in.
        let limit = (at + 1).next_multiple_of(unit).min(self.gap(next).end);
        self.insert(at..limit, class, run)
    }

    /// Adds an empty segment with room for `range`, which lies in a gap.
    fn insert(&mut self, range: Range<u64>, class: Class, run: u64) -> Result<usize> {
        let bytes = (range.end - range.start) as usize;
        while self.budgets[class as usize].used + cost(bytes) > self.budgets[class as usize].limit {
            if !self.evict(class) {
                break;
            }
        }
        let pool = self.disk.pool();
        let buffer = loop {
            match pool.try_take(bytes) {
                Ok(buffer) => break buffer,
                Err(_) if self.evict(Class::Stream) || self.evict(Class::Resident) => {}
                Err(_) => break self.waiter.wait(pool.take(bytes))?,
            }
        };
        self.check_health()?;
        let budget = &mut self.budgets[class as usize];
        budget.used += cost(bytes);
        budget.clock += 1;
        let segment = Segment::new(range.start, buffer, class, run, budget.clock);
        let (Ok(index) | Err(index)) = self.find(range.start);
        self.held.insert(index, segment);
        Ok(index)
    }

    /// Drops the segment of `class` that will be missed least, if there is any.
    fn evict(&mut self, class: Class) -> bool {
        // What a stream has yet to reach is spared, but not for ever: the stream may have ended.
        let rank = |segment: &Segment| match class {
            Class::Stream if !segment.passed => segment.used_at + 4 * STREAM_SEGMENTS,
            Class::Stream if segment.is_being_written() => segment.used_at + 2 * STREAM_SEGMENTS,
            _ => segment.used_at,
        };
        let candidates = (0..self.held.len()).filter(|&index| self.held[index].class == class);
        let Some(victim) = candidates.min_by_key(|&index| rank(&self.held[index])) else {
            return false;
        };
        if self.held[victim].is_dirty() && self.failure.is_none() {
            // The others go along, so that their turn to leave costs no further round trip.
            for segment in self.held.iter_mut().filter(|held| held.class == class) {
                segment.start_writing(&self.disk, self.sector_bytes);
            }
        }
        self.remove(victim);
        true
    }

    fn remove(&mut self, index: usize) {
        self.finish_writing(index);
        let segment = self.held.remove(index);
        if let Some(read) = segment.loading {
            // Nobody wants the data, but its memory is free only once the disk has answered.
            _ = self.waiter.wait(read);
        }
        self.budgets[segment.class as usize].used -= cost(segment.buffer.size());
    }

    fn finish_writing(&mut self, index: usize) {
        if let Err(error) = self.held[index].finish_writing(self.waiter) {
            self.fail(error);
        }
    }
}

/// The memory behind a buffer of `bytes`.
fn cost(bytes: usize) -> u64 {
    bytes.next_multiple_of(quod_block::runtime::PAGE_SIZE) as u64
}
