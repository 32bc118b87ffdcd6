//! Which clusters of the disk are in use.
//!
//! The map is a bitmap in chunks. Only chunks that are partly used have bits, so its size follows
//! the image's fragmentation, not the size of the disk.

use alloc::vec::Vec;
use core::ops::Range;

use crate::error::{Error, Result};

const WORD_BITS: u64 = u64::BITS as u64;
const CHUNK_WORDS: usize = 128;
const CHUNK_CLUSTERS: u64 = CHUNK_WORDS as u64 * WORD_BITS;

/// `CHUNK_CLUSTERS` clusters, of which at least one is used.
struct Chunk {
    index: u64,
    used: u64,
    /// A set bit is a used cluster. Empty when all of them are.
    bits: Vec<u64>,
}

impl Chunk {
    /// The first of `clusters`, counted within the chunk, that is `used` or is not. It reads no
    /// word beyond them: most calls ask about a cluster or two, with a chunk of free ones after.
    fn find(&self, clusters: Range<u64>, used: bool) -> Option<u64> {
        if self.bits.is_empty() {
            return used.then_some(clusters.start);
        }
        words(clusters).find_map(|(first, wanted)| {
            let word = self.bits[word_of(first)];
            let hits = if used { word } else { !word } & wanted;
            (hits != 0).then(|| first - first % WORD_BITS + u64::from(hits.trailing_zeros()))
        })
    }
}

fn word_of(cluster: u64) -> usize {
    (cluster % CHUNK_CLUSTERS / WORD_BITS) as usize
}

/// Cuts `clusters` at the ends of words, into the first cluster and the bits of each part.
fn words(mut clusters: Range<u64>) -> impl Iterator<Item = (u64, u64)> {
    core::iter::from_fn(move || {
        let first = clusters.next()?;
        let shift = first % WORD_BITS;
        let count = (clusters.end - first).min(WORD_BITS - shift);
        clusters.start = first + count;
        Some((first, u64::MAX >> (WORD_BITS - count) << shift))
    })
}

pub(crate) struct FreeMap {
    /// Sorted by index.
    chunks: Vec<Chunk>,
    /// How many of the chunks have bits.
    bitmaps: usize,
    memory_limit: usize,
    /// The number of clusters on the disk.
    len: u64,
    used: u64,
    /// No cluster below this is free.
    lowest_free: u64,
    /// Where the search for a long run resumes; the holes below it were too short last time.
    next_run: u64,
}

impl FreeMap {
    pub fn new(len: u64, memory_limit: usize) -> Self {
        Self {
            chunks: Vec::new(),
            bitmaps: 0,
            memory_limit,
            len,
            used: 0,
            lowest_free: 0,
            next_run: 0,
        }
    }

    /// Follows the size of the disk.
    pub fn set_len(&mut self, len: u64) {
        self.len = len;
    }

    pub fn memory_limit(&self) -> usize {
        self.memory_limit
    }

    pub fn used(&self) -> u64 {
        self.used
    }

    /// Zero if the disk has shrunk below what is used.
    pub fn free(&self) -> u64 {
        self.len.saturating_sub(self.used)
    }

    /// The cluster after the last one in use.
    pub fn end(&self) -> u64 {
        self.chunks.last().map_or(0, |chunk| {
            let within = match chunk.bits.iter().rposition(|&word| word != 0) {
                Some(last) => last as u64 * WORD_BITS + u64::from(chunk.bits[last].ilog2()) + 1,
                None => CHUNK_CLUSTERS,
            };
            chunk.index * CHUNK_CLUSTERS + within
        })
    }

    /// Marks `clusters` as used, unless any of them already is. Returns whether it did.
    pub fn claim(&mut self, clusters: Range<u64>) -> Result<bool> {
        match self.find(clusters.clone(), true) {
            Some(_) => Ok(false),
            None => self.take(clusters).map(|_| true),
        }
    }

    /// Takes exactly `count` neighbouring clusters.
    pub fn take_exact(&mut self, count: u64) -> Result<Range<u64>> {
        let run = self.find_run(self.lowest_free, count).ok_or(Error::Full)?;
        self.take(run)
    }

    /// Takes `count` neighbouring clusters, or failing that the first hole, however short.
    pub fn take_up_to(&mut self, count: u64) -> Result<Range<u64>> {
        let lowest = self.find(self.lowest_free..self.len, false);
        self.lowest_free = lowest.unwrap_or(self.len.max(self.lowest_free));
        let mut run = self.hole_at(lowest.ok_or(Error::Full)?, count);
        if run.end - run.start < count {
            let long = self.find_run(self.next_run.max(run.end), count);
            self.next_run = long.as_ref().map_or(self.len, |long| long.start);
            run = long.unwrap_or(run);
        }
        self.take(run)
    }

    fn take(&mut self, free: Range<u64>) -> Result<Range<u64>> {
        debug_assert_eq!(self.find(free.clone(), true), None, "given out twice");
        for (cluster, bits) in words(free.clone()) {
            if let Err(error) = self.mark(cluster, bits, true) {
                self.release(free.start..cluster);
                return Err(error);
            }
        }
        Ok(free)
    }

    /// Marks used `clusters` as free. Any that there is no memory to record stay used, harmlessly.
    pub fn release(&mut self, clusters: Range<u64>) {
        self.lowest_free = self.lowest_free.min(clusters.start);
        self.next_run = self.next_run.min(clusters.start);
        for (cluster, bits) in words(clusters) {
            if self.mark(cluster, bits, false).is_err() {
                break;
            }
        }
    }

    /// The free clusters from `start` on, which is free itself, `most` at most.
    fn hole_at(&self, start: u64, most: u64) -> Range<u64> {
        let limit = self.len.min(start + most);
        start..self.find(start + 1..limit, true).unwrap_or(limit)
    }

    fn find_run(&self, mut from: u64, count: u64) -> Option<Range<u64>> {
        loop {
            let hole = self.hole_at(self.find(from..self.len, false)?, count);
            if hole.end - hole.start == count {
                return Some(hole);
            }
            from = hole.end;
        }
    }

    fn position(&self, cluster: u64) -> Result<usize, usize> {
        self.chunks
            .binary_search_by_key(&(cluster / CHUNK_CLUSTERS), |chunk| chunk.index)
    }

    /// The first of `clusters` that is `used`, or is not.
    pub fn find(&self, clusters: Range<u64>, used: bool) -> Option<u64> {
        let mut at = clusters.start;
        while at < clusters.end {
            let base = at - at % CHUNK_CLUSTERS;
            let within = at - base..CHUNK_CLUSTERS.min(clusters.end - base);
            let found = match self.position(at) {
                Ok(position) => self.chunks[position].find(within, used),
                Err(_) => (!used).then_some(within.start),
            };
            match found {
                Some(found) => return Some(base + found),
                None => at = base + CHUNK_CLUSTERS,
            }
        }
        None
    }

    /// Sets or clears `bits` in the word that holds `cluster`.
    fn mark(&mut self, cluster: u64, bits: u64, used: bool) -> Result<()> {
        let position = match self.position(cluster) {
            Ok(position) => position,
            Err(position) => {
                self.chunks.try_reserve(1)?;
                let chunk = Chunk {
                    index: cluster / CHUNK_CLUSTERS,
                    used: 0,
                    bits: self.new_bitmap(0)?,
                };
                self.chunks.insert(position, chunk);
                position
            }
        };
        if self.chunks[position].bits.is_empty() {
            self.chunks[position].bits = self.new_bitmap(u64::MAX)?;
        }
        let chunk = &mut self.chunks[position];
        let word = &mut chunk.bits[word_of(cluster)];
        let before = word.count_ones();
        *word = if used { *word | bits } else { *word & !bits };
        let change = i64::from(word.count_ones()) - i64::from(before);
        chunk.used = chunk.used.wrapping_add_signed(change);
        self.used = self.used.wrapping_add_signed(change);
        match chunk.used {
            0 => drop(self.chunks.remove(position)),
            CHUNK_CLUSTERS => chunk.bits = Vec::new(),
            _ => return Ok(()),
        }
        self.bitmaps -= 1;
        Ok(())
    }

    fn new_bitmap(&mut self, word: u64) -> Result<Vec<u64>> {
        let memory = self.chunks.capacity() * size_of::<Chunk>()
            + (self.bitmaps + 1) * CHUNK_WORDS * size_of::<u64>();
        if memory > self.memory_limit {
            let limit = self.memory_limit;
            return Err(Error::MapTooLarge { limit });
        }
        let mut bits = Vec::new();
        bits.try_reserve_exact(CHUNK_WORDS)?;
        bits.resize(CHUNK_WORDS, word);
        self.bitmaps += 1;
        Ok(bits)
    }
}

#[cfg(test)]
mod tests {
    use alloc::vec;

    use super::*;

    #[test]
    fn long_requests_skip_short_holes_until_nothing_else_is_left() {
        let mut map = FreeMap::new(20, 4096);
        assert!(map.claim(0..12).unwrap());
        map.release(2..4);
        assert_eq!(map.take_up_to(6).unwrap(), 12..18);
        assert!(matches!(map.take_exact(3), Err(Error::Full)));
        assert_eq!(map.take_up_to(6).unwrap(), 2..4);
        assert_eq!(map.take_up_to(6).unwrap(), 18..20);
        assert!(matches!(map.take_up_to(1), Err(Error::Full)));
        map.set_len(30);
        assert_eq!(map.take_up_to(6).unwrap(), 20..26);
    }

    #[test]
    fn a_search_ends_with_its_range() {
        let mut map = FreeMap::new(2 * CHUNK_CLUSTERS, 4096);
        for used in [1, 63, 64, 200, CHUNK_CLUSTERS - 1, CHUNK_CLUSTERS] {
            assert!(map.claim(used..used + 1).unwrap());
            assert_eq!(map.find(0..used, true), None);
            assert_eq!(map.find(0..used + 1, true), Some(used));
            assert_eq!(map.find(used..used + 1, false), None);
            assert_eq!(map.find(used..used + 2, false), Some(used + 1));
            map.release(used..used + 1);
        }
    }

    #[test]
    fn packed_clusters_on_a_huge_disk_need_little_memory() {
        let mut map = FreeMap::new(1 << 50, 4096);
        assert!(map.claim(0..20 * CHUNK_CLUSTERS).unwrap());
        assert!(map.claim((1 << 50) - 1..1 << 50).unwrap());
        assert_eq!(map.end(), 1 << 50);
    }

    #[test]
    fn scattered_clusters_meet_the_memory_limit() {
        let mut map = FreeMap::new(1 << 50, 4096);
        let refused = (0..10).find_map(|index| map.claim(index << 30..(index << 30) + 1).err());
        assert!(matches!(refused, Some(Error::MapTooLarge { limit: 4096 })));
    }

    #[test]
    fn it_agrees_with_a_plain_array() {
        let len = 2 * CHUNK_CLUSTERS + 100;
        let mut map = FreeMap::new(len, 1 << 20);
        let mut model = vec![false; len as usize];
        let mut taken = Vec::new();
        let mut state = 1_u64;
        for _ in 0..1500 {
            state = state
                .wrapping_mul(6_364_136_223_846_793_005)
                .wrapping_add(1);
            let random = state >> 33;
            if random.is_multiple_of(3) && !taken.is_empty() {
                let run: Range<u64> = taken.swap_remove((random / 3) as usize % taken.len());
                model[run.start as usize..run.end as usize].fill(false);
                map.release(run);
            } else if let Ok(run) = map.take_up_to(1 + random % 200) {
                let cells = &mut model[run.start as usize..run.end as usize];
                assert!(!cells.is_empty() && !cells.contains(&true));
                cells.fill(true);
                assert!(!map.claim(run.end - 1..run.end).unwrap());
                taken.push(run);
            } else {
                assert!(!model.contains(&false));
            }
            assert_eq!(
                map.used(),
                taken.iter().map(|run| run.end - run.start).sum()
            );
            assert_eq!(
                map.end(),
                taken.iter().map(|run| run.end).max().unwrap_or(0)
            );
        }
    }
}
