//! Giving back the RAM that the memory map shows but the guest was not granted.
//!
//! With `maxmem` above `memory` the map covers `maxmem`. Xen keeps a pool of `memory` bytes, backs
//! each page from it when the page is first touched, and crashes the guest when the pool is empty.
//! Saving the guest touches every page, so leaving the excess alone is not enough.
//!
//! Xen does not tell a guest the size of the pool: the guest's reservation also counts rings, ACPI
//! tables and video memory. But the reservation stays the same while unbacked pages are given back,
//! and falls as soon as the pool covers all that are left. So pages go back until it falls.

use core::ops::Range;

use quod_boot::{Image, PAGE_SIZE, StartInfo};

use crate::xen::hypercall;

/// Bytes that are given back between two looks at the reservation.
const STEP: u64 = 16 * PAGE_SIZE;
/// Xen takes extents of up to two to this power of pages.
const LARGE_ORDER: u32 = 9;
const EXTENTS_PER_CALL: usize = 256;

/// Gives back the highest free RAM until Xen backs all the rest, and returns where that ends.
///
/// # Safety
/// The arguments must describe this machine, and nothing may use free RAM above the result.
pub unsafe fn fit_to_reservation(image: &Image, info: &StartInfo) -> u64 {
    let free = || info.free_memory(image.extent());
    // QEMU's emulation has no such call, and backs all of its map.
    let Ok(reservation) = hypercall::current_reservation() else {
        return u64::MAX;
    };
    let ram: u64 = (free().chain([image.extent()]))
        .map(|ram| ram.end - ram.start)
        .sum();
    // At least this much is unbacked. In the usual guest nothing is, and one page shows that.
    let mut due = ram.saturating_sub(reservation * PAGE_SIZE).max(PAGE_SIZE);
    let mut limit = u64::MAX;
    while let Some(highest) = free().take_while(|ram| ram.start < limit).last() {
        let end = highest.end.min(limit);
        limit = highest.start.max(end.saturating_sub(due));
        due -= end - limit;
        // SAFETY: the pages are free, and lie above the result.
        let accepted = unsafe { give_back(limit..end) };
        if due == 0 {
            if !accepted || hypercall::current_reservation() != Ok(reservation) {
                break;
            }
            due = STEP;
        }
    }
    limit
}

/// Says whether Xen took all of the pages at `addresses`.
///
/// # Safety
/// Nothing may use them again.
unsafe fn give_back(addresses: Range<u64>) -> bool {
    let (start, end) = (addresses.start / PAGE_SIZE, addresses.end / PAGE_SIZE);
    let large_start = start.next_multiple_of(1 << LARGE_ORDER).min(end);
    let large_end = (end >> LARGE_ORDER << LARGE_ORDER).max(large_start);
    let parts = [
        (start..large_start, 0),
        (large_start..large_end, LARGE_ORDER),
        (large_end..end, 0),
    ];
    let mut firsts = [0; EXTENTS_PER_CALL];
    for (frames, order) in parts {
        let mut extents = frames.step_by(1 << order);
        loop {
            let filled = firsts.iter_mut().zip(&mut extents);
            let count = filled.map(|(place, first)| *place = first).count();
            if count == 0 {
                break;
            }
            // SAFETY: the caller's promise.
            if unsafe { hypercall::decrease_reservation(&firsts[..count], order) }
                != Ok(count as u64)
            {
                return false;
            }
        }
    }
    true
}
