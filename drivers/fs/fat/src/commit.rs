//! Making every change durable, in an order such that a power cut at any point leaves synced files
//! intact.

use core::ops::Range;

use quod_fs_driver::Source;
use quod_fs_driver::arithmetic::Span;

use crate::attempt::Attempt;
use crate::pages::Stage;
use crate::volume::Volume;

/// How many discards are in flight at once.
const MOST_DISCARDS: usize = 32;
/// Where the count of free clusters lies in FSInfo. The place to search from follows it.
pub const INFO_COUNTS: u64 = 488;
/// Where exFAT's boot sector says what percentage is in use.
const PERCENT_IN_USE: u64 = 112;

/// A part of a commit. A step that has to wait is run again.
#[derive(Clone, Copy)]
enum Step {
    SetFlag,
    ClearFlag,
    Write(Stage),
    Flush,
    /// A flush, if something synced now depends on the FAT.
    FlushIfTableFirst,
    /// A flush, if there are clusters that the entries no longer refer to.
    FlushIfOrphans,
    FreeOrphans,
    WriteSummary,
    /// Discarded clusters are not written again until the disk is done with them.
    AwaitDiscards,
}

const IN_ORDER: &[Step] = &[
    // The first flush covers the dirty flag, file data, and the zeroes in new directory clusters.
    Step::SetFlag,
    Step::Flush,
    Step::Write(Stage::Table),
    Step::FlushIfTableFirst,
    Step::Write(Stage::Directory),
    Step::FlushIfOrphans,
    Step::FreeOrphans,
    Step::Write(Stage::Table),
    Step::WriteSummary,
    Step::Flush,
    Step::AwaitDiscards,
    Step::ClearFlag,
    Step::Flush,
];
/// One sector is written whole or not at all, so it needs neither the flag nor an order.
const ONE_SECTOR: &[Step] = &[Step::Write(Stage::Directory), Step::Flush];

/// A commit under way. If it is dropped or fails to read, the next change or sync starts another.
#[derive(Default)]
pub struct Commit {
    /// Those still to be taken.
    steps: &'static [Step],
    /// Progress through the run of sectors that is being written: how many copies (one for each
    /// FAT) are complete, and how many bytes of the next.
    copies: u64,
    bytes: u64,
    /// Freeing has changed as many pages as may be held, and waits until they are written.
    is_spilling: bool,
    /// Adjacent freed clusters, which are discarded in one request. A single small file may be less
    /// than the unit that a thin disk can free.
    gathered: Range<u32>,
}

impl Commit {
    pub fn new(volume: &mut Volume) -> Self {
        // The data of a file that replaces another must be durable before its name is.
        let is_ordered = volume.table_first || !volume.orphans.is_empty();
        volume.flagged |= is_ordered || !volume.pages.is_one_sector_at_most();
        Self {
            steps: if volume.flagged { IN_ORDER } else { ONE_SECTOR },
            ..Self::default()
        }
    }

    pub fn advance(&mut self, volume: &mut Volume) -> Attempt {
        while let Some((&step, rest)) = self.steps.split_first() {
            match step {
                Step::SetFlag => write_flag(volume, true),
                // If the mount has turned read-only, it has met damage, so the flag stays set for
                // fsck.
                Step::ClearFlag => write_flag(volume, volume.read_only.is_some()),
                Step::Write(stage) => self.write(volume, stage),
                Step::FlushIfTableFirst if !volume.table_first => Ok(()),
                Step::FlushIfOrphans if volume.orphans.is_empty() => Ok(()),
                Step::Flush | Step::FlushIfTableFirst | Step::FlushIfOrphans => {
                    Ok(volume.cache.flush()?)
                }
                Step::FreeOrphans => self.free_orphans(volume),
                Step::WriteSummary => write_summary(volume),
                Step::AwaitDiscards => Ok(volume.cache.await_discards(0)?),
            }?;
            self.steps = rest;
        }
        (volume.flagged, volume.table_first) = (false, false);
        Ok(())
    }

    /// Hands the changes of `stage` to the cache, and those of the FAT once for each copy.
    fn write(&mut self, volume: &mut Volume, stage: Stage) -> Attempt {
        let (table, mut from) = (&volume.geometry.table, 0);
        while let Some((at, bytes)) = volume.pages.next_dirty(stage, from) {
            while self.copies == 0 || table.contains(&at) && self.copies < volume.geometry.copies {
                let place = at + self.copies * table.length();
                (volume.cache).write(place, Source::Slice(bytes), &mut self.bytes)?;
                (self.copies, self.bytes) = (self.copies + 1, 0);
            }
            (self.copies, from) = (0, at);
            volume.pages.mark_clean(stage, at);
        }
        Ok(())
    }

    fn free_orphans(&mut self, volume: &mut Volume) -> Attempt {
        while !volume.orphans.is_empty() {
            volume.cache.await_discards(MOST_DISCARDS)?;
            self.is_spilling |= volume.pages.needs_commit();
            if self.is_spilling {
                self.write(volume, Stage::Table)?;
                self.is_spilling = false;
            }
            let (outcome, gathered) = (volume.free_some(), &mut self.gathered);
            match volume.conclude(outcome) {
                // Two files shared these clusters. The volume stays flagged, for fsck.
                Err(stop) if stop.is_damage() => _ = volume.orphans.pop(),
                Err(stop) => return Err(stop),
                Ok(freed) if freed.start == gathered.end => gathered.end = freed.end,
                Ok(freed) if freed.end == gathered.start => gathered.start = freed.start,
                Ok(freed) => discard(volume, core::mem::replace(gathered, freed)),
            }
        }
        discard(volume, self.gathered.clone());
        Ok(())
    }
}

/// Writes `bytes`, which lie within one sector.
fn write_bytes(volume: &Volume, at: u64, bytes: &[u8]) -> Attempt {
    Ok(volume.cache.write(at, Source::Slice(bytes), &mut 0)?)
}

fn write_flag(volume: &Volume, dirty: bool) -> Attempt {
    let Some(flag) = volume.geometry.dirty_flag else {
        return Ok(());
    };
    let byte = flag.found | if dirty { flag.bit } else { 0 };
    write_bytes(volume, flag.at.into(), &[byte])
}

/// Records how much is free, where the format has a place for that.
fn write_summary(volume: &Volume) -> Attempt {
    if let Some(sector) = volume.geometry.info_sector {
        let next = Some(volume.cursor).filter(|&next| volume.geometry.is_cluster(next));
        let known = |count: Option<u32>| u64::from(count.unwrap_or(u32::MAX));
        let counts = known(next) << 32 | known(volume.free);
        write_bytes(volume, sector + INFO_COUNTS, &counts.to_le_bytes())
    } else if volume.geometry.is_exfat() {
        let total = u64::from(volume.geometry.cluster_count());
        let percent = (volume.free).map(|free| (total - u64::from(free)) * 100 / total);
        write_bytes(
            volume,
            PERCENT_IN_USE,
            &[percent.map_or(u8::MAX, |it| it as u8)],
        )
    } else {
        Ok(())
    }
}

fn discard(volume: &mut Volume, clusters: Range<u32>) {
    if !clusters.is_empty()
        && volume.cache.discard(volume.geometry.place(&clusters))
        && let Some(reserved) = &mut volume.reserved
    {
        // A discard takes back what was reserved there.
        reserved.clear();
    }
}
