//! The driver behind an open image of any format.

mod compressed;
mod lookup;

use alloc::boxed::Box;
use alloc::vec::Vec;
use core::ops::Range;

use quod_block::{
    Access, Allocation, Buffer, ByteOffset, Completion, DeviceFlags, Disk, Driver, Extent, Info,
    Pool, Remap, Report, Request, Sector, Transfer,
};

use self::compressed::Clusters;
use self::lookup::Lookup;
use crate::error::Result;
use crate::header::{Header, SECTOR_BYTES};
use crate::layout::Layout;
use crate::run::{Mapping, Run};

/// The most requests that one read has in flight on the disks below.
const MAX_IN_FLIGHT: usize = 32;

pub(crate) struct Reader {
    pub header: Header,
    /// The disk that holds the image.
    lower: Disk,
    backing: Option<Disk>,
    /// Taken once, so that a backing disk that vanishes gives errors and not zeroes.
    backing_bytes: u64,
    info: Info,
    tables: Lookup,
    clusters: Option<Clusters>,
}

fn bytes_of(extent: Extent) -> Range<u64> {
    extent.start.0 * SECTOR_BYTES..extent.end().0 * SECTOR_BYTES
}

/// Waits for all of `reads`, so that none still fills the caller's buffer after an error.
async fn finish(reads: &mut Vec<Completion>) -> Result {
    let mut result = Ok(());
    while let Some(read) = reads.pop() {
        result = read.await.and(result);
    }
    Ok(result?)
}

impl Reader {
    pub fn new(
        lower: Disk,
        (header, layout): (Header, Layout),
        backing: Option<Disk>,
        cache_bytes: usize,
    ) -> Self {
        let mut info = Info::new(SECTOR_BYTES as u32, header.size / SECTOR_BYTES);
        info.flags = DeviceFlags::READ_ONLY | DeviceFlags::READ_ONLY_FORMAT;
        let clusters = layout.compression();
        Self {
            header,
            backing_bytes: backing.as_ref().map_or(0, |disk| disk.info().size()),
            backing,
            info,
            clusters: clusters.map(|(method, size)| Clusters::new(method, size, cache_bytes)),
            tables: Lookup::new(lower.clone(), layout, cache_bytes),
            lower,
        }
    }

    /// The disk that stores the start of `run` as it is, and those bytes of that disk. Unless the
    /// run is compressed, the rest of it is zeroes.
    #[inline]
    fn source(&self, run: &Run) -> Option<(&Disk, Range<u64>)> {
        let Range { start, end } = run.bytes;
        match run.mapping {
            Mapping::Data(offset) => Some((&self.lower, offset..offset + run.length())),
            Mapping::Unallocated if start < self.backing_bytes => {
                Some((self.backing.as_ref()?, start..end.min(self.backing_bytes)))
            }
            _ => None,
        }
    }

    /// Where `extent` is, if it is stored as it is and in one piece.
    #[inline(never)]
    fn map_run(&self, extent: Extent) -> Option<Remap<'_>> {
        let bytes = bytes_of(extent);
        let (disk, stored) = self.source(&self.tables.cached_run_inline(&bytes).ok()?)?;
        let is_whole = stored.end - stored.start == bytes.end - bytes.start;
        is_whole.then(|| Remap::new(disk, ByteOffset(stored.start)))
    }

    /// Starts to read `bytes` into `buffer` from its byte `at` on, leaving requests in `reads`.
    async fn start_reads(
        &self,
        mut bytes: Range<u64>,
        (buffer, mut at): (&Buffer, usize),
        reads: &mut Vec<Completion>,
    ) -> Result {
        while !bytes.is_empty() {
            let run = self.tables.run(&bytes).await?;
            let mut done = run.length();
            if let (Mapping::Compressed { .. }, Some(clusters)) = (run.mapping, &self.clusters) {
                let read = clusters.read(&self.tables, run, bytes.end, (buffer, at));
                done = Box::pin(read).await?;
            } else if let Some((disk, stored)) = self.source(&run) {
                done = stored.end - stored.start;
                let block = u64::from(disk.info().block_size);
                if (stored.start | done).is_multiple_of(block) {
                    let start = Sector(stored.start / block);
                    reads.try_reserve(1)?;
                    reads.push(disk.queue(Request::read(start, done / block, buffer, at)));
                } else {
                    let start = ByteOffset(stored.start);
                    Box::pin(disk.read_into(start, buffer, at, done as usize)).await?;
                }
            } else {
                buffer.fill(at, done as usize, 0);
            }
            if reads.len() >= MAX_IN_FLIGHT {
                finish(reads).await?;
            }
            bytes.start += done;
            at += done as usize;
        }
        Ok(())
    }
}

impl Driver for Reader {
    fn info(&self) -> Info {
        self.info
    }

    fn pool(&self) -> Pool {
        self.lower.pool()
    }

    fn map(&self, extent: Extent, _: Access) -> Option<Remap<'_>> {
        match self.tables.quick_place(&bytes_of(extent)) {
            Some(place) => Some(Remap::new(&self.lower, ByteOffset(place))),
            None => self.map_run(extent),
        }
    }

    async fn read(&self, transfer: Transfer) -> quod_block::Result {
        let (bytes, mut reads) = (bytes_of(transfer.extent), Vec::new());
        let target = (&transfer.buffer, transfer.offset);
        let started = self.start_reads(bytes, target, &mut reads).await;
        Ok(finish(&mut reads).await.and(started)?)
    }

    async fn write(&self, _: Transfer) -> quod_block::Result {
        Err(quod_block::Error::ReadOnly)
    }

    async fn flush(&self) -> quod_block::Result {
        Ok(())
    }

    async fn allocation(&self, extent: Extent) -> quod_block::Result<Allocation> {
        let run = self.tables.run(&bytes_of(extent)).await?;
        let sectors = run.length() / SECTOR_BYTES;
        let Some((disk, stored)) = self.source(&run) else {
            return Ok(match run.mapping {
                Mapping::Compressed { .. } => Allocation::data(sectors),
                _ => Allocation::zero(sectors),
            });
        };
        let block = u64::from(disk.info().block_size);
        let first = stored.start / block;
        let below = Extent::new(Sector(first), stored.end.div_ceil(block) - first);
        let mut found = disk.allocation(below).await?;
        let end = stored.end.min((first + found.blocks) * block);
        found.blocks = (end - stored.start) / SECTOR_BYTES;
        Ok(found)
    }

    fn inspect(&self, report: &mut Report) {
        report.add("driver", self.header.format.qemu_name().unwrap_or_default());
        for (key, value) in self.header.details.iter() {
            report.add(key, value);
        }
        if let Some(backing) = &self.header.backing {
            report.add("backing", format_args!("{:?}", backing.name));
        }
        report.add("cached-table-pages", self.tables.cached_pages());
    }
}
