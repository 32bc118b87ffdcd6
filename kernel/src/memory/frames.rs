//! The page allocator: a bitmap, searched from the lowest free page upwards.
//!
//! Taking the lowest run that fits keeps the long runs whole. Free pages are never touched, so
//! starting up costs a bit for each page and not a write to it.

use core::ops::Range;
use core::ptr::{self, NonNull};

use quod_runtime::PAGE_SIZE as PAGE;

const BITS: usize = u64::BITS as usize;

pub struct Frames {
    /// The address of the page that the first bit stands for.
    base: usize,
    /// A set bit is a free page.
    bitmap: &'static mut [u64],
    /// No page below this one is free.
    lowest: usize,
    free: usize,
    total: usize,
}

impl Frames {
    pub const fn empty() -> Self {
        Self {
            base: 0,
            bitmap: &mut [],
            lowest: 0,
            free: 0,
            total: 0,
        }
    }

    /// The length of the bitmap for `bytes` of address space.
    pub fn words_for(bytes: usize) -> usize {
        bytes.div_ceil(PAGE * BITS)
    }

    /// An allocator for addresses from `base` upwards, with no pages yet.
    pub fn new(base: usize, bitmap: &'static mut [u64]) -> Self {
        bitmap.fill(0);
        Self {
            base,
            bitmap,
            ..Self::empty()
        }
    }

    /// Adds the whole pages at `addresses`.
    ///
    /// # Safety
    /// They must be memory that nothing else uses from now on.
    pub unsafe fn add(&mut self, addresses: Range<usize>) {
        let count = addresses.len() / PAGE;
        self.total += count;
        self.release(addresses.start, count);
    }

    pub const fn total_pages(&self) -> usize {
        self.total
    }

    pub fn free_pages(&self) -> usize {
        self.free
    }

    /// Takes `count` contiguous pages whose address is a multiple of `align`.
    pub fn allocate(&mut self, count: usize, align: usize) -> Option<NonNull<u8>> {
        let end = self.bitmap.len() * BITS;
        self.lowest = self.find(self.lowest..end, true)?;
        let mut start = self.lowest;
        loop {
            let address = (self.base + start * PAGE).checked_next_multiple_of(align)?;
            start = (address - self.base) / PAGE;
            let run = start..start.checked_add(count).filter(|&last| last <= end)?;
            match self.find(run.clone(), false) {
                Some(taken) => start = self.find(taken..end, true)?,
                None => {
                    self.flip(run);
                    self.free -= count;
                    return NonNull::new(ptr::with_exposed_provenance_mut(address));
                }
            }
        }
    }

    /// Gives pages back.
    ///
    /// # Safety
    /// They must have come from [`Self::allocate`], and be out of use.
    pub unsafe fn free(&mut self, first: NonNull<u8>, count: usize) {
        self.release(first.addr().get(), count);
    }

    fn release(&mut self, address: usize, count: usize) {
        let start = (address - self.base) / PAGE;
        self.flip(start..start + count);
        self.lowest = self.lowest.min(start);
        self.free += count;
    }

    /// The first of `pages` that is free, or the first that is not.
    fn find(&self, pages: Range<usize>, free: bool) -> Option<usize> {
        words(pages).find_map(|(index, mask)| {
            let word = self.bitmap[index];
            let matches = mask & if free { word } else { !word };
            (matches != 0).then(|| index * BITS + matches.trailing_zeros() as usize)
        })
    }

    fn flip(&mut self, pages: Range<usize>) {
        words(pages).for_each(|(index, mask)| self.bitmap[index] ^= mask);
    }
}

/// The words that `pages` touch, each with the bits of it that they cover.
fn words(pages: Range<usize>) -> impl Iterator<Item = (usize, u64)> {
    let from = |page: usize, index: usize| {
        u64::MAX.unbounded_shl(page.saturating_sub(index * BITS).min(BITS) as u32)
    };
    (pages.start / BITS..pages.end.div_ceil(BITS))
        .map(move |index| (index, from(pages.start, index) & !from(pages.end, index)))
}
