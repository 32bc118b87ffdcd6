//! Taking and freeing clusters. FAT marks a free one by a zero in the FAT, and exFAT in a bitmap.

use core::ops::Range;

use super::attempt::{Attempt, Fault, Stop, damaged};
use super::geometry::FIRST_CLUSTER;
use super::inode::{Inode, Record};
use super::pages::Stage;
use super::volume::{Orphan, Volume};
use crate::kind::Kind;

/// The most clusters that one attempt takes or frees, which bounds what it may have to undo.
pub const BATCH: u32 = 512;

impl Volume {
    /// The bytes of exFAT's bitmap from the one for `cluster` on, within a sector.
    fn bitmap_bytes(&mut self, cluster: u32) -> Attempt<Range<u64>> {
        let (bitmap, offset) = (self.bitmap.clone(), u64::from(cluster - FIRST_CLUSTER) / 8);
        let place = self.map(&bitmap, offset, 512 - offset % 512)?;
        place.ok_or(damaged("its allocation bitmap is too short"))
    }

    /// Whether `cluster` is free, and how many from there on are known to be alike: 1 to `most`.
    fn span(&mut self, cluster: u32, most: u32) -> Attempt<(bool, u32)> {
        let most = most.min(self.geometry.end_cluster - cluster) as usize;
        if self.geometry.is_exfat() {
            let place = self.bitmap_bytes(cluster)?;
            let bytes = &self.pages.rest(place.start)?[..(place.end - place.start) as usize];
            let skipped = (cluster - FIRST_CLUSTER) % 8;
            let is_free = bytes[0] >> skipped & 1 == 0;
            let alike = if is_free { 0 } else { 0xff };
            let mut count = ((bytes[0] ^ alike) >> skipped)
                .trailing_zeros()
                .min(8 - skipped);
            if count == 8 - skipped {
                count += 8 * bytes[1..].iter().take_while(|&&byte| byte == alike).count() as u32;
            }
            return Ok((is_free, count.min(most as u32)));
        }
        let is_free = self.entry(cluster)? == 0;
        let entries = self.pages.rest(self.geometry.entry(cluster))?;
        let count = match self.geometry.kind {
            Kind::Fat12 => 1,
            Kind::Fat16 => (entries.as_chunks().0.iter().take(most))
                .take_while(|&&entry| (u16::from_le_bytes(entry) == 0) == is_free)
                .count(),
            _ => (entries.as_chunks().0.iter().take(most))
                .take_while(|&&entry| (u32::from_le_bytes(entry) << 4 == 0) == is_free)
                .count(),
        };
        Ok((is_free, count as u32))
    }

    /// Counts the free clusters. `progress` is how many have been looked at, and found free.
    pub fn count_free(&mut self, progress: &mut (u32, u32)) -> Attempt<u32> {
        if let Some(free) = self.free {
            return Ok(free);
        }
        while progress.0 < self.geometry.cluster_count() {
            let (is_free, count) = self.span(FIRST_CLUSTER + progress.0, u32::MAX)?;
            *progress = (progress.0 + count, progress.1 + count * u32::from(is_free));
        }
        Ok(*self.free.insert(progress.1))
    }

    /// Between one and `most` adjacent free clusters, which are not taken yet.
    pub fn find_free(&mut self, most: u32) -> Attempt<Range<u32>> {
        while self.searched < self.geometry.cluster_count() {
            if !self.geometry.is_cluster(self.cursor) {
                self.cursor = FIRST_CLUSTER;
            }
            let (is_free, mut count) = self.span(self.cursor, most.max(64))?;
            if is_free {
                while count < most && self.cursor + count < self.geometry.end_cluster {
                    match self.span(self.cursor + count, most - count)? {
                        (true, more) => count += more,
                        (false, _) => break,
                    }
                }
                self.searched = 0;
                return Ok(self.cursor..self.cursor + count.min(most));
            }
            self.cursor += count;
            self.searched = self.searched.saturating_add(count);
        }
        if self.orphans.is_empty() {
            self.free = Some(0);
            return Err(Stop::Failed(Fault::NoSpace));
        }
        Err(Stop::Commit)
    }

    /// A free cluster that holds zeroes, for a directory.
    pub fn find_zeroed(&mut self) -> Attempt<Range<u32>> {
        let cluster = self.find_free(1)?;
        self.reserve(self.geometry.place(&cluster))?;
        if self.zeroed != Some(cluster.start) {
            return Err(Stop::Zero(cluster.start));
        }
        Ok(cluster)
    }

    /// Sets or clears the bits of `clusters` in exFAT's bitmap.
    fn mark(&mut self, clusters: Range<u32>, used: bool) -> Attempt {
        let mut cluster = clusters.start;
        while cluster < clusters.end {
            let (at, skipped) = (
                self.bitmap_bytes(cluster)?.start,
                (cluster - FIRST_CLUSTER) % 8,
            );
            let count = (8 - skipped).min(clusters.end - cluster);
            let (bits, byte) = (0xff >> (8 - count) << skipped, self.pages.rest(at)?[0]);
            let byte = if used { byte | bits } else { byte & !bits };
            self.patch(at, &[byte], Stage::Table)?;
            cluster += count;
        }
        Ok(())
    }

    /// Takes `clusters` as the end of `inode`, which has `had` before, and updates `record` to
    /// match. It must come before the attempt's other changes. Once the attempt is sure to
    /// succeed, call [`note_taken`](Self::note_taken).
    pub fn append(
        &mut self,
        inode: &Inode,
        record: &mut Record,
        had: u32,
        clusters: Range<u32>,
    ) -> Attempt {
        if had == 0 {
            (record.first, record.contiguous) = (clusters.start, self.geometry.is_exfat());
        } else {
            let last = self.locate(inode, had - 1, 1)?;
            let last = last.ok_or(damaged("a file has fewer clusters than its length needs"))?;
            if record.contiguous && last.end != clusters.start {
                self.give_chain(inode, record.first..last.start)?;
                record.contiguous = false;
                self.table_first = true;
            }
            if !record.contiguous {
                self.link(last, Some(clusters.start))?;
            }
        }
        if !record.contiguous {
            self.link(clusters.clone(), None)?;
        }
        if self.geometry.is_exfat() {
            self.mark(clusters, true)?;
        }
        Ok(())
    }

    pub fn note_taken(&mut self, clusters: &Range<u32>) {
        let count = clusters.end - clusters.start;
        // FSInfo's count is only a hint, and one that has proved too low is forgotten.
        self.free = self.free.and_then(|free| free.checked_sub(count));
        (self.cursor, self.zeroed) = (clusters.end, None);
    }

    /// Links each of a contiguous file's `clusters` to the next. Nobody reads those entries until
    /// the file stops being contiguous, so each batch can be kept at once.
    fn give_chain(&mut self, inode: &Inode, clusters: Range<u32>) -> Attempt {
        let start = clusters.start + inode.chained.get();
        if start >= clusters.end {
            return Ok(());
        }
        let end = clusters.end.min(start.saturating_add(BATCH));
        self.link(start..end, Some(end))?;
        self.pages.keep();
        inode.chained.set(end - clusters.start);
        Err(Stop::Again)
    }

    /// The clusters of `inode` after its first `keep`. It checks their chain and reserves what it
    /// takes to free them, so that the commit cannot fail. `checked` is how many it has passed.
    pub fn surplus(
        &mut self,
        inode: &Inode,
        keep: u32,
        checked: &mut u32,
    ) -> Attempt<Option<Orphan>> {
        while let Some(clusters) = self.locate(inode, keep + *checked, BATCH)? {
            if self.geometry.is_exfat() {
                for cluster in [clusters.start, clusters.end - 1] {
                    let place = self.bitmap_bytes(cluster)?;
                    self.reserve(place)?;
                }
            } else {
                self.reserve_entries(clusters.clone())?;
            }
            *checked += clusters.end - clusters.start;
        }
        Ok(self.locate(inode, keep, 1)?.map(|first| Orphan {
            first: first.start,
            count: *checked,
            contiguous: inode.record.get().contiguous,
        }))
    }

    /// Frees some adjacent clusters of the orphan at `index`, and says which.
    pub fn free_some(&mut self, index: usize) -> Attempt<Range<u32>> {
        let orphan = self.orphans[index];
        let most = orphan.count.min(BATCH);
        let mut clusters = orphan.first..orphan.first + if orphan.contiguous { most } else { 1 };
        let mut next = Some(clusters.end);
        if !orphan.contiguous {
            next = self.next(clusters.start)?;
            while next == Some(clusters.end) && clusters.end - clusters.start < most {
                next = self.next(clusters.end)?;
                clusters.end += 1;
            }
        }
        if self.geometry.is_exfat() {
            self.mark(clusters.clone(), false)?;
        } else {
            (clusters.clone()).try_for_each(|cluster| self.set_entry(cluster, 0))?;
        }
        let (count, total) = (clusters.end - clusters.start, self.geometry.cluster_count());
        self.orphans[index].first = next.unwrap_or(0);
        self.orphans[index].count = next.map_or(0, |_| orphan.count - count);
        self.free = self.free.map(|free| free.saturating_add(count).min(total));
        self.searched = 0;
        if self.reserved.is_some() {
            // A thin disk that cannot discard still has a place for these, so they go first.
            self.cursor = self.cursor.min(clusters.start);
        }
        Ok(clusters)
    }
}
