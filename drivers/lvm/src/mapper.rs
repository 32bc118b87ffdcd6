//! The driver of an open volume: it gives each request its address on a disk, and passes it down.

use alloc::vec::Vec;
use core::ops::Range;

use quod_block::{
    Access, Allocation, ByteOffset, Completion, DeviceFlags, Disk, Driver, Extent, Info, Pool,
    Remap, Report, Request, Sector, Transfer,
};

use crate::error::{Error, Result};
use crate::segment::{Run, Segment};

/// The most requests that one request has in flight on the disks.
const MAX_IN_FLIGHT: usize = 32;
/// A volume has each of these abilities if all its disks do, and each limit if any does.
const ABILITIES: DeviceFlags = DeviceFlags::TRIM
    .union(DeviceFlags::SECURE_TRIM)
    .union(DeviceFlags::NATIVE_ZERO)
    .union(DeviceFlags::NATIVE_FORCE_ACCESS);
const LIMITS: DeviceFlags = DeviceFlags::READ_ONLY.union(DeviceFlags::READ_ONLY_FORMAT);

#[derive(Debug)]
pub(crate) struct Mapper {
    first: Disk,
    disks: Vec<Disk>,
    /// In order, from the volume's first byte to its last.
    segments: Vec<Segment>,
    /// Where it starts on its first disk, if it lies there in one piece, as most volumes do.
    start: Option<u64>,
    /// What does not change with the disks.
    info: Info,
}

/// The error for a request that maps to no whole blocks. The layout was checked when the volume was
/// opened, so a disk's block size must have changed since.
fn unplaced() -> quod_block::Error {
    quod_block::Error::Unsupported("a change of block size under a logical volume")
}

/// Requests on the disks below. All are awaited, so that none uses a buffer after an error.
#[derive(Default)]
struct Batch(Vec<Completion>);

impl Batch {
    async fn add(&mut self, request: Completion) -> quod_block::Result {
        self.0.push(request);
        match self.0.len() {
            MAX_IN_FLIGHT => self.finish().await,
            _ => Ok(()),
        }
    }

    async fn finish(&mut self) -> quod_block::Result {
        let mut result = Ok(());
        while let Some(request) = self.0.pop() {
            result = request.await.and(result);
        }
        result
    }
}

impl Mapper {
    pub fn new(disks: Vec<Disk>, segments: Vec<Segment>, is_read_only: bool) -> Result<Self> {
        let first = disks.first().ok_or(Error::Field("stripes"))?.clone();
        let block_sizes = disks.iter().map(|disk| disk.info().block_size);
        let block_size = block_sizes.fold(0, u32::max);
        let is_whole = |bytes: u64| bytes.is_multiple_of(block_size.into());
        let is_aligned = |segment: &Segment| {
            is_whole(segment.chunk.get()) && segment.stripes.iter().all(|it| is_whole(it.offset))
        };
        let size = segments.last().map_or(0, |last| last.bytes.end);
        let blocks = size.checked_div(block_size.into());
        let blocks = blocks.filter(|_| segments.iter().all(is_aligned));
        let mut info = Info::new(block_size, blocks.ok_or(Error::BlockSize(block_size))?);
        info.flags = ABILITIES;
        info.flags.set(DeviceFlags::READ_ONLY, is_read_only);
        let mut stripes = segments.iter().flat_map(|segment| &segment.stripes);
        let only = stripes.next().filter(|_| stripes.next().is_none());
        Ok(Self {
            start: only.map(|stripe| stripe.offset),
            first,
            disks,
            segments,
            info,
        })
    }

    pub fn first(&self) -> &Disk {
        &self.first
    }

    pub fn disks(&self) -> &[Disk] {
        &self.disks
    }

    #[inline]
    fn bytes_of(&self, extent: Extent) -> Range<u64> {
        self.info.bytes(extent.start.0)..self.info.bytes(extent.end().0)
    }

    /// The segments from the one that holds the volume's byte `at` on.
    #[inline]
    fn segments_from(&self, at: u64) -> &[Segment] {
        let before = self.segments.partition_point(|it| it.bytes.end <= at);
        self.segments.split_at(before).1
    }

    /// The longest start of the volume's `bytes` that lies in one piece.
    #[inline]
    fn first_run(&self, bytes: &Range<u64>) -> Option<Run> {
        let segment = self.segments_from(bytes.start).first()?;
        let mut run = segment.run_at(bytes.start)?;
        run.length = run.length.min(bytes.end.checked_sub(bytes.start)?);
        Some(run)
    }

    #[inline(never)]
    fn map_by_search(&self, extent: Extent) -> Option<Remap<'_>> {
        let run = self.first_run(&self.bytes_of(extent))?;
        let is_whole = run.length == self.info.bytes(extent.blocks);
        let disk = self.disks.get(run.disk).filter(|_| is_whole)?;
        Some(Remap::new(disk, ByteOffset(run.offset)))
    }

    /// The disk and blocks of `run`.
    fn blocks_of(&self, run: Option<Run>) -> quod_block::Result<(&Disk, Extent)> {
        let find = |run: Run| {
            let disk = self.disks.get(run.disk)?;
            let block_size = u64::from(disk.info().block_size);
            let start = Sector(run.offset.checked_div(block_size)?);
            let extent = Extent::new(start, run.length.checked_div(block_size)?);
            let is_whole = (run.offset | run.length).is_multiple_of(block_size);
            is_whole.then_some((disk, extent))
        };
        run.and_then(find).ok_or_else(unplaced)
    }

    /// What each stripe holds of `extent`, for work in which order does not matter.
    fn shares(&self, extent: Extent) -> impl Iterator<Item = quod_block::Result<(&Disk, Extent)>> {
        let bytes = self.bytes_of(extent);
        let (segments, end) = (self.segments_from(bytes.start).iter(), bytes.end);
        let runs = segments
            .take_while(move |segment| segment.bytes.start < end)
            .flat_map(|segment| (0..segment.stripes.len()).map(move |index| (segment, index)))
            .map(move |(segment, index)| segment.share(index, &bytes));
        runs.filter(|run| run.is_none_or(|run| run.length > 0))
            .map(|run| self.blocks_of(run))
    }

    async fn transfer(&self, transfer: Transfer, access: Access) -> quod_block::Result {
        let request = match access {
            Access::Read => Request::read,
            Access::Write => Request::write,
        };
        let (mut bytes, mut at) = (self.bytes_of(transfer.extent), transfer.offset);
        let mut batch = Batch::default();
        let started = async {
            while !bytes.is_empty() {
                let (disk, Extent { start, blocks }) = self.blocks_of(self.first_run(&bytes))?;
                let piece = request(start, blocks, &transfer.buffer, at).with(transfer.flags());
                batch.add(disk.queue(piece)).await?;
                let length = disk.info().bytes(blocks);
                bytes.start = bytes.start.checked_add(length).ok_or_else(unplaced)?;
                at = at.checked_add(length as usize).ok_or_else(unplaced)?;
            }
            Ok(())
        }
        .await;
        batch.finish().await.and(started)
    }

    /// Sends each stripe one `request` for its part of `extent`.
    async fn spread(
        &self,
        extent: Extent,
        request: fn(Sector, u64) -> Request,
    ) -> quod_block::Result {
        let mut batch = Batch::default();
        let started = async {
            for share in self.shares(extent) {
                let (disk, Extent { start, blocks }) = share?;
                batch.add(disk.queue(request(start, blocks))).await?;
            }
            Ok(())
        }
        .await;
        batch.finish().await.and(started)
    }
}

impl Driver for Mapper {
    fn info(&self) -> Info {
        let mut info = self.info;
        for disk in &self.disks {
            let below = disk.info();
            info.flags &= below.flags | LIMITS;
            info.flags |= below.flags & LIMITS;
            info.physical_block_size = info.physical_block_size.max(below.physical_block_size);
            // Only whether the count has changed matters.
            info.losses = info.losses.wrapping_add(below.losses);
        }
        info
    }

    fn pool(&self) -> Pool {
        self.first.pool()
    }

    fn map(&self, extent: Extent, _access: Access) -> Option<Remap<'_>> {
        let Some(start) = self.start else {
            return self.map_by_search(extent);
        };
        let offset = start.checked_add(self.info.bytes(extent.start.0))?;
        Some(Remap::new(&self.first, ByteOffset(offset)))
    }

    async fn read(&self, transfer: Transfer) -> quod_block::Result {
        self.transfer(transfer, Access::Read).await
    }

    async fn write(&self, transfer: Transfer) -> quod_block::Result {
        self.transfer(transfer, Access::Write).await
    }

    async fn flush(&self) -> quod_block::Result {
        let mut flushes = Batch(self.disks.iter().map(Disk::flush).collect());
        flushes.finish().await
    }

    async fn trim(&self, extent: Extent, secure: bool) -> quod_block::Result {
        let trim = match secure {
            true => Request::secure_trim,
            false => Request::trim,
        };
        self.spread(extent, trim).await
    }

    async fn zero(&self, extent: Extent) -> quod_block::Result {
        self.spread(extent, Request::zero).await
    }

    fn room(&self) -> Option<u64> {
        // Nobody knows yet which disk the next write goes to.
        self.disks.iter().filter_map(Disk::room).min()
    }

    async fn reserve(&self, extent: Extent) -> quod_block::Result {
        for share in self.shares(extent) {
            let (disk, extent) = share?;
            disk.reserve(extent).await?;
        }
        Ok(())
    }

    async fn allocation(&self, extent: Extent) -> quod_block::Result<Allocation> {
        let (disk, below) = self.blocks_of(self.first_run(&self.bytes_of(extent)))?;
        let mut found = disk.allocation(below).await?;
        let bytes = disk.info().bytes(found.blocks);
        // A disk with smaller blocks than the volume may answer for a part of one.
        match bytes.checked_div(self.info.block_size.into()) {
            Some(blocks @ 1..) => found.blocks = blocks,
            _ => found = Allocation::data(1),
        }
        Ok(found)
    }

    async fn rebind(&self) -> quod_block::Result {
        for disk in &self.disks {
            disk.rebind().await?;
        }
        Ok(())
    }

    fn inspect(&self, report: &mut Report) {
        report.add("driver", "lvm");
        report.add("disks", self.disks.len());
        report.add("segments", self.segments.len());
    }
}
