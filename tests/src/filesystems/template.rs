//! Sound filesystems, and damaged copies of them that cost little to make.

use std::cell::RefCell;
use std::collections::BTreeMap;
use std::rc::Rc;

use quod_block::runtime::Runtime;
use quod_block::{Disk, Driver, Info, Pool, Transfer};

const SECTOR: usize = 512;

/// A sound filesystem, and the places where damage to it matters.
pub struct Template {
    bytes: Vec<u8>,
    /// The start of each 32 bytes that are not all alike.
    places: Vec<usize>,
}

impl Template {
    /// The filesystem that `bytes` hold.
    pub fn new(bytes: Vec<u8>) -> Self {
        let used = bytes
            .chunks(4096)
            .enumerate()
            .filter(|(_, page)| **page != [0; 4096]);
        let places = used.flat_map(|(page, _)| (page * 4096..(page + 1) * 4096).step_by(32));
        let places = places
            .filter(|&at| bytes[at..at + 32] != [bytes[at]; 32])
            .collect();
        Self { bytes, places }
    }

    /// A disk that holds it with `changes`. Each eight of those bytes are one change: a place, an
    /// offset from it, a width, and up to four bytes to put there.
    pub fn damaged(&'static self, runtime: &Runtime, changes: &[u8]) -> Disk {
        let driver = Rc::new(Overlay {
            base: &self.bytes,
            changed: RefCell::default(),
            pool: Pool::new(runtime),
        });
        for [low, high, offset, width, bytes @ ..] in changes.as_chunks::<8>().0 {
            let place = usize::from(u16::from_le_bytes([*low, *high])) % self.places.len();
            let start = self.places[place] + usize::from(offset % 64);
            for (at, &byte) in (start..).zip(&bytes[..1 << (width % 3)]) {
                let mut sector = driver.sector(at / SECTOR);
                sector[at % SECTOR] = byte;
                driver.changed.borrow_mut().insert(at / SECTOR, sector);
            }
        }
        Disk::new(runtime, driver)
    }

    /// A disk that holds it with other `sectors`, each of which is given with its first byte.
    pub fn with(&'static self, runtime: &Runtime, sectors: &[(u64, [u8; SECTOR])]) -> Disk {
        let by_index = |&(at, sector): &(u64, _)| (at as usize / SECTOR, sector);
        let driver = Overlay {
            base: &self.bytes,
            changed: RefCell::new(sectors.iter().map(by_index).collect()),
            pool: Pool::new(runtime),
        };
        Disk::new(runtime, Rc::new(driver))
    }

    /// The sound filesystem.
    pub fn bytes(&self) -> &[u8] {
        &self.bytes
    }
}

/// A template with some sectors changed.
struct Overlay {
    base: &'static [u8],
    changed: RefCell<BTreeMap<usize, [u8; SECTOR]>>,
    pool: Pool,
}

impl Overlay {
    fn sector(&self, index: usize) -> [u8; SECTOR] {
        let base = || {
            self.base
                .as_chunks()
                .0
                .get(index)
                .copied()
                .unwrap_or([0; SECTOR])
        };
        self.changed
            .borrow()
            .get(&index)
            .copied()
            .unwrap_or_else(base)
    }
}

impl Driver for Overlay {
    fn info(&self) -> Info {
        Info::new(SECTOR as u32, (self.base.len() / SECTOR) as u64)
    }

    fn pool(&self) -> Pool {
        self.pool.clone()
    }

    async fn read(&self, transfer: Transfer) -> quod_block::Result {
        let (first, end) = (
            transfer.extent.start.0 as usize,
            transfer.extent.end().0 as usize,
        );
        let base = &self.base[first * SECTOR..end * SECTOR];
        transfer.buffer.write(transfer.offset, base);
        for (index, sector) in self.changed.borrow().range(first..end) {
            (transfer.buffer).write(transfer.offset + (index - first) * SECTOR, sector);
        }
        Ok(())
    }

    async fn write(&self, transfer: Transfer) -> quod_block::Result {
        // These sectors come out of the limited heap, so the disk fills up before that does.
        if self.changed.borrow().len() > 2048 {
            return Err(quod_block::Error::OutOfMemory);
        }
        for index in 0..transfer.length / SECTOR {
            let mut sector = [0; SECTOR];
            (transfer.buffer).read(transfer.offset + index * SECTOR, &mut sector);
            (self.changed.borrow_mut()).insert(transfer.extent.start.0 as usize + index, sector);
        }
        Ok(())
    }

    async fn flush(&self) -> quod_block::Result {
        Ok(())
    }
}
