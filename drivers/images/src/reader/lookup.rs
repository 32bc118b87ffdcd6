//! Looking bytes up in an image's tables, and loading the pages of them that this takes.

use alloc::boxed::Box;
use core::cell::RefCell;
use core::ops::Range;

use quod_block::runtime::Semaphore;
use quod_block::{ByteOffset, Disk};

use crate::cache::{Cache, Loads};
use crate::end::End;
use crate::error::{Error, Result};
use crate::layout::Layout;
use crate::run::{Miss, PAGE_BYTES, Run, Tables};

/// One lookup needs at most this many pages at once.
const PAGES_PER_LOOKUP: usize = 3;
const MAX_LOADERS: usize = 32;
/// A lookup that has loaded this many pages is losing them as fast as it gets them, because the
/// cache has no memory to grow.
const MAX_LOADS: usize = 64;

pub(super) struct Lookup {
    pub lower: Disk,
    /// The end of `lower` when the image was opened. An image that is only read does not grow.
    end: End,
    layout: Layout,
    pages: RefCell<Cache>,
    loads: Loads,
    /// Few enough lookups load at once that the cache can hold the pages of them all.
    loaders: Semaphore,
}

impl Lookup {
    pub fn new(lower: Disk, layout: Layout, cache_bytes: usize) -> Self {
        let capacity = (cache_bytes / PAGE_BYTES as usize).max(PAGES_PER_LOOKUP);
        Self {
            end: End::of(&lower),
            lower,
            layout,
            pages: RefCell::new(Cache::new(PAGE_BYTES as usize, capacity)),
            loads: Loads::default(),
            loaders: Semaphore::new((capacity / PAGES_PER_LOOKUP).min(MAX_LOADERS)),
        }
    }

    pub fn cached_pages(&self) -> usize {
        self.pages.borrow().len()
    }

    /// The first run of `bytes`, if the cache can tell.
    #[inline(never)]
    pub fn cached_run(&self, bytes: &Range<u64>) -> Result<Run, Miss> {
        self.cached_run_inline(bytes)
    }

    /// The same, for a caller that only wants to know where plain data is. Inlined there, most of
    /// it falls away.
    #[inline(always)]
    pub fn cached_run_inline(&self, bytes: &Range<u64>) -> Result<Run, Miss> {
        let mut tables = Tables {
            pages: &mut self.pages.borrow_mut(),
            end: self.end,
        };
        self.layout.lookup(bytes, &mut tables)
    }

    /// Where `bytes` start on the lower disk, if a short cut can tell.
    #[inline(always)]
    pub fn quick_place(&self, bytes: &Range<u64>) -> Option<u64> {
        let Layout::Qcow2(qcow2) = &self.layout else {
            return None;
        };
        let place = qcow2.find_in_one_cluster(bytes, &mut self.pages.borrow_mut())?;
        (place + (bytes.end - bytes.start) <= self.end.bytes).then_some(place)
    }

    /// The first run of `bytes`. Dropping the future is harmless.
    pub async fn run(&self, bytes: &Range<u64>) -> Result<Run> {
        match self.cached_run(bytes) {
            Ok(run) => Ok(run),
            Err(_) => Box::pin(self.load_run(bytes)).await,
        }
    }

    async fn load_run(&self, bytes: &Range<u64>) -> Result<Run> {
        let _turn = self.loaders.acquire(1).await;
        for _ in 0..MAX_LOADS {
            match self.cached_run(bytes) {
                Ok(run) => return Ok(run),
                Err(Miss::Page(offset)) => self.load_page(offset, bytes).await?,
                Err(Miss::Failed(error)) => return Err(error),
            }
        }
        Err(Error::OutOfMemory)
    }

    /// Loads the page that holds byte `offset` of the lower disk, for the lookup of `bytes`.
    async fn load_page(&self, offset: u64, bytes: &Range<u64>) -> Result {
        let offset = offset - offset % PAGE_BYTES;
        let _load = self.loads.begin(offset).await;
        if self.pages.borrow_mut().get(offset).is_some() {
            return Ok(());
        }
        let length = (self.end.bytes - offset).min(PAGE_BYTES) as usize;
        let stage = self.lower.pool().take(length).await?;
        let read = self.lower.read_into(ByteOffset(offset), &stage, 0, length);
        read.await?;
        // Other requests may have used every other page meanwhile. This makes the lookup's earlier
        // pages the most recently used again, so that the new one does not take the place of one.
        _ = self.cached_run(bytes);
        let mut pages = self.pages.borrow_mut();
        pages.get_or_fill(offset, length, &mut |page| {
            stage.read(0, page);
            Ok(())
        })?;
        Ok(())
    }
}
