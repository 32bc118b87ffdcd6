//! The FAT: which cluster of a file follows which.

use core::ops::Range;

use super::attempt::{Attempt, Stop, damaged};
use super::inode::{Inode, Run};
use super::pages::Stage;
use super::volume::Volume;
use crate::kind::Kind;

/// The most runs that are remembered of one file.
const MOST_RUNS: usize = 2048;
/// How many links one attempt follows.
const STEPS: u32 = 1 << 15;

impl Volume {
    /// How many bytes hold an entry, and how far into them that of `cluster` is shifted.
    fn entry_shape(&self, cluster: u32) -> (usize, u32) {
        match self.geometry.kind {
            Kind::Fat12 => (2, cluster % 2 * 4),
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
        if self.geometry.kind == Kind::Fat12 {
            // Its entries can lie across two sectors.
            self.pages.write(at, &bytes[..1], Stage::Table)?;
            return self.pages.write(at + 1, &bytes[1..2], Stage::Table);
        }
        self.pages.write(at, &bytes[..len], Stage::Table)
    }

    /// Reserves the entries of `clusters` in every copy of the FAT.
    pub fn reserve_entries(&self, clusters: Range<u32>) -> Attempt {
        let (geometry, table) = (&self.geometry, &self.geometry.table);
        let (start, end) = (
            geometry.entry(clusters.start),
            geometry.entry(clusters.end - 1) + 2,
        );
        (0..geometry.copies).try_for_each(|copy| {
            let distance = copy * (table.end - table.start);
            self.reserve(start + distance..end + distance)
        })
    }

    /// Makes a chain of `clusters`, which goes on to `next` or else ends.
    pub fn link(&mut self, clusters: Range<u32>, next: Option<u32>) -> Attempt {
        self.reserve_entries(clusters.clone())?;
        for cluster in clusters.start..clusters.end - 1 {
            self.set_entry(cluster, cluster + 1)?;
        }
        self.set_entry(clusters.end - 1, next.unwrap_or(u32::MAX))
    }

    /// The cluster after `cluster`, unless its chain ends there.
    pub fn next(&mut self, cluster: u32) -> Attempt<Option<u32>> {
        match self.entry(cluster)? {
            next if self.geometry.is_cluster(next) => Ok(Some(next)),
            end if end >= self.geometry.entry_mask() - 7 => Ok(None),
            _ => Err(damaged("a chain of clusters is broken")),
        }
    }

    /// Between one and `most` adjacent clusters of `inode`, from its cluster number `index` on, or
    /// `None` if it has no such cluster. What it learns is kept even if the attempt is undone, so
    /// it must come before the attempt's changes to that chain.
    pub fn locate(&mut self, inode: &Inode, index: u32, most: u32) -> Attempt<Option<Range<u32>>> {
        let record = inode.record.get();
        if record.first == 0 {
            return Ok(None);
        } else if !self.geometry.is_cluster(record.first) {
            return Err(damaged("a file starts outside the volume"));
        }
        let run = if record.contiguous {
            let count = self.geometry.clusters_for(record.len);
            if count > self.geometry.end_cluster - record.first {
                return Err(damaged("a file ends outside the volume"));
            }
            Run {
                index: 0,
                cluster: record.first,
                count,
            }
        } else {
            self.follow(inode, record.first, index, index.saturating_add(most))?
        };
        let skipped = index - run.index;
        Ok((skipped < run.count).then(|| {
            let start = run.cluster + skipped;
            start..start + most.min(run.count - skipped)
        }))
    }

    /// The run that holds cluster number `index`, followed as far as number `end`; or the last run.
    fn follow(&mut self, inode: &Inode, first: u32, index: u32, end: u32) -> Attempt<Run> {
        let mut runs = inode.runs.borrow_mut();
        let single = |index, cluster| Run {
            index,
            cluster,
            count: 1,
        };
        if runs.is_empty() {
            runs.push(single(0, first));
        }
        let mut at = runs.partition_point(|run| run.index <= index) - 1;
        for _ in 0..STEPS {
            let run = runs[at];
            let (reached, after) = (run.index + run.count, run.cluster + run.count);
            if reached >= end || runs.get(at + 1).is_some_and(|next| next.index == reached) {
                return Ok(run);
            }
            match self.next(after - 1) {
                Ok(Some(_)) if reached >= self.geometry.cluster_count() => {
                    return Err(damaged("a chain of clusters forms a loop"));
                }
                Ok(Some(next)) if next == after => runs[at].count += 1,
                Ok(Some(next)) if reached <= index => {
                    if runs.len() >= MOST_RUNS {
                        // Every second run goes. A seek then walks from the one before.
                        let mut keep = false;
                        runs.retain(|_| {
                            keep = !keep;
                            keep
                        });
                        at /= 2;
                    }
                    at += 1;
                    runs.insert(at, single(reached, next));
                }
                // Damage beyond the cluster that was asked for is for a later call to report.
                Err(Stop::Failed(_)) if reached > index => return Ok(run),
                Ok(_) => return Ok(run),
                Err(stop) => return Err(stop),
            }
        }
        Err(Stop::Again)
    }

    /// The bytes of the disk from byte `offset` of `inode` on, as far as they are adjacent, and no
    /// further than it takes to hold `len` bytes.
    pub fn map(&mut self, inode: &Inode, offset: u64, len: u64) -> Attempt<Option<Range<u64>>> {
        let index = u32::try_from(offset >> self.geometry.cluster_shift).unwrap_or(u32::MAX);
        let within = offset % self.geometry.bytes(1);
        let clusters = self.locate(inode, index, self.geometry.clusters_for(within + len))?;
        Ok(clusters.map(|clusters| {
            let place = self.geometry.place(&clusters);
            place.start + within..place.end.min(place.start + within + len)
        }))
    }
}
