//! Deciding when a backend that does not answer is worth a warning, and when it has failed.
//!
//! Backends stall for minutes in the ordinary course of things, as when a host takes a snapshot or
//! a storage path fails over, and then carry on. So a stall is reported long before it is an error.
//!
//! Time is counted in ticks of a timer and not read from the clock. A paused guest gets one tick
//! for the whole pause, and so does not blame the backend for it.

use core::time::Duration;

use crate::Error;

/// A limit is measured in at least this many ticks, none of them longer than [`LONGEST_PERIOD`].
const FEWEST_TICKS: u32 = 8;
const LONGEST_PERIOD: Duration = Duration::from_secs(5);
/// The first warning comes after this long, or after half the limit if that is sooner. Each further
/// one comes when the stall has lasted twice as long.
const FIRST_WARNING: Duration = Duration::from_secs(30);

pub(crate) struct Watchdog {
    limit: Duration,
    /// How long the present stall had lasted at its latest warning.
    warned_at: Option<Duration>,
}

impl Watchdog {
    pub(crate) fn new(limit: Duration) -> Self {
        Self {
            limit,
            warned_at: None,
        }
    }

    /// The time between ticks.
    pub(crate) fn period(&self) -> Duration {
        (self.limit / FEWEST_TICKS).min(LONGEST_PERIOD)
    }

    /// Judges the device `name`, whose oldest unanswered request has now seen `age` ticks.
    pub(crate) fn tick(&mut self, name: &str, age: u32) -> Result<(), Error> {
        // The request may have been sent just before its first tick, so that one does not count.
        let silence = self.period().saturating_mul(age.saturating_sub(1));
        // The first test matters for a limit so short that its ticks round down to nothing.
        if age > FEWEST_TICKS && silence >= self.limit {
            return Err(Error::Silent(self.limit));
        }
        let first = FIRST_WARNING.min(self.limit / 2);
        if silence < first {
            self.answered(name);
        } else if self.warned_at.is_none_or(|earlier| silence / 2 >= earlier) {
            self.warned_at = Some(silence);
            log::warn!(
                "{name}: the backend has not answered a request for {} s; waiting up to {} s (request-timeout)",
                silence.as_secs(),
                self.limit.as_secs()
            );
        }
        Ok(())
    }

    /// Notes that no request is overdue, and says so if a warning had been given.
    pub(crate) fn answered(&mut self, name: &str) {
        if self.warned_at.take().is_some() {
            log::warn!("{name}: the backend is answering again");
        }
    }
}
