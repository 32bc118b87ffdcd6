//! Writing to a file, around the library's weak spots.

use alloc::vec::Vec;
use core::ops::Range;

use rsext4::{FileExtentState, FileExtentTarget, InodeFlags, InodeInfo, PreallocationOptions};

use super::journal::Work;
use super::{Ext, survey};
use crate::engine::{Engine, Node};
use crate::{Error, Result};

/// What an extent tree can need when both ends of a write split it at every level.
const SPARE_BLOCKS: u64 = 16;
/// The most that is gathered for one write.
const GATHER_BYTES: usize = 128 << 10;

/// Small appends, held back to go as one. The library never joins the extents of separate writes.
#[derive(Default)]
pub(super) struct Gathered {
    /// The file, and where in it `bytes` start.
    place: Option<(Node, u64)>,
    bytes: Vec<u8>,
    /// Why bytes that had been accepted could not be written.
    loss: Option<Error>,
}

impl Ext<'_> {
    pub(super) fn write_or_gather(&mut self, file: Node, offset: u64, bytes: &[u8]) -> Result<()> {
        let Gathered {
            place, bytes: held, ..
        } = &mut self.gathered;
        if *place == Some((file, offset.wrapping_sub(held.len() as u64)))
            && held.len() + bytes.len() <= GATHER_BYTES
        {
            held.extend_from_slice(bytes);
            return Ok(());
        }
        self.write_gathered()?;
        let info = self.unprotected(file)?;
        // Only what cannot fail for want of room may be put off.
        let room = self.space()?.free;
        if bytes.len() <= GATHER_BYTES / 4
            && (1..1 << 32).contains(&offset)
            && offset == info.size
            && self.journal.is_writing()
            && room >= 8 * GATHER_BYTES as u64
            && !self.is_hazardous(&info, offset)?
            && self.gathered.bytes.try_reserve_exact(GATHER_BYTES).is_ok()
        {
            self.gathered.place = Some((file, offset));
            self.gathered.bytes.extend_from_slice(bytes);
            return Ok(());
        }
        self.write_now(&info, offset, bytes)
    }

    /// Must come before anything else is asked of the library.
    pub(super) fn write_gathered(&mut self) -> Result<()> {
        if let Some((file, offset)) = self.gathered.place.take() {
            let bytes = core::mem::take(&mut self.gathered.bytes);
            let info = self.info(file);
            let outcome = info.and_then(|info| self.write_now(&info, offset, &bytes));
            self.gathered.loss = outcome.err();
        }
        self.gathered.loss.clone().map_or(Ok(()), Err)
    }

    fn write_now(&mut self, info: &InodeInfo, offset: u64, bytes: &[u8]) -> Result<()> {
        let end = offset + bytes.len() as u64;
        let blocks = offset / self.block_bytes..end.div_ceil(self.block_bytes);
        if blocks.end >= u32::MAX.into() {
            return Err(Error::FileTooLarge);
        }
        self.forget_map(info.number);
        let has_extents = info.flags.contains(InodeFlags::EXTENTS);
        let reserved = match has_extents {
            true => self.reserve(info, blocks),
            false => Ok(()),
        };
        let outcome = reserved.and_then(|()| {
            self.journal.change(Work::Write, |library| {
                if offset > info.size {
                    // Only this zeroes the rest of the last block, where a power cut can leave bytes.
                    library.truncate_inode(info.number, offset)?;
                }
                library.write_inode(info.number, offset, bytes)
            })
        });
        if matches!(outcome, Err(Error::NoSpace)) && self.check_freeing(info).is_ok() {
            // The blocks that it did get lie past the end of the file.
            self.cut(info, info.size)?;
        }
        if outcome.is_ok() && !has_extents {
            self.count_indirect_blocks(info)?;
        }
        outcome
    }

    /// Makes it safe for the library to write to `blocks` of a file that has extents.
    fn reserve(&mut self, info: &InodeInfo, blocks: Range<u64>) -> Result<()> {
        if self.is_hazardous(info, blocks.start * self.block_bytes)? {
            let what = "writing before the first data of a sparse file in hundreds of pieces";
            return Err(Error::Unsupported(what.into()));
        }
        // The library loses track of a block if the disk fills while it splits an extent.
        let free = self.journal.library.statfs().free_blocks;
        let needs = |holes: u64| holes + holes / 32 + SPARE_BLOCKS;
        if free < needs(blocks.end - blocks.start)
            && (self.holes(info, &blocks)?).is_some_and(|holes| free < needs(holes))
        {
            return Err(Error::NoSpace);
        }
        // With its first block mapped, the file can never become hazardous.
        let anchor = (blocks.start > 0 && !self.is_hazardous(info, 0)?).then_some(0..1);
        // Shortening a file can leave a small leaf, which a survey would not yet see.
        if core::mem::take(&mut self.shortened) {
            self.journal.bring_home()?;
        }
        let (file, mut work, mut own) = (info.number.raw(), Work::Write, None);
        if self.journal.survey.has_small_leaf(file)? {
            if self.holes(info, &blocks)?.is_none() {
                return Ok(());
            }
            self.journal.bring_home()?;
            // A new extent might make the library move that leaf into the inode. Its block must
            // not take data before that is committed.
            if self.journal.survey.has_small_leaf(file)? {
                (work, own) = (Work::Free, Some(blocks));
            }
        }
        let block_bytes = self.block_bytes;
        for run in anchor.into_iter().chain(own) {
            let (at, len) = (run.start * block_bytes, (run.end - run.start) * block_bytes);
            self.journal.change(work, |library| {
                library.preallocate_inode(info.number, at, len, PreallocationOptions::KEEP_SIZE)
            })?;
        }
        Ok(())
    }

    /// How many of `blocks` may be holes, or `None` if all have been written before.
    fn holes(&mut self, info: &InodeInfo, blocks: &Range<u64>) -> Result<Option<u64>> {
        let count = blocks.end - blocks.start;
        if self.check_freeing(info).is_err() {
            return Ok(Some(count));
        }
        let (at, len) = (blocks.start * self.block_bytes, count * self.block_bytes);
        let (library, data) = (&mut self.journal.library, FileExtentTarget::Data);
        let runs = (library.inode_extents(info.number, at, len, data, usize::MAX)?).extents;
        let mapped = runs.iter().map(|run| {
            let end = (run.logical_start + run.length).div_ceil(self.block_bytes);
            let start = run.logical_start / self.block_bytes;
            end.min(blocks.end).saturating_sub(start.max(blocks.start))
        });
        let holes = count.saturating_sub(mapped.sum());
        let written = (runs.iter()).all(|run| run.state == FileExtentState::Initialized);
        Ok((holes > 0 || !written).then_some(holes))
    }

    /// Whether mapping `offset` would put a new first extent in a tree of three levels or more. The
    /// library would leave the middle level's key as it was, which ruins the file.
    fn is_hazardous(&mut self, info: &InodeInfo, offset: u64) -> Result<bool> {
        let block = offset / self.block_bytes;
        let seems = |survey: &survey::Survey| {
            let root = survey.root(info.number.raw());
            root.map(|root| root.depth >= 2 && block < root.first_block)
        };
        if !info.flags.contains(InodeFlags::EXTENTS) || !seems(&self.journal.survey)? {
            return Ok(false);
        }
        self.journal.bring_home()?;
        seems(&self.journal.survey)
    }

    /// Tells the journal of the map that a write added to a file without extents.
    fn count_indirect_blocks(&mut self, before: &InodeInfo) -> Result<()> {
        let after = self.journal.library.inode(before.number)?;
        let added = (self.allocated_blocks(&after)).saturating_sub(self.allocated_blocks(before));
        if added > 0 {
            // Up to three levels lead to the first new block, and its bitmap changes.
            let levels = added.min(4);
            (self.journal).count(levels + added / (self.block_bytes / 4));
        }
        Ok(())
    }

    /// Fails unless a file may be `len` bytes long.
    pub(super) fn check_len(&self, len: u64) -> Result<()> {
        let allowed = len < 1 << 31 || self.journal.survey.allows_large_files();
        allowed.then_some(()).ok_or(Error::FileTooLarge)
    }
}
