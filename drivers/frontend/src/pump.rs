//! What moves a link's rings: requests out in batches, responses in, and deadlines.
//!
//! The pump is a [`Poller`], so the executor runs it after each turn of tasks while requests are
//! out. All that a turn has pushed is then published with one notification at the most. The rings
//! ask for an event only when the processor is about to halt, by when every layer above has had
//! its chance to send more. Until then the backend is spared its notifications too.

use alloc::boxed::Box;
use alloc::rc::{Rc, Weak};
use alloc::vec;
use core::cell::{Cell, RefCell};
use core::future::poll_fn;
use core::task::{Context, Poll};
use core::time::Duration;

use quod_runtime::{Instant, Poller};

use crate::Error;
use crate::link::{Link, count};
use crate::pacing::Pacing;
use crate::queue::Queue;
use crate::watchdog::Watchdog;

/// This many events within this time, with no response taken, are a storm.
const STORM_EVENTS: u32 = 1000;
const STORM_WINDOW: Duration = Duration::from_secs(10);

/// Gives `link` its pump, which lasts until the link fails.
pub(crate) fn start(link: &Rc<Link>) {
    let pump = Rc::new(Pump {
        link: link.clone(),
        fruitless_events: Cell::new(0),
        fruitless_since: Cell::default(),
        state: RefCell::new(State {
            pacing: Pacing::new(),
            watchdog: Watchdog::new(link.setting.timeouts.request),
            response: vec![0; link.wire.response_size].into(),
            unpublished: 0,
            largest_batch: 0,
            silent_since: None,
            next_tick: None,
            hold_until: None,
            batch_during_hold: false,
        }),
    });
    link.set_pump(Rc::downgrade(&pump) as Weak<dyn Poller>);
    for queue in 0..link.rings.borrow().queues.len() {
        let pump = pump.clone();
        let listener = poll_fn(move |context| pump.listen(queue, context));
        link.runtime().spawn_boxed(Box::pin(listener));
    }
}

struct Pump {
    link: Rc<Link>,
    /// Events since a response was last taken, and when the first of them came.
    fruitless_events: Cell<u32>,
    fruitless_since: Cell<Instant>,
    state: RefCell<State>,
}

struct State {
    pacing: Pacing,
    watchdog: Watchdog,
    /// The private copy of the response that is being delivered.
    response: Box<[u8]>,
    /// How many requests the last pass left unpublished.
    unpublished: u32,
    /// The most responses that any queue waits for; zero when none is owed.
    largest_batch: u32,
    silent_since: Option<Instant>,
    /// The watchdog's next tick.
    next_tick: Option<Instant>,
    /// When to stop waiting for a whole batch. It is not moved with each batch that does come,
    /// since setting the hypervisor's timer is an exit too.
    hold_until: Option<Instant>,
    batch_during_hold: bool,
}

impl Pump {
    /// The task that takes the events of one queue. All that an event needs to do is to end the
    /// halt, since the rings are polled after every turn.
    fn listen(&self, index: usize, context: &mut Context<'_>) -> Poll<()> {
        let mut rings = self.link.rings.borrow_mut();
        let Some(queue) = rings.queues.get_mut(index) else {
            return Poll::Ready(());
        };
        if self.link.has_failed() {
            queue.channel.mask();
            return Poll::Ready(());
        }
        (queue.listener).get_or_insert_with(|| context.waker().clone());
        if let Err(error) = self.take_events(queue, context) {
            drop(rings);
            // This wakes the listener once more, to mask its channel.
            self.link.fail(error);
        }
        Poll::Pending
    }

    fn take_events(&self, queue: &mut Queue, context: &mut Context<'_>) -> Result<(), Error> {
        // The first look takes the event, and the second registers for the next. If that finds an
        // event too, the rest waits for another turn, so that a backend cannot keep us here.
        for _ in 0..2 {
            if queue.channel.poll_wait(context).is_pending() {
                return Ok(());
            }
            self.count_event()?;
            // The pump passes over a ring with nothing on it, and a lie there is still a lie.
            queue.ring.ready()?;
        }
        context.waker().wake_by_ref();
        Ok(())
    }

    fn count_event(&self) -> Result<(), Error> {
        count(&self.link.setting.counters.events);
        let (events, since) = (&self.fruitless_events, &self.fruitless_since);
        let now = self.link.runtime().recent();
        if events.get() == 0 || now - since.get() > STORM_WINDOW {
            events.set(0);
            since.set(now);
        }
        events.update(|events| events + 1);
        match events.get() {
            ..STORM_EVENTS => Ok(()),
            _ => Err(Error::EventStorm),
        }
    }

    /// Says whether anything is left on the rings. It takes one batch from each at the most, which
    /// bounds what a backend can make us do at a stretch.
    fn pass(&self, tasks_ready: bool) -> Result<bool, Error> {
        let (link, state) = (&*self.link, &mut *self.state.borrow_mut());
        link.check()?;
        let now = link.runtime().recent();
        let unpublished = link.rings.borrow().unpublished;
        if unpublished > state.unpublished && tasks_ready {
            // The batch grew in this turn, and may in the next. It cannot outgrow the rings.
            state.unpublished = unpublished;
            return Ok(true);
        }
        if unpublished > 0 {
            self.publish(state, now);
        }

        let has_expired = |timer: &mut Option<Instant>| timer.take_if(|due| *due <= now).is_some();
        let ticked = has_expired(&mut state.next_tick);
        let held_in_vain =
            has_expired(&mut state.hold_until) && !core::mem::take(&mut state.batch_during_hold);
        if held_in_vain {
            state.pacing.batch_was_slow(state.largest_batch);
        }
        self.reap(state, ticked || held_in_vain, now)?;
        // Requests that were postponed have taken the slots that came free.
        if link.rings.borrow().unpublished > 0 {
            link.check()?;
            self.publish(state, now);
        }
        if ticked {
            self.tick(state)?;
        }
        Ok(self.plan_wait(state, now))
    }

    fn publish(&self, state: &mut State, now: Instant) {
        let rings = &mut *self.link.rings.borrow_mut();
        (rings.unpublished, state.unpublished) = (0, 0);
        state.pacing.sent(now);
        for queue in rings.queues.iter_mut().filter(|queue| queue.calls > 0) {
            if queue.ring.publish() {
                count(&self.link.setting.counters.notifications);
                (state.pacing).time_exit(self.link.runtime(), || queue.channel.notify());
            }
        }
    }

    /// Delivers each queue's responses if a batch of them is there, or if told to take `all`.
    fn reap(&self, state: &mut State, all: bool, now: Instant) -> Result<(), Error> {
        let mut reaped = false;
        for index in 0.. {
            let ready = match self.link.rings.borrow_mut().queues.get_mut(index) {
                None => break,
                Some(queue) if queue.calls == 0 => continue,
                Some(queue) => match queue.ring.ready()? {
                    0 => continue,
                    ready if !all && ready < state.pacing.batch(queue) => continue,
                    ready => ready,
                },
            };
            for _ in 0..ready {
                self.link.deliver_next(index, &mut state.response)?;
            }
            reaped = true;
        }
        if reaped {
            state.pacing.took_batch(now);
            (state.batch_during_hold, state.silent_since) = (true, None);
            self.fruitless_events.set(0);
        }
        Ok(())
    }

    #[cold]
    fn tick(&self, state: &mut State) -> Result<(), Error> {
        let rings = &mut *self.link.rings.borrow_mut();
        (state.watchdog).tick(&self.link.setting.name, rings.shadows.tick())?;
        // After a request that it rejects, QEMU neither takes the next nor asks to be notified.
        let stalled = rings.queues.iter().filter(|queue| queue.awaited() > 0);
        stalled.for_each(|queue| queue.channel.notify());
        Ok(())
    }

    /// Sizes each queue's next batch, and keeps only the deadlines that are needed: an idle link
    /// wakes nobody. Says whether anything is left on the rings.
    fn plan_wait(&self, state: &mut State, now: Instant) -> bool {
        let (mut largest, mut is_busy) = (0, false);
        let queues = &mut self.link.rings.borrow_mut().queues;
        for queue in queues
            .iter_mut()
            .filter(|queue| queue.ring.outstanding() > 0)
        {
            queue.batch = state.pacing.batch(queue);
            largest = largest.max(queue.batch.min(queue.awaited()));
            is_busy = true;
        }
        state.largest_batch = largest;
        if largest == 0 {
            (state.next_tick, state.silent_since) = (None, None);
            state.watchdog.answered(&self.link.setting.name);
        } else {
            (state.next_tick).get_or_insert_with(|| now + state.watchdog.period());
            state.silent_since.get_or_insert(now);
        }
        if largest <= 1 {
            state.hold_until = None;
        } else if state.hold_until.is_none() {
            (state.hold_until, state.batch_during_hold) = (Some(now + state.pacing.hold()), false);
        }
        is_busy
    }

    fn any_busy_queue(&self, test: impl Fn(&mut Queue) -> bool) -> bool {
        let queues = &mut self.link.rings.borrow_mut().queues;
        let mut busy = (queues.iter_mut()).filter(|queue| queue.ring.outstanding() > 0);
        self.link.has_failed() || busy.any(test)
    }
}

impl Poller for Pump {
    fn poll(&self, tasks_ready: bool) -> bool {
        self.pass(tasks_ready).unwrap_or_else(|error| {
            self.link.fail(error);
            false
        })
    }

    fn has_work(&self) -> bool {
        self.any_busy_queue(|queue| !queue.ring.ready().is_ok_and(|ready| ready < queue.batch))
    }

    fn arm(&self) -> bool {
        self.any_busy_queue(|queue| queue.ring.arm(queue.batch))
    }

    fn deadline(&self) -> Option<Instant> {
        let state = self.state.borrow();
        let tick = state.next_tick?;
        Some(state.hold_until.map_or(tick, |hold| hold.min(tick)))
    }

    fn silent_since(&self) -> Option<Instant> {
        self.state.borrow().silent_since
    }
}

/// Only a runtime that cancels its tasks drops the pump of a working link. The requests on it hold
/// their disk, which holds the link, so they must be ended for any of it to be freed.
impl Drop for Pump {
    fn drop(&mut self) {
        self.link.fail(Error::Closed);
    }
}
