//! The one task that moves a link's rings: requests out in batches, responses in, and deadlines.

use alloc::rc::Rc;
use alloc::vec;
use alloc::vec::Vec;
use core::pin::Pin;
use core::task::{Context, Poll};
use core::time::Duration;

use quod_runtime::{Instant, Runtime, Sleep};

use crate::link::{Queue, count};
use crate::pacing::Pacing;
use crate::watchdog::Watchdog;
use crate::{Error, Link};

/// This many events within this time, with no response taken, are a storm.
const STORM_EVENTS: u32 = 1000;
const STORM_WINDOW: Duration = Duration::from_secs(10);

/// Turns that a completion gets to climb the stack and bring the next request down, before the
/// ring is armed for a depth that is about to change.
const SETTLING_TURNS: u8 = 12;

/// Looks at the ring in one turn of polling.
const LOOKS_PER_TURN: u32 = 32;

pub(crate) struct Pump {
    link: Rc<Link>,
    runtime: Runtime,
    pacing: Pacing,
    response: Vec<u8>,
    /// The link's count of pushed requests at the last pass.
    pushed: u64,
    settling: u8,
    fruitless_events: u32,
    fruitless_since: Instant,
    watchdog: Watchdog,
    tick: Option<Sleep>,
    /// Bounds the wait for a batch. It runs on across batches, as setting a timer is an exit too.
    hold: Option<Sleep>,
    batch_during_hold: bool,
}

impl Future for Pump {
    type Output = ();

    fn poll(self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<()> {
        let pump = self.get_mut();
        match pump.link.check().and_then(|()| pump.pass(context)) {
            Ok(Next::Turn) => context.waker().wake_by_ref(),
            Ok(Next::Event) => pump.link.pump.set(Some(context.waker().clone())),
            Err(error) => {
                pump.link.fail(error);
                pump.link
                    .queues
                    .borrow()
                    .iter()
                    .for_each(|queue| queue.channel.mask());
                return Poll::Ready(());
            }
        }
        Poll::Pending
    }
}

/// When the next pass is due. One pass a turn bounds what a backend can make us do at a stretch.
enum Next {
    Turn,
    Event,
}

impl Pump {
    pub(crate) fn new(link: Rc<Link>) -> Self {
        Self {
            runtime: link.setting.xen.runtime().clone(),
            pacing: Pacing::new(link.setting.timeouts.poll),
            response: vec![0; link.wire.response_size],
            pushed: 0,
            settling: 0,
            fruitless_events: 0,
            fruitless_since: Instant::default(),
            watchdog: Watchdog::new(link.setting.timeouts.request),
            tick: None,
            hold: None,
            batch_during_hold: false,
            link,
        }
    }

    fn pass(&mut self, context: &mut Context<'_>) -> Result<Next, Error> {
        let others_ready = self.runtime.has_ready_tasks();
        let pushed = self.link.slots.borrow().pushed;
        if core::mem::replace(&mut self.pushed, pushed) != pushed {
            self.pacing.sent(self.runtime.recent());
            if others_ready {
                // The batch may still be growing; it cannot outgrow the ring.
                return Ok(Next::Turn);
            }
        }
        self.publish();
        self.settling = if others_ready {
            self.settling.saturating_sub(1)
        } else {
            0
        };
        if self.settling > 0 {
            return Ok(Next::Turn);
        }

        let event = self.take_events(context)?;
        let ticked = expired(&mut self.tick, context);
        let held_out =
            expired(&mut self.hold, context) && !core::mem::take(&mut self.batch_during_hold);
        let batch = self.largest_batch();
        if held_out && batch > 1 {
            self.pacing.batch_was_slow(batch);
        }
        let reaped = self.reap(ticked || held_out)?;
        if ticked {
            let age = self.link.slots.borrow_mut().tick();
            self.watchdog.tick(&self.link.setting.name, age)?;
            self.remind();
        } else if batch == 0 {
            self.watchdog.answered(&self.link.setting.name);
        }
        self.set_timers(batch, context);
        let again = reaped || event || batch == 1 && self.poll_briefly(others_ready) || self.arm();
        Ok(if again { Next::Turn } else { Next::Event })
    }

    fn publish(&mut self) {
        for queue in self.link.queues.borrow_mut().iter_mut() {
            if queue.ring.publish() {
                count(&self.link.setting.counters.notifications);
                self.pacing
                    .time_exit(&self.runtime, || queue.channel.notify());
            }
        }
    }

    /// After a request that it rejects, QEMU neither takes the next nor asks to be notified.
    fn remind(&self) {
        let queues = self.link.queues.borrow();
        let stalled = queues.iter().filter(|queue| queue.awaited() > 0);
        stalled.for_each(|queue| queue.channel.notify());
    }

    /// Says whether any event came. If so, this task is not yet registered for the next.
    fn take_events(&mut self, context: &mut Context<'_>) -> Result<bool, Error> {
        let mut any = false;
        for queue in self.link.queues.borrow().iter() {
            if queue.channel.poll_wait(context).is_ready() {
                count(&self.link.setting.counters.events);
                any = true;
            }
        }
        if any {
            let now = self.runtime.recent();
            if self.fruitless_events == 0 || now - self.fruitless_since > STORM_WINDOW {
                (self.fruitless_events, self.fruitless_since) = (0, now);
            }
            self.fruitless_events += 1;
            if self.fruitless_events >= STORM_EVENTS {
                return Err(Error::EventStorm);
            }
        }
        Ok(any)
    }

    /// The most responses that any queue waits for; zero when nothing is outstanding.
    fn largest_batch(&self) -> u32 {
        let queues = self.link.queues.borrow();
        let batch = |queue: &Queue| self.pacing.batch(queue).min(queue.awaited());
        queues.iter().map(batch).max().unwrap_or(0)
    }

    /// Delivers each queue's responses if a batch of them is there, or if told to take `all`.
    fn reap(&mut self, all: bool) -> Result<bool, Error> {
        let link = &*self.link;
        let mut reaped = false;
        for index in 0..link.shape().queues {
            let ring = || {
                core::cell::RefMut::map(link.queues.borrow_mut(), |queues| &mut queues[index].ring)
            };
            let ready = ring().ready()?;
            if !all && ready < self.pacing.batch(&link.queues.borrow()[index]) {
                continue;
            }
            while ring().pop(&mut self.response) {
                link.deliver(index, &self.response)?;
                reaped = true;
            }
        }
        if reaped {
            self.pacing.took_batch(self.runtime.recent());
            self.batch_during_hold = true;
            self.fruitless_events = 0;
            self.settling = SETTLING_TURNS;
        }
        Ok(reaped)
    }

    /// Runs the timers that are needed, and no others: an idle link wakes nobody.
    fn set_timers(&mut self, batch: u32, context: &mut Context<'_>) {
        self.batch_during_hold &= self.hold.is_some();
        for (timer, needed, span) in [
            (&mut self.tick, batch > 0, self.watchdog.period()),
            (&mut self.hold, batch > 1, self.pacing.hold()),
        ] {
            if !needed {
                *timer = None;
            } else if timer.is_none() {
                let sleep = timer.insert(self.runtime.sleep_until(self.runtime.recent() + span));
                if Pin::new(sleep).poll(context).is_ready() {
                    context.waker().wake_by_ref();
                }
            }
        }
    }

    /// Watches the rings for a moment, unless it is time to sleep. They stay unarmed meanwhile,
    /// which spares the backend its notification.
    fn poll_briefly(&mut self, others_ready: bool) -> bool {
        if !self.pacing.should_poll(self.runtime.recent()) {
            return false;
        }
        let mut queues = self.link.queues.borrow_mut();
        for _ in 0..if others_ready { 0 } else { LOOKS_PER_TURN } {
            if queues.iter_mut().any(|queue| queue.ring.ready() != Ok(0)) {
                break;
            }
        }
        true
    }

    /// Asks for an event at each queue's next batch, and says whether one is there already.
    fn arm(&mut self) -> bool {
        let mut queues = self.link.queues.borrow_mut();
        let busy = queues
            .iter_mut()
            .filter(|queue| queue.ring.outstanding() > 0);
        busy.fold(false, |there, queue| {
            let batch = self.pacing.batch(queue);
            queue.ring.arm(batch) | there
        })
    }
}

/// Says whether `timer` has run out, and clears it if so.
fn expired(timer: &mut Option<Sleep>, context: &mut Context<'_>) -> bool {
    timer
        .take_if(|sleep| Pin::new(sleep).poll(context).is_ready())
        .is_some()
}
