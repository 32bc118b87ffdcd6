//! A directory's names as hashes, so that a search reads only the slots that may match.

use alloc::vec::Vec;
use core::ops::Range;

use quod_fs_driver::arithmetic::{Arithmetic, span};

pub const FREE: u16 = 0;
pub const USED: u16 = 1;
/// How many slots the smallest sector holds.
const SECTOR_SLOTS: usize = 16;

#[derive(Default)]
pub struct Index {
    /// For each slot that has been read: [`FREE`], [`USED`], or the hash of a name.
    pub slots: Vec<u16>,
    /// Whether `slots` reaches the end of the directory.
    pub complete: bool,
    /// No slot before this one is free.
    first_free: usize,
}

impl Index {
    /// The first slot from number `from` on that holds `hash`. Every lookup and every new name
    /// searches a whole index, so this compares four at once.
    pub fn find(&self, hash: u16, from: usize) -> Option<usize> {
        const LOW: u64 = 0x0001_0001_0001_0001;
        let (pattern, mut rest) = (u64::from(hash).wrapping_mul(LOW), self.slots.get(from..)?);
        while let Some((&four, after)) = rest.split_first_chunk() {
            // A lane of zeroes, and only that, borrows from its top bit.
            let difference = bytemuck::cast::<[u16; 4], u64>(four) ^ pattern;
            if difference.wrapping_sub(LOW) & !difference & LOW << 15 != 0 {
                break;
            }
            rest = after;
        }
        let within = rest.iter().position(|&slot| slot == hash)?;
        Some(self.slots.len().minus(rest.len()).plus(within))
    }

    /// The last slot before number `slot` that is not merely [`USED`].
    pub fn previous(&self, slot: usize) -> Option<usize> {
        (self.slots.get(..slot)?.iter()).rposition(|&slot| slot != USED)
    }

    /// Records an entry in `slots`: `first` in the first of them, and `last` in any other last.
    pub fn record(&mut self, slots: Range<usize>, first: u16, last: u16) {
        if self.slots.len() < slots.end {
            self.slots.resize(slots.end, FREE);
        }
        if let Some([head, rest @ ..]) = self.slots.get_mut(slots) {
            *head = first;
            if let [middle @ .., tail] = rest {
                middle.fill(USED);
                *tail = last;
            }
        }
    }

    pub fn free(&mut self, slots: Range<usize>) {
        self.first_free = self.first_free.min(slots.start);
        self.known(slots).fill(FREE);
    }

    /// Those of `slots` that have been read.
    fn known(&mut self, slots: Range<usize>) -> &mut [u16] {
        let end = slots.end.min(self.slots.len());
        self.slots.get_mut(slots.start..end).unwrap_or_default()
    }

    fn next_free(&self, from: usize) -> usize {
        self.find(FREE, from).unwrap_or(self.slots.len().max(from))
    }

    /// The first of `count` free slots in a row. They may lie beyond the directory's end. If
    /// `is_paired`, the first two share a sector.
    pub fn find_room(&mut self, count: usize, is_paired: bool) -> usize {
        self.first_free = self.next_free(self.first_free.min(self.slots.len()));
        let mut start = self.first_free;
        loop {
            let is_split = is_paired && start.plus(1).is_multiple_of(SECTOR_SLOTS);
            if !is_split && (self.known(span(start, count)).iter()).all(|&slot| slot == FREE) {
                return start;
            }
            start = self.next_free(start.plus(1));
        }
    }
}
