//! The cache's policy: which parts of the disk it holds, and when they are read and written.
//! Nothing here waits. A call that cannot go on starts what it needs and returns [`Halt::Wait`].

use alloc::rc::Rc;
use alloc::vec::Vec;
use core::ops::Range;

use quod_block::Buffer;
use quod_block::runtime::PAGE_SIZE;

use super::requests::{Io, Requests};
use super::segment::{Class, Content, Segment};

/// The size and alignment of a resident segment. A small file's neighbours come with it.
const LINE: u64 = 32 << 10;
/// How many whole stream segments there is room for.
const STREAM_SEGMENTS: u64 = 12;
/// How many of those may be read ahead. The rest carry writes.
const AHEAD_SEGMENTS: u64 = 6;
/// With this, all streams together stay within blkback's cache of persistent grants.
const LARGEST_SEGMENT: u64 = 256 << 10;
/// Beyond this, searching for a victim would cost more than the hits are worth.
const MOST_RESIDENT: u64 = 4 << 20;

/// Why a call did not go on.
pub enum Halt {
    /// Call again when a request has completed.
    Wait,
    Failed(quod_block::Error),
}

pub type Step<T = ()> = Result<T, Halt>;

struct Budget {
    limit: u64,
    used: u64,
    /// Counts uses of resident segments, and births of stream segments.
    clock: u64,
}

pub struct Segments {
    requests: Rc<Requests>,
    size: u64,
    sector_bytes: u64,
    /// The size and alignment of a stream segment.
    stride: u64,
    /// In disk order. No two overlap, so every byte has one home, and one write in flight at most.
    held: Vec<Segment>,
    /// Writes from callers' own buffers. No segment overlaps one while it is in flight.
    direct: Vec<(Range<u64>, Rc<Io>)>,
    budgets: [Budget; 2],
    /// A page set aside while the cache is empty, so that a commit never lacks a buffer.
    spare: Option<Buffer>,
}

impl Segments {
    pub fn new(requests: Rc<Requests>, bytes: u64) -> Self {
        let info = requests.disk.info();
        let stride = (1 << (bytes * 3 / 4 / STREAM_SEGMENTS).ilog2()).min(LARGEST_SEGMENT);
        let streams = stride * STREAM_SEGMENTS;
        let budget = |limit| Budget {
            limit,
            used: 0,
            clock: 0,
        };
        Self {
            requests,
            size: info.size(),
            sector_bytes: info.block_size.into(),
            stride,
            held: Vec::new(),
            direct: Vec::new(),
            budgets: [
                budget((bytes - streams).min(MOST_RESIDENT)),
                budget(streams),
            ],
            spare: None,
        }
    }

    /// The buffer and offset that hold the start of `range`, and how much of it is there.
    pub fn read(&mut self, range: Range<u64>) -> Step<(&Buffer, usize, usize)> {
        let index = self.load(range.start, range.end)?;
        let reached = self.held[index].range.end.min(range.end);
        self.touch(index, reached);
        let segment = &self.held[index];
        let len = (reached - range.start) as usize;
        Ok((&segment.buffer, segment.offset(range.start), len))
    }

    /// Makes room for the start of a write of `range`, and says where that room ends. Nothing
    /// changes until [`write`](Self::write), which must follow at once.
    pub fn prepare_write(&mut self, range: Range<u64>) -> Step<(usize, u64)> {
        let Range { start: at, end } = range;
        self.wait_for_direct(at..end)?;
        let whole_end = self.sector_start(end);
        let (index, room) = match self.find(at) {
            // Whole sectors are not read first.
            Err(next) if at.is_multiple_of(self.sector_bytes) && whole_end > at => {
                let index = self.segment_to_grow(next, at, end)?;
                let room = self.held[index].limit().min(self.gap(index + 1).end);
                (index, room.min(whole_end))
            }
            _ => {
                let index = self.load(at, at + 1)?;
                (index, self.held[index].range.end.min(end))
            }
        };
        if self.held[index].io.is_busy() {
            return Err(Halt::Wait);
        }
        Ok((index, room))
    }

    /// Has `fill` put the bytes of `range` into segment `index`, which was just prepared for them.
    pub fn write(&mut self, index: usize, range: Range<u64>, fill: &dyn Fn(&Buffer, usize)) {
        let changed = self.sector_start(range.start)..range.end.next_multiple_of(self.sector_bytes);
        let segment = &mut self.held[index];
        fill(&segment.buffer, segment.offset(range.start));
        segment.range.end = segment.range.end.max(range.end);
        segment.mark_dirty(changed);
        if segment.class == Class::Stream && range.end == segment.limit() {
            segment.start_writing(&self.requests, self.sector_bytes);
        }
        self.touch(index, range.end);
    }

    /// Succeeds once the disk has all that was written to `range`. For a write that bypasses the
    /// cache, it also forgets the range, which is about to be out of date.
    pub fn bypass(&mut self, range: Range<u64>, for_write: bool) -> Step {
        let mut outcome = self.wait_for_direct(range.clone());
        let (Ok(mut index) | Err(mut index)) = self.find(range.start);
        while let Some(segment) = self.held.get_mut(index)
            && segment.range.start < range.end
        {
            segment.start_writing(&self.requests, self.sector_bytes);
            if segment.io.is_busy() && (for_write || segment.content == Content::Valid) {
                outcome = Err(Halt::Wait);
            } else if for_write {
                self.remove(index);
                continue;
            }
            index += 1;
        }
        outcome?;
        if for_write {
            self.keep_a_page()
        } else {
            Ok(())
        }
    }

    pub fn add_direct(&mut self, range: Range<u64>, io: Rc<Io>) {
        self.direct.push((range, io));
    }

    /// Starts to write all that has changed.
    pub fn start_writing(&mut self) {
        for segment in &mut self.held {
            segment.start_writing(&self.requests, self.sector_bytes);
        }
    }

    /// Lets go of every segment that the disk has a copy of.
    pub fn shrink(&mut self) {
        self.start_writing();
        for index in (0..self.held.len()).rev() {
            if !self.held[index].io.is_busy() && !self.held[index].awaited {
                self.remove(index);
            }
        }
        // The pool has the pages that were just freed, so this finds one.
        _ = self.keep_a_page();
    }

    /// Forgets everything, written or not.
    pub fn clear(&mut self) {
        while let Some(last) = self.held.len().checked_sub(1) {
            self.remove(last);
        }
        self.spare = None;
    }

    fn keep_a_page(&mut self) -> Step {
        if self.held.is_empty() && self.spare.is_none() {
            let page = self.requests.disk.pool().try_take(PAGE_SIZE);
            self.spare = Some(page.map_err(Halt::Failed)?);
        }
        Ok(())
    }

    fn wait_for_direct(&mut self, range: Range<u64>) -> Step {
        self.direct.retain(|(_, io)| io.is_busy());
        let mut writes = self.direct.iter();
        if writes.any(|(other, _)| other.start < range.end && range.start < other.end) {
            return Err(Halt::Wait);
        }
        Ok(())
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
        segment.awaited = false;
    }

    /// The segment that holds valid data at `at`, for a read that goes on to `end`.
    fn load(&mut self, at: u64, end: u64) -> Step<usize> {
        let start = self.sector_start(at);
        let run = match self.find(at) {
            Ok(index) => {
                core::mem::take(&mut self.held[index].unread).then(|| self.held[index].run)
            }
            Err(index) => Some(self.run_before(index, start)),
        };
        if let Some(run) = run
            && (run >= 2 * LINE || end - at > LINE)
            && let Err(Halt::Wait) = self.read_ahead(start, end, run)
            && self.find(at).is_err()
        {
            return Err(Halt::Wait);
        }
        let mut index = match self.find(at) {
            Ok(index) => index,
            Err(next) => self.fetch_line(next, start, run.unwrap_or(0))?,
        };
        let segment = &mut self.held[index];
        segment.unread = false;
        if segment.content == Content::Valid {
            return Ok(index);
        } else if !segment.io.is_busy() {
            let content = core::mem::replace(&mut segment.content, Content::Valid);
            let Some(error) = segment.io.take_read_error() else {
                return Ok(index);
            };
            self.remove(index);
            if content == Content::Needed {
                return Err(Halt::Failed(error));
            }
            // The failure may lie in sectors that nobody asked for.
            let needed = end.next_multiple_of(self.sector_bytes).min(start + LINE);
            index =
                self.start_loading(start..self.gap(index).end.min(needed), Class::Resident, 0)?;
            self.held[index].content = Content::Needed;
            self.held[index].unread = false;
        }
        self.held[index].awaited = true;
        Err(Halt::Wait)
    }

    /// Starts to read the neighbourhood of the sector at `at`, in the gap before segment `next`.
    fn fetch_line(&mut self, next: usize, at: u64, run: u64) -> Step<usize> {
        let (gap, line) = (self.gap(next), at - at % LINE);
        let range = gap.start.max(line)..gap.end.min(line + LINE);
        match self.start_loading(range, Class::Resident, run) {
            Err(Halt::Failed(_)) => {
                self.start_loading(at..at + self.sector_bytes, Class::Resident, 0)
            }
            outcome => outcome,
        }
    }

    /// Starts to read from `start` to `end`, and further in proportion to the `run` so far.
    fn read_ahead(&mut self, start: u64, end: u64, run: u64) -> Step {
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
                    self.start_loading(range, Class::Stream, run)?
                }
            };
            self.held[index].awaited |= at == start;
            at = self.held[index].range.end;
        }
        Ok(())
    }

    fn start_loading(&mut self, range: Range<u64>, class: Class, run: u64) -> Step<usize> {
        self.wait_for_direct(range.clone())?;
        let index = self.insert(range, class, run)?;
        self.held[index].start_loading(&self.requests, self.sector_bytes);
        Ok(index)
    }

    /// A segment that ends at `at`, in the gap before segment `next`, and has room.
    fn segment_to_grow(&mut self, next: usize, at: u64, end: u64) -> Step<usize> {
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
        match self.insert(at..limit, class, run) {
            Err(Halt::Failed(_)) => self.insert(at..limit.min(at + PAGE_SIZE as u64), class, run),
            outcome => outcome,
        }
    }

    /// Adds an empty segment with room for `range`, which lies in a gap.
    fn insert(&mut self, range: Range<u64>, class: Class, run: u64) -> Step<usize> {
        // One that was prepared for a write which never came would lie in the way.
        if let Some(unused) = self.held.iter().position(|held| held.range.is_empty()) {
            self.remove(unused);
        }
        let bytes = (range.end - range.start) as usize;
        while self.budgets[class as usize].used + cost(bytes) > self.budgets[class as usize].limit
            && self.evict(class)?
        {}
        self.spare = None;
        let buffer = loop {
            match self.requests.disk.pool().try_take(bytes) {
                Ok(buffer) => break buffer,
                Err(_) if self.evict(Class::Stream)? || self.evict(Class::Resident)? => {}
                Err(error) => {
                    self.requests.disk.runtime().report_shortage();
                    _ = self.keep_a_page();
                    return Err(Halt::Failed(error));
                }
            }
        };
        let budget = &mut self.budgets[class as usize];
        budget.used += cost(bytes);
        budget.clock += 1;
        let segment = Segment::new(range.start, buffer, class, run, budget.clock);
        let (Ok(index) | Err(index)) = self.find(range.start);
        self.held.insert(index, segment);
        Ok(index)
    }

    /// Drops the segment of `class` that will be missed least, and says whether there was any.
    fn evict(&mut self, class: Class) -> Step<bool> {
        // What a stream has yet to reach is spared, but not for ever: the stream may have ended.
        let rank = |segment: &Segment| match class {
            _ if segment.awaited => segment.used_at + 16 * STREAM_SEGMENTS,
            Class::Stream if !segment.passed => segment.used_at + 4 * STREAM_SEGMENTS,
            Class::Stream if segment.io.is_busy() => segment.used_at + 2 * STREAM_SEGMENTS,
            _ => segment.used_at,
        };
        let candidates = (0..self.held.len()).filter(|&index| self.held[index].class == class);
        let Some(victim) = candidates.min_by_key(|&index| rank(&self.held[index])) else {
            return Ok(false);
        };
        if self.held[victim].is_dirty() {
            // The others go along, so that their turn to leave costs no further round trip.
            for segment in self.held.iter_mut().filter(|held| held.class == class) {
                segment.start_writing(&self.requests, self.sector_bytes);
            }
        }
        let segment = &self.held[victim];
        if segment.io.is_busy() || segment.awaited && !self.requests.is_idle() {
            return Err(Halt::Wait);
        }
        self.remove(victim);
        Ok(true)
    }

    fn remove(&mut self, index: usize) {
        let segment = self.held.remove(index);
        self.budgets[segment.class as usize].used -= cost(segment.buffer.size());
    }
}

/// The memory behind a buffer of `bytes`.
fn cost(bytes: usize) -> u64 {
    bytes.next_multiple_of(PAGE_SIZE) as u64
}
