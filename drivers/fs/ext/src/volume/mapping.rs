//! A file's blocks, whichever kind of map it has.

use super::Volume;
use super::allocation::Goal;
use super::inodes::{Inode, MOST_FILE_BLOCKS, Mapping};
use crate::arithmetic::Exact;
use crate::error::Damage;
use crate::format::extent::{self, Extent};
use crate::format::features::Features;
use crate::format::geometry::Run;
use crate::format::inode::{EXTENTS, MAP_SIZE};
use crate::step::{Step, ensure};
use crate::{Error, FileType};

/// The most blocks that are left free for another file to grow into.
const WIDEST_GAP: u64 = 2048;

impl Volume {
    /// Gives an inode an empty map, of the best kind that the filesystem has.
    pub(super) fn start_map(&self, inode: &mut Inode) -> Step {
        let has_extents = self.geometry.has(Features::EXTENTS);
        (inode.raw.block, inode.has_map) = ([0; MAP_SIZE], true);
        inode.raw.set_flag(EXTENTS, has_extents);
        if has_extents {
            extent::write(&mut inode.raw.block, 0, &[])?;
        }
        Ok(())
    }

    /// Fails unless a file may be `length` bytes long. The limits are those of Linux, except that
    /// Linux would turn `large_file` on.
    pub fn check_length(&self, inode: &Inode, length: u64) -> Step {
        let geometry = &self.geometry;
        let mut blocks = MOST_FILE_BLOCKS - 1;
        if !geometry.has(Features::HUGE_FILE) {
            blocks = blocks.min(geometry.locate((1 << 41) - 1).0);
        }
        if !inode.raw.has(EXTENTS) && (!inode.is_inline() || !geometry.has(Features::EXTENTS)) {
            if !geometry.has(Features::HUGE_FILE) {
                // The limit comes from the inode's count of sectors, which includes the indirect
                // blocks.
                blocks = blocks.minus(self.indirect_blocks(blocks));
            }
            blocks = blocks.min(self.block_map_limit());
        }
        let longest = match geometry.has(Features::LARGE_FILE) {
            true => geometry.bytes(blocks),
            false => (1 << 31) - 1,
        };
        ensure!(length <= longest, Error::FileTooLarge)
    }

    /// What a file has from `block` on: at least one block of it, and at most `wanted`.
    pub fn map(&mut self, inode: &Inode, block: u64, wanted: u64) -> Step<Mapping> {
        let mapping = match inode.raw.has(EXTENTS) {
            true => self.look_up_extent(inode, block)?,
            false => self.look_up_pointer(inode, block, wanted)?,
        };
        let count = mapping.count().min(wanted).max(1);
        Ok(match mapping {
            Mapping::Hole(_) => Mapping::Hole(count),
            Mapping::Unwritten(run) => Mapping::Unwritten(self.check_claim(Run { count, ..run })?),
            Mapping::Data(run) => Mapping::Data(self.check_claim(Run { count, ..run })?),
        })
    }

    /// Where `block` lies, of a file that cannot have a hole there, and up to `wanted` blocks with it.
    pub fn map_data(&mut self, inode: &Inode, block: u64, wanted: u64) -> Step<Run> {
        match self.map(inode, block, wanted)? {
            Mapping::Data(run) => Ok(run),
            _ => Err(Damage("a directory, a link or the journal lacks a block").into()),
        }
    }

    /// Where to write from `block` on: at least one block, and at most `wanted`. The second result
    /// says whether they are new to the file, and so hold bytes that it must never show.
    pub fn map_for_writing(
        &mut self,
        inode: &mut Inode,
        block: u64,
        wanted: u64,
    ) -> Step<(Run, bool)> {
        let run = match self.map(inode, block, wanted.min(extent::MAX_LENGTH - 1))? {
            Mapping::Data(run) => return Ok((run, false)),
            Mapping::Unwritten(run) => run,
            Mapping::Hole(count) => {
                let goal = self.goal(inode, block, count)?;
                if !inode.raw.has(EXTENTS) {
                    return Ok((self.fill_pointers(inode, block, count, goal)?, true));
                }
                self.allocate_for(inode, goal, count)?
            }
        };
        self.insert_extent(
            inode,
            Extent {
                first: block,
                run,
                unwritten: false,
            },
        )?;
        Ok((run, true))
    }

    /// New blocks should follow the block before them in the file.
    fn goal(&mut self, inode: &Inode, block: u64, count: u64) -> Step<Goal> {
        let Some(previous) = block.checked_sub(1) else {
            return Ok(Goal::Anywhere);
        };
        let grows_slowly = inode.file_type == FileType::File && count < WIDEST_GAP / 8;
        let gap = if grows_slowly {
            block.plus(count).times(2).min(WIDEST_GAP)
        } else {
            0
        };
        Ok(match self.map(inode, previous, 1)? {
            Mapping::Data(run) | Mapping::Unwritten(run) => Goal::At {
                block: run.end(),
                gap,
            },
            Mapping::Hole(_) => Goal::Anywhere,
        })
    }

    /// Frees some of a file's blocks from `keep` on. Says whether none is left.
    pub(super) fn truncate_some(&mut self, inode: &mut Inode, keep: u64) -> Step<bool> {
        match (inode.has_map, inode.raw.has(EXTENTS)) {
            (false, _) => Ok(true),
            (true, true) => self.truncate_extents(inode, keep),
            (true, false) => self.truncate_pointers(inode, keep),
        }
    }
}
