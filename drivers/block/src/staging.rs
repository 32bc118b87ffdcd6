//! What the byte-addressed reads and writes of one disk share.

use quod_runtime::{Mutex, Semaphore};

use crate::Completion;

/// The most that all calls on one disk stage at once; further calls wait.
const BUDGET: usize = 2 << 20;

pub(crate) struct Staging {
    pub(crate) budget: Semaphore,
    /// Held to patch part of a block. It keeps the last patch's write, since a caller that was
    /// dropped leaves that in flight, and the next patch must not read the block before it lands.
    pub(crate) patching: Mutex<Option<Completion>>,
}

impl Staging {
    pub(crate) fn new() -> Self {
        Self {
            budget: Semaphore::new(BUDGET),
            patching: Mutex::new(None),
        }
    }
}
