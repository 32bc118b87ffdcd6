//! Giving clusters and tables a place on the disk.
//!
//! Free space holds anything at all, so each is written in full before an entry points to it. A
//! failure at any step publishes nothing and gives the space back.

use alloc::boxed::Box;
use core::cell::RefMut;
use core::ops::Range;

use super::Engine;
use super::tables::Run;
use super::write::Payload;
use crate::batch::{Batch, inner_units, length};
use crate::cache::{first_slice, index_in_slice};
use crate::error::{Error, Owner, Result};
use crate::free_map::FreeMap;
use crate::locks::RangeGuard;
use crate::spare::Stage;

/// Old and new content are merged in pieces of at most this size, however large a cluster is.
const MERGE_BYTES: u64 = 64 << 10;
/// How many requests may hold such a piece at once.
pub(super) const MAX_MERGES: usize = 16;

/// Clusters of the lower disk that go back to the free map unless they are kept.
struct Place<'a> {
    engine: &'a Engine,
    clusters: Range<u64>,
    /// The clusters of the image whose reservations it used up, to reserve again if it goes back.
    reserved_for: Range<u64>,
}

impl Place<'_> {
    fn bytes(&self) -> Range<u64> {
        self.engine.geometry().bytes_of(&self.clusters)
    }

    fn keep(self) {
        core::mem::forget(self);
    }
}

impl Drop for Place<'_> {
    fn drop(&mut self) {
        let mut map = self.engine.map.borrow_mut();
        debug_assert_eq!(map.find(self.clusters.clone(), false), None, "freed twice");
        map.release(self.clusters.clone());
        let mut reservations = self.engine.reservations.borrow_mut();
        // Without memory to record that, the room is still there, though for anybody to take.
        _ = reservations.insert(self.reserved_for.clone());
    }
}

/// An L2 table that has a place, and that nothing points to yet.
struct NewTable<'a> {
    index: u64,
    place: Place<'a>,
    _lock: RangeGuard<'a>,
}

impl Engine {
    /// The free map, with any room that the lower disk has gained.
    pub(super) fn free_map(&self) -> RefMut<'_, FreeMap> {
        let mut map = self.map.borrow_mut();
        map.set_len(self.geometry().cluster_of(self.lower.length()));
        map
    }

    /// Adds `clusters` at the end of a lower disk that can grow.
    fn append(&self, clusters: u64) {
        let geometry = self.geometry();
        let end = geometry.cluster_of(self.lower.length());
        self.lower.grow(geometry.offset_of(end + clusters));
    }

    /// How many of `count` clusters are free and not reserved, once the lower disk has grown if it
    /// can.
    fn make_room(&self, count: u64) -> u64 {
        let mut free = self.unreserved_clusters();
        if free < count {
            self.append(count - free);
            free = self.unreserved_clusters();
        }
        free.min(count)
    }

    /// Writes a start of `run`, which was just looked up and has no data clusters, to new ones.
    /// Returns where it got to: nowhere, if another request was quicker.
    ///
    /// It waits for all of `batch`, if it adds to that.
    pub(super) async fn allocate(
        &self,
        batch: &mut Batch,
        payload: &Payload<'_>,
        Run { bytes, mapping }: Run,
    ) -> Result<u64> {
        let geometry = self.geometry();
        let clusters = first_slice(geometry.clusters_of(&bytes));
        let Some(_lock) = self.cluster_locks.try_lock(clusters.clone()) else {
            // The lookup is out of date after this wait, so the caller must make another.
            drop(self.cluster_locks.lock(clusters).await);
            return Ok(bytes.start);
        };
        let mut old = Run {
            bytes: geometry.bytes_of(&clusters),
            mapping,
        };

        let table = match self.has_cached_slice(clusters.start) {
            true => None,
            false => Box::pin(self.place_table(clusters.start)).await?,
        };
        let place = self.place_data(geometry.clusters_of(&old.bytes))?;
        old.bytes.end = old.bytes.start + (place.bytes().end - place.bytes().start);

        if let Some(table) = &table {
            Box::pin(self.zero_lower(batch, table.place.bytes())).await;
        }
        let filled = self.fill(batch, payload, &old, place.bytes().start).await;
        batch.finish().await.and(filled)?;

        if let Some(table) = table {
            Box::pin(self.publish_table(table)).await?;
        }
        let mut entries = self.edit(Owner::Cluster(clusters.start)).await?;
        let entries = entries[index_in_slice(clusters.start)..].iter_mut();
        for (entry, cluster) in entries.zip(place.clusters.clone()) {
            entry.set(geometry.offset_of(cluster));
        }
        place.keep();
        // They may have been reserved while they were being written.
        let placed = geometry.clusters_of(&old.bytes);
        self.reservations.borrow_mut().remove(placed);
        Ok(old.bytes.end.min(bytes.end))
    }

    /// A place for the first of `clusters` of the image. Room that is reserved for others stays.
    fn place_data(&self, clusters: Range<u64>) -> Result<Place<'_>> {
        let reserved = self.reservations.borrow().leading(clusters.clone());
        let count = reserved + self.make_room(clusters.end - clusters.start - reserved);
        if count == 0 {
            return Err(Error::Full);
        }
        let place = self.map.borrow_mut().take_up_to(count)?;
        let placed = clusters.start..clusters.start + (place.end - place.start);
        let were_reserved = self.reservations.borrow_mut().remove(placed.clone());
        Ok(Place {
            engine: self,
            clusters: place,
            reserved_for: if were_reserved { placed } else { 0..0 },
        })
    }

    async fn zero_lower(&self, batch: &mut Batch, bytes: Range<u64>) {
        let spare = self.spare.get().map(|spare| &spare.zeroes);
        batch.zero_with(&self.lower, bytes, spare).await;
    }

    /// Makes sure that `cluster` has an L2 table.
    pub(super) async fn ensure_table(&self, cluster: u64) -> Result {
        if let Some(table) = self.place_table(cluster).await? {
            let mut batch = Batch::new();
            self.zero_lower(&mut batch, table.place.bytes()).await;
            batch.finish().await?;
            self.publish_table(table).await?;
        }
        Ok(())
    }

    /// A place for the L2 table of `cluster`, unless there is one.
    async fn place_table(&self, cluster: u64) -> Result<Option<NewTable<'_>>> {
        let geometry = self.geometry();
        let index = geometry.table_of(cluster);
        if self.has_table(cluster).await? {
            return Ok(None);
        }
        let _lock = self.table_locks.lock(index..index + 1).await;
        if self.has_table(cluster).await? {
            return Ok(None);
        }
        let count = geometry.table_size().into();
        if self.make_room(count) < count {
            return Err(Error::Full);
        }
        let take = || self.free_map().take_exact(count);
        let clusters = take().or_else(|_| {
            // The free clusters may all lie apart.
            self.append(count);
            take()
        })?;
        let place = Place {
            clusters,
            engine: self,
            reserved_for: 0..0,
        };
        Ok(Some(NewTable {
            index,
            place,
            _lock,
        }))
    }

    async fn publish_table(&self, table: NewTable<'_>) -> Result {
        let mut entries = self.edit(Owner::Table(table.index)).await?;
        entries[index_in_slice(table.index)].set(table.place.bytes().start);
        self.blank_slices.replace(table.place.bytes());
        table.place.keep();
        Ok(())
    }

    /// Writes the clusters of `old` at `offset`, as they are to be once they have the payload.
    async fn fill(
        &self,
        batch: &mut Batch,
        payload: &Payload<'_>,
        old: &Run,
        offset: u64,
    ) -> Result {
        let unit = self.geometry().cluster_size().min(MERGE_BYTES);
        let place = |part: &Range<u64>| offset + (part.start - old.bytes.start);
        let mut direct = inner_units(&payload.within(&old.bytes), unit);
        if direct.is_empty() {
            direct = old.bytes.end..old.bytes.end;
        } else {
            payload
                .write(batch, &direct, &self.lower, place(&direct))
                .await;
        }
        if direct == old.bytes {
            return Ok(());
        }
        for bytes in [old.bytes.start..direct.start, direct.end..old.bytes.end] {
            if !bytes.is_empty() {
                let (offset, mapping) = (place(&bytes), old.mapping);
                (self.merge(payload, Run { bytes, mapping }, offset, unit)).await?;
            }
        }
        Ok(())
    }

    /// Writes `old`, overlaid with whatever part of the payload falls within it, at `offset`.
    async fn merge(&self, payload: &Payload<'_>, old: Run, offset: u64, unit: u64) -> Result {
        let block = self.lower.info().block_size as usize;
        let _turn = self.merging.acquire(1).await;
        let kept = self.stages.borrow_mut().pop();
        let stage = match kept {
            Some(buffer) => Stage::Pooled(buffer),
            None => {
                let pool = self.lower.pool();
                Box::pin(Stage::take(&pool, unit as usize, self.spare.get())).await?
            }
        };
        if let Stage::Pooled(buffer) = &stage {
            // The backing disk can then fill it without a copy. An error below drops it.
            buffer.allow_other_disks();
        }
        let new = payload.within(&old.bytes);
        let mut batch = Batch::new();
        let mut start = old.bytes.start;
        while start < old.bytes.end {
            let target = offset + (start - old.bytes.start);
            let mut piece = Run {
                bytes: start..old.bytes.end.min(start + stage.size() as u64),
                mapping: old.mapping,
            };
            let overlay = payload.within(&piece.bytes);
            if overlay.is_empty() && self.is_blank(&piece) {
                // Zeroes, as far as the payload or the end.
                piece.bytes.end = match start < new.start {
                    true => new.start - new.start % block as u64,
                    false => old.bytes.end,
                };
                Box::pin(self.zero_lower(&mut batch, piece.placed_at(target))).await;
            } else {
                if overlay != piece.bytes {
                    self.read_run(&mut batch, &piece, &stage, 0).await;
                    batch.finish().await?;
                }
                if !overlay.is_empty() {
                    payload.copy(&overlay, &stage, length(&(start..overlay.start)));
                }
                batch
                    .write(&self.lower, piece.placed_at(target), &stage, 0)
                    .await;
            }
            batch.finish().await?;
            start = piece.bytes.end;
        }
        // A backend that aborted a request, which was then sent again, may still hold the buffer.
        if let Stage::Pooled(buffer) = stage
            && buffer.is_unique()
        {
            self.stages.borrow_mut().push(buffer);
        }
        Ok(())
    }
}
