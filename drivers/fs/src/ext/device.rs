//! The cache and the wall clock, as rsext4 wants them, and what we change on the way.

use alloc::borrow::Cow;
use alloc::boxed::Box;
use alloc::collections::BTreeMap;
use alloc::rc::Rc;
use alloc::sync::Arc;
use alloc::vec::Vec;
use core::cell::{Cell, RefCell};
use core::sync::atomic::{AtomicU64, Ordering};

use rsext4::{
    BlockIo, DeviceCapabilities, DeviceGeometry, Ext4Error, Ext4Result, Ext4Timestamp, SectorId,
};

use super::format::Identity;
use super::superblock::{self, Superblock};
use super::survey::ShortBitmap;
use crate::cache::Cache;
use crate::{Options, Result, memory};

/// The smallest ext block. The cache takes any offset, so this suits every disk.
const UNIT: usize = 1024;

/// How the journal's own blocks start, up to the byte that tells their kind.
const JOURNAL_MAGIC: &[u8] = &[0xc0, 0x3b, 0x39, 0x98, 0, 0, 0];

/// Where the library's writes go.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Writes {
    /// Into memory. This is how a read-only mount replays the journal.
    ToMemory,
    /// To the disk, as they are.
    ToDisk,
    /// To the disk, but the superblock keeps saying that the journal needs replaying. The library
    /// would clear that along with the journal's other blocks, and a power cut could leave the flag
    /// clear and those blocks unwritten.
    Journaled,
}

/// What the library sees as its disk.
pub(super) struct Device<'a> {
    pub cache: &'a Cache<'a>,
    pub clock: Clock,
    /// How much of the disk the library is shown.
    pub size: u64,
    /// Set while a filesystem is being made.
    pub identity: Option<Identity>,
    pub writes: Cell<Writes>,
    /// Bytes that the library has written.
    pub written: Cell<u64>,
    pub superblock_written: Cell<bool>,
    overlay: RefCell<BTreeMap<u64, Box<[u8; UNIT]>>>,
    short_bitmaps: RefCell<Vec<ShortBitmap>>,
    block_bytes: Cell<u64>,
}

impl<'a> Device<'a> {
    pub fn new(cache: &'a Cache<'a>, options: &Options, writes: Writes) -> Self {
        Self {
            cache,
            clock: Clock::new(options),
            size: cache.size(),
            identity: None,
            writes: Cell::new(writes),
            written: Cell::new(0),
            superblock_written: Cell::new(false),
            overlay: RefCell::default(),
            short_bitmaps: RefCell::default(),
            block_bytes: Cell::new(0),
        }
    }

    pub fn read_at(&self, at: u64, into: &mut [u8]) -> Result<()> {
        self.cache.read(at, into)?;
        let end = at + into.len() as u64;
        for (&start, unit) in self.overlay.borrow().range(at - at % UNIT as u64..end) {
            let (from, to) = (start.max(at), (start + UNIT as u64).min(end));
            into[(from - at) as usize..(to - at) as usize]
                .copy_from_slice(&unit[(from - start) as usize..(to - start) as usize]);
        }
        Ok(())
    }

    /// Writes whole units.
    pub fn write_at(&self, at: u64, bytes: &[u8]) -> Result<()> {
        self.written.update(|written| written + bytes.len() as u64);
        let end = at.saturating_add(bytes.len() as u64);
        let has_superblock = (at..end).contains(&superblock::OFFSET);
        (self.superblock_written).update(|seen| seen || has_superblock);
        if self.writes.get() == Writes::ToMemory {
            return self.cache.note(self.write_to_memory(at, bytes));
        }
        match bytes.strip_prefix(JOURNAL_MAGIC) {
            // The journal's superblock. After a replay, the library would have it say that the
            // journal is empty before the replayed blocks are durable.
            Some([3 | 4, ..]) => self.cache.flush()?,
            // A list of blocks. Were it torn, the library would take the journal for damaged.
            Some([1 | 5, ..]) if self.write_tail_first(at, bytes)? => return Ok(()),
            _ => {}
        }
        // What is corrected must not be written twice, as the first version could reach the disk.
        let mut bytes = Cow::from(bytes);
        if has_superblock && self.writes.get() == Writes::Journaled {
            let units = bytes.to_mut().as_chunks_mut::<UNIT>().0;
            if let Some(unit) = units.get_mut((superblock::OFFSET - at) as usize / UNIT) {
                let mut superblock = Superblock(*unit);
                superblock.set_needs_recovery(true);
                // The orphan file was found empty, whatever a replayed superblock says.
                superblock.deny_orphans();
                superblock.seal();
                *unit = superblock.0;
            }
        }
        // A superblock starts its block, or follows the boot area.
        for index in 0..(bytes.len() / UNIT).min(2) {
            let correct = |identity: &Identity| identity.correct(&bytes.as_chunks().0[index]);
            if let Some(superblock) = self.identity.as_ref().and_then(correct) {
                bytes.to_mut().as_chunks_mut().0[index] = superblock.0;
            }
        }
        let bitmaps = self.short_bitmaps.borrow();
        let from_here = &bitmaps[bitmaps.partition_point(|bitmap| bitmap.at < at)..];
        for bitmap in from_here.iter().take_while(|bitmap| bitmap.at < end) {
            let block = bytes.to_mut()[(bitmap.at - at) as usize..].iter_mut();
            let block = block.take(self.block_bytes.get() as usize);
            (block.skip(bitmap.used_bytes as usize)).for_each(|byte| *byte = 0xff);
        }
        self.cache.write(at, &bytes)
    }

    /// Writes `bytes` with their first sector last, if they matter beyond that.
    fn write_tail_first(&self, at: u64, bytes: &[u8]) -> Result<bool> {
        let sector = self.cache.sector_bytes();
        let (head, tail) = bytes.split_at(bytes.len().min(sector as usize));
        // The last four bytes may be a checksum, which can safely be wrong.
        let matters = tail.iter().rev().skip(4).any(|&byte| byte != 0);
        if matters {
            self.cache.write(at + sector, tail)?;
            self.cache.flush()?;
            self.cache.write(at, head)?;
        }
        Ok(matters)
    }

    /// From now on, fills the rest of these bitmaps' blocks with ones, as the format demands. The
    /// library leaves zeroes there when it first uses a group. No checksum covers them.
    pub fn pad(&self, bitmaps: Vec<ShortBitmap>, block_bytes: u64) {
        self.short_bitmaps.replace(bitmaps);
        self.block_bytes.set(block_bytes);
    }

    fn write_to_memory(&self, at: u64, bytes: &[u8]) -> Result<()> {
        let mut overlay = self.overlay.borrow_mut();
        for (start, unit) in (at..self.cache.size())
            .step_by(UNIT)
            .zip(bytes.as_chunks::<UNIT>().0)
        {
            if overlay.len() % 64 == 63 {
                let purpose = "replaying the journal without writing to the disk";
                memory::ensure(128 * UNIT as u64, purpose)?;
            }
            overlay.insert(start, Box::new(*unit));
        }
        Ok(())
    }

    pub fn superblock(&self) -> Result<Superblock> {
        let mut superblock = Superblock([0; superblock::SIZE]);
        self.read_at(superblock::OFFSET, &mut superblock.0)?;
        Ok(superblock)
    }
}

/// The cache keeps the real error, which the library could not carry.
fn outcome(result: Result<()>) -> Ext4Result<()> {
    result.map_err(|_| Ext4Error::io())
}

/// The place and length in bytes of a request, whose buffer may be longer than it is.
fn extent(sector: SectorId, count: u32, buffer: &[u8]) -> (u64, usize) {
    let len = (count as usize * UNIT).min(buffer.len());
    (sector.raw().saturating_mul(UNIT as u64), len)
}

/// The library's handle to a [`Device`]. It must be the only type that the library is used with:
/// each further one would add a quarter of a megabyte of code.
pub(super) struct Handle<'a>(pub Rc<Device<'a>>);

impl BlockIo for Handle<'_> {
    fn read(&mut self, into: &mut [u8], sector: SectorId, count: u32) -> Ext4Result<()> {
        let (at, len) = extent(sector, count, into);
        outcome(self.0.read_at(at, &mut into[..len]))
    }

    fn write(&mut self, bytes: &[u8], sector: SectorId, count: u32) -> Ext4Result<()> {
        let (at, len) = extent(sector, count, bytes);
        outcome(self.0.write_at(at, &bytes[..len]))
    }

    fn flush(&mut self) -> Ext4Result<()> {
        outcome(self.0.cache.flush())
    }

    fn geometry(&self) -> DeviceGeometry {
        DeviceGeometry::new(UNIT as u32, self.0.size / UNIT as u64)
    }

    fn capabilities(&self) -> DeviceCapabilities {
        DeviceCapabilities {
            flush: true,
            ..DeviceCapabilities::default()
        }
    }
}

/// The time of the current change, in nanoseconds. The library wants a clock that is `Send`.
#[derive(Clone)]
pub(super) struct Clock(Arc<AtomicU64>);

impl Clock {
    pub fn new(options: &Options) -> Self {
        let clock = Self(Arc::default());
        clock.set(options);
        clock
    }

    pub fn set(&self, options: &Options) {
        (self.0).store(options.now().as_nanos() as u64, Ordering::Relaxed);
    }
}

impl rsext4::Clock for Clock {
    fn now(&self) -> Ext4Result<Ext4Timestamp> {
        let now = core::time::Duration::from_nanos(self.0.load(Ordering::Relaxed));
        let seconds = now.as_secs().cast_signed();
        Ok(Ext4Timestamp::new(seconds, now.subsec_nanos()))
    }
}

impl rsext4::Clock for Handle<'_> {
    fn now(&self) -> Ext4Result<Ext4Timestamp> {
        self.0.clock.now()
    }
}
