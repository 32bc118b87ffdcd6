//! Large reads, straight from the cache. The library would clear a buffer of its own and copy
//! through that.

use alloc::vec::Vec;

use rsext4::{FileExtent, FileExtentState, FileExtentTarget, InodeFlags, InodeInfo, InodeNumber};

use super::Ext;
use crate::{Error, Result, memory};

/// A smaller read is not worth the mapping of its whole file.
const LARGE_READ: usize = 128 << 10;
/// An extent in the library's list and in ours, each of which may be half empty.
const BYTES_PER_EXTENT: u64 = 96;

/// The extents of the file that was last read in bulk. A change to that file must drop this.
pub(super) struct Map {
    file: InodeNumber,
    /// `None` if there might be too many for the heap.
    extents: Option<Vec<FileExtent>>,
}

impl Ext<'_> {
    pub(super) fn read_file(
        &mut self,
        info: &InodeInfo,
        at: u64,
        into: &mut [u8],
    ) -> Result<usize> {
        if info.size.div_ceil(self.block_bytes) > u32::MAX.into() {
            return Err(Error::Damaged("a file's length is impossible".into()));
        }
        let len = info.size.saturating_sub(at).min(into.len() as u64) as usize;
        if len < LARGE_READ || !info.flags.contains(InodeFlags::EXTENTS) {
            return self.journal.read(info, at, into);
        }
        if self.map.as_ref().is_none_or(|map| map.file != info.number) {
            self.map = Some(self.map_file(info)?);
        }
        let Some(extents) = self.map.as_ref().and_then(|map| map.extents.as_ref()) else {
            return self.journal.read(info, at, into);
        };

        let (end, mut filled) = (at + len as u64, 0);
        let first = extents.partition_point(|run| run.logical_start + run.length <= at);
        for run in extents[first..]
            .iter()
            .take_while(|run| run.logical_start < end)
        {
            let from = run.logical_start.max(at + filled as u64);
            let to = (run.logical_start + run.length).min(end);
            if run.state == FileExtentState::Initialized && from < to {
                let part = (from - at) as usize..(to - at) as usize;
                into[filled..part.start].fill(0);
                filled = part.end;
                let source = run.physical_start + (from - run.logical_start);
                self.journal.device.read_at(source, &mut into[part])?;
            }
        }
        into[filled..len].fill(0);
        Ok(len)
    }

    pub(super) fn forget_map(&mut self, file: InodeNumber) {
        self.map.take_if(|map| map.file == file);
    }

    fn map_file(&mut self, info: &InodeInfo) -> Result<Map> {
        let (file, data) = (info.number, FileExtentTarget::Data);
        let worst = self.allocated_blocks(info).saturating_mul(BYTES_PER_EXTENT);
        let mut extents = None;
        if memory::ensure(worst, "the map of a file").is_ok() {
            let map = (self.journal.library).inode_extents(file, 0, u64::MAX, data, usize::MAX)?;
            extents = Some(map.extents);
        }
        Ok(Map { file, extents })
    }
}
