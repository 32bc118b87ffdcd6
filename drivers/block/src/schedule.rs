//! Ordering and splitting: which piece of which request runs next.
//!
//! Requests start in the order they were queued. A barrier holds back the front of the line until
//! every piece of every earlier request has been answered, so it needs nothing from the device.
//! This is only the bookkeeping: it calls no driver and starts no task.

use alloc::collections::VecDeque;
use alloc::vec::Vec;
use core::mem::{forget, replace, take};
use core::task::{Context, Poll, Waker};

use quod_runtime::Instant;

use crate::request::Operation;
use crate::stats::{Sample, Totals};
use crate::{Access, DeviceFlags, Flags, Info, Request, Result, Transfer};

/// Writing zeroes is shared among this many workers, so that it overlaps without crowding out reads.
const ZERO_LANES: u64 = 4;
const MIN_ZERO_LANE_BLOCKS: u64 = 512;

/// One call to the driver.
pub(crate) struct Piece {
    pub(crate) request: Request,
    /// The device as it was when the request was validated.
    pub(crate) info: Info,
    /// The request that this is a piece of.
    pub(crate) key: usize,
}

/// A request, from when it is queued until the client has seen its result.
pub(crate) struct Entry<T> {
    /// What is left to hand out.
    request: Request,
    info: Info,
    /// The size of the whole request.
    bytes: u64,
    queued_at: Instant,
    started: bool,
    /// Whether it has pieces left to hand out, and so is still in the line.
    waiting: bool,
    running_pieces: u32,
    result: Result,
    client: Client,
    /// Handed back when the request completes.
    attachment: T,
}

enum Client {
    Waiting(Option<Waker>),
    /// The completion was dropped.
    Gone,
    /// The result is ready to collect.
    Served,
}

impl<T> Entry<T> {
    pub(crate) fn new(request: Request, info: Info, now: Instant, attachment: T) -> Self {
        Self {
            bytes: info.bytes(request.extent.blocks),
            request,
            info,
            queued_at: now,
            started: false,
            waiting: false,
            running_pieces: 0,
            result: Ok(()),
            client: Client::Waiting(None),
            attachment,
        }
    }

    fn next_piece(&mut self, key: usize) -> Piece {
        let limit = match self.request.operation {
            Operation::Read | Operation::Write => self.info.max_transfer_blocks(),
            Operation::Zero if !self.info.flags.contains(DeviceFlags::NATIVE_ZERO) => (self.bytes
                / u64::from(self.info.block_size))
            .div_ceil(ZERO_LANES)
            .next_multiple_of(MIN_ZERO_LANE_BLOCKS),
            _ => u64::MAX,
        };
        let extent = self.request.extent.take_front(limit);
        let request = Request {
            extent,
            ..self.request.clone()
        };
        if request.buffer.is_some() {
            self.request.offset += self.info.bytes(extent.blocks) as usize;
        }
        self.waiting = self.request.extent.blocks > 0;
        self.running_pieces += 1;
        Piece {
            request,
            info: self.info,
            key,
        }
    }
}

/// The requests of one disk. Each carries a `T` for the caller.
#[derive(Default)]
pub(crate) struct Schedule<T> {
    /// By key. An entry that has served is left in place, and its key noted as `vacant`.
    entries: Vec<Entry<T>>,
    vacant: Vec<usize>,
    line: VecDeque<usize>,
    /// Requests that had started, and that the driver gave back. They go before the line.
    requeued: VecDeque<usize>,
    /// Requests that have started and not completed, those mapped to another disk included.
    active: usize,
    /// One of those has a barrier after it.
    fenced: bool,
    pub(crate) totals: Totals,
    /// How many requests were ever mapped to another disk.
    pub(crate) mapped: u64,
}

impl<T: Default> Schedule<T> {
    /// Whether any request waits to be handed out.
    #[inline]
    pub(crate) fn has_waiting(&self) -> bool {
        !self.line.is_empty() || !self.requeued.is_empty()
    }

    /// Whether a request without barriers may start now, as that would overtake nothing.
    #[inline]
    pub(crate) fn is_open(&self) -> bool {
        !self.fenced && !self.has_waiting()
    }

    /// Requests that have been queued and have not completed.
    pub(crate) fn unfinished(&self) -> usize {
        let front_started = (self.line.front()).is_some_and(|&key| self.entries[key].started);
        self.active + self.line.len() - usize::from(front_started)
    }

    /// Puts a request at the end of the line, and returns its key.
    pub(crate) fn enqueue(&mut self, mut entry: Entry<T>) -> usize {
        entry.waiting = true;
        let key = self.insert(entry);
        self.line.push_back(key);
        key
    }

    /// Enters a transfer of `bytes` that starts now, as a single piece. The schedule must be open.
    #[inline(always)]
    pub(crate) fn start(
        &mut self,
        request: Request,
        bytes: u64,
        now: Instant,
        attachment: T,
    ) -> usize {
        self.active += 1;
        let key = self.vacant_key();
        let entry = &mut self.entries[key];
        (entry.bytes, entry.queued_at) = (bytes, now);
        (entry.started, entry.running_pieces) = (true, 1);
        // What these replace holds no buffer, attachment or waker, so looking for one is a waste.
        forget(replace(&mut entry.request, request));
        forget(replace(&mut entry.attachment, attachment));
        forget(replace(&mut entry.client, Client::Waiting(None)));
        key
    }

    /// What a request from [`Self::start`] is to move.
    pub(crate) fn transfer(&self, key: usize) -> (Transfer, Access) {
        let Entry { request, bytes, .. } = &self.entries[key];
        let transfer = Transfer {
            extent: request.extent,
            buffer: (request.buffer.clone()).expect("a transfer keeps its buffer until it ends"),
            offset: request.offset,
            length: *bytes as usize,
            force_access: false,
        };
        match request.operation {
            Operation::Read => (transfer, Access::Read),
            _ => (transfer, Access::Write),
        }
    }

    /// Has a request from [`Self::start`] handed out again, for a device that is now as `info` says.
    pub(crate) fn requeue(&mut self, key: usize, info: Info) {
        self.entries[key].info = info;
        self.requeued.push_back(key);
    }

    /// Enters a request that is complete from the beginning, as it failed validation.
    pub(crate) fn refuse(&mut self, mut entry: Entry<T>, result: Result) -> usize {
        let now = entry.queued_at;
        entry.result = result;
        let key = self.insert(entry);
        self.complete(key, now);
        key
    }

    /// Counts a request that starts now on another disk, so that barriers here wait for it.
    #[inline]
    pub(crate) fn start_mapped(&mut self) {
        self.mapped += 1;
        self.active += 1;
    }

    /// Counts the completion of such a request.
    #[inline]
    pub(crate) fn complete_mapped(&mut self, sample: &Sample) {
        self.active -= 1;
        self.totals.record(sample);
    }

    /// The next piece, unless the line is empty or stands at a barrier.
    pub(crate) fn next_piece(&mut self) -> Option<Piece> {
        if let Some(key) = self.requeued.pop_front() {
            let Entry { request, info, .. } = &self.entries[key];
            return Some(Piece {
                request: request.clone(),
                info: *info,
                key,
            });
        }
        let key = *self.line.front()?;
        let entry = &mut self.entries[key];
        if !entry.started {
            if self.fenced || self.active > 0 && entry.request.has_barrier(Flags::BARRIER_BEFORE) {
                return None;
            }
            entry.started = true;
            self.active += 1;
            self.fenced = entry.request.has_barrier(Flags::BARRIER_AFTER);
        }
        let piece = entry.next_piece(key);
        if !entry.waiting {
            self.line.pop_front();
        }
        Some(piece)
    }

    /// Whether only one piece of this request is left, and every other has succeeded.
    pub(crate) fn is_on_last_piece(&self, key: usize) -> bool {
        let entry = &self.entries[key];
        !entry.waiting && entry.running_pieces == 1 && entry.result.is_ok()
    }

    /// Notes a piece's result. If that completes the request, returns what it counts for in
    /// statistics, and its attachment.
    #[inline]
    pub(crate) fn end_piece(
        &mut self,
        key: usize,
        result: Result,
        now: Instant,
    ) -> Option<(Sample, T)> {
        let entry = &mut self.entries[key];
        entry.running_pieces -= 1;
        if result.is_err() && entry.result.is_ok() {
            entry.result = result;
            // A request that has started and still waits is the front of the line.
            if take(&mut entry.waiting) {
                self.line.pop_front();
            }
        }
        if entry.running_pieces > 0 || entry.waiting {
            return None;
        }
        self.active -= 1;
        self.fenced &= !entry.request.has_barrier(Flags::BARRIER_AFTER);
        Some(self.complete(key, now))
    }

    #[inline(always)]
    fn complete(&mut self, key: usize, now: Instant) -> (Sample, T) {
        let entry = &mut self.entries[key];
        debug_assert!(now >= entry.queued_at, "the clock ran backwards");
        let sample = Sample {
            operation: entry.request.operation,
            bytes: entry.bytes,
            failed: entry.result.is_err(),
            nanoseconds: now.as_nanos().saturating_sub(entry.queued_at.as_nanos()),
        };
        self.totals.record(&sample);
        if !entry.request.flags.is_empty() {
            self.totals.record_barriers(entry.request.flags, &sample);
        }
        entry.request.buffer = None;
        let attachment = take(&mut entry.attachment);
        match replace(&mut entry.client, Client::Served) {
            Client::Waiting(Some(waker)) => waker.wake(),
            Client::Gone => self.vacate(key),
            _ => {}
        }
        (sample, attachment)
    }

    pub(crate) fn is_complete(&self, key: usize) -> bool {
        matches!(self.entries[key].client, Client::Served)
    }

    #[inline]
    pub(crate) fn poll_result(&mut self, key: usize, context: &Context<'_>) -> Poll<Result> {
        let entry = &mut self.entries[key];
        match &mut entry.client {
            Client::Waiting(Some(waker)) => waker.clone_from(context.waker()),
            Client::Waiting(empty) => *empty = Some(context.waker().clone()),
            _ => return Poll::Ready(entry.result.clone()),
        }
        Poll::Pending
    }

    /// Notes that the client will not ask for this request's result any more.
    #[inline]
    pub(crate) fn abandon(&mut self, key: usize) {
        match &mut self.entries[key].client {
            Client::Served => self.vacate(key),
            client => *client = Client::Gone,
        }
    }

    fn insert(&mut self, entry: Entry<T>) -> usize {
        let key = self.vacant_key();
        self.entries[key] = entry;
        key
    }

    #[inline(always)]
    fn vacant_key(&mut self) -> usize {
        self.vacant.pop().unwrap_or_else(|| self.grow())
    }

    #[cold]
    fn grow(&mut self) -> usize {
        let (request, info) = (Request::flush(), Info::new(512, 0));
        (self.entries).push(Entry::new(request, info, Instant::default(), T::default()));
        self.vacant.reserve(self.entries.len());
        self.entries.len() - 1
    }

    /// Frees the key of a completed request.
    #[inline]
    fn vacate(&mut self, key: usize) {
        self.entries[key].result = Ok(());
        self.vacant.push(key);
    }
}
