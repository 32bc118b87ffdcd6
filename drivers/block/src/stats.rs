//! Counts of what a disk has done.

use core::time::Duration;

use crate::Flags;
use crate::request::Operation;

/// Totals for the completed requests of one kind, refused ones included.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct OperationStats {
    /// Requests, however they were split and whether or not they failed.
    pub count: u64,
    /// Bytes that they asked for.
    pub bytes: u64,
    /// Requests that failed.
    pub failures: u64,
    /// Time from queueing to completion, summed. It is as fine as
    /// [`Runtime::recent`](quod_runtime::Runtime::recent).
    pub total_latency: Duration,
    /// The longest such time.
    pub max_latency: Duration,
}

impl OperationStats {
    /// The mean time from queueing to completion.
    pub fn mean_latency(&self) -> Duration {
        let total = u64::try_from(self.total_latency.as_nanos()).unwrap_or(u64::MAX);
        Duration::from_nanos(total / self.count.max(1))
    }
}

/// A disk's statistics, by operation.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct Stats {
    /// Reads.
    pub read: OperationStats,
    /// Writes.
    pub write: OperationStats,
    /// Trims, secure or not.
    pub trim: OperationStats,
    /// Zeroing.
    pub zero: OperationStats,
    /// Flushes.
    pub flush: OperationStats,
    /// Requests given [`Flags::BARRIER_BEFORE`]. They also count under their operation.
    pub barrier_before: OperationStats,
    /// Requests given [`Flags::BARRIER_AFTER`]. They also count under their operation.
    pub barrier_after: OperationStats,
}

impl Stats {
    /// The operations together, each request counted once.
    pub fn total(&self) -> OperationStats {
        let operations = [self.read, self.write, self.trim, self.zero, self.flush];
        operations
            .iter()
            .fold(OperationStats::default(), |sum, next| OperationStats {
                count: sum.count + next.count,
                bytes: sum.bytes.saturating_add(next.bytes),
                failures: sum.failures + next.failures,
                total_latency: sum.total_latency.saturating_add(next.total_latency),
                max_latency: sum.max_latency.max(next.max_latency),
            })
    }
}

/// What one completed request counts for.
pub(crate) struct Sample {
    pub(crate) operation: Operation,
    pub(crate) bytes: u64,
    pub(crate) failed: bool,
    pub(crate) nanoseconds: u64,
}

/// [`OperationStats`] as plain integers, which are much cheaper to add to than durations.
#[derive(Default)]
struct Tally {
    count: u64,
    bytes: u64,
    failures: u64,
    total_nanoseconds: u128,
    max_nanoseconds: u64,
}

impl Tally {
    #[inline]
    fn add(&mut self, sample: &Sample) {
        self.count += 1;
        self.bytes = self.bytes.saturating_add(sample.bytes);
        self.failures += u64::from(sample.failed);
        self.total_nanoseconds += u128::from(sample.nanoseconds);
        self.max_nanoseconds = self.max_nanoseconds.max(sample.nanoseconds);
    }

    #[inline(never)]
    fn stats(&self) -> OperationStats {
        let total = self.total_nanoseconds.min(Duration::MAX.as_nanos());
        OperationStats {
            count: self.count,
            bytes: self.bytes,
            failures: self.failures,
            total_latency: Duration::from_nanos_u128(total),
            max_latency: Duration::from_nanos(self.max_nanoseconds),
        }
    }
}

/// The running totals behind a disk's [`Stats`].
#[derive(Default)]
pub(crate) struct Totals {
    by_operation: [Tally; Operation::COUNT],
    barrier_before: Tally,
    barrier_after: Tally,
}

impl Totals {
    #[inline]
    pub(crate) fn record(&mut self, sample: &Sample) {
        let operation = match sample.operation {
            Operation::SecureTrim => Operation::Trim,
            operation => operation,
        };
        self.by_operation[operation as usize].add(sample);
    }

    pub(crate) fn record_barriers(&mut self, flags: Flags, sample: &Sample) {
        if sample.operation == Operation::Drain {
            return;
        }
        if flags.contains(Flags::BARRIER_BEFORE) {
            self.barrier_before.add(sample);
        }
        if flags.contains(Flags::BARRIER_AFTER) {
            self.barrier_after.add(sample);
        }
    }

    pub(crate) fn stats(&self) -> Stats {
        let of = |operation: Operation| self.by_operation[operation as usize].stats();
        Stats {
            read: of(Operation::Read),
            write: of(Operation::Write),
            trim: of(Operation::Trim),
            zero: of(Operation::Zero),
            flush: of(Operation::Flush),
            barrier_before: self.barrier_before.stats(),
            barrier_after: self.barrier_after.stats(),
        }
    }
}
