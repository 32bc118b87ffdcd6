//! What a request costs, in counts that do not depend on the speed of the machine.

use alloc::vec::Vec;
use core::cell::Cell;

use quod_block::Pool;

use super::job::Job;
use crate::{Shell, text::Ratio};

const NAMES: [&str; 5] = [
    "hypercalls",
    "notifications",
    "interrupts",
    "heap_allocations",
    "bytes_copied",
];

pub type Costs = [(&'static str, Ratio); NAMES.len()];

/// The counters are the machine's, so one meter serves all the devices of a run.
pub struct Meter<'a> {
    shell: &'a Shell,
    pools: Vec<Pool>,
    requests: Cell<u64>,
    /// The first requests start worker tasks and grant pages, which later ones do not pay for.
    warm_up: u64,
    /// The requests and the counters when measuring began.
    baseline: Cell<(u64, [u64; NAMES.len()])>,
}

impl<'a> Meter<'a> {
    pub fn new(shell: &'a Shell, jobs: &[Job<'_>]) -> Self {
        let mut pools = Vec::new();
        for pool in jobs.iter().map(|job| job.buffer.pool()) {
            if !pools.contains(pool) {
                pools.push(pool.clone());
            }
        }
        let meter = Self {
            shell,
            pools,
            requests: Cell::new(0),
            warm_up: jobs.iter().map(|job| 2 * job.settings.depth as u64).sum(),
            baseline: Cell::default(),
        };
        meter.baseline.set((0, meter.sample()));
        meter
    }

    pub fn count(&self, finished: u64) {
        let before = self.requests.replace(self.requests.get() + finished);
        if before < self.warm_up && self.requests.get() >= self.warm_up {
            self.baseline.set((self.requests.get(), self.sample()));
        }
    }

    pub fn costs(&self) -> Costs {
        let ((warm, start), end) = (self.baseline.get(), self.sample());
        let requests = u128::from(self.requests.get() - warm);
        core::array::from_fn(|index| {
            let spent = end[index].wrapping_sub(start[index]);
            (NAMES[index], Ratio(spent.into(), requests))
        })
    }

    fn sample(&self) -> [u64; NAMES.len()] {
        let counters = self.shell.machine.counters();
        let copied = self.pools.iter().map(Pool::bytes_copied);
        [
            counters.hypercalls,
            counters.notifications,
            counters.interrupts,
            counters.heap_allocations,
            copied.fold(0, u64::wrapping_add),
        ]
    }
}
