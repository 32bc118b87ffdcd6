//! The metadata in memory: private copies of the FAT, the bitmap and directories, in pages.
//!
//! Changes stay here until a commit, which can therefore write them in a safe order.

use alloc::vec::Vec;
use core::ops::Range;

use quod_fs_driver::arithmetic::{Arithmetic, Span, span};
use quod_fs_driver::{Cache, Sink, memory};

use crate::attempt::{Attempt, Stop, damage, shortage};

pub const PAGE: u64 = 4096;
/// Changes are tracked in the smallest sectors, since a page may also span other files' data.
const SECTOR: u64 = 512;
/// The longest single change: a directory slot.
const LONGEST: usize = 32;

/// When a commit writes a change. Its value is where its bits start in [`Page::dirty`].
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Stage {
    /// First the FAT and the bitmap,
    Table = 0,
    /// and then the entries that refer to them.
    Directory = 8,
}

struct Page {
    start: u64,
    bytes: Vec<u8>,
    /// For each [`Stage`], a bit for each changed sector.
    dirty: u16,
    used_at: u64,
}

impl Page {
    /// The first run of sectors that changed at `stage`, by their numbers in the page.
    fn first_run(&self, stage: Stage) -> Option<Range<u32>> {
        let mask = (self.dirty >> stage as u32) as u8;
        let first = mask.trailing_zeros();
        Some(span(first, mask.checked_shr(first)?.trailing_ones()))
    }
}

struct Undo {
    at: u64,
    len: usize,
    bytes: [u8; LONGEST],
    dirty: u16,
}

pub struct Pages {
    /// The size of the disk, which may end before the volume does.
    end: u64,
    /// In disk order.
    held: Vec<Page>,
    /// The place in `held` of the last page used, which is most often the next as well.
    recent: usize,
    clock: u64,
    /// The most clean pages, and the number of changed ones that calls for a commit.
    limit: usize,
    dirty_pages: usize,
    undo: Vec<Undo>,
    /// The start of the page that [`Stop::Load`] asks for, and how many bytes of it have arrived.
    missing: Option<(u64, usize)>,
    /// The memory that they arrive in.
    incoming: Vec<u8>,
}

impl Pages {
    pub fn new(cache_bytes: usize, end: u64) -> Self {
        Self {
            end,
            held: Vec::new(),
            recent: 0,
            clock: 0,
            // The minimum is more pages than any attempt needs at once, so it cannot evict its own
            // for ever.
            limit: ((cache_bytes as u64 / 16 / PAGE) as usize).clamp(32, 256),
            dirty_pages: 0,
            undo: Vec::new(),
            missing: None,
            incoming: Vec::new(),
        }
    }

    /// The place in `held` of the first page from `start` on.
    fn position(&self, start: u64) -> usize {
        self.held.partition_point(|page| page.start < start)
    }

    fn page(&mut self, at: u64) -> Attempt<&mut Page> {
        if at >= self.end {
            return Err(damage("it reaches past the end of the disk"));
        }
        let start = at.round_down(PAGE);
        if (self.held.get(self.recent)).is_none_or(|page| page.start != start) {
            self.recent = self.position(start);
        }
        match self.held.get_mut(self.recent) {
            Some(page) if page.start == start => {
                self.clock += 1;
                page.used_at = self.clock;
                Ok(page)
            }
            _ => {
                self.missing = Some((start, 0));
                Err(Stop::Load)
            }
        }
    }

    fn changed_page(&mut self, at: u64) -> &mut Page {
        self.page(at).expect("a page that has changed is held")
    }

    /// The bytes from `at` to the end of its page.
    pub fn rest(&mut self, at: u64) -> Attempt<&[u8]> {
        Ok(&self.page(at)?.bytes[within(at)..])
    }

    /// The bytes of `place`, which lies within a page.
    pub fn bytes(&mut self, place: &Range<u64>) -> Attempt<&[u8]> {
        Ok(&self.rest(place.start)?[..place.length() as usize])
    }

    pub fn byte(&mut self, at: u64) -> Attempt<u8> {
        Ok(self.rest(at)?[0])
    }

    /// The little-endian number of `len` bytes at `at`: two, or four within a page.
    pub fn number(&mut self, at: u64, len: usize) -> Attempt<u32> {
        Ok(match (self.rest(at)?, len) {
            (&[a, b, c, d, ..], 4) => u32::from_le_bytes([a, b, c, d]),
            (&[a, b, ..], 2) => u16::from_le_bytes([a, b]).into(),
            (&[a], 2) => u16::from_le_bytes([a, self.byte(at + 1)?]).into(),
            _ => unreachable!("only FAT12 has entries that are not aligned"),
        })
    }

    /// The directory slot at `at`, which is a multiple of its size.
    pub fn slot(&mut self, at: u64) -> Attempt<&[u8; LONGEST]> {
        Ok(&self.rest(at)?.as_chunks().0[0])
    }

    /// Changes up to 32 bytes, within one sector.
    pub fn write(&mut self, at: u64, bytes: &[u8], stage: Stage) -> Attempt {
        let page = self.page(at)?;
        let target = &mut page.bytes[span(within(at), bytes.len())];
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
        page.dirty |= 1 << (at % PAGE / SECTOR) << stage as u32;
        self.dirty_pages += usize::from(undo.dirty == 0);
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
            let page = self.changed_page(undo.at);
            page.bytes[span(within(undo.at), undo.len)].copy_from_slice(&undo.bytes[..undo.len]);
            page.dirty = undo.dirty;
            self.dirty_pages -= usize::from(undo.dirty == 0);
        }
    }

    /// Shows zeroes in `range`, which have been written to the disk by another way.
    pub fn show_zeroes(&mut self, range: Range<u64>) {
        for page in &mut self.held {
            let offset = |at: u64| at.minus(page.start).min(PAGE) as usize;
            page.bytes[offset(range.start)..offset(range.end)].fill(0);
        }
    }

    /// Fetches the page that was found missing, if any was.
    #[inline]
    pub fn load(&mut self, cache: &Cache) -> Attempt {
        if self.missing.is_some() && self.incoming.is_empty() {
            let lack = || shortage(cache, "the filesystem's metadata", PAGE);
            self.incoming = self.vacate().ok_or_else(lack)?;
        }
        if let Some((start, arrived)) = &mut self.missing {
            let start = *start;
            let mut range = start + *arrived as u64..cache.size().min(start + PAGE);
            cache.copy_out(&mut range, &mut Sink::Slice(&mut self.incoming), arrived)?;
            let bytes = core::mem::take(&mut self.incoming);
            self.insert(start, bytes);
            self.missing = None;
        }
        Ok(())
    }

    pub fn cancel_load(&mut self) {
        self.missing = None;
    }

    /// Memory for one more page: that of the clean one that was used longest ago, or else new.
    fn vacate(&mut self) -> Option<Vec<u8>> {
        if self.held.len() - self.dirty_pages >= self.limit {
            let clean = (0..self.held.len()).filter(|&index| self.held[index].dirty == 0);
            let oldest = clean.min_by_key(|&index| self.held[index].used_at)?;
            return Some(self.held.remove(oldest).bytes);
        }
        self.held.try_reserve(1).ok()?;
        memory::zeroes(PAGE, "").ok()
    }

    fn insert(&mut self, start: u64, bytes: Vec<u8>) {
        self.clock += 1;
        let page = Page {
            start,
            bytes,
            dirty: 0,
            used_at: self.clock,
        };
        self.held.insert(self.position(start), page);
    }

    pub fn needs_commit(&self) -> bool {
        self.dirty_pages >= self.limit
    }

    /// Whether nothing has changed but, perhaps, one sector of a directory.
    pub fn is_one_sector_at_most(&self) -> bool {
        let is_one = |dirty: u16| dirty.is_power_of_two() && dirty >> Stage::Directory as u32 != 0;
        self.dirty_pages == 0
            || self.dirty_pages == 1 && self.held.iter().any(|page| is_one(page.dirty))
    }

    /// The first run of sectors that changed at `stage`, from the page of `from` on: its place and
    /// its bytes.
    pub fn next_dirty(&self, stage: Stage, from: u64) -> Option<(u64, &[u8])> {
        let mut pages = self.held[self.position(from.round_down(PAGE))..].iter();
        let (page, run) = pages.find_map(|page| Some((page, page.first_run(stage)?)))?;
        let offset = |sector: u32| u64::from(sector) * SECTOR;
        let bytes = &page.bytes[offset(run.start) as usize..offset(run.end) as usize];
        Some((page.start + offset(run.start), bytes))
    }

    /// Records that the run at `at`, from [`next_dirty`](Self::next_dirty), has been handed on.
    pub fn mark_clean(&mut self, stage: Stage, at: u64) {
        let page = self.changed_page(at);
        let run = page.first_run(stage).expect("the run was not clean yet");
        page.dirty &= !(!(u16::MAX << run.end) << stage as u32);
        self.dirty_pages -= usize::from(page.dirty == 0);
    }

    /// Frees the pages that have not changed.
    pub fn shrink(&mut self) {
        self.held.retain(|page| page.dirty != 0);
        self.undo = Vec::new();
    }
}

/// How far into its page the byte `at` lies.
fn within(at: u64) -> usize {
    (at % PAGE) as usize
}

#[cfg(test)]
mod tests {
    use super::{PAGE, Pages, Stage};

    #[test]
    fn what_is_undone_is_not_written() {
        let mut pages = Pages::new(0, u64::MAX);
        for start in [0, PAGE] {
            pages.insert(start, alloc::vec![0; PAGE as usize]);
        }
        assert!(pages.write(0, b"kept", Stage::Directory).is_ok());
        pages.keep();
        for at in [1, 1024, PAGE, PAGE + 512] {
            assert!(pages.write(at, b"undone", Stage::Directory).is_ok());
        }
        pages.roll_back();
        assert_eq!(pages.dirty_pages, 1);
        assert!(pages.is_one_sector_at_most());
        let run = pages.next_dirty(Stage::Directory, 0);
        assert!(run.is_some_and(|(at, bytes)| at == 0 && bytes.starts_with(b"kept\0\0\0")));
    }
}
