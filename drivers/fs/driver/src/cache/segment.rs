//! One run of blocks in one of the disk's buffers.

use alloc::rc::Rc;
use alloc::vec::Vec;
use core::ops::Range;

use quod_block::Buffer;

use super::requests::{Effect, Io, Requests};

/// Which budget a segment counts against, so that a long transfer does not drive out small files.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Class {
    /// Small, and kept for as long as it is used.
    Resident,
    /// Large, and part of a sequential read or write.
    Stream,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Content {
    /// All of the segment's range can be used.
    Valid,
    /// Its read has been started but not yet checked, and may include read-ahead.
    Guessed,
    /// Its read has been started but not yet checked, and has no read-ahead, so a failure is the
    /// caller's.
    Needed,
}

pub struct Segment {
    /// The bytes of the disk that it holds, in whole blocks. It may grow at its end until the
    /// buffer is full.
    pub range: Range<u64>,
    pub buffer: Buffer,
    pub class: Class,
    pub content: Content,
    /// The length in bytes of the sequential access that led up to its start.
    pub run: u64,
    /// Its class's clock when it was last used.
    pub used_at: u64,
    /// Its last byte has been read or written, so a stream has left it behind.
    pub passed: bool,
    /// Nobody has read it yet. The first to do so moves the read-ahead on.
    pub unread: bool,
    /// A caller waits for it, so it is the last to be evicted.
    pub awaited: bool,
    pub io: Rc<Io>,
    /// Changed blocks, in runs that do not touch.
    dirty: Vec<Range<u64>>,
}

impl Segment {
    pub fn new(start: u64, buffer: Buffer, class: Class, run: u64, now: u64) -> Self {
        Self {
            range: start..start,
            buffer,
            class,
            content: Content::Valid,
            run,
            used_at: now,
            passed: false,
            unread: false,
            awaited: false,
            io: Rc::default(),
            dirty: Vec::new(),
        }
    }

    /// Where it would end with its buffer full.
    pub fn limit(&self) -> u64 {
        self.range.start + self.buffer.size() as u64
    }

    /// The place in the buffer of the disk's byte `at`.
    pub fn offset(&self, at: u64) -> usize {
        (at - self.range.start) as usize
    }

    pub fn is_dirty(&self) -> bool {
        !self.dirty.is_empty()
    }

    /// Starts to fill the whole buffer.
    pub fn start_loading(&mut self, requests: &Rc<Requests>) {
        self.range.end = self.limit();
        (self.content, self.unread) = (Content::Guessed, true);
        requests.transfer(Effect::Read, &self.range, &self.buffer, 0, &self.io);
    }

    pub fn mark_dirty(&mut self, mut changed: Range<u64>) {
        self.dirty.retain(|other| {
            let apart = other.end < changed.start || changed.end < other.start;
            if !apart {
                changed = changed.start.min(other.start)..changed.end.max(other.end);
            }
            apart
        });
        self.dirty.push(changed);
    }

    /// Starts to write what has changed, and nothing else: a power cut cannot tear what is not written.
    pub fn start_writing(&mut self, requests: &Rc<Requests>) {
        for changed in &self.dirty {
            let offset = self.offset(changed.start);
            requests.transfer(Effect::Write, changed, &self.buffer, offset, &self.io);
        }
        self.dirty.clear();
    }
}
