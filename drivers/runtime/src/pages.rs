//! Memory that another domain may read and write at any moment.

use alloc::alloc::{Layout, alloc_zeroed, dealloc};
use core::marker::PhantomData;
use core::ptr::{self, NonNull};
use core::sync::atomic::{AtomicU32, Ordering, compiler_fence};

/// Bytes in a page, which is also the unit of a grant.
pub const PAGE_SIZE: usize = 4096;

/// The allocator had no room.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
#[error("out of memory")]
pub struct OutOfMemory;

/// Whole, contiguous pages that can be shared with another domain.
///
/// The peer can change them at any time, so no slice of them is ever handed out: bytes are copied
/// in and out, and what was copied out stays as it was checked.
///
/// # Panics
/// Every access panics if it lies outside the pages, as indexing a slice does.
#[derive(Debug)]
pub struct Pages {
    start: NonNull<u8>,
    count: usize,
    owned: bool,
}

impl Pages {
    /// Takes `count` zeroed pages, at least one, from the global allocator.
    pub fn new(count: usize) -> Result<Self, OutOfMemory> {
        let count = count.max(1);
        let layout = Self::layout(count).ok_or(OutOfMemory)?;
        // SAFETY: the layout is at least one page long.
        let start = NonNull::new(unsafe { alloc_zeroed(layout) }).ok_or(OutOfMemory)?;
        Ok(Self {
            start,
            count,
            owned: true,
        })
    }

    /// Wraps pages that something else maps and frees.
    ///
    /// # Safety
    /// `start` is page-aligned and valid for reads and writes of `count` pages for as long as the
    /// result lives, and no reference to those bytes exists meanwhile.
    pub const unsafe fn from_raw(start: NonNull<u8>, count: usize) -> Self {
        Self {
            start,
            count,
            owned: false,
        }
    }

    fn layout(count: usize) -> Option<Layout> {
        Layout::from_size_align(count.checked_mul(PAGE_SIZE)?, PAGE_SIZE).ok()
    }

    /// How many pages there are.
    pub fn count(&self) -> usize {
        self.count
    }

    /// Their size in bytes.
    pub fn size(&self) -> usize {
        self.count * PAGE_SIZE
    }

    /// The address of the first byte.
    pub fn as_ptr(&self) -> NonNull<u8> {
        self.start
    }

    #[inline]
    fn at(&self, offset: usize, length: usize) -> *mut u8 {
        assert!(
            offset <= self.size() && length <= self.size() - offset,
            "access outside the pages"
        );
        self.start.as_ptr().wrapping_add(offset)
    }

    /// Copies bytes out, once.
    #[inline]
    pub fn read(&self, offset: usize, into: &mut [u8]) {
        let source = self.at(offset, into.len());
        // SAFETY: `at` checked the range, and no slice can overlap the pages.
        unsafe { ptr::copy_nonoverlapping(source, into.as_mut_ptr(), into.len()) };
        // Keeps the compiler from dropping the copy and fetching the shared bytes again later.
        compiler_fence(Ordering::SeqCst);
    }

    /// Copies bytes in.
    #[inline]
    pub fn write(&self, offset: usize, bytes: &[u8]) {
        let target = self.at(offset, bytes.len());
        // SAFETY: `at` checked the range, and no slice can overlap the pages.
        unsafe { ptr::copy_nonoverlapping(bytes.as_ptr(), target, bytes.len()) };
    }

    /// Sets `length` bytes to `byte`.
    #[inline]
    pub fn fill(&self, offset: usize, length: usize, byte: u8) {
        // SAFETY: `at` checked the range.
        unsafe { self.at(offset, length).write_bytes(byte, length) };
    }

    /// Copies `length` bytes in from other pages, or from elsewhere in these.
    #[inline]
    pub fn copy_from(&self, offset: usize, source: &Self, source_offset: usize, length: usize) {
        // SAFETY: `at` checked both ranges, and `copy` allows them to overlap.
        unsafe {
            ptr::copy(
                source.at(source_offset, length),
                self.at(offset, length),
                length,
            )
        };
    }

    /// Writes to each page without changing it, so that a live migration copies the page again.
    /// Xen notices what another domain wrote only when that domain unmaps the page.
    pub fn mark_dirty(&self) {
        for page in 0..self.count {
            let word = self.word(page * PAGE_SIZE);
            // A plain store could undo a write of the peer's. This one dirties even if it fails.
            let seen = word.load(Ordering::Relaxed);
            word.replace_if(seen, core::hint::black_box(seen), Ordering::SeqCst);
        }
    }

    /// The 32-bit word at `offset`, which must be a multiple of four.
    #[inline]
    pub fn word(&self, offset: usize) -> Word<'_> {
        assert!(offset.is_multiple_of(4), "misaligned shared word");
        // SAFETY: the word is in range and aligned, and lives as long as `self`. Neither it nor
        // `Pages` can reach another thread, so the plain copies above cannot race with it here.
        let word = unsafe { AtomicU32::from_ptr(self.at(offset, 4).cast()) };
        Word(word, PhantomData)
    }
}

/// A word of [`Pages`], with the operations of an [`AtomicU32`]. Unlike that, it stays in its thread.
#[derive(Clone, Copy, Debug)]
pub struct Word<'a>(&'a AtomicU32, PhantomData<&'a Pages>);

impl Word<'_> {
    /// See [`AtomicU32::load`].
    #[inline]
    pub fn load(self, order: Ordering) -> u32 {
        self.0.load(order)
    }

    /// See [`AtomicU32::store`].
    #[inline]
    pub fn store(self, value: u32, order: Ordering) {
        self.0.store(value, order);
    }

    /// Sets the bits of `mask` in one step, which a peer that keeps changing the word cannot delay.
    #[inline]
    pub fn set_bits(self, mask: u32, order: Ordering) {
        self.0.fetch_or(mask, order);
    }

    /// Clears the bits of `mask`, likewise.
    #[inline]
    pub fn clear_bits(self, mask: u32, order: Ordering) {
        self.0.fetch_and(!mask, order);
    }

    /// Stores `new` if the word is `old`, and says whether it was. `order` is for that case.
    #[inline]
    pub fn replace_if(self, old: u32, new: u32, order: Ordering) -> bool {
        let exchanged = self.0.compare_exchange(old, new, order, Ordering::Relaxed);
        exchanged.is_ok()
    }
}

impl Drop for Pages {
    fn drop(&mut self) {
        if self.owned
            && let Some(layout) = Self::layout(self.count)
        {
            // SAFETY: `new` allocated this pointer with this layout.
            unsafe { dealloc(self.start.as_ptr(), layout) };
        }
    }
}
