//! Checking every table entry, which is also how a writer learns which clusters are free.

use alloc::vec::Vec;
use core::cell::RefCell;
use core::fmt;

use quod_block::{ByteOffset, Disk};
use zerocopy::IntoBytes;
use zerocopy::little_endian::U64;

use crate::cache::{Cache, Key};
use crate::error::{Error, Fault, Owner, Problem, Result};
use crate::free_map::FreeMap;
use crate::header::{Header, Layout, UNALLOCATED, ZERO_CLUSTER};
use crate::probe::{Probe, probe};
use crate::walk::{Slice, Walk};

/// The default for [`OpenOptions::map_bytes`](crate::OpenOptions::map_bytes).
pub(crate) const MAP_BYTES: usize = 4 << 20;
/// How many problems a report lists; it counts the rest.
const LISTED_PROBLEMS: usize = 10;
/// How many slices an open keeps, to save the first requests their round trips.
const PRELOADED_SLICES: usize = 16;

/// What a check found. It prints as `key: value` lines.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct CheckReport {
    /// Invalid entries that are still there.
    pub errors: u64,
    /// The first few of those.
    pub problems: Vec<Problem>,
    /// Invalid entries that [`repair`] cleared.
    pub repaired: u64,
    /// The header asks for a check (`NEED_CHECK`).
    pub needs_check: bool,
    /// L2 tables.
    pub tables: u64,
    /// Clusters that hold data.
    pub data_clusters: u64,
    /// Clusters marked as zeroes, which take no room.
    pub zero_clusters: u64,
    /// Clusters of the disk that nothing points to. `qemu-img check` calls them all leaked.
    pub free_clusters: u64,
    /// Those of the free clusters that lie between used ones. They too are used again.
    pub leaked_clusters: u64,
    /// The room that the header, the tables and the data take together, in bytes.
    pub used_bytes: u64,
    shared: bool,
}

impl CheckReport {
    /// Whether every entry is valid. Leaks do no harm.
    pub fn is_sound(&self) -> bool {
        self.errors == 0
    }

    pub(crate) fn require_sound(&self) -> Result {
        match self.problems.first() {
            Some(&problem) => Err(Error::Corrupt(problem)),
            None => Ok(()),
        }
    }
}

impl fmt::Display for CheckReport {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        for problem in &self.problems {
            writeln!(out, "problem: {problem}")?;
        }
        if self.shared {
            writeln!(
                out,
                "advice: shared clusters cannot be repaired; open the image read-only and copy it"
            )?;
        }
        for (key, value) in [
            ("errors", self.errors),
            ("repaired", self.repaired),
            ("tables", self.tables),
            ("data-clusters", self.data_clusters),
            ("zero-clusters", self.zero_clusters),
            ("leaked-clusters", self.leaked_clusters),
            ("free-clusters", self.free_clusters),
        ] {
            writeln!(out, "{key}: {value}")?;
        }
        write!(out, "needs-check: {}", self.needs_check)
    }
}

/// Checks the image on `disk`, which must not be open for writing. Nothing is written.
pub async fn check(disk: &Disk) -> Result<CheckReport> {
    probe(disk).await?.check(MAP_BYTES).await
}

/// Checks the image on `disk`, which must not be open, and clears its invalid entries and
/// `NEED_CHECK`. What a cleared entry mapped reads as unallocated.
///
/// If a cluster is referenced twice, nothing is written: what looks like a table with bad entries
/// could be somebody's data. A repair that is dropped or cut short can simply be run again.
pub async fn repair(disk: &Disk) -> Result<CheckReport> {
    probe(disk).await?.repair(MAP_BYTES).await
}

impl Probe {
    /// [`check`], with this limit in place of the [default](crate::OpenOptions::map_bytes).
    pub async fn check(&self, map_bytes: usize) -> Result<CheckReport> {
        let (report, _) = scan(&self.disk, &self.header, map_bytes, Purpose::Check).await?;
        Ok(report)
    }

    /// [`repair`], with this limit in place of the [default](crate::OpenOptions::map_bytes).
    pub async fn repair(self, map_bytes: usize) -> Result<CheckReport> {
        let mut report = self.check(map_bytes).await?;
        if report.shared {
            return Ok(report);
        }
        let Self { disk, mut header } = self;
        disk.flush().await?;
        if !report.is_sound() {
            header.clear_autoclear(&disk).await?;
            (report, _) = scan(&disk, &header, map_bytes, Purpose::Repair).await?;
            disk.flush().await?;
        }
        header.settle(&disk).await?;
        report.needs_check = false;
        Ok(report)
    }
}

pub(crate) enum Purpose<'a> {
    Check,
    Repair,
    /// Stop at the first problem, and leave the first slices in this cache.
    Open(&'a RefCell<Cache>),
}

/// Reads each table once, and maps the clusters in use.
pub(crate) async fn scan(
    disk: &Disk,
    header: &Header,
    map_bytes: usize,
    purpose: Purpose<'_>,
) -> Result<(CheckReport, FreeMap)> {
    let mut census = Census::new(header, disk.length(), map_bytes)?;
    census.repairing = matches!(purpose, Purpose::Repair);
    let mut walk = Walk::new(disk, header.layout).await?;
    while let Some(Slice { first, offset }) = walk.next().await? {
        if walk
            .entries
            .iter()
            .fold(0, |seen, entry| seen | entry.get())
            == UNALLOCATED
        {
            continue;
        }
        let repaired = census.report.repaired;
        match first {
            Owner::Table(first) => census.count_tables(first, &mut walk)?,
            Owner::Cluster(_) => census.count_data(first, &mut walk.entries)?,
        }
        if census.report.repaired > repaired {
            disk.write_at(ByteOffset(offset), walk.entries.as_bytes())
                .await?;
        }
        if let Purpose::Open(cache) = purpose {
            census.report.require_sound()?;
            let (key, mut cache) = (Key::of(first), cache.borrow_mut());
            if cache.len() < PRELOADED_SLICES && cache.reserve(key, offset)? {
                cache.loaded(key).copy_from_slice(&walk.entries);
            }
        }
    }
    Ok(census.finish())
}

struct Census {
    layout: Layout,
    disk_bytes: u64,
    repairing: bool,
    map: FreeMap,
    report: CheckReport,
}

impl Census {
    fn new(header: &Header, disk_bytes: u64, map_bytes: usize) -> Result<Self> {
        let (layout, geometry) = (header.layout, header.layout.geometry);
        let mut map = FreeMap::new(geometry.cluster_of(disk_bytes), map_bytes);
        map.claim(geometry.clusters_of(&(0..layout.header_end)))?;
        map.claim(geometry.clusters_of(&layout.l1_bytes()))?;
        Ok(Self {
            layout,
            disk_bytes,
            repairing: false,
            map,
            report: CheckReport {
                needs_check: header.needs_check(),
                ..CheckReport::default()
            },
        })
    }

    fn count_tables(&mut self, first: u64, walk: &mut Walk<'_>) -> Result {
        let table_bytes = self.layout.geometry.table_bytes();
        for (slot, index) in (0..walk.entries.len()).zip(first..) {
            let entry = &mut walk.entries[slot];
            if *entry == UNALLOCATED {
                continue;
            }
            let offset = entry.get();
            match self.claim(offset, table_bytes)? {
                Some(fault) => self.reject(Owner::Table(index), entry, fault),
                None => {
                    self.report.tables += 1;
                    walk.visit(index, offset)?;
                }
            }
        }
        Ok(())
    }

    fn count_data(&mut self, mut owner: Owner, entries: &mut [U64]) -> Result {
        let cluster_size = self.layout.geometry.cluster_size();
        let neighbours = |a: &U64, b: &U64| {
            a.get() > ZERO_CLUSTER && b.get().checked_sub(a.get()) == Some(cluster_size)
        };
        // Most entries continue the one before, and a run is checked as cheaply as one of them.
        for run in entries.chunk_by_mut(neighbours) {
            let count = run.len() as u64;
            match run[0].get() {
                UNALLOCATED => {}
                ZERO_CLUSTER => self.report.zero_clusters += 1,
                offset if self.claim(offset, count * cluster_size)?.is_none() => {
                    self.report.data_clusters += count;
                }
                _ => {
                    for (entry, index) in run.iter_mut().zip(0..) {
                        match self.claim(entry.get(), cluster_size)? {
                            Some(fault) => self.reject(owner.plus(index), entry, fault),
                            None => self.report.data_clusters += 1,
                        }
                    }
                }
            }
            owner = owner.plus(count);
        }
        Ok(())
    }

    /// Marks `len` bytes at `offset` as used, or says why an entry cannot point to them.
    fn claim(&mut self, offset: u64, len: u64) -> Result<Option<Fault>> {
        if let Err(fault) = self.layout.check_target(offset, len, self.disk_bytes) {
            return Ok(Some(fault));
        }
        let clusters = self.layout.geometry.clusters_of(&(offset..offset + len));
        Ok((!self.map.claim(clusters)?).then_some(Fault::Shared))
    }

    fn reject(&mut self, owner: Owner, entry: &mut U64, fault: Fault) {
        if self.repairing {
            entry.set(UNALLOCATED);
            self.report.repaired += 1;
            return;
        }
        self.report.errors += 1;
        self.report.shared |= fault == Fault::Shared;
        if self.report.problems.len() < LISTED_PROBLEMS {
            self.report.problems.push(Problem {
                owner,
                offset: entry.get(),
                fault,
            });
        }
    }

    fn finish(mut self) -> (CheckReport, FreeMap) {
        self.report.free_clusters = self.map.free();
        self.report.leaked_clusters = self.map.end() - self.map.used();
        self.report.used_bytes = self.layout.geometry.offset_of(self.map.used());
        (self.report, self.map)
    }
}
