//! What the machine has done and holds.

/// Totals since the kernel was entered, and resources in use now.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct Counters {
    /// Calls to the hypervisor, of every kind.
    pub hypercalls: u64,
    /// Events sent to other domains.
    pub notifications: u64,
    /// Events taken from other domains and the timer, whether by interrupt or by polling.
    pub interrupts: u64,
    /// Times that the CPU woke from a halt.
    pub wakeups: u64,
    /// Allocations made.
    pub heap_allocations: u64,
    /// Bytes allocated now.
    pub heap_used: u64,
    /// Bytes that can still be allocated.
    pub memory_free: u64,
    /// Bytes of RAM.
    pub memory_total: u64,
    /// Grant references in use.
    pub grants: u64,
    /// Event channels open.
    pub ports: u64,
}
