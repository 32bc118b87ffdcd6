//! A disk in memory.

use alloc::collections::btree_map::{BTreeMap, Entry};
use alloc::rc::Rc;
use core::cell::RefCell;

use quod_runtime::{PAGE_SIZE, Pages, Runtime};

use crate::{DeviceFlags, Disk, Driver, Error, Extent, Info, Pool, Report, Result, Transfer};

const PAGE: u64 = PAGE_SIZE as u64;

/// A disk in memory. It is sparse: only pages that were written take room.
pub struct RamDisk {
    info: Info,
    pool: Pool,
    pages: RefCell<BTreeMap<u64, Pages>>,
}

impl RamDisk {
    /// A disk of zeroes. `block_size` is a power of two from 512 to 4096.
    pub fn create(runtime: &Runtime, block_size: u32, block_count: u64) -> Result<Disk> {
        if !matches!(block_size, 512 | 1024 | 2048 | 4096) {
            return Err(Error::Unsupported("that block size"));
        }
        if block_count.checked_mul(block_size.into()).is_none() {
            return Err(Error::Unsupported("that many blocks"));
        }
        let mut info = Info::new(block_size, block_count);
        info.flags =
            DeviceFlags::TRIM | DeviceFlags::NATIVE_ZERO | DeviceFlags::NATIVE_FORCE_ACCESS;
        let driver = Self {
            info,
            pool: Pool::new(runtime),
            pages: RefCell::default(),
        };
        Ok(Disk::new(runtime, Rc::new(driver)))
    }

    /// Cuts a transfer at page boundaries on either side, into (our page number, offset in that
    /// page, the buffer's page, offset in that, length).
    fn parts<'a>(
        &self,
        transfer: &'a Transfer,
    ) -> impl Iterator<Item = (u64, usize, &'a Pages, usize, usize)> {
        let mut position = self.info.bytes(transfer.extent.start.0);
        transfer
            .buffer
            .spans(transfer.offset, transfer.length)
            .flat_map(move |span| {
                let (number, within) = (position / PAGE, (position % PAGE) as usize);
                position += span.length as u64;
                let (memory, first) = (&**span.page.memory(), span.length.min(PAGE_SIZE - within));
                let parts = [
                    (number, within, memory, span.offset, first),
                    (
                        number + 1,
                        0,
                        memory,
                        span.offset + first,
                        span.length - first,
                    ),
                ];
                parts.into_iter().filter(|part| part.4 > 0)
            })
    }
}

impl Driver for RamDisk {
    fn info(&self) -> Info {
        self.info
    }

    fn pool(&self) -> Pool {
        self.pool.clone()
    }

    async fn read(&self, transfer: Transfer) -> Result {
        let pages = self.pages.borrow();
        for (number, within, target, offset, length) in self.parts(&transfer) {
            match pages.get(&number) {
                Some(page) => target.copy_from(offset, page, within, length),
                None => target.fill(offset, length, 0),
            }
        }
        Ok(())
    }

    async fn write(&self, transfer: Transfer) -> Result {
        let mut pages = self.pages.borrow_mut();
        for (number, within, source, offset, length) in self.parts(&transfer) {
            let page = match pages.entry(number) {
                Entry::Occupied(entry) => entry.into_mut(),
                Entry::Vacant(entry) => entry.insert(Pages::new(1)?),
            };
            page.copy_from(within, source, offset, length);
        }
        Ok(())
    }

    async fn flush(&self) -> Result {
        Ok(())
    }

    async fn trim(&self, extent: Extent, _secure: bool) -> Result {
        self.zero(extent).await
    }

    async fn zero(&self, extent: Extent) -> Result {
        let (start, end) = (
            self.info.bytes(extent.start.0),
            self.info.bytes(extent.end().0),
        );
        let mut pages = self.pages.borrow_mut();
        let emptied = pages.extract_if(start / PAGE..end.div_ceil(PAGE), |number, page| {
            let from = start.saturating_sub(number * PAGE) as usize;
            let to = (end - number * PAGE).min(PAGE) as usize;
            page.fill(from, to - from, 0);
            to - from == PAGE_SIZE
        });
        emptied.for_each(drop);
        Ok(())
    }

    fn inspect(&self, report: &mut Report) {
        report.add("driver", "ram");
        report.add("resident-pages", self.pages.borrow().len());
    }
}
