//! A sparse device with a volatile write cache.

use std::cell::RefCell;
use std::collections::{BTreeMap, VecDeque};
use std::rc::Rc;

const SECTOR: usize = 512;

#[derive(Default)]
struct Sectors(BTreeMap<u64, Rc<[u8]>>);

impl Sectors {
    fn read(&self, offset: u64, length: usize) -> Vec<u8> {
        let (first, skip) = (offset / SECTOR as u64, offset as usize % SECTOR);
        let count = (skip + length).div_ceil(SECTOR);
        let mut bytes = vec![0; count * SECTOR];
        for (sector, data) in self.0.range(first..first + count as u64) {
            bytes[(sector - first) as usize * SECTOR..][..SECTOR].copy_from_slice(data);
        }
        bytes[skip..skip + length].to_vec()
    }
}

#[derive(Default)]
struct Contents {
    size: u64,
    current: Sectors,
    durable: Sectors,
    /// Sectors written but not flushed, oldest first.
    cached: VecDeque<(u64, Rc<[u8]>)>,
    written: usize,
}

/// What a backend stores. Clones share it, so it can outlive a backend and serve the next.
#[derive(Clone)]
pub struct Medium(Rc<RefCell<Contents>>);

impl Medium {
    /// `size` bytes of zeroes.
    pub fn new(size: u64) -> Self {
        Self(Rc::new(RefCell::new(Contents {
            size,
            ..Contents::default()
        })))
    }

    /// Its size in bytes.
    pub fn size(&self) -> u64 {
        self.0.borrow().size
    }

    /// What a read would return now.
    pub fn read(&self, offset: u64, length: usize) -> Vec<u8> {
        self.0.borrow().current.read(offset, length)
    }

    /// What a read would return after a power cut.
    pub fn read_durable(&self, offset: u64, length: usize) -> Vec<u8> {
        self.0.borrow().durable.read(offset, length)
    }

    /// Writes whole 512-byte sectors to the cache.
    pub fn write(&self, offset: u64, bytes: &[u8]) {
        assert!(offset.is_multiple_of(SECTOR as u64) && bytes.len().is_multiple_of(SECTOR));
        let mut contents = self.0.borrow_mut();
        for (sector, data) in (offset / SECTOR as u64..).zip(bytes.chunks(SECTOR)) {
            let data = Rc::<[u8]>::from(data);
            contents.current.0.insert(sector, data.clone());
            contents.cached.push_back((sector, data));
            contents.written += 1;
        }
    }

    pub(crate) fn resize(&self, size: u64) {
        self.0.borrow_mut().size = size;
    }

    /// A discard promises no zeroes, so it spoils whatever was written.
    pub(crate) fn discard(&self, first: u64, count: u64) {
        let spoiled = Rc::<[u8]>::from([0xdc; SECTOR]);
        for (_, data) in self
            .0
            .borrow_mut()
            .current
            .0
            .range_mut(first..first + count)
        {
            *data = spoiled.clone();
        }
    }

    /// A position in the order of writes.
    pub(crate) fn mark(&self) -> usize {
        self.0.borrow().written
    }

    /// Makes durable what was written before `mark`.
    pub(crate) fn flush(&self, mark: usize) {
        let contents = &mut *self.0.borrow_mut();
        let older = contents
            .cached
            .len()
            .saturating_sub(contents.written - mark);
        contents.durable.0.extend(contents.cached.drain(..older));
    }
}
