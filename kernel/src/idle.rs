//! What the processor does between the executor's turns: deliver events, poll briefly, halt.

mod backoff;

use core::arch::x86_64::__cpuid;
use core::sync::atomic::Ordering::SeqCst;
use core::time::Duration;

use quod_runtime::{Pause, Runtime};
use quod_xen::{Errno, Port};

use self::backoff::Backoff;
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

/// The executor's pause hook, and the only place where the kernel spins for a device.
///
/// Sleeping costs a halt, an interrupt and the backend's notification, each of them an exit to Xen
/// and a trip through a scheduler. So an answer that comes within some multiple of an exit's cost
/// is better polled for. [`Backoff`] says when that is in vain.
pub struct Idle {
    poll_nanoseconds: u64,
    backoff: Backoff,
}

impl Idle {
    /// About 100 µs on hardware, which covers a read from a fast SSD.
    const POLL_IN_EXITS: u64 = 128;
    const LONGEST_DEFAULT_POLL: u64 = 2_000_000;
    /// Reading the clock may itself be an exit, so a poll does it only this often.
    const LOOKS_PER_CLOCK_READ: u32 = 512;

    /// Polls for at most `poll`, or by default for a time that suits this machine.
    pub fn new(poll: Option<Duration>) -> Self {
        let poll_nanoseconds = match poll {
            Some(poll) => poll.as_nanos().try_into().unwrap_or(NEVER),
            None => (exit_cost() * Self::POLL_IN_EXITS).min(Self::LONGEST_DEFAULT_POLL),
        };
        Self {
            poll_nanoseconds,
            backoff: Backoff::new(),
        }
    }

    /// Delivers events, first waiting for work as long as `pause` allows. That is the result of
    /// [`Runtime::turn_unarmed`].
    pub fn pause(&mut self, runtime: &Runtime, pause: Pause) {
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
            if self.poll(runtime) {
                if runtime.pollers_have_work() {
                    return;
                }
            } else if runtime.arm_pollers() {
                return;
            } else {
                halt();
            }
        }
    }

    /// Says whether an event or a response came while it was worth spinning for one.
    fn poll(&mut self, runtime: &Runtime) -> bool {
        // A backend shows itself only while it has requests to work on.
        let is_shared = || runtime.has_pollers().then(processor_is_shared);
        if self.poll_nanoseconds == 0 || !self.backoff.should_poll(is_shared) {
            return false;
        }
        // With the upcall marked as pending, Xen notes an event without interrupting this vCPU.
        shared::upcall_pending().store(1, SeqCst);
        let has_work = |_| events::arrived() || runtime.pollers_have_work();
        let mut limit = None;
        while !(0..Self::LOOKS_PER_CLOCK_READ).any(has_work) {
            let now = clock::now();
            if now >= *limit.get_or_insert(now.saturating_add(self.poll_nanoseconds)) {
                self.backoff.poll_failed();
                return false;
            }
        }
        self.backoff.poll_succeeded();
        true
    }
}

/// Offers the processor to others, and says whether anybody took it. We have just asked a backend
/// for something, so one that runs on this processor does.
///
/// This asks by hypercall. Xen could keep the figure up to date in our memory instead, but would
/// then copy it out at every context switch, and those are most frequent just when it is shared.
fn processor_is_shared() -> bool {
    hypercall::stolen_time().is_ok_and(|before| {
        hypercall::yield_cpu();
        hypercall::stolen_time().is_ok_and(|after| after > before)
    })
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
