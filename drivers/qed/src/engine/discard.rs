//! Zeroing and trimming: whole clusters lose their place on the disk.

use core::ops::Range;

use super::Engine;
use super::write::Payload;
use crate::batch::inner_units;
use crate::cache::{first_slice, index_in_slice};
use crate::error::{Error, Owner, Result};
use crate::header::{UNALLOCATED, ZERO_CLUSTER};

/// What to do when hiding the backing disk needs a table, and there is no room for one.
#[derive(Clone, Copy, PartialEq, Eq)]
enum WhenFull {
    Fail,
    /// A trim is only a hint, and it is what makes room.
    Skip,
}

impl Engine {
    pub(super) async fn zero_bytes(&self, bytes: Range<u64>) -> Result {
        let whole = inner_units(&bytes, self.geometry().cluster_size());
        self.unmap(whole.clone(), WhenFull::Fail).await?;
        for bytes in [bytes.start..whole.start, whole.end..bytes.end] {
            if !bytes.is_empty() {
                self.store(&Payload { bytes, data: None }).await?;
            }
        }
        Ok(())
    }

    pub(super) async fn trim_bytes(&self, bytes: Range<u64>) -> Result {
        let whole = inner_units(&bytes, self.geometry().cluster_size());
        self.unmap(whole, WhenFull::Skip).await
    }

    /// Makes `bytes`, which are whole clusters, read as zeroes.
    async fn unmap(&self, mut bytes: Range<u64>, when_full: WhenFull) -> Result {
        let geometry = self.geometry();
        if !bytes.is_empty() {
            let clusters = geometry.clusters_of(&bytes);
            self.reservations.borrow_mut().remove(clusters);
        }
        while !bytes.is_empty() {
            let run = self.lookup(bytes.clone()).await?;
            if self.is_blank(&run) {
                bytes.start = run.bytes.end;
                continue;
            }
            if self.commits.has_many_retired() {
                self.sync().await?;
            }
            let clusters = first_slice(geometry.clusters_of(&bytes));
            let reclaimed = self.commits.reclaimed();
            match self.unmap_slice(clusters.clone()).await {
                Ok(()) => bytes.start = geometry.offset_of(clusters.end),
                Err(Error::Full) if when_full == WhenFull::Skip => bytes.start = run.bytes.end,
                Err(Error::Full) => self.find_room(reclaimed).await?,
                Err(error) => return Err(error),
            }
        }
        Ok(())
    }

    async fn unmap_slice(&self, clusters: Range<u64>) -> Result {
        let geometry = self.geometry();
        let _lock = self.cluster_locks.lock(clusters.clone()).await;
        self.ensure_table(clusters.start).await?;
        let mut entries = self.edit(Owner::Cluster(clusters.start)).await?;
        let disk_bytes = self.lower.length();
        for cluster in clusters {
            let entry = &mut entries[index_in_slice(cluster)];
            match entry.get() {
                UNALLOCATED if geometry.offset_of(cluster) >= self.backing_bytes => continue,
                UNALLOCATED | ZERO_CLUSTER => {}
                offset => {
                    let bytes = self
                        .layout
                        .target(Owner::Cluster(cluster), offset, disk_bytes)?;
                    self.commits.retire(geometry.clusters_of(&bytes))?;
                }
            }
            entry.set(ZERO_CLUSTER);
        }
        Ok(())
    }
}
