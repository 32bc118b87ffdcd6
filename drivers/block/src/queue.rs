//! Ordering and splitting: which piece of which request runs next.
//!
//! Requests start in the order they were queued. A barrier holds back the front of the line until
//! every piece of every earlier request has been answered, so it needs nothing from the device.

use alloc::collections::VecDeque;
use alloc::rc::Rc;
use alloc::vec::Vec;
use core::cell::{Cell, RefCell};
use core::pin::Pin;
use core::task::{Context, Poll, Waker};

use quod_runtime::{Instant, Runtime};
use slab::Slab;

use crate::request::Operation;
use crate::worker::Device;
use crate::{DeviceFlags, Flags, Info, Request, Result, Stats};

/// The most pieces that one disk has with its driver at once; the rest wait their turn.
const MAX_WORKERS: usize = 256;
/// Writing zeroes is shared among this many workers, so that it overlaps without crowding out reads.
const ZERO_LANES: u64 = 4;
const MIN_ZERO_LANE_BLOCKS: u64 = 512;

/// One call to the driver.
pub(crate) struct Piece {
    pub(crate) request: Request,
    /// The device as it was when the request was validated.
    pub(crate) info: Info,
    entry: usize,
}

/// A request between `submit` and the client's seeing its result.
struct Entry {
    /// What is left to hand out.
    request: Request,
    info: Info,
    blocks: u64,
    queued_at: Instant,
    started: bool,
    /// Whether it is still in the line.
    waiting: bool,
    running_pieces: usize,
    result: Result,
    client: Client,
}

enum Client {
    Waiting(Option<Waker>),
    /// The completion was dropped.
    Gone,
    /// The result is ready to collect.
    Served,
}

impl Entry {
    fn next_piece(&mut self, entry: usize) -> Piece {
        let limit = match self.request.operation {
            Operation::Read | Operation::Write => self.info.max_transfer_blocks(),
            Operation::Zero if !self.info.flags.contains(DeviceFlags::NATIVE_ZERO) => self
                .blocks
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
            entry,
        }
    }
}

#[derive(Default)]
struct Mailbox {
    piece: Option<Piece>,
    waker: Option<Waker>,
}

#[derive(Default)]
struct State {
    entries: Slab<Entry>,
    line: VecDeque<usize>,
    /// Requests that have started and not completed.
    active: usize,
    /// One of those has a barrier after it.
    fenced: bool,
    workers: Vec<Mailbox>,
    idle_workers: Vec<usize>,
    /// No handle is left, so workers end when they run out of work.
    closed: bool,
    stats: Stats,
}

impl State {
    /// The next piece, unless the line is empty or stands at a barrier.
    fn next_piece(&mut self) -> Option<Piece> {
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

    fn complete(&mut self, key: usize, now: Instant) {
        let entry = &mut self.entries[key];
        if entry.started {
            self.active -= 1;
            self.fenced &= !entry.request.has_barrier(Flags::BARRIER_AFTER);
        }
        let bytes = entry.info.bytes(entry.blocks);
        self.stats.record(
            &entry.request,
            bytes,
            entry.result.is_err(),
            now - entry.queued_at,
        );
        entry.request.buffer = None;
        match core::mem::replace(&mut entry.client, Client::Served) {
            Client::Waiting(Some(waker)) => waker.wake(),
            Client::Gone => drop(self.entries.remove(key)),
            _ => {}
        }
    }
}

/// A disk's requests and the workers that carry them to its driver.
pub(crate) struct Queue {
    pub(crate) runtime: Runtime,
    pub(crate) device: Rc<dyn Device>,
    /// The device's [`Info::losses`] at the last flush.
    pub(crate) reported_losses: Cell<u64>,
    state: RefCell<State>,
}

impl Queue {
    pub(crate) fn new(runtime: Runtime, device: Rc<dyn Device>) -> Rc<Self> {
        Rc::new(Self {
            runtime,
            reported_losses: Cell::new(device.info().losses),
            device,
            state: RefCell::default(),
        })
    }

    pub(crate) fn submit(self: &Rc<Self>, request: Request) -> Completion {
        let (info, now) = (self.device.info(), self.runtime.recent());
        let result = request.validate(&info);
        let accepted = result.is_ok();
        let mut state = self.state.borrow_mut();
        let key = state.entries.insert(Entry {
            blocks: request.extent.blocks,
            request,
            info,
            queued_at: now,
            started: false,
            waiting: accepted,
            running_pieces: 0,
            result,
            client: Client::Waiting(None),
        });
        if accepted {
            state.line.push_back(key);
            self.dispatch(&mut state);
        } else {
            state.complete(key, now);
        }
        Completion {
            queue: self.clone(),
            entry: key,
        }
    }

    fn dispatch(self: &Rc<Self>, state: &mut State) {
        while (!state.idle_workers.is_empty() || state.workers.len() < MAX_WORKERS)
            && let Some(piece) = state.next_piece()
        {
            let worker = state.idle_workers.pop().unwrap_or_else(|| {
                let worker = state.workers.len();
                state.workers.push(Mailbox::default());
                state.idle_workers.reserve(worker + 1);
                self.runtime
                    .spawn_boxed(self.device.clone().worker(self.clone(), worker));
                worker
            });
            let mailbox = &mut state.workers[worker];
            mailbox.piece = Some(piece);
            if let Some(waker) = mailbox.waker.take() {
                waker.wake();
            }
        }
    }

    /// The worker's next piece, or `None` when it is to end.
    pub(crate) fn poll_piece(&self, worker: usize, context: &Context<'_>) -> Poll<Option<Piece>> {
        let mut state = self.state.borrow_mut();
        let finished = state.closed && state.line.is_empty();
        let mailbox = &mut state.workers[worker];
        if mailbox.piece.is_some() || finished {
            return Poll::Ready(mailbox.piece.take());
        }
        mailbox.waker = Some(context.waker().clone());
        Poll::Pending
    }

    /// Whether every other piece of this one's request has already succeeded.
    pub(crate) fn is_last(&self, piece: &Piece) -> bool {
        let entry = &self.state.borrow().entries[piece.entry];
        !entry.waiting && entry.running_pieces == 1 && entry.result.is_ok()
    }

    pub(crate) fn finish(self: &Rc<Self>, worker: usize, piece: Piece, result: Result) {
        let key = piece.entry;
        drop(piece);
        let state = &mut *self.state.borrow_mut();
        let entry = &mut state.entries[key];
        entry.running_pieces -= 1;
        if result.is_err() && entry.result.is_ok() {
            entry.result = result;
            // A request that has started and still waits is the front of the line.
            if core::mem::take(&mut entry.waiting) {
                state.line.pop_front();
            }
        }
        if entry.running_pieces == 0 && !entry.waiting {
            state.complete(key, self.runtime.recent());
        }
        state.idle_workers.push(worker);
        self.dispatch(state);
        Self::dismiss_workers(state);
    }

    pub(crate) fn close(&self) {
        let mut state = self.state.borrow_mut();
        state.closed = true;
        Self::dismiss_workers(&mut state);
    }

    fn dismiss_workers(state: &mut State) {
        if state.closed && state.line.is_empty() {
            state
                .workers
                .iter_mut()
                .filter_map(|mailbox| mailbox.waker.take())
                .for_each(Waker::wake);
        }
    }

    pub(crate) fn stats(&self) -> Stats {
        self.state.borrow().stats
    }

    pub(crate) fn take_stats(&self) -> Stats {
        core::mem::take(&mut self.state.borrow_mut().stats)
    }

    /// Requests that have been queued and have not completed.
    pub(crate) fn unfinished(&self) -> usize {
        let state = self.state.borrow();
        state
            .entries
            .iter()
            .filter(|(_, entry)| !matches!(entry.client, Client::Served))
            .count()
    }
}

/// The result of a queued [`Request`], as a future.
///
/// The request is already on its way and runs whether or not this is polled. Dropping it cancels
/// nothing: later barriers still wait for the request, and only its result is lost.
#[must_use = "dropping a completion discards the request's error, if it has one"]
pub struct Completion {
    queue: Rc<Queue>,
    entry: usize,
}

impl Completion {
    /// Whether the request has completed, so that awaiting it would not wait.
    pub fn is_done(&self) -> bool {
        matches!(
            self.queue.state.borrow().entries[self.entry].client,
            Client::Served
        )
    }
}

/// Once it is ready, every further poll gives the same result.
impl Future for Completion {
    type Output = Result;

    fn poll(self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<Result> {
        let entry = &mut self.queue.state.borrow_mut().entries[self.entry];
        match &mut entry.client {
            Client::Waiting(Some(waker)) => waker.clone_from(context.waker()),
            Client::Waiting(empty) => *empty = Some(context.waker().clone()),
            _ => return Poll::Ready(entry.result.clone()),
        }
        Poll::Pending
    }
}

impl Drop for Completion {
    fn drop(&mut self) {
        let entries = &mut self.queue.state.borrow_mut().entries;
        if let Client::Served = core::mem::replace(&mut entries[self.entry].client, Client::Gone) {
            entries.remove(self.entry);
        }
    }
}
