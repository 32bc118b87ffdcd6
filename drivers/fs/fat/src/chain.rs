//! The FAT: which cluster of a file follows which.

use alloc::vec::Vec;
use core::ops::Range;

use quod_fs_driver::Kind;
use quod_fs_driver::arithmetic::{Span, span};

use crate::attempt::{Attempt, Stop, damage};
use crate::inode::{Inode, Run};
use crate::pages::Stage;
use crate::volume::Volume;

/// The most runs that are remembered of one file.
const MOST_RUNS: usize = 2048;
/// How many links one attempt follows.
pub const STEPS: u32 = 1 << 15;

impl Volume {
    /// How many bytes hold an entry, and how far into them that of `cluster` is shifted.
    fn entry_shape(&self, cluster: u32) -> (usize, u32) {
        match self.geometry.kind {
            Kind::Fat12 => (2, (cluster % 2) << 2),
            Kind::Fat16 => (2, 0),
            _ => (4, 0),
        }
    }

    pub fn entry(&mut self, cluster: u32) -> Attempt<u32> {
        let (len, shift) = self.entry_shape(cluster);
        let stored = self.pages.number(self.geometry.entry(cluster), len)?;
        Ok(stored >> shift & self.geometry.entry_mask())
    }

    /// Changes an entry that has been [reserved](Self::reserve_entries).
    pub fn set_entry(&mut self, cluster: u32, value: u32) -> Attempt {
        let (at, (len, shift)) = (self.geometry.entry(cluster), self.entry_shape(cluster));
        let mask = self.geometry.entry_mask() << shift;
        let bytes = (self.pages.number(at, len)? & !mask | value << shift & mask).to_le_bytes();
        let bytes = match self.geometry.kind {
            Kind::Fat12 => {
                // Its entries can lie across two sectors.
                self.pages.write(at + 1, &bytes[1..2], Stage::Table)?;
                &bytes[..1]
            }
            Kind::Fat16 => &bytes[..2],
            _ => &bytes,
        };
        self.pages.write(at, bytes, Stage::Table)
    }

    /// Reserves the entries of `clusters` in every copy of the FAT.
    pub fn reserve_entries(&mut self, clusters: Range<u32>) -> Attempt {
        if self.reserved.is_some() {
            let start = self.geometry.entry(clusters.start);
            let end = self.geometry.entry(clusters.end - 1) + 2;
            for copy in 0..self.geometry.copies {
                let distance = copy * self.geometry.table.length();
                self.reserve(start + distance..end + distance)?;
            }
        }
        Ok(())
    }

    /// Makes a chain of `clusters`, which goes on to `next` or else ends.
    pub fn link(&mut self, clusters: Range<u32>, next: Option<u32>) -> Attempt {
        self.reserve_entries(clusters.clone())?;
        let last = clusters.end - 1;
        for cluster in clusters.start..last {
            self.set_entry(cluster, cluster + 1)?;
        }
        self.set_entry(last, next.unwrap_or(u32::MAX))
    }

    /// The cluster after `cluster`, unless its chain ends there.
    pub fn next(&mut self, cluster: u32) -> Attempt<Option<u32>> {
        match self.entry(cluster)? {
            next if self.geometry.is_cluster(next) => Ok(Some(next)),
            // Like Linux, this takes the mark of a bad cluster for an end, except on exFAT.
            end if end >= self.geometry.entry_mask() - 8 + u32::from(self.geometry.is_exfat()) => {
                Ok(None)
            }
            _ => Err(damage("a chain of clusters is broken")),
        }
    }

    /// Between one and `most` adjacent clusters of `inode`, from its cluster number `index` on, or
    /// `None` if it has no such cluster. What it learns is kept even if the attempt is undone, so
    /// it must come before the attempt's changes to that chain.
    pub fn locate(&mut self, inode: &Inode, index: u32, most: u32) -> Attempt<Option<Range<u32>>> {
        let record = inode.record.get();
        let mut run = Run {
            index: 0,
            cluster: record.first,
            count: 1,
        };
        if record.first == 0 {
            return Ok(None);
        } else if !self.geometry.is_cluster(record.first) {
            return Err(damage("a file starts outside the volume"));
        } else if self.geometry.is_exfat() && record.contiguous {
            run.count = self.geometry.clusters_for(record.len);
            if run.clusters().end > self.geometry.end_cluster {
                return Err(damage("a file ends outside the volume"));
            }
        } else {
            run = self.follow(inode, run, span(index, most))?;
        }
        let skipped = index - run.index;
        Ok((skipped < run.count && most > 0)
            .then(|| span(run.cluster + skipped, most.min(run.count - skipped))))
    }

    /// The run that holds the first of the `wanted` cluster numbers, followed as far as their end;
    /// or the last run. The chain starts with `first`.
    fn follow(&mut self, inode: &Inode, first: Run, wanted: Range<u32>) -> Attempt<Run> {
        let runs = &mut *inode.runs.borrow_mut();
        if runs.is_empty() {
            runs.push(first);
        }
        let mut at = runs.partition_point(|run| run.index <= wanted.start) - 1;
        for _ in 0..STEPS {
            let following = runs.get(at + 1).map(|next| next.index);
            let run = &mut runs[at];
            let (reached, after) = (run.index + run.count, run.clusters().end);
            if reached >= wanted.end || following == Some(reached) {
                return Ok(*run);
            }
            match self.next(after - 1) {
                Ok(Some(_)) if reached >= self.geometry.cluster_count() => {
                    return Err(damage("a chain of clusters forms a loop"));
                }
                Ok(Some(next)) if next == after => run.count += 1,
                Ok(Some(next)) if reached <= wanted.start => at = add_run(runs, at, reached, next)?,
                // Damage beyond the cluster that was asked for is for a later call to report.
                Err(stop) if stop.is_damage() && reached > wanted.start => return Ok(*run),
                Ok(_) => return Ok(*run),
                Err(stop) => return Err(stop),
            }
        }
        Err(Stop::Again)
    }

    /// The bytes of the disk from byte `offset` of `inode` on, as far as they are adjacent, and no
    /// further than it takes to hold `len` bytes.
    pub fn map(&mut self, inode: &Inode, offset: u64, len: u64) -> Attempt<Option<Range<u64>>> {
        let (index, within) = self.geometry.split(offset);
        let clusters = self.locate(inode, index, self.geometry.clusters_for(within + len))?;
        Ok(clusters.map(|clusters| {
            let place = self.geometry.place(&clusters);
            let start = place.start + within;
            start..place.end.min(start + len)
        }))
    }
}

/// Starts a run at `cluster`, the file's number `index`, after the run at `at`, and says where it is.
fn add_run(runs: &mut Vec<Run>, mut at: usize, index: u32, cluster: u32) -> Attempt<usize> {
    // Floyd's test. Without it, the shortest loop would be followed once for each cluster of the
    // volume, and a file would show its own start again.
    if runs[at / 2].clusters().contains(&cluster) {
        return Err(damage("a chain of clusters forms a loop"));
    } else if runs.len() >= MOST_RUNS {
        // Drop every second run to bound the memory. A seek into a dropped run follows the chain
        // from the run before it.
        let mut keep = false;
        runs.retain(|_| {
            keep = !keep;
            keep
        });
        at /= 2;
    }
    let (at, count) = (at + 1, 1);
    runs.insert(
        at,
        Run {
            index,
            cluster,
            count,
        },
    );
    Ok(at)
}
