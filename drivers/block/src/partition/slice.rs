//! The driver of an open partition: it shifts each request and passes it down.

use core::cell::Cell;

use super::{Error, Partition, Table};
use crate::{
    Access, Allocation, ByteOffset, DeviceFlags, Disk, Driver, Extent, Info, Pool, Remap, Report,
    Request, Result, Sector, Transfer,
};

pub(super) struct Slice {
    disk: Disk,
    number: u32,
    start: Sector,
    access: Access,
    /// The disk's block size when the table was read, which is the unit of `start` and `blocks`.
    block_size: u32,
    blocks: Cell<u64>,
    bootable: Cell<bool>,
    /// Its blocks may now be another partition's.
    moved: Cell<bool>,
}

impl Slice {
    pub(super) fn new(partition: &Partition, access: Access) -> Self {
        Self {
            disk: partition.disk.clone(),
            number: partition.number(),
            access,
            start: partition.extent.start,
            block_size: partition.disk.info().block_size,
            blocks: Cell::new(partition.extent.blocks),
            bootable: Cell::new(partition.is_bootable()),
            moved: Cell::new(false),
        }
    }

    /// Where `extent` lies on the whole disk.
    fn shifted(&self, extent: Extent) -> Result<Extent> {
        if self.moved.get() || self.disk.info().block_size != self.block_size {
            return Err(Error::Moved(self.number).into());
        }
        Ok(Extent::new(self.start + extent.start.0, extent.blocks))
    }

    async fn pass_down(&self, mut request: Request) -> Result {
        request.extent = self.shifted(request.extent)?;
        self.disk.queue(request).await
    }
}

impl Driver for Slice {
    fn info(&self) -> Info {
        let mut info = self.disk.info();
        info.block_count = self.blocks.get();
        info.flags
            .set(DeviceFlags::BOOT_PARTITION, self.bootable.get());
        if self.access == Access::Read {
            info.flags |= DeviceFlags::READ_ONLY;
        }
        let unit = u64::from(info.trim_granularity.max(1));
        let shift = info.bytes(self.start.0) % unit;
        info.trim_alignment = ((u64::from(info.trim_alignment) + unit - shift) % unit) as u32;
        info
    }

    fn pool(&self) -> Pool {
        self.disk.pool()
    }

    fn map(&self, extent: Extent, _access: Access) -> Option<Remap<'_>> {
        let start = self.shifted(extent).ok()?.start;
        let offset = start.0.checked_mul(self.block_size.into())?;
        Some(Remap::new(&self.disk, ByteOffset(offset)))
    }

    async fn read(&self, transfer: Transfer) -> Result {
        let Extent { start, blocks } = transfer.extent;
        let request = Request::read(start, blocks, &transfer.buffer, transfer.offset);
        self.pass_down(request.with(transfer.flags())).await
    }

    async fn write(&self, transfer: Transfer) -> Result {
        let Extent { start, blocks } = transfer.extent;
        let request = Request::write(start, blocks, &transfer.buffer, transfer.offset);
        self.pass_down(request.with(transfer.flags())).await
    }

    async fn flush(&self) -> Result {
        self.disk.flush().await
    }

    async fn trim(&self, Extent { start, blocks }: Extent, secure: bool) -> Result {
        let trim = if secure {
            Request::secure_trim
        } else {
            Request::trim
        };
        self.pass_down(trim(start, blocks)).await
    }

    async fn zero(&self, Extent { start, blocks }: Extent) -> Result {
        self.pass_down(Request::zero(start, blocks)).await
    }

    fn room(&self) -> Option<u64> {
        self.disk.room()
    }

    async fn reserve(&self, extent: Extent) -> Result {
        self.disk.reserve(self.shifted(extent)?).await
    }

    async fn allocation(&self, extent: Extent) -> Result<Allocation> {
        self.disk.allocation(self.shifted(extent)?).await
    }

    async fn rebind(&self) -> Result {
        self.disk.rebind().await?;
        let table = Table::read(&self.disk).await?;
        let entry = table.iter().flat_map(Table::partitions).find(|entry| {
            entry.number() == self.number
                && entry.extent.start == self.start
                && entry.allows(self.access)
        });
        self.moved.set(entry.is_none());
        let entry = entry.ok_or(Error::Moved(self.number))?;
        self.blocks.set(entry.extent.blocks);
        self.bootable.set(entry.is_bootable());
        Ok(())
    }

    fn inspect(&self, report: &mut Report) {
        report.add("driver", "partition");
        report.add("number", self.number);
        report.add("first-block", self.start.0);
    }
}
