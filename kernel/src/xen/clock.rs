//! The paravirtual clock.

use core::time::Duration;

use xen_sys::vcpu_time_info;

use super::shared;
use crate::cpu;
use crate::tally::Tally;

/// Xen's system time when ours was zero, modulo 2^64.
static ORIGIN: Tally = Tally::new();
/// The latest reading, which no later one may fall below.
static LATEST: Tally = Tally::new();

/// Makes the clock count from the moment when the cycle counter read `entry`.
pub fn start(entry: u64) {
    let (time, cycles) = shared::time(cpu::cycles);
    continue_from(nanoseconds(&time, cycles.saturating_sub(entry)));
}

/// Sets the clock, so that a new domain's system time makes no jump in it.
pub fn continue_from(now: u64) {
    ORIGIN.set(system_time().wrapping_sub(now));
    LATEST.set(now);
}

/// The nanoseconds since the kernel was entered, without any spent suspended. It never decreases.
pub fn now() -> u64 {
    // Xen's corrections can step the system time back a little, even to before the origin.
    let elapsed = system_time().wrapping_sub(ORIGIN.get()).cast_signed();
    LATEST.set(LATEST.get().max(elapsed.try_into().unwrap_or(0)));
    LATEST.get()
}

/// What [`now`] last returned. This is free, whereas Xen may trap a read of the cycle counter.
pub fn latest() -> u64 {
    LATEST.get()
}

/// Xen's system time when [`now`] will be `instant`.
pub fn to_system_time(instant: u64) -> u64 {
    // Xen takes the time as signed. This is over a century away, and leaves room for the origin.
    const FAR_FUTURE: u64 = 1 << 62;
    instant.min(FAR_FUTURE).wrapping_add(ORIGIN.get())
}

/// The time since 1970, by the host's clock.
pub fn wall_clock() -> Duration {
    shared::epoch().saturating_add(Duration::from_nanos(system_time()))
}

/// Xen's own count of nanoseconds, which starts anew in each domain.
pub fn system_time() -> u64 {
    let (time, cycles) = shared::time(cpu::cycles);
    system_time_at(&time, cycles)
}

fn system_time_at(time: &vcpu_time_info, cycles: u64) -> u64 {
    // A new domain's counter starts at zero, so its first stamp lies below zero and has wrapped.
    let elapsed = cycles.wrapping_sub(time.tsc_timestamp).cast_signed().max(0);
    time.system_time
        .wrapping_add(nanoseconds(time, elapsed.cast_unsigned()))
}

fn nanoseconds(time: &vcpu_time_info, cycles: u64) -> u64 {
    let shift = time.tsc_shift.unsigned_abs().into();
    let shifted = match time.tsc_shift {
        0.. => cycles.unbounded_shl(shift),
        _ => cycles.unbounded_shr(shift),
    };
    ((u128::from(shifted) * u128::from(time.tsc_to_system_mul)) >> 32) as u64
}

#[cfg(test)]
mod tests {
    use super::*;

    /// A clock that takes a nanosecond for every two cycles, once they have been shifted.
    fn clock(tsc_shift: i8, tsc_timestamp: u64) -> vcpu_time_info {
        vcpu_time_info {
            version: 0,
            pad0: 0,
            tsc_timestamp,
            system_time: 1000,
            tsc_to_system_mul: 1 << 31,
            tsc_shift,
            pad1: [0; 3],
        }
    }

    #[test]
    fn scales_a_day_of_cycles_without_overflow() {
        const DAY: u64 = 86_400_000_000_000;
        assert_eq!(nanoseconds(&clock(-1, 0), 4 * DAY), DAY, "at 4 GHz");
        assert_eq!(nanoseconds(&clock(2, 0), DAY / 2), DAY, "at 500 MHz");
    }

    #[test]
    fn runs_from_a_stamp_below_zero_and_waits_for_one_that_is_ahead() {
        assert_eq!(system_time_at(&clock(0, -60i64 as u64), 40), 1050);
        assert_eq!(system_time_at(&clock(0, 60), 40), 1000);
    }
}
