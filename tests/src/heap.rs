//! A heap that counts, and that runs out as a small guest's does. Each thread has its own figures.

use std::alloc::{GlobalAlloc, Layout, System};
use std::cell::Cell;

use crate::fake::Host;

thread_local! {
    static GUEST_ALLOCATIONS: Cell<u64> = const { Cell::new(0) };
    static LIVE: Cell<isize> = const { Cell::new(0) };
    static PEAK: Cell<isize> = const { Cell::new(0) };
    static LIMIT: Cell<isize> = const { Cell::new(isize::MAX) };
    static LARGEST: Cell<usize> = const { Cell::new(usize::MAX) };
    static REFUSED: Cell<Option<Layout>> = const { Cell::new(None) };
}

/// The system's allocator, watched. A binary makes it its `#[global_allocator]`.
pub struct Heap;

// SAFETY: each call is passed on to the system's allocator, or fails as any allocation may.
unsafe impl GlobalAlloc for Heap {
    unsafe fn alloc(&self, layout: Layout) -> *mut u8 {
        let live = LIVE.get().saturating_add_unsigned(layout.size());
        let is_too_much = live > LIMIT.get() || layout.size() > LARGEST.get();
        if (is_too_much || REFUSED.get() == Some(layout)) && !std::thread::panicking() {
            return std::ptr::null_mut();
        }
        // SAFETY: the caller's promises are the same.
        let block = unsafe { System.alloc(layout) };
        if !block.is_null() {
            GUEST_ALLOCATIONS.set(GUEST_ALLOCATIONS.get() + u64::from(!Host::is_running()));
            LIVE.set(live);
            PEAK.set(PEAK.get().max(live));
        }
        block
    }

    unsafe fn dealloc(&self, block: *mut u8, layout: Layout) {
        LIVE.set(LIVE.get().saturating_sub_unsigned(layout.size()));
        // SAFETY: the block came from `alloc`, and so from the system's allocator.
        unsafe { System.dealloc(block, layout) }
    }
}

impl Heap {
    /// How many allocations were made outside a fake host's tasks.
    pub fn guest_allocations() -> u64 {
        GUEST_ALLOCATIONS.get()
    }

    /// How many bytes are allocated now, by guest and host together.
    pub fn live_bytes() -> isize {
        LIVE.get()
    }

    /// The most bytes that `body` had at once.
    pub fn peak_of(body: impl FnOnce()) -> u64 {
        let before = LIVE.get();
        PEAK.set(before);
        body();
        (PEAK.get() - before) as u64
    }

    /// Runs `body` with only `bytes` more of heap. Beyond that, an allocation that cannot fail aborts.
    pub fn limited<T>(bytes: usize, body: impl FnOnce() -> T) -> T {
        struct Restore(isize);
        impl Drop for Restore {
            fn drop(&mut self) {
                LIMIT.set(self.0);
            }
        }
        let _restore = Restore(LIMIT.replace(LIVE.get().saturating_add_unsigned(bytes)));
        let mut too_much = Vec::<u8>::new();
        let refused = too_much.try_reserve_exact(bytes + 1).is_err();
        std::hint::black_box(too_much);
        assert!(refused, "Heap is not the global allocator");
        body()
    }

    /// Runs `body` on a heap that has no free piece of more than `bytes`.
    pub fn fragmented<T>(bytes: usize, body: impl FnOnce() -> T) -> T {
        let before = LARGEST.replace(bytes);
        let result = body();
        LARGEST.set(before);
        result
    }

    /// Fails every allocation of just this layout from now on, or none.
    pub fn refuse(layout: Option<Layout>) {
        REFUSED.set(layout);
    }
}
