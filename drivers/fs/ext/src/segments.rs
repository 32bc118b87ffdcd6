//! Buffers for the file data that does not go straight between the caller and the disk.
//!
//! A segment holds blocks that lie in a row on the disk, whichever files they belong to. So small
//! writes, even to many files, gather into one request, and reading ahead serves the next file too.
//! No two segments hold the same block.

use alloc::rc::Rc;
use alloc::vec::Vec;

use quod_block::Buffer;

use crate::Error;
use crate::arithmetic::Arithmetic;
use crate::device::{Device, Direction, Transfer};
use crate::format::geometry::Run;
use crate::step::{Need, Step};

const LARGEST_SEGMENT: usize = 256 << 10;
const MOST_SEGMENTS: usize = 32;
/// A read still continues a stream if it skips this many blocks, which may be a directory's.
const STREAM_SLACK: u64 = 8;

struct Segment {
    buffer: Buffer,
    /// The blocks that it holds, from the buffer's start on. There may be room for more.
    run: Run,
    /// Those that have changed, and whose write has not been started.
    dirty: Option<Run>,
    /// The read that fills it.
    read: Option<Rc<Transfer>>,
}

impl Segment {
    fn unfinished_read(&self) -> Option<Rc<Transfer>> {
        self.read.clone().filter(|read| !read.is_done())
    }

    fn write_out(&mut self, device: &Rc<Device>) {
        if let Some(dirty) = self.dirty.take() {
            let at = device.bytes(dirty.start.minus(self.run.start));
            device.start(Direction::Write, dirty, &self.buffer, at);
        }
    }
}

/// Some blocks in a segment.
pub struct Staged {
    pub buffer: Buffer,
    /// Where they start in the buffer, in bytes.
    pub at: usize,
    pub run: Run,
    /// The read that must end before they are there.
    pub read: Option<Rc<Transfer>>,
}

pub struct Segments {
    device: Rc<Device>,
    /// The oldest first.
    list: Vec<Segment>,
    /// The most bytes in all segments together.
    budget: usize,
    /// The most blocks in one segment.
    pub segment_blocks: u64,
    /// The size of the filesystem, past which nothing is read ahead.
    end: u64,
    /// What the latest sequential readers have read so far, the most recent first.
    streams: [Run; 4],
}

impl Segments {
    pub fn new(device: &Rc<Device>, budget: usize, end: u64) -> Self {
        let segment_bytes = 1 << (budget / 8).min(LARGEST_SEGMENT).ilog2();
        Self {
            device: device.clone(),
            list: Vec::new(),
            budget,
            segment_blocks: usize::over_up(segment_bytes, device.block_size) as u64,
            end,
            streams: Default::default(),
        }
    }

    /// Starts to write all that has changed.
    pub fn write_out(&mut self) {
        self.list
            .iter_mut()
            .for_each(|segment| segment.write_out(&self.device));
    }

    /// Lets go of every segment, after starting its write.
    pub fn clear(&mut self) {
        self.write_out();
        self.list.clear();
    }

    fn holding(&self, block: u64) -> Option<&Segment> {
        self.list
            .iter()
            .rev()
            .find(|segment| segment.run.contains(Run::new(block, 1)))
    }

    fn drop_failed_reads(&mut self) {
        self.list
            .retain(|segment| !segment.read.as_ref().is_some_and(|read| read.has_failed()));
    }

    fn wait_for_writes(&self, run: Run) -> Step {
        self.device
            .write_within(run)
            .map_or(Ok(()), |write| Err(Need::EndOf(write).into()))
    }

    /// Makes sure that the disk has the newest content of `run`, so that it can be read directly.
    pub fn before_direct_read(&mut self, run: Run) -> Step {
        for segment in &mut self.list {
            if segment.dirty.is_some_and(|dirty| dirty.overlaps(run)) {
                segment.write_out(&self.device);
            }
        }
        self.wait_for_writes(run)
    }

    /// Makes sure that no segment has any of `run`, so that it can be written from elsewhere.
    pub fn before_direct_write(&mut self, run: Run) -> Step {
        self.list.retain_mut(|segment| {
            let overlaps = segment.run.overlaps(run);
            if overlaps {
                segment.write_out(&self.device);
            }
            !overlaps
        });
        self.wait_for_writes(run)
    }

    /// A buffer for `most` blocks or, if memory is short, for at least `least`. To stay within the
    /// budget it evicts the oldest idle segments, but not the one that has block `spared`.
    fn take_buffer(&mut self, least: u64, most: u64, spared: Option<u64>) -> Step<Buffer> {
        let (device, mut blocks) = (self.device.clone(), most);
        let busy = |it: &Segment| it.unfinished_read().or_else(|| device.write_within(it.run));
        loop {
            let size = device.bytes(blocks);
            let total = (self.list.iter()).fold(size, |sum, it| sum.plus(it.buffer.size()));
            if self.list.is_empty() || total <= self.budget && self.list.len() < MOST_SEGMENTS {
                match device.disk.pool().try_take(size) {
                    Ok(buffer) => return Ok(buffer),
                    Err(_) if blocks > least => {
                        blocks = least;
                        continue;
                    }
                    Err(_) => {}
                }
            }
            let is_spared =
                |it: &Segment| spared.is_some_and(|block| it.run.contains(Run::new(block, 1)));
            let is_idle = |it: &Segment| it.dirty.is_none() && !is_spared(it) && busy(it).is_none();
            let Some(idle) = self.list.iter().position(is_idle) else {
                break;
            };
            self.list.remove(idle);
        }
        if spared.is_none() {
            self.write_out();
        }
        Err(match self.list.iter().find_map(busy) {
            Some(transfer) => Need::EndOf(transfer).into(),
            None => Error::OutOfMemory {
                purpose: "file data",
                bytes: device.bytes(least) as u64,
            }
            .into(),
        })
    }

    /// Starts to read the front of `run`, whose first block no segment has, into a new segment.
    fn fetch(&mut self, run: Run, spared: Option<u64>) -> Step<Rc<Transfer>> {
        self.wait_for_writes(Run::new(run.start, 1))?;
        // The disk's content is stale wherever a segment or a write has newer.
        let write = self.device.write_within(run).map(|write| write.run);
        let taken = self.list.iter().map(|segment| segment.run).chain(write);
        let end = (taken
            .map(|taken| taken.start)
            .filter(|start| *start > run.start))
        .fold(run.end().min(self.end), u64::min);
        let buffer = self.take_buffer(1, end.minus(run.start).min(self.segment_blocks), spared)?;
        let run = Run::new(run.start, buffer.size().over(self.device.block_size) as u64);
        let read = self.device.start(Direction::Read, run, &buffer, 0);
        self.list.push(Segment {
            buffer,
            run,
            dirty: None,
            read: Some(read.clone()),
        });
        Ok(read)
    }

    /// How many blocks to read ahead of `block`: more, the longer the stream that it continues.
    fn read_ahead_for(&mut self, block: u64) -> u64 {
        let continues = |it: &Run| {
            it.count > 0 && (it.end().minus(1)..=it.end().plus(STREAM_SLACK)).contains(&block)
        };
        let found = self.streams.iter().position(continues);
        let recent = self
            .streams
            .get_mut(..=found.unwrap_or(3))
            .unwrap_or_default();
        recent.rotate_right(1);
        if found.is_none() {
            self.streams[0] = Run::new(block, 0);
        }
        // A second read of a stream's only block is no sign of a stream.
        block.minus(self.streams[0].start).times(4)
    }

    /// Finds or starts to read the front of `wanted`. With `read_ahead`, it also starts on the rest,
    /// and on what is likely to be wanted next.
    pub fn read(&mut self, wanted: Run, read_ahead: bool) -> Step<Staged> {
        self.drop_failed_reads();
        let ahead = if read_ahead {
            self.read_ahead_for(wanted.start)
        } else {
            0
        };
        let most = (self.budget / 2).over(self.device.block_size) as u64;
        let reach = wanted.count.plus(ahead).min(most);
        if self.holding(wanted.start).is_none() {
            self.fetch(Run::new(wanted.start, reach), None)?;
        }
        let segment = self.holding(wanted.start).ok_or(Need::Retry)?;
        let mut next = segment.run.end();
        let staged = Staged {
            buffer: segment.buffer.clone(),
            at: self.device.bytes(wanted.start.minus(segment.run.start)),
            run: Run::new(wanted.start, wanted.count.min(next.minus(wanted.start))),
            read: segment.unfinished_read(),
        };
        self.streams[0].count = staged.run.end().minus(self.streams[0].start);
        while read_ahead && next < wanted.start.plus(reach).min(self.end) {
            let count = wanted.end().minus(next).max(ahead);
            next = match self.holding(next) {
                Some(segment) => segment.run.end(),
                None => match self.fetch(Run::new(next, count), Some(wanted.start)) {
                    Ok(read) => read.run.end(),
                    Err(_) => break,
                },
            };
        }
        Ok(staged)
    }

    /// Gets a segment ready to take `run`, and returns its index for [`write`](Self::write). With
    /// `keep`, the run is one block, and the segment has its old content. `growing` says that the
    /// next write is likely to follow on.
    pub fn prepare(&mut self, run: Run, keep: bool, growing: bool) -> Step<usize> {
        self.drop_failed_reads();
        let mut found = self
            .list
            .iter()
            .rposition(|segment| segment.run.contains(run));
        if found.is_some() {
            self.wait_for_writes(run)?;
        } else if keep {
            return Err(Need::ResultOf(self.fetch(run, None)?).into());
        } else {
            self.before_direct_write(run)?;
            found = self
                .list
                .iter()
                .rposition(|segment| segment.run.end() == run.start);
        }
        let fits =
            |it: &Segment| self.device.bytes(run.end().minus(it.run.start)) <= it.buffer.size();
        if let Some(index) = found
            && let Some(segment) = self.list.get(index).filter(|segment| fits(segment))
        {
            return segment
                .unfinished_read()
                .map_or(Ok(index), |read| Err(Need::EndOf(read).into()));
        }
        // The newest of the others may still be filling, if two files grow by turns.
        let mut dirty = self
            .list
            .iter_mut()
            .rev()
            .filter(|segment| segment.dirty.is_some());
        dirty.by_ref().take(found.is_none().into()).for_each(drop);
        dirty.for_each(|segment| segment.write_out(&self.device));
        let most = if growing || found.is_some() {
            self.segment_blocks
        } else {
            run.count
        };
        let buffer = self.take_buffer(run.count, most, None)?;
        let run = Run::new(run.start, 0);
        self.list.push(Segment {
            buffer,
            run,
            dirty: None,
            read: None,
        });
        Ok(self.list.len().minus(1))
    }

    /// Has `fill` put the new content of `run` at some offset of a buffer. Nothing may have come
    /// between this and the call of [`prepare`](Self::prepare) that gave `index`.
    pub fn write(&mut self, index: usize, run: Run, fill: &dyn Fn(&Buffer, usize)) {
        let Some(segment) = self.list.get_mut(index) else {
            return;
        };
        // Blocks between two changes may be stale copies of metadata, and must not be written.
        if segment
            .dirty
            .is_some_and(|dirty| dirty.end() < run.start || run.end() < dirty.start)
        {
            segment.write_out(&self.device);
        }
        fill(
            &segment.buffer,
            self.device.bytes(run.start.minus(segment.run.start)),
        );
        let dirty = segment.dirty.unwrap_or(run);
        let start = dirty.start.min(run.start);
        segment.dirty = Some(Run::new(start, dirty.end().max(run.end()).minus(start)));
        segment.run.count = segment.run.count.max(run.end().minus(segment.run.start));
    }
}
