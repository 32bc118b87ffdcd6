//! Counts of what a disk has done.

use core::time::Duration;

use crate::request::Operation;
use crate::{Flags, Request};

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

    fn add(&mut self, bytes: u64, failed: bool, latency: Duration) {
        self.count += 1;
        self.bytes = self.bytes.saturating_add(bytes);
        self.failures += u64::from(failed);
        self.total_latency = self.total_latency.saturating_add(latency);
        self.max_latency = self.max_latency.max(latency);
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

    pub(crate) fn record(
        &mut self,
        request: &Request,
        bytes: u64,
        failed: bool,
        latency: Duration,
    ) {
        let operation = match request.operation {
            Operation::Read => &mut self.read,
            Operation::Write => &mut self.write,
            Operation::Trim { .. } => &mut self.trim,
            Operation::Zero => &mut self.zero,
            Operation::Flush => &mut self.flush,
            Operation::Drain => return,
        };
        operation.add(bytes, failed, latency);
        if request.flags.contains(Flags::BARRIER_BEFORE) {
            self.barrier_before.add(bytes, failed, latency);
        }
        if request.flags.contains(Flags::BARRIER_AFTER) {
            self.barrier_after.add(bytes, failed, latency);
        }
    }
}
