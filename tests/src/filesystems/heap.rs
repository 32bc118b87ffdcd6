//! A heap that runs out, as a small guest's does.

use std::alloc::{GlobalAlloc, Layout, System};
use std::cell::Cell;

thread_local! {
    /// How many more bytes this thread may take.
    static LEFT: Cell<isize> = const { Cell::new(isize::MAX / 2) };
}

/// The system's allocator, within [`with_heap`]'s limit. A binary makes it its `#[global_allocator]`.
pub struct LimitedHeap;

// SAFETY: each call is passed on to the system's allocator, or fails as any allocation may.
unsafe impl GlobalAlloc for LimitedHeap {
    unsafe fn alloc(&self, layout: Layout) -> *mut u8 {
        let left = LEFT.get().saturating_sub_unsigned(layout.size());
        if left < 0 && !std::thread::panicking() {
            return std::ptr::null_mut();
        }
        LEFT.set(left);
        // SAFETY: the caller's promises are the same.
        unsafe { System.alloc(layout) }
    }

    unsafe fn dealloc(&self, block: *mut u8, layout: Layout) {
        LEFT.set(LEFT.get().saturating_add_unsigned(layout.size()));
        // SAFETY: the block came from `alloc`, and so from the system's allocator.
        unsafe { System.dealloc(block, layout) }
    }
}

/// Runs `body` with only `bytes` more of heap. An allocation that cannot fail aborts beyond that.
pub fn with_heap<T>(bytes: usize, body: impl FnOnce() -> T) -> T {
    struct Restore(isize);
    impl Drop for Restore {
        fn drop(&mut self) {
            LEFT.set(self.0);
        }
    }
    let _restore = Restore(LEFT.replace(bytes.cast_signed()));
    let mut too_much = Vec::<u8>::new();
    let refused = too_much.try_reserve_exact(bytes + 1).is_err();
    std::hint::black_box(too_much);
    assert!(refused, "LimitedHeap is not the global allocator");
    body()
}
