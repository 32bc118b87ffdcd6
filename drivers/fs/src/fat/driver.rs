//! Running attempts until they finish, and committing what they changed.

use alloc::rc::Rc;
use alloc::vec::Vec;
use core::ops::Range;

use quod_block::runtime::yield_now;
use quod_block::{Completion, DeviceFlags, Extent, Request, Sector};

use super::attempt::{Attempt, Fault, Stop};
use super::cache::Cache;
use super::pages::{PAGE, Stage};
use super::volume::Volume;
use crate::data::{Sink, Source};
use crate::error::{Error, ReadOnly, Result};

/// How many removed chains may wait for a commit.
const MOST_ORPHANS: usize = 2048;
/// How many discards are in flight at once.
const MOST_DISCARDS: usize = 32;
/// Where the count of free clusters lies in FSInfo. The place to search from follows it.
pub const INFO_COUNTS: u64 = 488;
/// Where exFAT's boot sector says what percentage is in use.
const PERCENT_IN_USE: u64 = 112;

pub type Operation<'a> = &'a mut dyn FnMut(&mut Volume) -> Attempt;

/// A volume, and what it takes to bring it to and from its disk.
pub struct Driver {
    pub volume: Volume,
    pub cache: Rc<Cache>,
    pub read_only: Option<ReadOnly>,
    /// The byte that holds the dirty flag, as it was when the volume was mounted.
    pub state_byte: u8,
    /// Whether the dirty flag has been set by a commit that has not finished.
    flagged: bool,
    /// The discards in flight. Their clusters are not written again until they are done.
    discards: Vec<Completion>,
}

impl Driver {
    pub fn new(volume: Volume, cache: Rc<Cache>, read_only: Option<ReadOnly>) -> Self {
        Self {
            volume,
            cache,
            read_only,
            state_byte: 0,
            flagged: false,
            discards: Vec::new(),
        }
    }

    /// Calls `operation` until it succeeds or fails. Only one that `changes` may change anything.
    pub async fn run(&mut self, changes: bool, operation: Operation<'_>) -> Result {
        self.volume.zeroed = None;
        loop {
            self.cache.check_health()?;
            let outcome = match &self.read_only {
                _ if !changes => operation(&mut self.volume),
                Some(reason) => return Err(Error::ReadOnly(reason.clone())),
                None => self.admit().and_then(|()| operation(&mut self.volume)),
            };
            let Err(stop) = self.conclude(outcome) else {
                return Ok(());
            };
            match self.supply(stop).await {
                Ok(()) if !matches!(stop, Stop::Commit) => continue,
                Ok(()) => {}
                // Discarding what has been removed may give the room back.
                Err(Error::Disk(quod_block::Error::NoRoom)) if !self.volume.orphans.is_empty() => {}
                Err(error) => return Err(error),
            }
            self.commit().await?;
        }
    }

    /// Succeeds if a change can be accepted now.
    fn admit(&self) -> Attempt {
        let volume = &self.volume;
        if self.flagged || volume.pages.needs_commit() || volume.orphans.len() >= MOST_ORPHANS {
            return Err(Stop::Commit);
        }
        volume.reserve(0..volume.geometry.info_sector.unwrap_or(0) + 512)
    }

    fn conclude(&mut self, outcome: Attempt) -> Attempt {
        match outcome {
            Ok(()) => self.volume.pages.keep(),
            Err(_) => self.volume.pages.roll_back(),
        }
        if let Err(Stop::Failed(Fault::Damaged(_))) = outcome {
            let reason = ReadOnly::NeedsCheck("it was found to be damaged");
            self.read_only.get_or_insert(reason);
        }
        outcome
    }

    /// Gets what an attempt stopped for, unless that is a commit.
    async fn supply(&mut self, stop: Stop) -> Result {
        let (volume, cache) = (&mut self.volume, &*self.cache);
        match stop {
            Stop::Failed(fault) => return Err(fault.into_error()),
            Stop::Load(number) => {
                let Some(mut bytes) = volume.pages.vacate() else {
                    cache.disk().runtime().report_shortage();
                    let (purpose, bytes) = ("the filesystem's metadata", PAGE);
                    return Err(Error::OutOfMemory { purpose, bytes });
                };
                let range = number * PAGE..cache.size.min((number + 1) * PAGE);
                cache.read(range, &mut Sink::Slice(&mut bytes), 0).await?;
                volume.pages.insert(number, bytes);
            }
            Stop::Reserve(start, end) => {
                cache.disk().reserve(cache.extent(&(start..end))).await?;
                volume.note_reserved(start..end);
            }
            Stop::Zero(cluster) => {
                let place = volume.geometry.place(&(cluster..cluster + 1));
                cache
                    .write(place.start, Source::Zeroes(place.end - place.start))
                    .await?;
                volume.pages.show_zeroes(place);
                volume.zeroed = Some(cluster);
            }
            Stop::Prepare { start, end, direct } => cache.prepare(start..end, direct).await?,
            Stop::Commit => {}
            Stop::Again => yield_now().await,
        }
        Ok(())
    }

    /// Makes every change durable, in an order that leaves synced files alone wherever it is cut:
    ///
    /// 1. file data, the zeroes in new clusters of directories, and the dirty flag;
    /// 2. the FAT and the bitmap;
    /// 3. directory entries, which wait for the FAT if something synced now depends on it;
    /// 4. the freeing of the clusters that those entries no longer refer to;
    /// 5. the clearing of the dirty flag.
    ///
    /// If it is dropped or fails to read, the next change or sync starts it again.
    pub async fn commit(&mut self) -> Result {
        let (cache, pages) = (self.cache.clone(), &self.volume.pages);
        // One sector is written whole or not at all, so it needs neither the flag nor an order.
        self.flagged |= pages.dirty_sectors(Stage::Table) > 0
            || pages.dirty_sectors(Stage::Directory) > 1
            || !self.volume.orphans.is_empty();
        if self.flagged {
            self.write_flag(true).await?;
            cache.flush().await?;
            self.write(Stage::Table).await?;
            if self.volume.table_first {
                cache.flush().await?;
            }
        }
        self.write(Stage::Directory).await?;
        if !self.volume.orphans.is_empty() {
            cache.flush().await?;
            self.free_orphans().await?;
            self.write(Stage::Table).await?;
        }
        if self.flagged {
            self.write_summary().await?;
        }
        cache.flush().await?;
        self.finish_discards(0).await;
        if self.flagged {
            self.write_flag(false).await?;
            cache.flush().await?;
        }
        (self.flagged, self.volume.table_first) = (false, false);
        Ok(())
    }

    async fn write_flag(&mut self, dirty: bool) -> Result {
        let Some((at, bit)) = self.volume.geometry.dirty_flag else {
            return Ok(());
        };
        // A mount that takes no more changes has met damage.
        let dirty = dirty || self.read_only.is_some();
        let byte = self.state_byte | if dirty { bit } else { 0 };
        self.cache.write(at, Source::Slice(&[byte])).await
    }

    /// Records how much is free, where the format has a place for that.
    async fn write_summary(&mut self) -> Result {
        let (volume, mut bytes) = (&self.volume, [0; 8]);
        let (at, len) = if let Some(sector) = volume.geometry.info_sector {
            let next = Some(volume.cursor).filter(|&next| volume.geometry.is_cluster(next));
            bytes[..4].copy_from_slice(&volume.free.unwrap_or(u32::MAX).to_le_bytes());
            bytes[4..].copy_from_slice(&next.unwrap_or(u32::MAX).to_le_bytes());
            (sector + INFO_COUNTS, 8)
        } else if volume.geometry.is_exfat() {
            let total = u64::from(volume.geometry.cluster_count());
            let percent = |free| ((total - u64::from(free)) * 100 / total) as u8;
            bytes[0] = volume.free.map_or(u8::MAX, percent);
            (PERCENT_IN_USE, 1)
        } else {
            return Ok(());
        };
        self.cache.write(at, Source::Slice(&bytes[..len])).await
    }

    /// Hands the changes of `stage` to the cache, and those of the FAT once for each copy.
    async fn write(&mut self, stage: Stage) -> Result {
        let (pages, geometry) = (&mut self.volume.pages, &self.volume.geometry);
        let (table, mut from) = (&geometry.table, 0);
        while let Some((at, bytes)) = pages.next_dirty(stage, from) {
            let copies = if table.contains(&at) {
                geometry.copies
            } else {
                1
            };
            for copy in 0..copies {
                let distance = copy * (table.end - table.start);
                self.cache
                    .write(at + distance, Source::Slice(bytes))
                    .await?;
            }
            from = at;
            pages.mark_clean(stage, at, bytes.len());
        }
        Ok(())
    }

    async fn free_orphans(&mut self) -> Result {
        // Small files that were neighbours are discarded together, or a thin disk could not use it.
        let (mut index, mut gathered) = (0, 0..0);
        while let Some(orphan) = self.volume.orphans.get(index) {
            let mut freed = 0..0;
            if orphan.count == 0 {
                index += 1;
                continue;
            }
            let outcome = self
                .volume
                .free_some(index)
                .map(|clusters| freed = clusters);
            match self.conclude(outcome) {
                // Two files shared these clusters. The volume stays flagged, for fsck.
                Err(Stop::Failed(_)) => self.volume.orphans[index].count = 0,
                Err(stop) => self.supply(stop).await?,
                Ok(()) if freed.start == gathered.end => gathered.end = freed.end,
                Ok(()) if freed.end == gathered.start => gathered.start = freed.start,
                Ok(()) => self.discard(core::mem::replace(&mut gathered, freed)),
            }
            self.finish_discards(MOST_DISCARDS).await;
            if self.volume.pages.needs_commit() {
                self.write(Stage::Table).await?;
            }
        }
        self.discard(gathered);
        self.volume.orphans.clear();
        Ok(())
    }

    fn discard(&mut self, clusters: Range<u32>) {
        let (disk, sector) = (self.cache.disk(), self.cache.sector_bytes);
        let info = disk.info();
        if clusters.is_empty() || !info.flags.contains(DeviceFlags::TRIM) {
            return;
        }
        let place = self.volume.geometry.place(&clusters);
        let first = place.start.div_ceil(sector);
        let whole = Extent::new(Sector(first), (place.end / sector).saturating_sub(first));
        if let Some(Extent { start, blocks }) = info.trimmable(whole) {
            self.discards.push(disk.queue(Request::trim(start, blocks)));
            // A discard takes back what was reserved there.
            self.volume.reserved.iter_mut().for_each(Vec::clear);
        }
    }

    /// Waits until no more than `most` discards are in flight.
    pub async fn finish_discards(&mut self, most: usize) {
        while self.discards.len() > most {
            // It was only a hint, so its failure is of no account.
            _ = (&mut self.discards[0]).await;
            drop(self.discards.remove(0));
        }
    }
}
