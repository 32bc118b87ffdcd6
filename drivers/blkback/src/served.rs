//! What a server reports about each device: its target, its state and its request counts.

use alloc::string::String;

use quod_xen::State;

use crate::Target;

/// One device of a [`Server`](crate::Server), as it is now.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Served {
    /// What is served, and to whom.
    pub target: Target,
    /// The backend's xenbus state.
    pub state: State,
    /// Why it is not being served, or takes no writes.
    pub error: Option<String>,
    /// What the frontend has asked for since the device was attached.
    pub counts: Counts,
}

/// Requests that have been answered.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct Counts {
    /// Reads that succeeded.
    pub reads: u64,
    /// Their bytes.
    pub bytes_read: u64,
    /// Writes that succeeded.
    pub writes: u64,
    /// Their bytes.
    pub bytes_written: u64,
    /// Flushes that succeeded.
    pub flushes: u64,
    /// Discards that succeeded.
    pub discards: u64,
    /// Requests of any kind that were refused or failed.
    pub failures: u64,
}
