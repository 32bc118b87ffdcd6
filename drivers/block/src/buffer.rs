//! Memory that a device reads and writes directly.

use alloc::rc::Rc;
use alloc::vec::Vec;
use core::cell::Cell;
use core::fmt;

use quod_runtime::PAGE_SIZE;

use crate::{Error, Page, Pool, Result};

struct Inner {
    pool: Pool,
    pages: Vec<Page>,
    size: usize,
    is_for_other_disks: Cell<bool>,
}

impl Drop for Inner {
    fn drop(&mut self) {
        self.pool.give_back(&mut self.pages);
    }
}

/// A registered I/O buffer, from [`Disk::buffer`](crate::Disk::buffer). Clones share its memory.
///
/// Its pages are granted to the backend of the disk that it came from, once, and I/O there then
/// needs neither a copy nor a mapping. That backend can see and change the content at any time,
/// so the buffer hands out no slices: copy out, then validate. It works on other disks too, at
/// the price of a copy.
///
/// # Panics
/// Every access panics if it lies outside the buffer, as indexing a slice does.
#[derive(Clone)]
pub struct Buffer(Rc<Inner>);

/// The part of a byte range that lies in one page.
#[derive(Clone, Copy, Debug)]
#[non_exhaustive]
pub struct Span<'a> {
    /// The page.
    pub page: &'a Page,
    /// Where the part starts in it, in bytes.
    pub offset: usize,
    /// Its length in bytes.
    pub length: usize,
}

impl Pool {
    /// A buffer of `size` bytes, if there is memory for it now. It holds zeroes or earlier data
    /// of this pool's device.
    pub fn try_take(&self, size: usize) -> Result<Buffer> {
        if size == 0 {
            return Err(Error::ZeroLength);
        }
        Ok(Buffer(Rc::new(Inner {
            pages: self.try_take_pages(size.div_ceil(PAGE_SIZE))?,
            pool: self.clone(),
            size,
            is_for_other_disks: Cell::new(false),
        })))
    }

    /// [`try_take`](Self::try_take), waiting for memory if need be. It gives up after five
    /// seconds, or, while a disk is stalled, once that stall is over.
    pub async fn take(&self, size: usize) -> Result<Buffer> {
        let mut deadline = None;
        loop {
            match self.try_take(size) {
                Err(Error::OutOfMemory) => self.wait_for_memory(&mut deadline).await?,
                outcome => return outcome,
            }
        }
    }

    /// The largest buffer that there is memory for, halving from `most` bytes down to `unit`, of
    /// which its size is a multiple. It waits only if not even that is free.
    pub async fn take_up_to(&self, most: usize, unit: usize) -> Result<Buffer> {
        let mut units = most / unit.max(1);
        while units > 1 {
            if let Ok(buffer) = self.try_take(units * unit) {
                return Ok(buffer);
            }
            units /= 2;
        }
        self.take(unit).await
    }
}

impl Buffer {
    /// Its size in bytes.
    #[inline]
    pub fn size(&self) -> usize {
        self.0.size
    }

    /// The pool that it came from.
    #[inline]
    pub fn pool(&self) -> &Pool {
        &self.0.pool
    }

    /// Lets other disks with the same [peer](Pool::peer) use it without a copy.
    ///
    /// Drop it after a request on it has failed. A backend that timed out may still fill it, which
    /// would then harm another disk's data.
    pub fn allow_other_disks(&self) {
        self.0.is_for_other_disks.set(true);
    }

    /// Whether [`allow_other_disks`](Self::allow_other_disks) was called.
    #[inline]
    pub fn is_for_other_disks(&self) -> bool {
        self.0.is_for_other_disks.get()
    }

    /// Whether this is the only handle, so that no request is using the memory.
    pub fn is_unique(&self) -> bool {
        Rc::strong_count(&self.0) == 1
    }

    #[inline]
    pub(crate) fn check_range(&self, offset: usize, length: u64) -> Result {
        let (offset, size) = (offset as u64, self.size() as u64);
        match offset.checked_add(length) {
            Some(end) if end <= size => Ok(()),
            _ => Err(Error::OutOfBuffer {
                offset,
                length,
                size,
            }),
        }
    }

    /// The pages under `length` bytes at `offset`, in order.
    #[inline]
    pub fn spans(&self, mut offset: usize, length: usize) -> impl Iterator<Item = Span<'_>> {
        assert!(
            self.check_range(offset, length as u64).is_ok(),
            "access outside the buffer"
        );
        let end = offset + length;
        core::iter::from_fn(move || {
            (offset < end).then(|| {
                let (page, within) = (&self.0.pages[offset / PAGE_SIZE], offset % PAGE_SIZE);
                let length = (PAGE_SIZE - within).min(end - offset);
                offset += length;
                Span {
                    page,
                    offset: within,
                    length,
                }
            })
        })
    }

    /// Copies bytes out.
    pub fn read(&self, offset: usize, into: &mut [u8]) {
        let mut done = 0;
        for span in self.spans(offset, into.len()) {
            span.page
                .memory()
                .read(span.offset, &mut into[done..][..span.length]);
            done += span.length;
        }
        self.pool().count_copy(done);
    }

    /// Copies bytes in.
    pub fn write(&self, offset: usize, bytes: &[u8]) {
        let mut done = 0;
        for span in self.spans(offset, bytes.len()) {
            span.page
                .memory()
                .write(span.offset, &bytes[done..][..span.length]);
            done += span.length;
        }
        self.pool().count_copy(done);
    }

    /// Sets `length` bytes to `byte`.
    pub fn fill(&self, offset: usize, length: usize, byte: u8) {
        for span in self.spans(offset, length) {
            span.page.memory().fill(span.offset, span.length, byte);
        }
    }

    /// Copies `length` bytes in from another buffer, or from a range of this one that does not
    /// overlap the target.
    pub fn copy_from(&self, offset: usize, source: &Self, source_offset: usize, length: usize) {
        let mut from = source_offset;
        for target in self.spans(offset, length) {
            let mut to = target.offset;
            for span in source.spans(from, target.length) {
                target
                    .page
                    .memory()
                    .copy_from(to, span.page.memory(), span.offset, span.length);
                to += span.length;
            }
            from += target.length;
        }
        self.pool().count_copy(length);
        if source.pool() != self.pool() {
            source.pool().count_copy(length);
        }
    }

    /// Whether `length` bytes at `offset` are all zero.
    pub fn is_zero(&self, offset: usize, length: usize) -> bool {
        let mut copy = [0; PAGE_SIZE];
        self.spans(offset, length).all(|span| {
            span.page
                .memory()
                .read(span.offset, &mut copy[..span.length]);
            copy[..span.length].iter().fold(0, |seen, byte| seen | byte) == 0
        })
    }
}

impl fmt::Debug for Buffer {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(out, "Buffer({} bytes)", self.size())
    }
}
