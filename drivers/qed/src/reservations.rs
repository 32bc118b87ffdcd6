//! Clusters of the image that have no place yet, and have been promised one.
//!
//! Only their number is set aside on the disk, and not particular clusters, so a reservation
//! costs no I/O and the write that follows is placed as well as any other.

use core::ops::Range;

use crate::error::Result;
use crate::free_map::FreeMap;

/// Enough for about 120 separate regions of 8,192 clusters each.
const MEMORY_LIMIT: usize = 128 << 10;

/// A set of clusters of the image. It borrows the free map's bitmap: "used" means reserved.
pub(crate) struct Reservations(FreeMap);

impl Reservations {
    pub fn new() -> Self {
        Self(FreeMap::new(0, MEMORY_LIMIT))
    }

    pub fn count(&self) -> u64 {
        self.0.used()
    }

    /// The first run within `clusters` that is `reserved`, or is not.
    fn first_run(&self, clusters: Range<u64>, reserved: bool) -> Option<Range<u64>> {
        if self.count() == 0 {
            return Some(clusters).filter(|clusters| !reserved && !clusters.is_empty());
        }
        let start = self.0.find(clusters.clone(), reserved)?;
        let end = self.0.find(start..clusters.end, !reserved);
        Some(start..end.unwrap_or(clusters.end))
    }

    /// How many of `clusters` are reserved before the first that is not.
    pub fn leading(&self, clusters: Range<u64>) -> u64 {
        if self.count() == 0 {
            return 0;
        }
        let gap = self.first_run(clusters.clone(), false);
        gap.map_or(clusters.end, |gap| gap.start) - clusters.start
    }

    /// How many of `clusters` are not reserved.
    pub fn missing(&self, mut clusters: Range<u64>) -> u64 {
        let mut missing = 0;
        while let Some(gap) = self.first_run(clusters.clone(), false) {
            missing += gap.end - gap.start;
            clusters.start = gap.end;
        }
        missing
    }

    /// Adds `clusters`. It fails, perhaps part-way, if there is no memory to record them.
    pub fn insert(&mut self, mut clusters: Range<u64>) -> Result {
        while let Some(gap) = self.first_run(clusters.clone(), false) {
            clusters.start = gap.end;
            self.0.claim(gap)?;
        }
        Ok(())
    }

    /// Removes `clusters`, and says whether any of them was reserved.
    pub fn remove(&mut self, mut clusters: Range<u64>) -> bool {
        let mut found = false;
        while self.count() > 0
            && let Some(run) = self.first_run(clusters.clone(), true)
        {
            (clusters.start, found) = (run.end, true);
            self.0.release(run);
        }
        found
    }
}
