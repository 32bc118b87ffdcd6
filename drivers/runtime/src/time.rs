//! The monotonic clock and its timers.

use core::cell::{Cell, RefCell};
use core::ops::{Add, Sub};
use core::task::Waker;
use core::time::Duration;

use slab::Slab;

use crate::signal::remember;

/// A reading of the monotonic clock.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Instant(u64);

impl Instant {
    /// The instant this many nanoseconds after the clock's origin.
    pub const fn from_nanos(nanos: u64) -> Self {
        Self(nanos)
    }

    /// Nanoseconds since the clock's origin.
    pub const fn as_nanos(self) -> u64 {
        self.0
    }
}

/// Saturates, so that an absurd timeout means "never".
impl Add<Duration> for Instant {
    type Output = Self;

    fn add(self, span: Duration) -> Self {
        let nanos = u64::try_from(span.as_nanos()).unwrap_or(u64::MAX);
        Self(self.0.saturating_add(nanos))
    }
}

/// Saturates at zero.
impl Sub for Instant {
    type Output = Duration;

    fn sub(self, earlier: Self) -> Duration {
        Duration::from_nanos(self.0.saturating_sub(earlier.0))
    }
}

/// The host kernel's monotonic clock. Any `Fn() -> Instant` is one.
pub trait Clock {
    /// The time now.
    fn now(&self) -> Instant;
}

impl<F: Fn() -> Instant> Clock for F {
    fn now(&self) -> Instant {
        self()
    }
}

/// A deadline passed first.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
#[error("timed out")]
pub struct TimedOut;

/// Pending timers. There are a few per device, so scanning them beats a tree that allocates.
#[derive(Default)]
pub(crate) struct Timers {
    entries: RefCell<Slab<(Instant, Option<Waker>)>>,
    /// No timer is due before this.
    quiet_until: Cell<Instant>,
}

impl Timers {
    pub(crate) fn next_deadline(&self) -> Option<Instant> {
        let entries = self.entries.borrow();
        let waiting = entries.iter().filter(|(_, (_, waker))| waker.is_some());
        waiting.map(|(_, (deadline, _))| *deadline).min()
    }

    pub(crate) fn fire(&self, now: Instant) {
        if now < self.quiet_until.get() {
            return;
        }
        for (_, (deadline, waker)) in self.entries.borrow_mut().iter_mut() {
            if let Some(waker) = waker.take_if(|_| *deadline <= now) {
                waker.wake();
            }
        }
        let next = self.next_deadline();
        self.quiet_until.set(next.unwrap_or(Instant(u64::MAX)));
    }

    pub(crate) fn cancel(&self, key: usize) {
        self.entries.borrow_mut().remove(key);
    }

    /// Has `waker` woken at `deadline`. The first call for a timer fills in its `key`.
    pub(crate) fn set(&self, key: &mut Option<usize>, deadline: Instant, waker: &Waker) {
        let mut entries = self.entries.borrow_mut();
        let key = *key.get_or_insert_with(|| entries.insert((deadline, None)));
        remember(&mut entries[key].1, waker);
        self.quiet_until.set(self.quiet_until.get().min(deadline));
    }
}
