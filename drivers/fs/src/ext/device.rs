//! The cache and the wall clock, as rsext4 wants them, and what we change on the way.

use alloc::boxed::Box;
use alloc::collections::BTreeMap;
use alloc::rc::Rc;
use alloc::sync::Arc;
use core::cell::{Cell, RefCell};
use core::sync::atomic::{AtomicU64, Ordering};

use rsext4::{
    BlockIo, DeviceCapabilities, DeviceGeometry, Ext4Error, Ext4Result, Ext4Timestamp, SectorId,
};

use super::superblock::{self, Superblock};
use crate::cache::Cache;
use crate::{Options, Result, memory};

/// The smallest ext block. The cache takes any offset, so this suits every disk.
const UNIT: usize = 1024;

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
    pub writes: Cell<Writes>,
    /// Bytes that the library has written.
    pub written: Cell<u64>,
    pub superblock_written: Cell<bool>,
    overlay: RefCell<BTreeMap<u64, Box<[u8; UNIT]>>>,
}

impl<'a> Device<'a> {
    pub fn new(cache: &'a Cache<'a>, writes: Writes) -> Self {
        Self {
            cache,
            writes: Cell::new(writes),
            written: Cell::new(0),
            superblock_written: Cell::new(false),
            overlay: RefCell::default(),
        }
    }

    /// Reads whole units.
    pub fn read_at(&self, at: u64, into: &mut [u8]) -> Result<()> {
        self.cache.read(at, into)?;
        for (start, unit) in self.overlay.borrow().range(at..at + into.len() as u64) {
            into[(start - at) as usize..][..UNIT].copy_from_slice(&**unit);
        }
        Ok(())
    }

    /// Writes whole units.
    pub fn write_at(&self, at: u64, bytes: &[u8]) -> Result<()> {
        self.written.update(|written| written + bytes.len() as u64);
        let units = bytes.as_chunks::<UNIT>().0;
        let index = superblock::OFFSET
            .checked_sub(at)
            .map(|by| by as usize / UNIT);
        let index = index.filter(|&index| index < units.len());
        self.superblock_written
            .update(|seen| seen || index.is_some());
        match (self.writes.get(), index) {
            (Writes::ToMemory, _) => self.cache.note(self.write_to_memory(at, bytes)),
            (Writes::Journaled, Some(index)) => {
                let mut superblock = Superblock(units[index]);
                superblock.set_needs_recovery(true);
                superblock.seal();
                self.cache.write(at, units[..index].as_flattened())?;
                self.cache.write(superblock::OFFSET, &superblock.0)?;
                let after = superblock::OFFSET + UNIT as u64;
                self.cache.write(after, units[index + 1..].as_flattened())
            }
            _ => self.cache.write(at, bytes),
        }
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

/// The library's handle to a [`Device`].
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
        DeviceGeometry::new(UNIT as u32, self.0.cache.size() / UNIT as u64)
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
