//! The steps by which a file is written and cut short.

use alloc::rc::Rc;

use hadris_fat_raw::ATTR_ARCHIVE;

use super::allocation::BATCH;
use super::attempt::{Attempt, Stop, damaged};
use super::cache::{Cache, Io};
use super::inode::Inode;
use super::pages::PAGE;
use super::volume::Volume;
use crate::data::Source;

/// The most that one step writes.
const PIECE: u64 = 1 << 20;

impl Volume {
    /// Writes the start of `source` at `offset`, which is no further than the file has been
    /// written, and says how much. Clusters, data and length change together, so the file never
    /// shows what a cluster held before.
    pub fn write(
        &mut self,
        cache: &Cache,
        inode: &Inode,
        offset: u64,
        source: Source,
        io: &Rc<Io>,
    ) -> Attempt<u64> {
        let (mut record, cluster_bytes) = (inode.record.get(), self.geometry.bytes(1));
        let index = u32::try_from(offset / cluster_bytes).unwrap_or(u32::MAX);
        let (within, len) = (offset % cluster_bytes, source.len().min(PIECE));
        let most = self.geometry.clusters_for(within + len).min(BATCH);
        let (mut clusters, is_new) = match self.locate(inode, index, most)? {
            Some(clusters) => (clusters, false),
            None if index < self.geometry.clusters_for(record.len) => {
                return Err(damaged("a file has fewer clusters than its length needs"));
            }
            None => (self.find_free(most)?, true),
        };
        let place = self.geometry.place(&clusters);
        let start = place.start + within;
        let len = len.min(place.end - start);
        let direct_len = match source {
            Source::Buffer(_, at, _) => cache.direct_len(&(start..start + len), at),
            _ => 0,
        };
        // Zeroes after the end of a file spare its last sector a read, and join the writes of
        // small files to their neighbours'.
        let rounded = |unit: u64| {
            let end = (offset + len).next_multiple_of(unit);
            (end > record.valid.next_multiple_of(unit)).then_some(end - offset)
        };
        let padded = rounded(cluster_bytes.min(PAGE)).or(rounded(512));
        let direct = direct_len > 0;
        let end = start
            + if direct {
                direct_len
            } else {
                padded.unwrap_or(len)
            };
        self.reserve(start..end)?;
        let room = cache.try_prepare(start..end, direct);
        let room = room.ok_or(Stop::Prepare { start, end, direct })?;
        let len = len.min(room.range.end - start);
        if is_new {
            clusters.end = clusters.start + self.geometry.clusters_for(len);
            self.append(inode, &mut record, index, clusters.clone())?;
        }
        record.valid = record.valid.max(offset + len);
        record.len = record.len.max(record.valid);
        record.modified = self.now;
        record.attributes |= ATTR_ARCHIVE;
        self.store(&inode.link.borrow(), &record)?;
        self.pages.keep();
        if is_new {
            self.note_taken(&clusters);
        }
        inode.record.set(record);
        cache.fill(room, source, io);
        Ok(len)
    }

    /// Cuts a file to `len`, which is no more than it has. `checked` keeps the progress.
    pub fn truncate(&mut self, inode: &Inode, len: u64, checked: &mut u32) -> Attempt {
        let (mut record, keep) = (inode.record.get(), self.geometry.clusters_for(len));
        let orphan = self.surplus(inode, keep, checked)?;
        if keep == 0 {
            (record.first, record.contiguous) = (0, false);
        } else if orphan.is_some()
            && !record.contiguous
            && let Some(last) = self.locate(inode, keep - 1, 1)?
        {
            self.link(last, None)?;
        }
        (record.len, record.valid) = (len, record.valid.min(len));
        record.modified = self.now;
        record.attributes |= ATTR_ARCHIVE;
        self.store(&inode.link.borrow(), &record)?;
        self.orphans.extend(orphan);
        inode.runs.borrow_mut().retain_mut(|run| {
            run.count = run.count.min(keep.saturating_sub(run.index));
            run.count > 0
        });
        inode.chained.set(0);
        inode.truncations.update(|count| count.wrapping_add(1));
        inode.record.set(record);
        Ok(())
    }
}
