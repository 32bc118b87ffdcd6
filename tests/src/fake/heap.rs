//! A heap that tells the guest's allocations from the fake host's.

use std::alloc::{GlobalAlloc, Layout, System};
use std::cell::Cell;

use super::Host;

thread_local! {
    static GUEST_ALLOCATIONS: Cell<u64> = const { Cell::new(0) };
    static LIVE_BYTES: Cell<isize> = const { Cell::new(0) };
}

/// The system's allocator, with counts for each thread. A binary makes it its `#[global_allocator]`.
pub struct CountingHeap;

impl CountingHeap {
    /// How many allocations were made outside the host's tasks.
    pub fn guest_allocations() -> u64 {
        GUEST_ALLOCATIONS.get()
    }

    /// How many bytes are allocated now, by guest and host together.
    pub fn live_bytes() -> isize {
        LIVE_BYTES.get()
    }
}

// SAFETY: every call goes to the system's allocator unchanged.
unsafe impl GlobalAlloc for CountingHeap {
    unsafe fn alloc(&self, layout: Layout) -> *mut u8 {
        GUEST_ALLOCATIONS.set(GUEST_ALLOCATIONS.get() + u64::from(!Host::is_running()));
        LIVE_BYTES.set(LIVE_BYTES.get() + layout.size() as isize);
        // SAFETY: the caller's promises are the same.
        unsafe { System.alloc(layout) }
    }

    unsafe fn dealloc(&self, block: *mut u8, layout: Layout) {
        LIVE_BYTES.set(LIVE_BYTES.get() - layout.size() as isize);
        // SAFETY: the caller's promises are the same.
        unsafe { System.dealloc(block, layout) }
    }
}
