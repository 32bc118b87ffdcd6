//! The heap. All of it comes from the page allocator and goes back there when it is free.
//!
//! - A block of about a page or more is a run of pages.
//! - A smaller one is cut from an arena, which is a few pages under `linked_list_allocator`.
//! - Freed small blocks wait in a list for their size class, so the common case is a push or a pop.
//!
//! Page-aligned layouts are I/O pages, whose users can wait or make do with fewer. They are refused
//! once only a reserve is left, which is kept for allocations whose failure would be a panic.

mod arenas;
#[cfg(test)]
mod tests;

use core::alloc::Layout;
use core::ptr::NonNull;

use quod_runtime::PAGE_SIZE as PAGE;

use self::arenas::Arenas;
use super::frames::Frames;

/// The block sizes of the classes. A request above 32 bytes wastes at most a third of its block.
const CLASSES: [usize; 16] = [
    16, 32, 48, 64, 96, 128, 160, 192, 256, 384, 512, 768, 1024, 1536, 2048, 3072,
];
const CLASS_ALIGN: usize = 16;
const LARGEST_SMALL: usize = CLASSES[CLASSES.len() - 1];
/// The most bytes of freed blocks that one class keeps for reuse.
const CACHE_BYTES: usize = 32 << 10;

/// The class of each size, in steps of `CLASS_ALIGN`.
const CLASS_OF: [u8; LARGEST_SMALL / CLASS_ALIGN + 1] = {
    let mut table = [0; _];
    let (mut step, mut class) = (0, 0);
    while step < table.len() {
        if step * CLASS_ALIGN > CLASSES[class] {
            class += 1;
        }
        table[step] = class as u8;
        step += 1;
    }
    table
};

/// The state of memory, in bytes.
#[derive(Clone, Copy, Debug)]
pub struct Usage {
    /// All that the allocator manages.
    pub total: usize,
    /// The pages that are not handed out.
    pub free: usize,
    /// What the live allocations asked for.
    pub used: usize,
    /// How many allocations there have been.
    pub allocations: u64,
}

/// Where the blocks of a layout come from.
enum Source {
    Class(usize),
    Arena,
    Pages(usize),
}

/// The class that serves `layout`, if any does.
#[inline(always)]
fn class_of(layout: Layout) -> Option<usize> {
    if layout.size() > LARGEST_SMALL || layout.align() > CLASS_ALIGN {
        return None;
    }
    Some(CLASS_OF[layout.size().div_ceil(CLASS_ALIGN)] as usize % CLASSES.len())
}

impl Source {
    fn of(layout: Layout) -> Self {
        if let Some(class) = class_of(layout) {
            Self::Class(class)
        } else if layout.size() + layout.align() <= LARGEST_SMALL {
            Self::Arena
        } else {
            Self::Pages(layout.size().div_ceil(PAGE))
        }
    }
}

fn class_layout(class: usize) -> Layout {
    Layout::from_size_align(CLASSES[class], CLASS_ALIGN).expect("the classes are small")
}

/// Free blocks of one class, each of which starts with a link to the next.
#[derive(Clone, Copy)]
struct Cache {
    first: Link,
    bytes: usize,
}

type Link = Option<NonNull<u8>>;

pub struct Heap {
    frames: Frames,
    arenas: Arenas,
    caches: [Cache; CLASSES.len()],
    used: usize,
    allocations: u64,
    exhausted: bool,
}

// SAFETY: the pointers lead to memory that the heap alone owns.
unsafe impl Send for Heap {}

impl Heap {
    pub const fn new(frames: Frames) -> Self {
        Self {
            frames,
            arenas: Arenas::new(),
            caches: [Cache {
                first: None,
                bytes: 0,
            }; _],
            used: 0,
            allocations: 0,
            exhausted: false,
        }
    }

    pub fn usage(&self) -> Usage {
        Usage {
            total: self.frames.total_pages() * PAGE,
            free: self.frames.free_pages() * PAGE,
            used: self.used,
            allocations: self.allocations,
        }
    }

    /// Whether the latest allocation failed.
    pub fn exhausted(&self) -> bool {
        self.exhausted
    }

    #[inline(always)]
    pub fn allocate(&mut self, layout: Layout) -> Option<NonNull<u8>> {
        let mut block = None;
        if let Some(class) = class_of(layout) {
            block = self.pop(class);
        }
        if block.is_none() {
            block = self.find_or_reclaim(layout);
        }
        self.exhausted = block.is_none();
        if block.is_some() {
            self.used += layout.size();
            self.allocations += 1;
        }
        block
    }

    /// # Safety
    /// The block must have come from [`Self::allocate`] with this layout, and be out of use.
    #[inline(always)]
    pub unsafe fn free(&mut self, block: NonNull<u8>, layout: Layout) {
        self.used -= layout.size();
        match class_of(layout) {
            Some(class) if self.caches[class].bytes < CACHE_BYTES => {
                let cache = &mut self.caches[class];
                // SAFETY: the block is out of use, and one of any class can hold a link.
                unsafe { block.cast::<Link>().write(cache.first.replace(block)) };
                cache.bytes += CLASSES[class];
            }
            // SAFETY: the caller promises the same.
            _ => unsafe { self.release(block, layout) },
        }
    }

    /// # Safety
    /// As for [`Self::free`].
    #[inline(never)]
    unsafe fn release(&mut self, block: NonNull<u8>, layout: Layout) {
        // SAFETY: the block goes back to where it came from.
        unsafe {
            match Source::of(layout) {
                Source::Class(class) => {
                    self.arenas
                        .free(block, class_layout(class), &mut self.frames)
                }
                Source::Arena => self.arenas.free(block, layout, &mut self.frames),
                Source::Pages(count) => self.frames.free(block, count),
            }
        }
    }

    #[inline(never)]
    fn find_or_reclaim(&mut self, layout: Layout) -> Option<NonNull<u8>> {
        self.find(layout).or_else(|| {
            self.empty_caches();
            self.find(layout)
        })
    }

    fn find(&mut self, layout: Layout) -> Option<NonNull<u8>> {
        match Source::of(layout) {
            Source::Class(class) => self.arenas.allocate(class_layout(class), &mut self.frames),
            Source::Arena => self.arenas.allocate(layout, &mut self.frames),
            Source::Pages(count) => {
                let keep = if layout.align() >= PAGE {
                    self.reserve()
                } else {
                    0
                };
                if self.frames.free_pages() < count + keep {
                    return None;
                }
                self.frames.allocate(count, layout.align())
            }
        }
    }

    /// The pages that I/O may not take: an eighth of memory, but at least 512 KiB and at most 8
    /// MiB.
    fn reserve(&self) -> usize {
        (self.frames.total_pages() / 8).clamp((512 << 10) / PAGE, (8 << 20) / PAGE)
    }

    #[inline(always)]
    fn pop(&mut self, class: usize) -> Option<NonNull<u8>> {
        let cache = &mut self.caches[class];
        let block = cache.first?;
        // SAFETY: `free` wrote a link at the start of each block in the list.
        cache.first = unsafe { block.cast::<Link>().read() };
        cache.bytes -= CLASSES[class];
        Some(block)
    }

    #[cold]
    fn empty_caches(&mut self) {
        for class in 0..CLASSES.len() {
            while let Some(block) = self.pop(class) {
                // SAFETY: cached blocks are unused, and came from an arena with this layout.
                unsafe {
                    self.arenas
                        .free(block, class_layout(class), &mut self.frames)
                };
            }
        }
    }
}
