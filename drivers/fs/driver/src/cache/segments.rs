//! The cache's policy: which parts of the disk it reads and writes together, and when.
//! Nothing here waits. A call that cannot go on starts what it needs and returns [`Stall::Wait`].

use alloc::rc::Rc;
use alloc::vec::Vec;
use core::ops::Range;

use quod_block::Buffer;
use quod_block::runtime::PAGE_SIZE;

use super::requests::{Attempt, Io, Requests, Stall};
use super::segment::{Class, Content};
use super::store::{STREAM_SEGMENTS, Store};
use crate::arithmetic::{Arithmetic, Span, span};
use crate::data::Source;

/// The size of a resident segment, unless a block is larger. Reading this much also fetches the
/// small files that lie nearby.
const LINE: u64 = 32 << 10;
/// The largest stream segment. At this size, all of them together fit in blkback's cache of
/// persistent grants.
const LARGEST_SEGMENT: u64 = 256 << 10;
/// Beyond this, searching for a victim would cost more than the hits are worth.
const MOST_RESIDENT: u64 = 4 << 20;

pub struct Segments {
    requests: Rc<Requests>,
    pub store: Store,
    /// The size and alignment of a resident segment, and of a stream segment.
    line: u64,
    pub stride: u64,
    /// How far a stream may be read ahead. The other half of its budget carries writes.
    window: u64,
    /// Writes from callers' own buffers. No segment overlaps one while it is in flight.
    direct: Vec<(Range<u64>, Rc<Io>)>,
}

/// Whether a transfer of `range`, after a sequential `run` of so many bytes, is part of a stream.
fn is_stream(run: u64, range: &Range<u64>) -> bool {
    run >= 2 * LINE || range.length() > LINE
}

impl Segments {
    pub fn new(requests: Rc<Requests>, bytes: u64) -> Self {
        let stride: u64 = 1 << (bytes / 8).clamp(LINE, LARGEST_SEGMENT).ilog2();
        let stride = stride.max(requests.block_bytes);
        let streams = stride * (bytes / 4 * 3 / stride).clamp(4, STREAM_SEGMENTS);
        let resident = bytes.saturating_sub(streams).min(MOST_RESIDENT);
        Self {
            store: Store::new(requests.clone(), resident, streams),
            line: LINE.max(requests.block_bytes),
            requests,
            stride,
            window: (streams / 2).round_down(stride),
            direct: Vec::new(),
        }
    }

    /// The buffer and offset that hold the start of `range`, and how much of it is there.
    pub fn read(&mut self, range: &Range<u64>) -> Attempt<(&Buffer, usize, usize)> {
        let index = self.load(range)?;
        let reached = self.store.held[index].range.end.min(range.end);
        // Round up, since the rest of a file's last block is never read. Otherwise consecutive
        // small files would not be seen as one sequential read.
        let segment = self
            .store
            .touch(index, reached.round_up(self.requests.block_bytes));
        let len = (reached - range.start) as usize;
        Ok((&segment.buffer, segment.offset(range.start), len))
    }

    /// Makes room for the start of a write of `range`, and says where that room ends. Nothing
    /// changes until [`write`](Self::write), which must follow at once.
    pub fn prepare_write(&mut self, range: &Range<u64>) -> Attempt<(usize, u64)> {
        self.wait_for_direct(range)?;
        let (at, block) = (range.start, self.requests.block_bytes);
        let whole_end = range.end.round_down(block);
        let (index, room) = match self.store.find(at) {
            // Whole blocks are not read first.
            Err(next) if at.round_down(block) == at && whole_end > at => {
                let index = self.segment_to_grow(next, range)?;
                let room = self.store.gap(index + 1).end.min(whole_end);
                (index, self.store.held[index].limit().min(room))
            }
            _ => {
                let index = self.load(&span(at, 1))?;
                (index, self.store.held[index].range.end.min(range.end))
            }
        };
        if self.store.held[index].io.is_busy() {
            return Err(Stall::Wait);
        }
        Ok((index, room))
    }

    /// Fills `range` of segment `index`, which was just prepared, with `source` from its byte `lead`
    /// on, and with zeroes around that.
    pub fn write(&mut self, index: usize, range: &Range<u64>, lead: usize, source: Source) {
        let block = self.requests.block_bytes;
        let segment = self.store.touch(index, range.end);
        let (offset, room) = (segment.offset(range.start), range.length() as usize);
        let len = source.len().min((room - lead) as u64) as usize;
        if lead + len < room {
            segment
                .buffer
                .fill(offset + lead + len, room - lead - len, 0);
        }
        if lead > 0 {
            segment.buffer.fill(offset, lead, 0);
        }
        source.copy_out(&segment.buffer, offset + lead, len);
        segment.range.end = segment.range.end.max(range.end);
        segment.mark_dirty(range.start.round_down(block)..range.end.round_up(block));
        if segment.class == Class::Stream && segment.passed {
            segment.start_writing(&self.requests);
        }
    }

    /// Succeeds once the disk has all that was written to `range`. For a write that bypasses the
    /// cache, it also forgets the range, which is about to be out of date.
    pub fn bypass(&mut self, range: &Range<u64>, for_write: bool) -> Attempt {
        let mut outcome = self.wait_for_direct(range);
        let (Ok(mut index) | Err(mut index)) = self.store.find(range.start);
        while let Some(segment) = self.store.held.get_mut(index)
            && segment.range.start < range.end
        {
            segment.start_writing(&self.requests);
            if segment.io.is_busy() && (for_write || segment.content == Content::Valid) {
                outcome = Err(Stall::Wait);
            } else if for_write {
                self.store.remove(index);
                continue;
            }
            index += 1;
        }
        outcome?;
        if for_write {
            self.store.keep_a_page()
        } else {
            Ok(())
        }
    }

    pub fn add_direct(&mut self, range: Range<u64>, io: Rc<Io>) {
        self.direct.push((range, io));
    }

    fn wait_for_direct(&mut self, range: &Range<u64>) -> Attempt {
        let mut index = 0;
        while let Some((other, io)) = self.direct.get(index) {
            if !io.is_busy() {
                self.direct.swap_remove(index);
            } else if other.start < range.end && range.start < other.end {
                return Err(Stall::Wait);
            } else {
                index += 1;
            }
        }
        Ok(())
    }

    /// How long a sequential run leads up to `at`, in the gap before segment `index`.
    fn run_before(&self, index: usize, at: u64) -> u64 {
        match self.store.before(index) {
            Some(last) if last.passed && last.range.end == at => {
                last.run + last.buffer.size() as u64
            }
            _ => 0,
        }
    }

    /// The segment that holds valid data at the start of `range`, for a read of all of it.
    fn load(&mut self, range: &Range<u64>) -> Attempt<usize> {
        let (at, block) = (range.start, self.requests.block_bytes);
        let (start, mut found) = (at.round_down(block), self.store.find(at));
        let run = match found {
            Ok(index) => {
                let segment = &mut self.store.held[index];
                core::mem::take(&mut segment.unread).then_some(segment.run)
            }
            Err(index) => Some(self.run_before(index, start)),
        };
        if let Some(run) = run
            && is_stream(run, range)
        {
            let outcome = self.read_ahead(start, range.end, run);
            found = self.store.find(at);
            if matches!(outcome, Err(Stall::Wait)) && found.is_err() {
                return Err(Stall::Wait);
            }
        }
        let mut index = match found {
            Ok(index) => index,
            Err(next) => self.fetch_line(next, start, run.unwrap_or(0))?,
        };
        let segment = &mut self.store.held[index];
        segment.unread = false;
        if segment.content == Content::Valid {
            return Ok(index);
        }
        match (segment.io.finish(), segment.content) {
            (Ok(()), _) => {
                segment.content = Content::Valid;
                return Ok(index);
            }
            (Err(Stall::Wait), _) => {}
            (Err(stall), Content::Needed) => {
                self.store.remove(index);
                return Err(stall);
            }
            // The failure may lie in blocks that nobody asked for.
            (Err(_), _) => {
                self.store.remove(index);
                let needed = range.end.round_up(block).min(start + self.line);
                let needed = start..self.store.gap(index).end.min(needed);
                index = self.start_loading(needed, Class::Resident, 0)?;
                let segment = &mut self.store.held[index];
                (segment.content, segment.unread) = (Content::Needed, false);
            }
        }
        self.store.held[index].awaited = true;
        Err(Stall::Wait)
    }

    /// Starts to read the neighbourhood of the block at `at`, in the gap before segment `next`.
    fn fetch_line(&mut self, next: usize, at: u64, run: u64) -> Attempt<usize> {
        let (gap, line) = (
            self.store.gap(next),
            span(at.round_down(self.line), self.line),
        );
        let range = gap.start.max(line.start)..gap.end.min(line.end);
        match self.start_loading(range, Class::Resident, run) {
            Err(Stall::Failed(_)) => {
                self.start_loading(span(at, self.requests.block_bytes), Class::Resident, 0)
            }
            outcome => outcome,
        }
    }

    /// Starts to read from `start` to `end`, and further in proportion to the `run` so far.
    fn read_ahead(&mut self, start: u64, end: u64, run: u64) -> Attempt {
        let wanted = match run {
            0 => end.round_up(self.requests.block_bytes),
            _ => (end + run * 2).round_up(self.stride),
        };
        let window = start.round_down(self.stride) + self.window;
        let (mut at, stop) = (start, wanted.min(window).min(self.requests.size));
        while at < stop {
            let index = match self.store.find(at) {
                Ok(index) => index,
                Err(index) => {
                    let end = (at + 1).round_up(self.stride);
                    let range = at..end.min(self.store.gap(index).end).min(stop);
                    // One large read does not trigger read-ahead. Only a read that continues it
                    // does.
                    let run = if run == 0 { 0 } else { run + at - start };
                    self.start_loading(range, Class::Stream, run)?
                }
            };
            let segment = &mut self.store.held[index];
            segment.awaited |= at == start;
            at = segment.range.end;
        }
        Ok(())
    }

    fn start_loading(&mut self, range: Range<u64>, class: Class, run: u64) -> Attempt<usize> {
        self.wait_for_direct(&range)?;
        let index = self.store.insert(range, class, run)?;
        self.store.held[index].start_loading(&self.requests);
        Ok(index)
    }

    /// A segment that ends where `range` starts, in the gap before segment `next`, and has room.
    fn segment_to_grow(&mut self, next: usize, range: &Range<u64>) -> Attempt<usize> {
        let (at, last) = (range.start, self.store.before(next));
        if last.is_some_and(|last| last.range.end == at && last.limit() > at) {
            return Ok(next - 1);
        }
        let run = self.run_before(next, at);
        let (class, unit) = if is_stream(run, range) {
            (Class::Stream, self.stride)
        } else {
            (Class::Resident, self.line)
        };
        // If the disk is an image, aligned writes let it allocate whole clusters without filling in
        // the rest of them.
        let limit = (at + 1).round_up(unit).min(self.store.gap(next).end);
        match self.store.insert(at..limit, class, run) {
            Err(Stall::Failed(_)) => {
                let least = self.requests.block_bytes.max(PAGE_SIZE as u64);
                self.store.insert(at..limit.min(at + least), class, run)
            }
            outcome => outcome,
        }
    }
}
