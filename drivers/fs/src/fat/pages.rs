//! The metadata in memory: private copies of the FAT, the bitmap and directories, in pages.
//!
//! Changes stay here until a commit, which can therefore write them in a safe order.

use alloc::vec::Vec;
use core::ops::Range;

use super::attempt::{Attempt, Stop};

pub const PAGE: u64 = 4096;
/// Changes are tracked in the smallest sectors, since a page may also span other files' data.
const SECTOR: usize = 512;
/// The longest single change: a directory slot.
const LONGEST: usize = 32;

/// When a commit writes a change.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Stage {
    /// First the FAT and the bitmap,
    Table,
    /// and then the entries that refer to them.
    Directory,
}

struct Page {
    number: u64,
    bytes: Vec<u8>,
    /// For each [`Stage`], a bit for each changed sector.
    dirty: [u8; 2],
    used_at: u64,
}

struct Undo {
    at: u64,
    len: usize,
    bytes: [u8; LONGEST],
    dirty: [u8; 2],
}

pub struct Pages {
    /// By number.
    held: Vec<Page>,
    /// The place in `held` of the last page used, which is most often the next as well.
    recent: usize,
    clock: u64,
    /// The most clean pages, and the number of changed ones that calls for a commit.
    limit: usize,
    dirty_pages: usize,
    undo: Vec<Undo>,
}

impl Pages {
    pub fn new(cache_bytes: usize) -> Self {
        Self {
            held: Vec::new(),
            recent: 0,
            clock: 0,
            // No attempt needs 32 pages between two steps of its progress.
            limit: (cache_bytes / 16 / PAGE as usize).clamp(32, 256),
            dirty_pages: 0,
            undo: Vec::new(),
        }
    }

    fn position(&self, number: u64) -> Result<usize, usize> {
        match self.held.get(self.recent) {
            Some(page) if page.number == number => Ok(self.recent),
            _ => self.held.binary_search_by_key(&number, |page| page.number),
        }
    }

    fn page(&mut self, at: u64) -> Attempt<&mut Page> {
        self.recent = self.position(at / PAGE).or(Err(Stop::Load(at / PAGE)))?;
        self.clock += 1;
        let page = &mut self.held[self.recent];
        page.used_at = self.clock;
        Ok(page)
    }

    /// The bytes from `at` to the end of its page.
    pub fn rest(&mut self, at: u64) -> Attempt<&[u8]> {
        Ok(&self.page(at)?.bytes[(at % PAGE) as usize..])
    }

    /// The little-endian number of `len` bytes at `at`.
    pub fn number(&mut self, at: u64, len: usize) -> Attempt<u32> {
        if let Some(bytes) = self.rest(at)?.first_chunk() {
            return Ok(u32::from_le_bytes(*bytes) & (u32::MAX >> (32 - 8 * len)));
        }
        let mut number = 0;
        for index in 0..len {
            number |= u32::from(self.rest(at + index as u64)?[0]) << (8 * index);
        }
        Ok(number)
    }

    /// The directory slot at `at`, which is a multiple of its size.
    pub fn slot(&mut self, at: u64) -> Attempt<[u8; LONGEST]> {
        Ok(self.rest(at)?.first_chunk().copied().unwrap_or_default())
    }

    /// Changes up to 32 bytes, within one sector.
    pub fn write(&mut self, at: u64, bytes: &[u8], stage: Stage) -> Attempt {
        let (page, offset) = (self.page(at)?, (at % PAGE) as usize);
        let target = &mut page.bytes[offset..][..bytes.len()];
        if target == bytes {
            return Ok(());
        }
        let mut undo = Undo {
            at,
            len: bytes.len(),
            bytes: [0; LONGEST],
            dirty: page.dirty,
        };
        undo.bytes[..bytes.len()].copy_from_slice(target);
        target.copy_from_slice(bytes);
        let was_clean = page.dirty == [0; 2];
        page.dirty[stage as usize] |= 1 << (offset / SECTOR);
        self.dirty_pages += usize::from(was_clean);
        self.undo.push(undo);
        Ok(())
    }

    /// Accepts the changes so far.
    pub fn keep(&mut self) {
        self.undo.clear();
    }

    /// Undoes the changes since the last [`keep`](Self::keep). Their sectors are clean again too:
    /// one may lie in a cluster that stays free, and a commit would write it over a file's data.
    pub fn roll_back(&mut self) {
        while let Some(undo) = self.undo.pop() {
            if let Ok(page) = self.page(undo.at) {
                let target = &mut page.bytes[(undo.at % PAGE) as usize..][..undo.len];
                target.copy_from_slice(&undo.bytes[..undo.len]);
                page.dirty = undo.dirty;
                self.dirty_pages -= usize::from(undo.dirty == [0; 2]);
            }
        }
    }

    /// Shows zeroes in `range`, which have been written to the disk by another way.
    pub fn show_zeroes(&mut self, range: Range<u64>) {
        for page in &mut self.held {
            let start = page.number * PAGE;
            let within = |at: u64| (at.clamp(start, start + PAGE) - start) as usize;
            page.bytes[within(range.start)..within(range.end)].fill(0);
        }
    }

    /// Memory for one more page: that of the clean one that was used longest ago, or else new.
    pub fn vacate(&mut self) -> Option<Vec<u8>> {
        if self.held.len() - self.dirty_pages >= self.limit {
            let clean = (0..self.held.len()).filter(|&index| self.held[index].dirty == [0; 2]);
            let oldest = clean.min_by_key(|&index| self.held[index].used_at)?;
            return Some(self.held.remove(oldest).bytes);
        }
        self.held.try_reserve(1).ok()?;
        crate::memory::zeroes(PAGE, "").ok()
    }

    pub fn insert(&mut self, number: u64, bytes: Vec<u8>) {
        if let Err(index) = self.position(number) {
            self.clock += 1;
            let page = Page {
                number,
                bytes,
                dirty: [0; 2],
                used_at: self.clock,
            };
            self.held.insert(index, page);
        }
    }

    pub fn needs_commit(&self) -> bool {
        self.dirty_pages >= self.limit
    }

    /// How many sectors have changed at `stage`.
    pub fn dirty_sectors(&self, stage: Stage) -> u32 {
        let pages = self.held.iter();
        pages
            .map(|page| page.dirty[stage as usize].count_ones())
            .sum()
    }

    /// The first run of sectors that changed at `stage`, from `from` on: its place and its bytes.
    pub fn next_dirty(&self, stage: Stage, from: u64) -> Option<(u64, &[u8])> {
        let (Ok(first) | Err(first)) = self.position(from / PAGE);
        let page = self.held[first..]
            .iter()
            .find(|page| page.dirty[stage as usize] != 0)?;
        let mask = page.dirty[stage as usize];
        let start = mask.trailing_zeros() as usize;
        let count = (mask >> start).trailing_ones() as usize;
        let bytes = &page.bytes[start * SECTOR..][..count * SECTOR];
        Some((page.number * PAGE + (start * SECTOR) as u64, bytes))
    }

    /// Records that a run from [`next_dirty`](Self::next_dirty) has been handed on.
    pub fn mark_clean(&mut self, stage: Stage, at: u64, len: usize) {
        if let Ok(page) = self.page(at) {
            let run = ((1u16 << (len / SECTOR)) - 1) << ((at % PAGE) as usize / SECTOR);
            page.dirty[stage as usize] &= !(run as u8);
            let is_clean = page.dirty == [0; 2];
            self.dirty_pages -= usize::from(is_clean);
        }
    }

    /// Frees the pages that have not changed.
    pub fn shrink(&mut self) {
        self.held.retain(|page| page.dirty != [0; 2]);
        self.undo = Vec::new();
    }
}

#[cfg(test)]
mod tests {
    use super::{PAGE, Pages, Stage};

    #[test]
    fn what_is_undone_is_not_written() {
        let mut pages = Pages::new(0);
        for number in 0..2 {
            pages.insert(number, alloc::vec![0; PAGE as usize]);
        }
        assert!(pages.write(0, b"kept", Stage::Directory).is_ok());
        pages.keep();
        for at in [1, 1024, PAGE, PAGE + 512] {
            assert!(pages.write(at, b"undone", Stage::Directory).is_ok());
        }
        pages.roll_back();
        assert_eq!(pages.dirty_pages, 1);
        assert_eq!(pages.dirty_sectors(Stage::Directory), 1);
        let (at, bytes) = pages.next_dirty(Stage::Directory, 0).unwrap();
        assert_eq!((at, &bytes[..7]), (0, &b"kept\0\0\0"[..]));
    }
}
