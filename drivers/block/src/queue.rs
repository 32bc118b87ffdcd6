//! Getting a disk's requests to its driver, by the cheapest of three ways.
//!
//! A read or write without flags, with nothing waiting before it, is first offered to
//! [`Driver::map`](crate::Driver::map), layer by layer, and then to
//! [`Driver::start`](crate::Driver::start) of the disk where it ends up. Both run in the client's
//! own call, so such a request takes no task and one wake-up, the client's. If the device is full,
//! it is offered again when an earlier one completes. Everything else waits in the [`Schedule`]
//! for a worker.

use alloc::boxed::Box;
use alloc::collections::VecDeque;
use alloc::rc::{Rc, Weak};
use alloc::vec::Vec;
use core::cell::{Cell, RefCell, RefMut};
use core::pin::Pin;
use core::task::{Context, Poll, Waker};
use core::time::Duration;

use quod_runtime::{Runtime, Signal};
use slab::Slab;

use crate::driver::Issuer;
use crate::schedule::{Entry, Piece, Schedule};
use crate::stats::Sample;
use crate::worker::{Dispatcher, DynDriver};
use crate::{InFlight, Info, Request, Result, Stats, Transfer};

/// The most pieces that one disk has with its workers at once; the rest wait their turn.
const MAX_WORKERS: usize = 256;
/// How often idle workers are ended. Each takes about 2 KiB, and a storage domain has many disks.
const DISMISS_EVERY: Duration = Duration::from_secs(30);
/// A request is postponed only behind this many others. One or two of them might be slow, while
/// the device is full only for a moment, with the requests of another disk.
const BUSY: usize = 8;

/// The disks that a request was mapped through, from the top. Each counts it until it completes.
/// Three cover a partition in an image on a partition; a deeper stack goes on by a worker.
type Layers = [Option<Rc<Queue>>; 3];

#[derive(Default)]
struct Mailbox {
    piece: Option<Piece>,
    waker: Option<Waker>,
    is_dismissed: bool,
}

#[derive(Default)]
struct State {
    schedule: Schedule<Layers>,
    /// How many pieces the driver has, by `start` or through workers.
    with_driver: usize,
    /// Requests that wait to be offered to `start` again.
    postponed: VecDeque<usize>,
    is_offering: bool,
    workers: Slab<Mailbox>,
    idle_workers: Vec<usize>,
    /// The task that ends idle workers is running.
    is_supervised: bool,
    /// No handle is left, so no further request can come.
    closed: bool,
}

impl State {
    fn has_ended(&self) -> bool {
        self.closed && self.schedule.unfinished() == 0
    }

    #[cold]
    fn dismiss_idle_workers(&mut self) {
        for worker in self.idle_workers.drain(..) {
            let mailbox = &mut self.workers[worker];
            mailbox.is_dismissed = true;
            mailbox.waker.take().into_iter().for_each(Waker::wake);
        }
    }
}

/// A disk's requests and the workers that carry them to its driver.
pub(crate) struct Queue {
    this: Weak<Self>,
    pub(crate) runtime: Runtime,
    pub(crate) driver: Rc<dyn DynDriver>,
    /// The device's [`Info::losses`] at the last flush.
    reported_losses: Cell<u64>,
    state: RefCell<State>,
    ended: Signal,
}

impl Queue {
    pub(crate) fn new(runtime: Runtime, driver: Rc<dyn DynDriver>) -> Rc<Self> {
        Rc::new_cyclic(|this| Self {
            this: this.clone(),
            runtime,
            reported_losses: Cell::new(driver.info().losses),
            driver,
            state: RefCell::default(),
            ended: Signal::new(),
        })
    }

    pub(crate) fn submit(self: &Rc<Self>, mut request: Request) -> Completion {
        let (info, mut layers) = (self.driver.info(), Layers::default());
        let Some((access, length)) = request.as_plain_transfer(&info) else {
            return self.enqueue(request, layers);
        };
        let (mut queue, mut max_transfer) = (self, info.max_transfer);
        let mut vacant = layers.iter_mut();
        loop {
            if !queue.state.borrow().schedule.is_open() {
                return queue.enqueue(request, layers);
            }
            let Some(remap) = queue.driver.map(request.extent, access) else {
                break;
            };
            let lower = remap.disk.queue_of_requests();
            let lower_info = lower.driver.info();
            // If the disk below would refuse it, the driver's own read or write says why.
            let extent = lower_info.whole_blocks(remap.offset, length, access);
            let (Some(extent), Some(layer)) = (extent, vacant.next()) else {
                break;
            };
            queue.state.borrow_mut().schedule.start_mapped();
            *layer = Some(queue.clone());
            (queue, max_transfer, request.extent) = (lower, lower_info.max_transfer, extent);
        }
        let is_one_piece = max_transfer.is_none_or(|most| length <= most.into());
        let Some(buffer) = request.buffer.as_ref().filter(|_| is_one_piece) else {
            return queue.enqueue(request, layers);
        };
        let transfer = Transfer {
            extent: request.extent,
            buffer: buffer.clone(),
            offset: request.offset,
            length: length as usize,
            force_access: false,
        };
        let now = queue.runtime.recent();
        let mut state = queue.state.borrow_mut();
        let key = state.schedule.start(request, length, now, layers);
        if state.postponed.is_empty() {
            state.with_driver += 1;
            drop(state);
            let in_flight = InFlight::new(queue.clone(), key);
            queue.driver.start(&transfer, access, in_flight);
        } else {
            state.postponed.push_back(key);
        }
        Completion {
            queue: queue.clone(),
            key,
        }
    }

    /// Offers the postponed requests in order, until the driver postpones one again.
    #[inline(never)]
    fn offer_postponed(&self) {
        let mut state = self.state.borrow_mut();
        // The driver may end or requeue a request at once, which leads back here.
        if core::mem::replace(&mut state.is_offering, true) {
            return;
        }
        while let Some(key) = state.postponed.pop_front() {
            let (transfer, access) = state.schedule.transfer(key);
            state.with_driver += 1;
            drop(state);
            let this = self.this.upgrade().expect("a queue in use has a handle");
            (self.driver).start(&transfer, access, InFlight::new(this, key));
            state = self.state.borrow_mut();
            if state.postponed.front() == Some(&key) {
                break;
            }
        }
        state.is_offering = false;
    }

    /// Notes that the driver has let go of a piece, and starts what was waiting for that.
    #[inline(always)]
    fn move_on(&self, mut state: RefMut<'_, State>) {
        state.with_driver -= 1;
        self.dispatch(&mut state);
        if !state.postponed.is_empty() {
            drop(state);
            self.offer_postponed();
        }
    }

    #[inline(never)]
    fn enqueue(self: &Rc<Self>, request: Request, layers: Layers) -> Completion {
        let info = self.driver.info();
        // A mapped request was checked against this disk on its way here, and is not refused.
        let verdict = request.validate(&info);
        let entry = Entry::new(request, info, self.runtime.recent(), layers);
        let state = &mut *self.state.borrow_mut();
        let key = match verdict {
            Ok(()) => state.schedule.enqueue(entry),
            refusal => state.schedule.refuse(entry, refusal),
        };
        self.dispatch(state);
        Completion {
            queue: self.clone(),
            key,
        }
    }

    /// Gives workers the pieces that may start now, or ends them if no more will ever come.
    #[inline]
    fn dispatch(&self, state: &mut State) {
        if state.schedule.has_waiting() || state.closed {
            self.wake_workers(state);
        }
    }

    #[inline(never)]
    fn wake_workers(&self, state: &mut State) {
        while (!state.idle_workers.is_empty() || state.workers.len() < MAX_WORKERS)
            && let Some(piece) = state.schedule.next_piece()
        {
            let worker = (state.idle_workers.pop()).unwrap_or_else(|| self.spawn_worker(state));
            state.with_driver += 1;
            let mailbox = &mut state.workers[worker];
            mailbox.piece = Some(piece);
            if let Some(waker) = mailbox.waker.take() {
                waker.wake();
            }
        }
        if state.has_ended() {
            state.dismiss_idle_workers();
            self.ended.notify();
        }
    }

    #[cold]
    fn spawn_worker(&self, state: &mut State) -> usize {
        let worker = state.workers.insert(Mailbox::default());
        state.idle_workers.reserve(state.workers.len());
        let this = self.this.upgrade().expect("a queue in use has a handle");
        if !core::mem::replace(&mut state.is_supervised, true) {
            self.runtime.spawn_boxed(Box::pin(this.clone().supervise()));
        }
        let task = self.driver.clone().worker(this, worker);
        self.runtime.spawn_boxed(task);
        worker
    }

    /// Ends idle workers from time to time. It ends with the last, so an idle disk wakes nobody.
    async fn supervise(self: Rc<Self>) {
        loop {
            let ended = self.ended.wait_until(|| self.state.borrow().has_ended());
            let has_ended = self.runtime.timeout(DISMISS_EVERY, ended).await.is_ok();
            let state = &mut *self.state.borrow_mut();
            let were_all_idle = state.idle_workers.len() == state.workers.len();
            state.dismiss_idle_workers();
            if were_all_idle || has_ended {
                state.is_supervised = false;
                return;
            }
        }
    }

    fn complete_mapped(&self, sample: &Sample) {
        let state = &mut *self.state.borrow_mut();
        state.schedule.complete_mapped(sample);
        self.dispatch(state);
    }

    pub(crate) fn close(&self) {
        let state = &mut *self.state.borrow_mut();
        state.closed = true;
        self.dispatch(state);
    }

    pub(crate) fn stats(&self) -> Stats {
        self.state.borrow().schedule.totals.stats()
    }

    pub(crate) fn take_stats(&self) -> Stats {
        core::mem::take(&mut self.state.borrow_mut().schedule.totals).stats()
    }

    pub(crate) fn mapped(&self) -> u64 {
        self.state.borrow().schedule.mapped
    }

    /// Requests that have been queued and have not completed.
    pub(crate) fn unfinished(&self) -> usize {
        self.state.borrow().schedule.unfinished()
    }
}

impl Issuer for Queue {
    fn complete(&self, key: usize, result: Result) {
        let mut state = self.state.borrow_mut();
        let completed = (state.schedule).end_piece(key, result, self.runtime.recent());
        self.move_on(state);
        // This may be the last hold on a layer above, whose driver then drops its handle on us.
        if let Some((sample, layers @ [Some(_), ..])) = completed {
            for layer in layers.iter().map_while(Option::as_ref) {
                layer.complete_mapped(&sample);
            }
        }
    }

    fn requeue(&self, key: usize) {
        let info = self.driver.info();
        let mut state = self.state.borrow_mut();
        state.schedule.requeue(key, info);
        self.move_on(state);
    }

    fn postpone(&self, key: usize) {
        let mut state = self.state.borrow_mut();
        if state.with_driver <= BUSY {
            drop(state);
            return self.requeue(key);
        }
        state.with_driver -= 1;
        state.postponed.push_front(key);
    }
}

impl Dispatcher for Queue {
    fn poll_piece(&self, worker: usize, context: &Context<'_>) -> Poll<Option<Piece>> {
        let mut state = self.state.borrow_mut();
        let mailbox = &mut state.workers[worker];
        if mailbox.piece.is_some() {
            return Poll::Ready(mailbox.piece.take());
        } else if mailbox.is_dismissed {
            state.workers.remove(worker);
            // A piece may be waiting for the place that this worker had.
            self.dispatch(&mut state);
            return Poll::Ready(None);
        }
        mailbox.waker = Some(context.waker().clone());
        Poll::Pending
    }

    fn is_last(&self, piece: &Piece) -> bool {
        self.state.borrow().schedule.is_on_last_piece(piece.key)
    }

    fn report_losses(&self, info: &Info) -> Result {
        info.no_loss_since(self.reported_losses.replace(info.losses))
    }

    fn finish(&self, worker: usize, piece: Piece, result: Result) {
        let key = piece.key;
        drop(piece);
        self.state.borrow_mut().idle_workers.push(worker);
        self.complete(key, result);
    }
}

/// The result of a queued [`Request`], as a future.
///
/// The request is already on its way and runs whether or not this is polled. Dropping it cancels
/// nothing: later barriers still wait for the request, and only its result is lost.
#[must_use = "dropping a completion discards the request's error, if it has one"]
pub struct Completion {
    /// That of the lowest disk to which the request was mapped.
    queue: Rc<Queue>,
    key: usize,
}

impl Completion {
    /// Whether the request has completed, so that awaiting it would not wait.
    pub fn is_done(&self) -> bool {
        self.queue.state.borrow().schedule.is_complete(self.key)
    }
}

/// Once it is ready, every further poll gives the same result.
impl Future for Completion {
    type Output = Result;

    fn poll(self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<Result> {
        let schedule = &mut self.queue.state.borrow_mut().schedule;
        schedule.poll_result(self.key, context)
    }
}

impl Drop for Completion {
    fn drop(&mut self) {
        self.queue.state.borrow_mut().schedule.abandon(self.key);
    }
}
