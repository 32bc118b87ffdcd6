//! Where a directory has its names and its free slots, so that no call reads all of it twice.

use alloc::collections::BTreeSet;
use core::ops::Range;

/// How many slots the smallest sector holds.
const SECTOR_SLOTS: usize = 16;

/// Pairs of numbers in order. A directory has far fewer than 2<sup>32</sup> slots.
#[derive(Default)]
struct Pairs(BTreeSet<u64>);

impl Pairs {
    fn key(first: usize, second: usize) -> u64 {
        (first as u64) << 32 | second as u64
    }

    fn pair(key: &u64) -> (usize, usize) {
        ((key >> 32) as usize, *key as u32 as usize)
    }

    fn insert(&mut self, first: usize, second: usize) {
        self.0.insert(Self::key(first, second));
    }

    fn remove(&mut self, first: usize, second: usize) {
        self.0.remove(&Self::key(first, second));
    }

    /// The least pair that is not less than the one given.
    fn at_least(&self, first: usize, second: usize) -> Option<(usize, usize)> {
        self.0
            .range(Self::key(first, second)..)
            .next()
            .map(Self::pair)
    }
}

#[derive(Default)]
pub struct Index {
    /// How many slots have been read.
    pub known: usize,
    /// Whether that is as far as the directory goes.
    pub complete: bool,
    /// Its [`size`](Self::size) when the heap was last found to have room to spare.
    pub checked: usize,
    /// The hash of each long or short name, with the first slot of its entry.
    names: Pairs,
    /// Every known slot from this one on is free.
    free_from: usize,
    /// The runs of free slots before that, as their end and start, and as their length and start.
    gaps: Pairs,
    gaps_by_length: Pairs,
}

impl Index {
    /// How many pairs it holds.
    pub fn size(&self) -> usize {
        self.names.0.len() + 2 * self.gaps.0.len()
    }

    pub fn has_names(&self) -> bool {
        !self.names.0.is_empty()
    }

    /// The first entry from slot number `from` on that has a name with `hash`.
    pub fn find(&self, hash: u32, from: usize) -> Option<usize> {
        let (found, slot) = self.names.at_least(hash as usize, from)?;
        (found == hash as usize).then_some(slot)
    }

    /// Records an entry in `slots`, which were free or unknown, with the hashes of its names.
    pub fn record(&mut self, slots: Range<usize>, hashes: [Option<u32>; 2]) {
        for hash in hashes.into_iter().flatten() {
            self.names.insert(hash as usize, slots.start);
        }
        if slots.start >= self.free_from {
            self.add_gap(self.free_from..slots.start);
            self.free_from = slots.end;
            self.known = self.known.max(slots.end);
        } else if let Some((end, start)) = self.gaps.at_least(slots.end, 0)
            && start <= slots.start
        {
            self.remove_gap(start..end);
            self.add_gap(start..slots.start);
            self.add_gap(slots.end..end);
        }
    }

    /// The reverse of [`record`](Self::record).
    pub fn free(&mut self, mut slots: Range<usize>, hashes: [Option<u32>; 2]) {
        // The index may have been dropped since the entry was found, to save memory.
        if slots.end > self.free_from {
            return;
        }
        for hash in hashes.into_iter().flatten() {
            self.names.remove(hash as usize, slots.start);
        }
        while let Some((end, start)) = self.gaps.at_least(slots.start, 0)
            && start <= slots.end
        {
            self.remove_gap(start..end);
            slots = start.min(slots.start)..end.max(slots.end);
        }
        if slots.end == self.free_from {
            self.free_from = slots.start;
        } else {
            self.add_gap(slots);
        }
    }

    /// The first of `count` free slots in a row. They may lie beyond the directory's end. If
    /// `is_paired`, the first two share a sector.
    pub fn find_room(&self, count: usize, is_paired: bool) -> usize {
        let skip =
            |start: usize| usize::from(is_paired && (start + 1).is_multiple_of(SECTOR_SLOTS));
        let gap = match self.gaps_by_length.at_least(count, 0) {
            Some((length, start)) if length < count + skip(start) => {
                self.gaps_by_length.at_least(count + 1, 0)
            }
            gap => gap,
        };
        let start = gap.map_or(self.free_from, |(_, start)| start);
        start + skip(start)
    }

    fn add_gap(&mut self, gap: Range<usize>) {
        if !gap.is_empty() {
            self.gaps.insert(gap.end, gap.start);
            self.gaps_by_length.insert(gap.len(), gap.start);
        }
    }

    fn remove_gap(&mut self, gap: Range<usize>) {
        self.gaps.remove(gap.end, gap.start);
        self.gaps_by_length.remove(gap.len(), gap.start);
    }
}

#[cfg(test)]
mod tests {
    use super::Index;

    #[test]
    fn gaps_are_joined_split_and_filled() {
        let mut index = Index::default();
        for start in (0..30).step_by(3) {
            index.record(start..start + 3, [Some(7), None]);
        }
        for start in [12, 18, 15, 3, 27] {
            index.free(start..start + 3, [Some(7), None]);
        }
        assert_eq!(index.find(7, 10), Some(21));
        assert_eq!(
            [3, 4, 9, 10].map(|count| index.find_room(count, false)),
            [3, 12, 12, 27]
        );
        index.record(12..15, [None; 2]);
        // Slot 15 is the last of a sector.
        assert_eq!([5, 6].map(|count| index.find_room(count, true)), [16, 27]);
        for start in [24, 21] {
            index.free(start..start + 3, [Some(7), None]);
        }
        assert_eq!((index.find_room(99, false), index.size()), (15, 5));
    }
}
