//! The segments that the cache holds, the memory that they may take, and which one leaves first.

use alloc::rc::Rc;
use alloc::vec::Vec;
use core::ops::Range;

use quod_block::Buffer;
use quod_block::runtime::PAGE_SIZE;

use super::requests::{Attempt, Requests, Stall};
use super::segment::{Class, Segment};
use crate::arithmetic::{Arithmetic, Span};

/// The most whole stream segments that there is room for.
pub const STREAM_SEGMENTS: u64 = 12;

#[derive(Default)]
struct Budget {
    limit: u64,
    used: u64,
    /// A logical clock for eviction. It ticks when a segment is added, and when a resident one is
    /// used.
    clock: u64,
}

struct Budgets {
    resident: Budget,
    stream: Budget,
}

impl Budgets {
    fn of(&mut self, class: Class) -> &mut Budget {
        match class {
            Class::Resident => &mut self.resident,
            Class::Stream => &mut self.stream,
        }
    }
}

pub struct Store {
    requests: Rc<Requests>,
    /// In disk order. No two overlap, so every byte has one home, and one write in flight at most.
    pub held: Vec<Segment>,
    budgets: Budgets,
    /// A page set aside while the cache is empty, so that a commit never lacks a buffer.
    spare: Option<Buffer>,
}

impl Store {
    pub fn new(requests: Rc<Requests>, resident_bytes: u64, stream_bytes: u64) -> Self {
        let budget = |limit| Budget {
            limit,
            ..Budget::default()
        };
        Self {
            requests,
            held: Vec::new(),
            budgets: Budgets {
                resident: budget(resident_bytes),
                stream: budget(stream_bytes),
            },
            spare: None,
        }
    }

    /// The segment before number `index`.
    pub fn before(&self, index: usize) -> Option<&Segment> {
        self.held.get(index.checked_sub(1)?)
    }

    /// The segment that holds `at`, or else where it would go.
    pub fn find(&self, at: u64) -> Result<usize, usize> {
        let index = self.held.partition_point(|held| held.range.end <= at);
        match self.held.get(index) {
            Some(segment) if segment.range.start <= at => Ok(index),
            _ => Err(index),
        }
    }

    /// The bytes that no segment holds, just before segment `index`.
    pub fn gap(&self, index: usize) -> Range<u64> {
        let (before, after) = (self.before(index), self.held.get(index));
        before.map_or(0, |held| held.range.end)
            ..after.map_or(self.requests.size, |held| held.range.start)
    }

    /// Segment `index`, which is being used as far as `reached`.
    pub fn touch(&mut self, index: usize, reached: u64) -> &mut Segment {
        let segment = &mut self.held[index];
        let budget = self.budgets.of(segment.class);
        budget.clock += u64::from(segment.class == Class::Resident);
        segment.used_at = budget.clock;
        segment.passed = reached == segment.limit();
        segment.awaited = false;
        segment
    }

    /// Starts to write what has changed: in the segments of one class, or in all.
    pub fn start_writing(&mut self, only: Option<Class>) {
        for segment in &mut self.held {
            if only.is_none_or(|class| class == segment.class) {
                segment.start_writing(&self.requests);
            }
        }
    }

    /// Lets go of every segment that the disk has a copy of.
    pub fn shrink(&mut self) {
        self.start_writing(None);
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

    pub fn keep_a_page(&mut self) -> Attempt {
        if self.held.is_empty() && self.spare.is_none() {
            self.spare = Some(self.take_buffer(PAGE_SIZE)?);
        }
        Ok(())
    }

    fn take_buffer(&self, bytes: usize) -> Attempt<Buffer> {
        let buffer = self.requests.disk.pool().try_take(bytes);
        buffer.map_err(|error| Stall::Failed(error.into()))
    }

    /// Adds an empty segment with room for `range`, which lies in a gap.
    pub fn insert(&mut self, range: Range<u64>, class: Class, run: u64) -> Attempt<usize> {
        // A write that was prepared and then abandoned leaves an empty segment, which could overlap
        // the new one.
        if let Some(unused) = self.held.iter().position(|held| held.range.is_empty()) {
            self.remove(unused);
        }
        let bytes = range.length() as usize;
        while let budget = self.budgets.of(class)
            && budget.used + cost(bytes) > budget.limit
            && self.evict(class)?
        {}
        self.spare = None;
        let buffer = loop {
            match self.take_buffer(bytes) {
                Ok(buffer) => break buffer,
                Err(_) if self.evict(Class::Stream)? || self.evict(Class::Resident)? => {}
                Err(stall) => {
                    self.requests.disk.runtime().report_shortage();
                    _ = self.keep_a_page();
                    return Err(stall);
                }
            }
        };
        let budget = self.budgets.of(class);
        budget.used += cost(bytes);
        budget.clock += 1;
        let segment = Segment::new(range.start, buffer, class, run, budget.clock);
        let (Ok(index) | Err(index)) = self.find(range.start);
        self.held.insert(index, segment);
        Ok(index)
    }

    /// Drops the segment of `class` that will be missed least, and says whether there was any.
    fn evict(&mut self, class: Class) -> Attempt<bool> {
        let of_class = (0..self.held.len()).filter(|&index| self.held[index].class == class);
        let Some(victim) = of_class.min_by_key(|&index| rank(&self.held[index])) else {
            return Ok(false);
        };
        if self.held[victim].is_dirty() {
            // Write the other dirty segments of this class too, so that evicting them later needs
            // no further round trip.
            self.start_writing(Some(class));
        }
        let segment = &self.held[victim];
        if segment.io.is_busy() || segment.awaited && !self.requests.is_idle() {
            return Err(Stall::Wait);
        }
        self.remove(victim);
        Ok(true)
    }

    pub fn remove(&mut self, index: usize) {
        let segment = self.held.remove(index);
        self.budgets.of(segment.class).used -= cost(segment.buffer.size());
    }
}

/// The eviction order of `segment`: the lowest goes first. A segment that a stream has yet to reach
/// gets a bonus, but a limited one, since the stream may have ended.
fn rank(segment: &Segment) -> u64 {
    segment.used_at
        + match segment.class {
            _ if segment.awaited => 16 * STREAM_SEGMENTS,
            Class::Stream if !segment.passed => 4 * STREAM_SEGMENTS,
            Class::Stream if segment.io.is_busy() => 2 * STREAM_SEGMENTS,
            _ => 0,
        }
}

/// The memory behind a buffer of `bytes`.
fn cost(bytes: usize) -> u64 {
    bytes.round_up(PAGE_SIZE) as u64
}
