//! Arenas: short runs of pages, each shared out by its own `linked_list_allocator` heap.
//!
//! That allocator's work is linear in its free list, and it cannot give memory back. Many small
//! heaps keep each list short, and an empty one returns to the page allocator whole.

use core::alloc::Layout;
use core::ptr::NonNull;

use linked_list_allocator::Heap;
use quod_runtime::PAGE_SIZE as PAGE;

use crate::memory::frames::Frames;

const PAGES: usize = 4;
/// An arena is aligned to its size, so a block's address leads to its header.
const SIZE: usize = PAGES * PAGE;

type Link = Option<NonNull<Header>>;

#[repr(align(16))]
struct Header {
    heap: Heap,
    listed: bool,
    previous: Link,
    next: Link,
}

/// The arenas that may have room. One leaves the list when it fails a request, and returns when a
/// block in it is freed, so full ones are not searched again and again.
pub struct Arenas {
    first: Link,
}

impl Arenas {
    pub const fn new() -> Self {
        Self { first: None }
    }

    /// Finds a block for a layout that is smaller than a page.
    pub fn allocate(&mut self, layout: Layout, frames: &mut Frames) -> Option<NonNull<u8>> {
        loop {
            let mut arena = self.first.or_else(|| self.grow(frames))?;
            // SAFETY: a listed arena is live, and `&mut self` gives sole access to its header.
            unsafe {
                match arena.as_mut().heap.allocate_first_fit(layout) {
                    Ok(block) => return Some(block),
                    Err(()) => self.unlist(arena),
                }
            }
        }
    }

    /// # Safety
    /// The block must have come from [`Self::allocate`] with this layout, and be out of use.
    pub unsafe fn free(&mut self, block: NonNull<u8>, layout: Layout, frames: &mut Frames) {
        // SAFETY: the block keeps its arena alive, and once that is empty nothing points into it.
        unsafe {
            let mut arena = block.byte_sub(block.addr().get() % SIZE).cast::<Header>();
            arena.as_mut().heap.deallocate(block, layout);
            if !arena.as_ref().listed {
                self.list(arena);
            }
            if arena.as_ref().heap.used() == 0 {
                self.unlist(arena);
                frames.free(arena.cast(), PAGES);
            }
        }
    }

    fn grow(&mut self, frames: &mut Frames) -> Link {
        let arena = frames.allocate(PAGES, SIZE)?.cast::<Header>();
        // SAFETY: the pages are ours. The header takes their start and its heap the rest.
        unsafe {
            let heap = Heap::new(arena.add(1).cast().as_ptr(), SIZE - size_of::<Header>());
            arena.write(Header {
                heap,
                listed: false,
                previous: None,
                next: None,
            });
            self.list(arena);
        }
        Some(arena)
    }

    /// # Safety
    /// The arena must be live and not listed.
    unsafe fn list(&mut self, mut arena: NonNull<Header>) {
        let next = self.first.replace(arena);
        // SAFETY: both arenas are live, and they are distinct.
        unsafe {
            let header = arena.as_mut();
            (header.listed, header.previous, header.next) = (true, None, next);
            if let Some(mut next) = next {
                next.as_mut().previous = Some(arena);
            }
        }
    }

    /// # Safety
    /// The arena must be listed.
    unsafe fn unlist(&mut self, mut arena: NonNull<Header>) {
        // SAFETY: a listed arena and its neighbours are live and distinct.
        unsafe {
            let header = arena.as_mut();
            header.listed = false;
            match header.previous {
                Some(mut previous) => previous.as_mut().next = header.next,
                None => self.first = header.next,
            }
            if let Some(mut next) = header.next {
                next.as_mut().previous = header.previous;
            }
        }
    }
}
