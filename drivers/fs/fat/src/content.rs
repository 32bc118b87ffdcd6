//! The steps by which a file is written and cut short.

use alloc::rc::Rc;

use hadris_fat_raw::ATTR_ARCHIVE;
use quod_fs_driver::arithmetic::{Arithmetic, Span, span};
use quod_fs_driver::{Io, Source};

use crate::allocation::BATCH;
use crate::attempt::{Attempt, too_few_clusters};
use crate::inode::Inode;
use crate::pages::PAGE;
use crate::volume::Volume;

/// The most that one step writes.
const PIECE: u64 = 1 << 20;

impl Volume {
    /// Writes the start of `source` at `offset`, which is no further than the file has been
    /// written, and says how much. Clusters, data and length change together, so the file never
    /// shows what a cluster held before.
    pub fn write(
        &mut self,
        inode: &Inode,
        offset: u64,
        source: Source,
        io: &Rc<Io>,
    ) -> Attempt<u64> {
        let (mut record, cluster_bytes) = (inode.record.get(), self.geometry.bytes(1));
        let ((index, within), len) = (self.geometry.split(offset), source.len().min(PIECE));
        let most = self.geometry.clusters_for(within + len).min(BATCH);
        let (mut clusters, is_new) = match self.locate(inode, index, most)? {
            Some(clusters) => (clusters, false),
            None if index < self.geometry.clusters_for(record.len) => {
                return Err(too_few_clusters());
            }
            None => (self.find_free(most)?, true),
        };
        let place = self.geometry.place(&clusters);
        let start = place.start + within;
        let len = len.min(place.end - start);
        let direct_len = match source {
            Source::Buffer(_, at, _) => self.cache.direct_len(&span(start, len), at),
            _ => 0,
        };
        // Pad the end of the file with zeroes. Its last sector then need not be read first, and the
        // writes of adjacent small files can be merged.
        let rounded = |unit: u64| {
            let end = (offset + len).round_up(unit);
            (end > record.valid.round_up(unit)).then_some(end - offset)
        };
        let range = match direct_len {
            0 => span(
                start,
                rounded(cluster_bytes.min(PAGE))
                    .or(rounded(512))
                    .unwrap_or(len),
            ),
            _ => span(start, direct_len),
        };
        self.reserve(range.clone())?;
        let room = self.cache.prepare(range, direct_len > 0)?;
        let len = len.min(room.range.length());
        if is_new {
            clusters = span(clusters.start, self.geometry.clusters_for(len));
            self.append(inode, &mut record, index, clusters.clone())?;
        }
        record.valid = record.valid.max(offset + len);
        record.len = record.len.max(record.valid);
        record.modified = self.now;
        record.attributes |= ATTR_ARCHIVE;
        self.store(&inode.link.borrow(), &record)?;
        self.cache.fill(room, source, io);
        self.pages.keep();
        if is_new {
            self.note_taken(&clusters);
        }
        inode.record.set(record);
        Ok(len)
    }

    /// Cuts a file to `len`, which is no more than it has. `checked` keeps the progress.
    pub fn truncate(&mut self, file: u64, len: u64, checked: &mut u32) -> Attempt {
        let inode = &*self.inode(file)?;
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
        self.abandon(orphan);
        let mut runs = inode.runs.borrow_mut();
        while runs.pop_if(|run| run.index >= keep).is_some() {}
        if let Some(last) = runs.last_mut() {
            last.count = last.count.min(keep - last.index);
        }
        inode.chained.set(0);
        inode.truncations.update(|count| count.wrapping_add(1));
        inode.record.set(record);
        Ok(())
    }
}
