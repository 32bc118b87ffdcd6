//! A counter for statics.

use core::sync::atomic::{AtomicU64, Ordering};

/// A number that can live in a static. There is one vCPU and nothing interrupts it, so an update
/// needs no locked instruction.
pub struct Tally(AtomicU64);

impl Tally {
    pub const fn new() -> Self {
        Self(AtomicU64::new(0))
    }

    pub fn get(&self) -> u64 {
        self.0.load(Ordering::Relaxed)
    }

    pub fn set(&self, value: u64) {
        self.0.store(value, Ordering::Relaxed);
    }

    pub fn add(&self, amount: i64) {
        self.set(self.get().wrapping_add_signed(amount));
    }
}
