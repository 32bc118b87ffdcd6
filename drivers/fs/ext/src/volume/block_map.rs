//! Block maps: ext2's and ext3's map from a file's blocks to the disk's.
//!
//! The inode has twelve pointers to data, and then one each to a tree of indirect blocks that is
//! one, two and three levels deep. A pointer of zero is a hole.

use alloc::vec::Vec;

use zerocopy::FromBytes;
use zerocopy::little_endian::U32;

use super::Volume;
use super::allocation::Goal;
use super::inodes::{Inode, MOST_FILE_BLOCKS, Mapping};
use crate::Error;
use crate::arithmetic::{Assured, Exact};
use crate::format::bytes::{get, put};
use crate::format::geometry::Run;
use crate::role::Role;
use crate::step::{Step, ensure};

const DIRECT: usize = 12;
const POINTER_SIZE: usize = 4;

/// A pointer, and the part of the file that lies under it.
#[derive(Clone, Copy)]
struct Position {
    /// The indirect block that holds it, or `None` for the inode.
    holder: Option<u64>,
    index: usize,
    /// How many indirect blocks lie between it and the data.
    level: u32,
    /// How far into its part of the file the wanted block is.
    offset: u64,
}

fn as_pointers(bytes: &[u8]) -> &[U32] {
    <[U32]>::ref_from_bytes(bytes).ok().assured()
}

impl Volume {
    /// How many blocks of a file lie under a pointer of `level`.
    fn span(&self, level: u32) -> u64 {
        1 << self.geometry.block_shift.minus(2).times(level)
    }

    /// The first block of a file that lies under the inode's pointer of `level`, from one up.
    fn first_under(&self, level: u32) -> u64 {
        (1..level).fold(DIRECT as u64, |first, level| first.plus(self.span(level)))
    }

    /// The most blocks that a block map can have.
    pub(super) fn block_map_limit(&self) -> u64 {
        self.first_under(4)
    }

    /// How many indirect blocks a map needs for the first `blocks` of a file.
    pub(super) fn indirect_blocks(&self, blocks: u64) -> u64 {
        let mut count: u64 = 0;
        for top in 1..=3 {
            let under = blocks
                .saturating_sub(self.first_under(top))
                .min(self.span(top));
            for level in 1..=top {
                count = count.plus(under.over_up(self.span(level)));
            }
        }
        count
    }

    /// The inode's pointer on the way to `block`.
    fn top(&self, block: u64) -> Position {
        let (index, level, offset) = match (1..=3).rev().find(|it| block >= self.first_under(*it)) {
            Some(level) => (
                (DIRECT - 1).plus(level as usize),
                level,
                block.minus(self.first_under(level)),
            ),
            None => (block as usize, 0, 0),
        };
        Position {
            holder: None,
            index,
            level,
            offset,
        }
    }

    /// The next pointer on the way to the wanted block. It lies in the indirect block `number`, to
    /// which the pointer at `position` leads.
    fn below(&self, position: Position, number: u64) -> Position {
        let level = position.level.minus(1);
        Position {
            holder: Some(number),
            index: position.offset.over(self.span(level)) as usize,
            level,
            offset: position.offset.modulo(self.span(level)),
        }
    }

    /// The pointer at `position`, and those after it that are of the same level.
    fn pointers_from<'a>(&'a mut self, inode: &'a Inode, position: Position) -> Step<&'a [U32]> {
        let (all, end) = match (position.holder, position.level) {
            (Some(number), _) => (self.cache.read(number, Role::Indirect)?, usize::MAX),
            (None, 0) => (inode.raw.block.as_slice(), DIRECT),
            (None, _) => (inode.raw.block.as_slice(), position.index.plus(1)),
        };
        let all = as_pointers(all);
        Ok(all.get(position.index..end.min(all.len())).assured())
    }

    /// Makes the pointers from `position` on lead to `run`.
    fn point(&mut self, inode: &mut Inode, position: Position, run: Run) -> Step {
        // Pointers have 32 bits. A larger filesystem gives new files extents, so this can fail only
        // for a file that was made before the filesystem grew.
        ensure!(run.end() <= 1 << 32, Error::NoSpace)?;
        let at = position.index.times(POINTER_SIZE);
        let bytes = match position.holder {
            Some(number) => self.cache.edit(
                number,
                Role::Indirect,
                at,
                POINTER_SIZE.times(run.count as usize),
            )?,
            None => inode.raw.block.get_mut(at..).assured(),
        };
        for (pointer, block) in bytes.as_chunks_mut().0.iter_mut().zip(run.start..run.end()) {
            *pointer = (block as u32).to_le_bytes();
        }
        Ok(())
    }

    /// What the file has from `block` on. It looks no further than `wanted` blocks ahead.
    pub(super) fn look_up_pointer(
        &mut self,
        inode: &Inode,
        block: u64,
        wanted: u64,
    ) -> Step<Mapping> {
        if block >= self.block_map_limit() {
            return Ok(Mapping::Hole(MOST_FILE_BLOCKS.saturating_sub(block)));
        }
        let mut position = self.top(block);
        loop {
            let span = self.span(position.level);
            let pointers = self.pointers_from(inode, position)?.iter();
            let pointers = pointers
                .take(wanted.max(1) as usize)
                .map(|it| u64::from(it.get()));
            let first = pointers.clone().next().unwrap_or(0);
            if first == 0 {
                let count = pointers.take_while(|pointer| *pointer == 0).count() as u64;
                return Ok(Mapping::Hole(count.times(span).minus(position.offset)));
            }
            if position.level == 0 {
                let in_a_row = pointers
                    .zip(first..)
                    .take_while(|(pointer, next)| pointer == next);
                let run = Run::new(first, in_a_row.count() as u64);
                self.geometry.check_run(run)?;
                return Ok(Mapping::Data(run));
            }
            position = self.below(position, first);
        }
    }

    /// Gives blocks to a hole of at least `wanted` blocks at `block`, and returns the first run.
    pub(super) fn fill_pointers(
        &mut self,
        inode: &mut Inode,
        block: u64,
        wanted: u64,
        mut goal: Goal,
    ) -> Step<Run> {
        let mut position = self.top(block);
        while position.level > 0 {
            let mut number = self
                .pointers_from(inode, position)?
                .first()
                .map_or(0, |it| it.get().into());
            if number == 0 {
                let run = self.allocate_for(inode, goal, 1)?;
                self.cache.create(run.start, Role::Indirect)?;
                self.point(inode, position, run)?;
                (number, goal) = (
                    run.start,
                    Goal::At {
                        block: run.end(),
                        gap: 0,
                    },
                );
            }
            position = self.below(position, number);
        }
        let room = self.pointers_from(inode, position)?.len() as u64;
        let run = self.allocate_for(inode, goal, wanted.min(room))?;
        self.point(inode, position, run)?;
        Ok(run)
    }

    /// Frees some of the blocks from `keep` on, the last first. Says whether none is left.
    pub(super) fn truncate_pointers(&mut self, inode: &mut Inode, keep: u64) -> Step<bool> {
        let mut all: [U32; 15] = get(&inode.raw.block, 0)?;
        let (direct, indirect) = all.split_at_mut(DIRECT);
        let mut done = true;
        for (level, pointer) in (1..4).zip(indirect.chunks_mut(1)).rev() {
            done = done && self.prune(inode, pointer, level, self.first_under(level), keep)?;
        }
        done = done && self.prune(inode, direct, 0, 0, keep)?;
        put(&mut inode.raw.block, 0, &all)?;
        Ok(done)
    }

    /// Does the work of `truncate_pointers` under `pointers`, which are of `level` and start at
    /// block `first` of the file.
    fn prune(
        &mut self,
        inode: &mut Inode,
        pointers: &mut [U32],
        level: u32,
        first: u64,
        keep: u64,
    ) -> Step<bool> {
        let span = self.span(level);
        let kept = keep.saturating_sub(first).over(span) as usize;
        let (mut doomed, mut done) = (Run::default(), true);
        for (index, pointer) in pointers.iter_mut().enumerate().skip(kept).rev() {
            let number = u64::from(pointer.get());
            if number == 0 {
                continue;
            }
            if let Some(below) = level.checked_sub(1) {
                let mut children: Vec<U32> =
                    as_pointers(self.cache.read(number, Role::Indirect)?).into();
                let first = first.plus(span.times(index as u64));
                done = self.prune(inode, &mut children, below, first, keep)?;
                if children.iter().any(|child| *child != 0) {
                    put(
                        self.cache.edit_all(number, Role::Indirect)?,
                        0,
                        children.as_slice(),
                    )?;
                } else {
                    self.free_for(inode, Run::new(number, 1))?;
                    pointer.set(0);
                    // One indirect block is enough for a step, which needs all of its blocks at once.
                    done = false;
                }
                break;
            }
            if number.plus(1) != doomed.start {
                self.free_for(inode, core::mem::take(&mut doomed))?;
                if self.has_freed_enough() {
                    return Ok(false);
                }
            }
            doomed = Run::new(number, doomed.count.plus(1));
            pointer.set(0);
        }
        self.free_for(inode, doomed)?;
        Ok(done)
    }
}
