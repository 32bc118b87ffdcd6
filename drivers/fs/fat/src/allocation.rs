//! Taking and freeing clusters. FAT marks a free one by a zero in the FAT, and exFAT in a bitmap.

use core::ops::Range;

use quod_fs_driver::arithmetic::{Arithmetic, Span, span};
use quod_fs_driver::{Error, Kind, Source};

use crate::attempt::{Attempt, Stop, damage, too_few_clusters};
use crate::chain::STEPS;
use crate::geometry::FIRST_CLUSTER;
use crate::inode::{Inode, Record};
use crate::pages::Stage;
use crate::volume::{Orphan, Volume};

/// The most clusters that one attempt takes or frees, which bounds what it may have to undo.
pub const BATCH: u32 = 512;

/// The byte of exFAT's bitmap that stands for `cluster`, and the bit in it.
fn bit_of(cluster: u32) -> (u64, u32) {
    let number = cluster - FIRST_CLUSTER;
    ((number / 8).into(), number % 8)
}

impl Volume {
    /// The bytes of exFAT's bitmap from the one for `cluster` on, within a sector.
    fn bitmap_bytes(&mut self, cluster: u32) -> Attempt<Range<u64>> {
        let (bitmap, (offset, _)) = (self.bitmap.clone(), bit_of(cluster));
        let place = self.map(&bitmap, offset, 512 - offset % 512)?;
        place.ok_or_else(|| damage("its allocation bitmap is too short"))
    }

    /// Whether `cluster` is free, and how many from there on are known to be alike: 1 to `most`.
    fn stretch(&mut self, cluster: u32, most: u32) -> Attempt<(bool, u32)> {
        let most = most.min(self.geometry.end_cluster - cluster);
        if self.geometry.is_exfat() {
            let place = self.bitmap_bytes(cluster)?;
            let bytes = self.pages.bytes(&place)?;
            let (first, rest) = (bytes[0], &bytes[1..]);
            let skipped = bit_of(cluster).1;
            let (is_free, left) = (first >> skipped & 1 == 0, 8 - skipped);
            let alike = if is_free { 0 } else { 0xff };
            let mut count = ((first ^ alike) >> skipped).trailing_zeros().min(left);
            if count == left {
                let wanted = rest.iter().take(most.div_ceil(8) as usize);
                let bytes = wanted.take_while(|&&byte| byte == alike).count();
                count += bytes as u32 * 8;
            }
            return Ok((is_free, count.min(most)));
        }
        let is_free = self.entry(cluster)? == 0;
        let entries = self.pages.rest(self.geometry.entry(cluster))?;
        let count = match self.geometry.kind {
            Kind::Fat12 => 1,
            Kind::Fat16 => (entries.as_chunks().0.iter().take(most as usize))
                .take_while(|&&entry| (u16::from_le_bytes(entry) == 0) == is_free)
                .count(),
            _ => (entries.as_chunks().0.iter().take(most as usize))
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
            let (is_free, count) = self.stretch(FIRST_CLUSTER + progress.0, u32::MAX)?;
            *progress = (
                progress.0 + count,
                progress.1 + if is_free { count } else { 0 },
            );
        }
        Ok(*self.free.insert(progress.1))
    }

    /// Between one and `most` adjacent free clusters, which are not taken yet.
    pub fn find_free(&mut self, most: u32) -> Attempt<Range<u32>> {
        while self.searched < self.geometry.cluster_count() {
            if !self.geometry.is_cluster(self.cursor) {
                self.cursor = FIRST_CLUSTER;
            }
            let (is_free, count) = self.stretch(self.cursor, most.max(64))?;
            let mut found = span(self.cursor, count);
            if is_free {
                let limit = self.cursor.plus(most).min(self.geometry.end_cluster);
                while found.end < limit
                    && let (true, more) = self.stretch(found.end, limit - found.end)?
                {
                    found.end += more;
                }
                self.searched = 0;
                return Ok(found.start..found.end.min(limit));
            }
            (self.cursor, self.searched) = (found.end, self.searched.plus(count));
        }
        if self.orphans.is_empty() {
            self.free = Some(0);
            return Err(Error::NoSpace.into());
        }
        Err(Stop::Commit)
    }

    /// A free cluster that holds zeroes, for a directory.
    pub fn find_zeroed(&mut self) -> Attempt<Range<u32>> {
        let cluster = self.find_free(1)?;
        let place = self.geometry.place(&cluster);
        self.reserve(place.clone())?;
        if self.zeroed.0 != cluster.start {
            self.zeroed = (cluster.start, 0);
        }
        if self.zeroed.1 < place.length() {
            let zeroes = Source::Zeroes(place.length());
            self.cache.write(place.start, zeroes, &mut self.zeroed.1)?;
            self.pages.show_zeroes(place);
        }
        Ok(cluster)
    }

    /// Sets or clears the bits of `clusters` in exFAT's bitmap.
    fn mark(&mut self, clusters: Range<u32>, used: bool) -> Attempt {
        let mut cluster = clusters.start;
        while cluster < clusters.end {
            let (at, skipped) = (self.bitmap_bytes(cluster)?.start, bit_of(cluster).1);
            let count = (8 - skipped).min(clusters.end - cluster);
            let (bits, byte) = (
                (!(u32::MAX << count) << skipped) as u8,
                self.pages.byte(at)?,
            );
            let byte = if used { byte | bits } else { byte & !bits };
            self.patch(at, &[byte], Stage::Table)?;
            cluster += count;
        }
        Ok(())
    }

    /// Appends `clusters` to `inode`, which has `had` clusters so far, and updates `record` to
    /// match. It must come before the attempt's other changes. Once the attempt is sure to succeed,
    /// call [`note_taken`](Self::note_taken).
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
            let last = last.ok_or_else(too_few_clusters)?;
            if self.geometry.is_exfat() && record.contiguous && last.end != clusters.start {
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
        // FSInfo's count is only a hint, and one that has proved too low is forgotten.
        self.free = self
            .free
            .and_then(|free| free.checked_sub(clusters.length()));
        (self.cursor, self.zeroed) = (clusters.end, (0, 0));
    }

    /// Writes a FAT chain for the `clusters` of a contiguous exFAT file. Nobody reads those entries
    /// while the file is marked as contiguous, so each batch is kept even if the attempt is undone.
    fn give_chain(&mut self, inode: &Inode, clusters: Range<u32>) -> Attempt {
        let start = clusters.start + inode.chained.get();
        if start >= clusters.end {
            return Ok(());
        }
        let end = clusters.end.min(start.plus(BATCH));
        self.link(start..end, Some(end))?;
        self.pages.keep();
        inode.chained.set(end - clusters.start);
        Err(Stop::Again)
    }

    /// The clusters of `inode` after its first `keep`. It checks their chain and reserves what it
    /// takes to free them, so that the commit cannot fail. `checked` counts the clusters checked so
    /// far, so that a repeated call goes on from there.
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
            *checked += clusters.length();
            if *checked % STEPS < clusters.length() {
                return Err(Stop::Again);
            }
        }
        Ok(self.locate(inode, keep, 1)?.map(|first| Orphan {
            first: first.start,
            count: *checked,
            contiguous: inode.record.get().contiguous,
        }))
    }

    /// Leaves what [`surplus`](Self::surplus) found for the next commit to free.
    pub fn abandon(&mut self, orphan: Option<Orphan>) {
        if let Some(orphan) = orphan {
            self.orphans.push(orphan);
        }
    }

    /// Frees some adjacent clusters of the last orphan, and says which.
    pub fn free_some(&mut self) -> Attempt<Range<u32>> {
        let mut orphan = self.orphans[self.orphans.len() - 1];
        let most = orphan.count.min(BATCH);
        let mut clusters = span(orphan.first, if orphan.contiguous { most } else { 1 });
        let mut next = Some(clusters.end);
        if !orphan.contiguous {
            next = self.next(clusters.start)?;
            while next == Some(clusters.end) && clusters.length() < most {
                next = self.next(clusters.end)?;
                clusters.end += 1;
            }
        }
        if self.geometry.is_exfat() {
            self.mark(clusters.clone(), false)?;
        } else {
            for cluster in clusters.clone() {
                self.set_entry(cluster, 0)?;
            }
        }
        let (count, total) = (clusters.length(), self.geometry.cluster_count());
        (orphan.first, orphan.count) = (next.unwrap_or(0), orphan.count - count);
        self.orphans.pop();
        self.abandon(next.filter(|_| orphan.count > 0).and(Some(orphan)));
        self.free = self.free.map(|free| free.plus(count).min(total));
        self.searched = 0;
        if self.reserved.is_some() {
            // Reuse these clusters first: a thin disk that cannot discard still has space allocated
            // for them.
            self.cursor = self.cursor.min(clusters.start);
        }
        Ok(clusters)
    }
}
