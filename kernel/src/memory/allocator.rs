//! The kernel's one heap, and the global allocator on top of it.

use core::alloc::{GlobalAlloc, Layout};
use core::ptr::{self, NonNull};

use quod_runtime::PAGE_SIZE;
use spin::Mutex;

use super::frames::Frames;
use super::heap::{Heap, Usage};

pub(super) static HEAP: Mutex<Heap> = Mutex::new(Heap::new(Frames::empty()));

/// Takes a page that is never given back, even from the heap's reserve, and returns its address.
pub fn take_page() -> Option<u64> {
    let page = HEAP.lock().allocate(Layout::new::<[u8; PAGE_SIZE]>())?;
    Some(page.as_ptr().expose_provenance() as u64)
}

/// How much memory there is, and how much is in use.
pub fn usage() -> Usage {
    HEAP.lock().usage()
}

/// The global allocator of a guest build.
pub struct Allocator;

// SAFETY: `Heap` hands out disjoint blocks that fit their layouts.
unsafe impl GlobalAlloc for Allocator {
    #[inline(never)]
    unsafe fn alloc(&self, layout: Layout) -> *mut u8 {
        HEAP.lock()
            .allocate(layout)
            .map_or(ptr::null_mut(), NonNull::as_ptr)
    }

    #[inline(never)]
    unsafe fn dealloc(&self, block: *mut u8, layout: Layout) {
        // SAFETY: the caller got the block from `alloc` with this layout.
        unsafe { HEAP.lock().free(NonNull::new_unchecked(block), layout) }
    }
}
