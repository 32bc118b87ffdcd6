//! How many responses to wait for at once.
//!
//! Taking responses in batches saves events, each of them an exit to the hypervisor at both ends,
//! but it delays the first of a batch. So the wait is bounded by what an exit is measured to cost
//! here: microseconds on hardware, far more under emulation.

use core::time::Duration;

use quod_runtime::{Instant, Runtime};

use crate::queue::Queue;

/// With fewer requests out than this, each response is taken as it comes.
const DEEP: u32 = 8;
const MAX_BATCH: u32 = 64;
/// A batch moves at most about this many pages. Beside that much data, a wake-up costs nothing.
const BATCH_SEGMENTS: usize = 256;
/// After a batch came too slowly, this many must come quickly before batches grow again.
const QUICK_BATCHES_TO_GROW: u32 = 64;

/// A response waits for the rest of its batch for about this many exits' time, within these bounds.
const HOLD_EXITS: u32 = 512;
const MIN_HOLD: Duration = Duration::from_millis(1);
const MAX_HOLD: Duration = Duration::from_millis(50);

/// Reading the clock may itself be an exit, so only some notifications are timed.
const TIME_EVERY: u32 = 256;
const TIME_FIRST: u32 = 4;

pub(crate) struct Pacing {
    exit_cost: Duration,
    /// How long to wait for a batch before taking what there is.
    hold: Duration,
    notifications: u32,
    batch_limit: u32,
    quick_batches: u32,
    /// When the present wait began: at the last batch sent or taken.
    waiting_since: Instant,
}

impl Pacing {
    pub(crate) fn new() -> Self {
        Self {
            exit_cost: Duration::ZERO,
            hold: MIN_HOLD,
            notifications: 0,
            batch_limit: MAX_BATCH,
            quick_batches: 0,
            waiting_since: Instant::default(),
        }
    }

    /// Calls `notify`, and now and then learns from how long it took.
    pub(crate) fn time_exit(&mut self, runtime: &Runtime, notify: impl FnOnce()) {
        let index = self.notifications;
        self.notifications = index.wrapping_add(1);
        if index >= TIME_FIRST && !index.is_multiple_of(TIME_EVERY) {
            return notify();
        }
        let start = runtime.now();
        notify();
        let took = runtime.now() - start;
        // A sample can only be too long, as when the vCPU was descheduled. So a shorter one is
        // believed at once, and a longer one raises the estimate by a quarter at the most.
        self.exit_cost = if index == 0 {
            took
        } else {
            took.min(self.exit_cost + self.exit_cost / 4)
        };
        self.hold = (self.exit_cost.saturating_mul(HOLD_EXITS)).clamp(MIN_HOLD, MAX_HOLD);
    }

    /// How many of the responses that `queue` awaits to wait for.
    pub(crate) fn batch(&self, queue: &Queue) -> u32 {
        let awaited = queue.awaited();
        if awaited < DEEP {
            return 1;
        }
        // Waiting for half leaves the backend with work while we refill the ring. A ring that is
        // full is a small one, like pvSCSI's, and half of it would cost too many notifications.
        let quarters = if awaited == queue.ring.slots() { 3 } else { 2 };
        let by_size = BATCH_SEGMENTS * queue.calls as usize / queue.segments.max(1);
        (awaited * quarters / 4)
            .min(self.batch_limit)
            .min(by_size as u32)
            .max(1)
    }

    pub(crate) fn hold(&self) -> Duration {
        self.hold
    }

    /// A whole hold passed without a batch of `size`: the device is slow, so latency matters more.
    pub(crate) fn batch_was_slow(&mut self, size: u32) {
        self.batch_limit = (size / 2).max(1);
        self.quick_batches = 0;
    }

    pub(crate) fn sent(&mut self, now: Instant) {
        self.waiting_since = now;
    }

    pub(crate) fn took_batch(&mut self, now: Instant) {
        let began = core::mem::replace(&mut self.waiting_since, now);
        if self.batch_limit == MAX_BATCH {
            return;
        }
        let was_quick = now - began < self.hold / 2;
        self.quick_batches = if was_quick { self.quick_batches + 1 } else { 0 };
        if self.quick_batches == QUICK_BATCHES_TO_GROW {
            self.batch_limit = (self.batch_limit * 2).min(MAX_BATCH);
            self.quick_batches = 0;
        }
    }
}
