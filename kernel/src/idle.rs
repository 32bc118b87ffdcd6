//! What the processor does between the executor's turns: deliver events, poll briefly, halt.

use core::arch::x86_64::__cpuid;
use core::sync::atomic::Ordering::SeqCst;
use core::time::Duration;

use quod_runtime::Pause;
use quod_xen::{Errno, Port};

use crate::tally::Tally;
use crate::xen::{clock, events, hypercall, shared};
use crate::{console, cpu};

const NEVER: u64 = u64::MAX;

/// The halts that have ended since boot.
pub static WAKEUPS: Tally = Tally::new();

static TIMER_PORT: Tally = Tally::new();
/// When Xen's timer will fire, on our clock.
static ARMED: Tally = Tally::new();

/// Binds the timer of a new domain.
pub fn bind_timer() -> Result<(), Errno> {
    let port = hypercall::bind_timer()?;
    events::unmask(port);
    TIMER_PORT.set(port.0.into());
    forget_timer();
    Ok(())
}

/// Has the next halt set the timer again, because the clock has been set.
pub fn forget_timer() {
    ARMED.set(NEVER);
}

/// Sets the timer unless it will fire in time anyway. Most deadlines are time-outs that never
/// come due, so an early wake-up now and then is far cheaper than a hypercall for each.
fn arm_timer(deadline: u64) {
    if deadline < ARMED.get() {
        hypercall::set_timer(clock::to_system_time(deadline)).expect("Xen sets a vCPU's own timer");
        ARMED.set(deadline);
    }
}

fn timer_fired() -> bool {
    let fired = events::take(Port(TIMER_PORT.get() as u32));
    if fired {
        forget_timer();
    }
    fired
}

/// The executor's pause hook.
///
/// A halt and its wake-up cost several exits to Xen, so an answer that comes within a few times
/// that cost is better polled for. Each poll that finds nothing doubles the number of waits that
/// go without one: an idle guest, or one with slow disks, hardly polls at all.
pub struct Idle {
    poll_nanoseconds: u64,
    /// How many waits to leave unpolled after the next poll that fails.
    penalty: u32,
    waits_until_poll: u32,
}

impl Idle {
    const POLL_IN_EXITS: u64 = 32;
    const LONGEST_DEFAULT_POLL: u64 = 2_000_000;
    const HIGHEST_PENALTY: u32 = 256;
    /// Reading the clock may itself be an exit, so a poll does it only this often.
    const SPINS_PER_CLOCK_READ: u32 = 16_384;

    /// Polls for at most `poll`, or by default for a time that suits this machine.
    pub fn new(poll: Option<Duration>) -> Self {
        let poll_nanoseconds = match poll {
            Some(poll) => poll.as_nanos().try_into().unwrap_or(NEVER),
            None => (exit_cost() * Self::POLL_IN_EXITS).min(Self::LONGEST_DEFAULT_POLL),
        };
        Self {
            poll_nanoseconds,
            penalty: 1,
            waits_until_poll: 0,
        }
    }

    /// Delivers events, first waiting for one as long as `pause` allows.
    pub fn pause(&mut self, pause: Pause) {
        let deadline = match pause {
            Pause::Busy => {
                console::flush_if_stale();
                events::dispatch();
                return;
            }
            Pause::Until(deadline) => deadline.as_nanos(),
            Pause::Forever => NEVER,
        };
        console::flush();
        while !events::dispatch() && !timer_fired() {
            arm_timer(deadline);
            if !self.poll() {
                halt();
            }
        }
    }

    /// Says whether an event came while it was worth spinning for one.
    fn poll(&mut self) -> bool {
        if self.poll_nanoseconds == 0 || self.waits_until_poll > 0 {
            self.waits_until_poll = self.waits_until_poll.saturating_sub(1);
            return false;
        }
        // With the upcall marked as pending, Xen notes an event without interrupting this vCPU.
        shared::upcall_pending().store(1, SeqCst);
        let mut limit = None;
        while !(0..Self::SPINS_PER_CLOCK_READ).any(|_| events::arrived()) {
            let now = clock::now();
            if now >= *limit.get_or_insert(now.saturating_add(self.poll_nanoseconds)) {
                self.waits_until_poll = self.penalty;
                self.penalty = (self.penalty * 2).min(Self::HIGHEST_PENALTY);
                return false;
            }
        }
        self.penalty = (self.penalty / 2).max(1);
        true
    }
}

/// Halts unless there is an event. One that comes after the check raises the upcall anew.
fn halt() {
    shared::upcall_pending().store(0, SeqCst);
    if !events::arrived() {
        cpu::halt();
        WAKEUPS.add(1);
    }
}

/// The nanoseconds that a round trip to Xen takes, which `cpuid` always makes.
fn exit_cost() -> u64 {
    let mut last = clock::now();
    let costs = [(); 3].map(|()| {
        core::hint::black_box(__cpuid(0));
        let now = clock::now();
        now - core::mem::replace(&mut last, now)
    });
    costs.into_iter().fold(NEVER, u64::min)
}
