//! Memory: the page allocator, the heap on top of it, and the page tables.
//!
//! Virtual addresses equal physical ones throughout.

mod allocator;
mod frames;
mod heap;
mod paging;

use core::ops::Range;
use core::{ptr, slice};

use quod_boot::{Image, MAPPED_AT_ENTRY, PAGE_SIZE, StartInfo};

use self::allocator::HEAP;
pub use self::allocator::{Allocator, take_page, usage};
use self::frames::Frames;
use self::heap::Heap;
pub use self::heap::Usage;
use self::paging::Access;
pub use self::paging::has_nx;
use crate::tally::Tally;

const MIB: u64 = 1 << 20;
/// The least free memory in which a disk can be connected and mounted.
const LEAST_FREE: u64 = 2 * MIB;

/// The start of the unused physical addresses: above all RAM, and above the first 4 GiB, where
/// devices are mapped.
static ABOVE_RAM: Tally = Tally::new();

/// The guest is too small.
#[derive(Debug, thiserror::Error)]
pub enum Shortage {
    #[error(
        "too little memory: {free} KiB are free after loading, and {} KiB are needed; \
         raise `memory` in the guest's configuration",
        LEAST_FREE >> 10
    )]
    AtBoot { free: u64 },
    #[error(
        "out of memory: {free} of {total} KiB are free; raise `memory` in the guest's configuration"
    )]
    Exhausted { free: u64, total: u64 },
}

/// Starts the allocator on the free RAM below `limit`, and sets the page permissions of each part
/// of the kernel.
///
/// # Safety
/// The arguments must describe this machine, and this must be called once.
pub unsafe fn init(image: &Image, info: &StartInfo, limit: u64) -> Result<(), Shortage> {
    let free = || {
        (info.free_memory(image.extent()))
            .take_while(|ram| ram.start < limit)
            .map(|ram| ram.start..ram.end.min(limit))
    };
    let ends = info.free_memory(image.extent()).map(|ram| ram.end);
    ABOVE_RAM.set(
        ends.fold(MAPPED_AT_ENTRY, u64::max)
            .next_multiple_of(2 * MIB),
    );
    let (bytes, end) = free().fold((0, 0), |(sum, _), ram| (sum + ram.end - ram.start, ram.end));
    let words = Frames::words_for(end as usize);
    let bitmap_bytes = ((words * size_of::<u64>()) as u64).next_multiple_of(PAGE_SIZE);
    let bitmap_at = free()
        .find(|ram| ram.start + bitmap_bytes <= ram.end.min(MAPPED_AT_ENTRY))
        .filter(|_| bytes >= LEAST_FREE)
        .ok_or(Shortage::AtBoot { free: bytes >> 10 })?
        .start;

    let bitmap = ptr::with_exposed_provenance_mut::<u64>(bitmap_at as usize);
    // SAFETY: this is free, mapped RAM, and it is kept from the allocator below.
    let mut frames = Frames::new(0, unsafe { slice::from_raw_parts_mut(bitmap, words) });
    for ram in free() {
        let start = ram.start
            + if ram.start == bitmap_at {
                bitmap_bytes
            } else {
                0
            };
        // SAFETY: nothing else uses this RAM. The lowest pages go first, so the page tables that
        // map the high ones come from memory that is mapped already.
        unsafe { frames.add(start as usize..ram.end as usize) };
    }
    *HEAP.lock() = Heap::new(frames);

    // SAFETY: each part keeps the access that its contents need, and nothing uses the stack guard
    // or the null page.
    let mapped = unsafe {
        paging::protect(image.text(), Access::Execute)
            .and_then(|()| paging::protect(image.rodata(), Access::Read))
            .and_then(|()| paging::protect(image.stack_guard(), Access::None))
            .and_then(|()| free().try_for_each(paging::map))
            // Last, because the memory map may lie here.
            .and_then(|()| paging::protect(0..PAGE_SIZE, Access::None))
    };
    paging::forbid_executing_data();
    mapped.ok_or(Shortage::AtBoot { free: bytes >> 10 })
}

/// The address of page `index` above RAM, entered in the page tables, if there is memory for that.
pub fn page_above_ram(index: u64) -> Option<u64> {
    let address = ABOVE_RAM.get() + index * PAGE_SIZE;
    paging::map(address..address + PAGE_SIZE).map(|()| address)
}

/// The bytes at some physical addresses, for reading the start info.
///
/// # Safety
/// Nothing may write those bytes while the result is in use.
pub unsafe fn physical(range: Range<u64>) -> Option<&'static [u8]> {
    let len = range.end.checked_sub(range.start)? as usize;
    if len == 0 {
        return Some(&[]);
    }
    let start = ptr::with_exposed_provenance(range.start as usize);
    // QEMU puts the memory map in the first page, so only the null address is refused.
    let mapped = range.start != 0 && range.end <= MAPPED_AT_ENTRY;
    // SAFETY: the range is mapped, and the caller keeps it unchanged.
    mapped.then(|| unsafe { slice::from_raw_parts(start, len) })
}

/// What to tell the user if the latest allocation failed.
pub fn shortage() -> Option<Shortage> {
    let heap = HEAP.try_lock().filter(|heap| heap.exhausted())?;
    let Usage { free, total, .. } = heap.usage();
    Some(Shortage::Exhausted {
        free: free as u64 >> 10,
        total: total as u64 >> 10,
    })
}
