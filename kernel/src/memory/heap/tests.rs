use alloc::vec;
use alloc::vec::Vec;
use core::{iter, slice};

use super::*;

const TOTAL: usize = 4 << 20;

/// Runs `test` on a heap over `TOTAL` bytes of the host's memory.
fn with_heap(test: impl FnOnce(&mut Heap)) {
    const ALIGN: usize = 16 * PAGE;
    let mut memory = vec![0u8; TOTAL + ALIGN];
    let mut bitmap = vec![u64::MAX; Frames::words_for(TOTAL)];
    let base = memory
        .as_mut_ptr()
        .expose_provenance()
        .next_multiple_of(ALIGN);
    // SAFETY: both vectors outlive the heap, and are not touched while it lives.
    unsafe {
        let mut frames = Frames::new(
            base,
            slice::from_raw_parts_mut(bitmap.as_mut_ptr(), bitmap.len()),
        );
        frames.add(base..base + TOTAL);
        test(&mut Heap::new(frames));
    }
}

fn layout(size: usize, align: usize) -> Layout {
    Layout::from_size_align(size, align).unwrap()
}

/// Allocates until the heap refuses, frees it all, and returns the bytes that it got.
fn capacity(heap: &mut Heap, layout: Layout) -> usize {
    let blocks: Vec<_> = iter::from_fn(|| heap.allocate(layout)).collect();
    assert!(heap.exhausted());
    for &block in &blocks {
        // SAFETY: each block is freed once, with its layout.
        unsafe { heap.free(block, layout) };
    }
    blocks.len() * layout.size()
}

#[test]
fn random_blocks_are_aligned_disjoint_and_all_come_back() {
    with_heap(|heap| {
        let mut seed = 1u64;
        let mut random = |below: usize| {
            seed = seed.wrapping_mul(6_364_136_223_846_793_005).wrapping_add(1);
            (seed >> 33) as usize % below
        };
        let mut live: Vec<(NonNull<u8>, Layout, u8)> = Vec::new();
        for round in 0..40_000 {
            if round < 20_000 && random(5) < 3 {
                let (largest, strictest) = (1 << random(16), 1 + random(14));
                let layout = layout(1 + random(largest), 1 << random(strictest));
                let Some(block) = heap.allocate(layout) else {
                    continue;
                };
                assert_eq!(block.addr().get() % layout.align(), 0);
                // SAFETY: the block is ours, and this long.
                unsafe { block.write_bytes(round as u8, layout.size()) };
                live.push((block, layout, round as u8));
            } else if !live.is_empty() {
                let (block, layout, mark) = live.swap_remove(random(live.len()));
                // SAFETY: the block was filled when it was allocated, and is freed once.
                unsafe {
                    let bytes = slice::from_raw_parts(block.as_ptr(), layout.size());
                    assert!(
                        bytes == vec![mark; layout.size()],
                        "{layout:?} was overwritten"
                    );
                    heap.free(block, layout);
                }
            }
        }
        assert_eq!(heap.usage().used, 0);
        assert_eq!(capacity(heap, layout(TOTAL, 8)), TOTAL);
    });
}

#[test]
fn all_memory_serves_small_blocks_and_then_pages() {
    with_heap(|heap| {
        assert!(capacity(heap, layout(64, 8)) > TOTAL * 98 / 100);
        assert_eq!(capacity(heap, layout(PAGE, 8)), TOTAL);
    });
}

#[test]
fn io_pages_leave_a_reserve_for_the_heap() {
    with_heap(|heap| {
        let pages = iter::from_fn(|| heap.allocate(layout(PAGE, PAGE))).count();
        assert_eq!(pages * PAGE, TOTAL - (512 << 10));
        assert!(capacity(heap, layout(256, 8)) > 480 << 10);
    });
}

#[test]
fn absurd_requests_fail() {
    with_heap(|heap| {
        assert!(heap.allocate(layout(isize::MAX as usize, 1)).is_none());
        assert!(heap.allocate(layout(1, 1 << 62)).is_none());
        assert_eq!(heap.usage().free, TOTAL);
    });
}
