//! One run of sectors in one of the disk's buffers.

use alloc::vec::Vec;
use core::ops::Range;

use quod_block::{Buffer, Completion, Disk, Request, Sector};

use crate::stack::Waiter;

/// Which budget a segment counts against, so that a long copy does not drive out metadata.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Class {
    /// Small, and kept for as long as it is used.
    Resident,
    /// Large, and part of a sequential read or write.
    Stream,
}

pub(super) struct Segment {
    /// The bytes of the disk that it holds: whole sectors, all valid once `loading` has succeeded.
    /// It may grow at its end until the buffer is full.
    pub range: Range<u64>,
    pub buffer: Buffer,
    pub class: Class,
    /// How many bytes were passed through in sequence before its start.
    pub run: u64,
    /// Its class's clock when it was last used.
    pub used_at: u64,
    /// Its last byte has been read or written, so a stream has left it behind.
    pub passed: bool,
    /// Nobody has read it yet. The first to do so moves the read-ahead on.
    pub unread: bool,
    pub loading: Option<Completion>,
    /// Changed sectors, in runs that do not touch.
    dirty: Vec<Range<u64>>,
    writing: Vec<Completion>,
}

impl Segment {
    pub fn new(start: u64, buffer: Buffer, class: Class, run: u64, now: u64) -> Self {
        Self {
            range: start..start,
            buffer,
            class,
            run,
            used_at: now,
            passed: false,
            unread: false,
            loading: None,
            dirty: Vec::new(),
            writing: Vec::new(),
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

    pub fn is_being_written(&self) -> bool {
        self.writing.iter().any(|write| !write.is_done())
    }

    /// Starts to fill the whole buffer.
    pub fn start_loading(&mut self, disk: &Disk, sector_bytes: u64) {
        self.range.end = self.limit();
        self.unread = true;
        let first = Sector(self.range.start / sector_bytes);
        let count = self.buffer.size() as u64 / sector_bytes;
        self.loading = Some(disk.queue(Request::read(first, count, &self.buffer, 0)));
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
    pub fn start_writing(&mut self, disk: &Disk, sector_bytes: u64) {
        for changed in self.dirty.drain(..) {
            let first = Sector(changed.start / sector_bytes);
            let count = (changed.end - changed.start) / sector_bytes;
            let offset = (changed.start - self.range.start) as usize;
            let write = Request::write(first, count, &self.buffer, offset);
            self.writing.push(disk.queue(write));
        }
    }

    /// Waits for all of its writes, and returns the first error.
    pub fn finish_writing(&mut self, waiter: &Waiter) -> quod_block::Result {
        let mut outcome = Ok(());
        for write in self.writing.drain(..) {
            outcome = outcome.and(waiter.wait(write));
        }
        outcome
    }
}
