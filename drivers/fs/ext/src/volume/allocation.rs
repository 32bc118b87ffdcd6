//! Taking and freeing blocks and inodes.
//!
//! Both are handed out in order, from where the last one was found. Files that are made together
//! therefore lie together, and reach the disk in few requests.

use alloc::vec::Vec;
use core::ops::Range;

use super::Volume;
use crate::arithmetic::Exact;
use crate::error::Damage;
use crate::format::bitmap;
use crate::format::geometry::{Group, Run};
use crate::format::group_descriptor::GroupDescriptor;
use crate::role::{Bitmap, Role};
use crate::step::{Step, ensure};
use crate::{Error, Ino, Result, memory};

const PURPOSE: &str = "the filesystem's bitmaps";
/// A large allocation skips free runs shorter than `GOOD_RUN` blocks, but tries at most
/// `MOST_RUNS_TRIED` runs in a group.
const GOOD_RUN: usize = 32;
const MOST_RUNS_TRIED: usize = 64;

/// The blocks of one group that the running transaction has freed. They are not used again until it
/// has been committed, because after a power cut they would belong to their old owners.
pub struct Freed {
    pub group: Group,
    /// The blocks of the group.
    pub blocks: Run,
    /// A bit for each. A step that was undone may leave bits set for blocks that are still in use.
    pub bits: Vec<u8>,
}

impl Freed {
    pub fn contains(&self, block: u64) -> bool {
        (block.checked_sub(self.blocks.start))
            .is_some_and(|bit| bitmap::is_set(&self.bits, bit as usize))
    }

    pub fn runs(&self) -> impl Iterator<Item = Run> {
        let mut rest = 0..self.blocks.count as usize;
        core::iter::from_fn(move || {
            let bits =
                bitmap::first_run(rest.clone(), usize::MAX, |it| bitmap::word(&self.bits, it))?;
            rest.start = bits.end;
            Some(Run::new(
                self.blocks.start.plus(bits.start as u64),
                bits.len() as u64,
            ))
        })
    }
}

/// Where the next searches start.
#[derive(Clone, Copy, Default)]
struct Cursors {
    block: u64,
    inode: u32,
}

#[derive(Default)]
pub struct Allocator {
    cursors: Cursors,
    cursors_before: Cursors,
    /// A bit for each bitmap that is known to have nothing free. It outlasts an attempt, so a search
    /// through more descriptors than the cache holds goes on from where it had to stop.
    full: Vec<u8>,
    /// The bits of `full` for the bitmaps that this attempt has taken from.
    taken_from: Vec<usize>,
}

impl Allocator {
    pub fn begin(&mut self) {
        self.cursors_before = self.cursors;
        self.taken_from.clear();
    }

    pub fn roll_back(&mut self) {
        self.cursors = self.cursors_before;
        for bit in self.taken_from.drain(..) {
            bitmap::fill(&mut self.full, bit..bit.plus(1), false);
        }
    }

    fn bit(group: Group, which: Bitmap) -> usize {
        (group as usize) << 1 | which as usize
    }

    fn mark_full(&mut self, group: Group, which: Bitmap) -> Result {
        let bit = Self::bit(group, which);
        let more = (bit / 8).plus(1).saturating_sub(self.full.len());
        memory::reserve(&mut self.full, more, PURPOSE)?;
        self.full.resize(self.full.len().plus(more), 0);
        bitmap::fill(&mut self.full, bit..bit.plus(1), true);
        Ok(())
    }

    pub fn mark_not_full(&mut self, group: Group, which: Bitmap) {
        let bit = Self::bit(group, which);
        bitmap::fill(&mut self.full, bit..bit.plus(1), false);
    }

    /// Makes the next search start at `block`, if that is earlier.
    pub fn rewind(&mut self, block: u64) {
        self.cursors.block = self.cursors.block.min(block);
    }
}

/// Where the blocks of an allocation should lie.
#[derive(Clone, Copy)]
pub enum Goal {
    Anywhere,
    /// At `block`. If that is taken, another file may be growing there, so `gap` free blocks are
    /// left after it. Files that grow by turns then do not interleave block by block. If `gap` is
    /// zero and `block` is taken, any free blocks will do.
    At {
        block: u64,
        gap: u64,
    },
}

/// Free bits that a search has found.
struct Found {
    group: Group,
    descriptor: GroupDescriptor,
    bits: Range<usize>,
}

impl Volume {
    /// Up to `wanted` free bits in a row, the first of which is among `starts`.
    fn search_group(
        &mut self,
        group: Group,
        which: Bitmap,
        starts: Range<usize>,
        wanted: usize,
    ) -> Step<Option<Found>> {
        let mut descriptor = self.descriptor(group)?;
        let (free, first, end) = match which {
            Bitmap::Blocks => (
                descriptor.free_blocks,
                0,
                self.geometry.group_blocks(group).count as u32,
            ),
            Bitmap::Inodes => {
                let per_group = self.geometry.inodes_per_group;
                let reserved = self
                    .geometry
                    .first_ino
                    .minus(1)
                    .saturating_sub(group.times(per_group));
                (descriptor.free_inodes, reserved, per_group)
            }
        };
        if free == 0 {
            return Ok(None);
        }
        self.initialise(group, &mut descriptor, which)?;
        self.bitmap(group, descriptor, which)?;
        let used = self
            .cache
            .read(which.block(&descriptor), Role::Bitmap(which, group))?;
        let freed =
            (self.freed.iter()).find(|freed| which == Bitmap::Blocks && freed.group == group);
        let freed = freed.map_or(&[][..], |freed| &freed.bits);
        let is_free = |index| !(bitmap::word(used, index) | bitmap::word(freed, index));

        let (mut from, end) = (starts.start.max(first as usize), end as usize);
        let mut best = 0..0;
        for _ in 0..MOST_RUNS_TRIED {
            let last_start = starts.end.min(end);
            let start = bitmap::first_set(from..last_start, is_free);
            let run = bitmap::first_run(start..end, wanted, is_free).filter(|_| start < last_start);
            let Some(run) = run else { break };
            from = run.end;
            if run.len() > best.len() {
                best = run;
            }
            if best.len() >= wanted.min(GOOD_RUN) {
                break;
            }
        }
        Ok((!best.is_empty()).then_some(Found {
            group,
            descriptor,
            bits: best,
        }))
    }

    /// Searches every group, from bit `from` of group `first` on and round to there again.
    fn search(
        &mut self,
        which: Bitmap,
        (first, mut from): (Group, usize),
        wanted: usize,
    ) -> Step<Found> {
        let groups = self.geometry.groups;
        for group in (first..groups).chain(0..groups.min(first.plus(1))) {
            if !bitmap::is_set(&self.allocator.full, Allocator::bit(group, which)) {
                match self.search_group(group, which, from..usize::MAX, wanted)? {
                    Some(found) => return Ok(found),
                    None if from == 0 => self.allocator.mark_full(group, which)?,
                    None => {}
                }
            }
            from = 0;
        }
        Err(Error::NoSpace.into())
    }

    /// Marks `bits`, which must all be in the other state, as `used` or as free, and counts them.
    fn mark(
        &mut self,
        Found {
            group,
            mut descriptor,
            bits,
        }: Found,
        which: Bitmap,
        used: bool,
    ) -> Step {
        let bytes = self.bitmap(group, descriptor, which)?;
        let wrong = |index| bitmap::word(bytes, index) ^ if used { 0 } else { !0 };
        ensure!(
            bitmap::first_set(bits.clone(), wrong) == bits.end,
            Damage("a block or an inode is in use, but marked as free")
        )?;

        let (at, skipped) = (bits.start / 8, bits.start & !7);
        let (number, role) = (which.block(&descriptor), Role::Bitmap(which, group));
        let bytes = self
            .cache
            .edit(number, role, at, bits.end.div_ceil(8).minus(at))?;
        bitmap::fill(
            bytes,
            bits.start.minus(skipped)..bits.end.minus(skipped),
            used,
        );

        let count = bits.len() as i32;
        let change = if used { count.wrapping_neg() } else { count };
        let (summary, geometry) = (&mut self.summary, &self.geometry);
        if which == Bitmap::Blocks {
            descriptor.free_blocks = descriptor.free_blocks.saturating_add_signed(change);
            summary.free_blocks =
                (summary.free_blocks.saturating_add_signed(change.into())).min(geometry.blocks);
        } else {
            descriptor.free_inodes = descriptor.free_inodes.saturating_add_signed(change);
            summary.free_inodes =
                (summary.free_inodes.saturating_add_signed(change)).min(geometry.inodes);
        }
        if used {
            self.allocator.taken_from.push(Allocator::bit(group, which));
        }
        self.store_descriptor(group, &descriptor)
    }

    /// The blocks that were found, unless they are the group's own metadata.
    fn blocks_of(&self, found: &Found) -> Step<Run> {
        let start = self.geometry.group_blocks(found.group).start;
        let run = Run::new(start.plus(found.bits.start as u64), found.bits.len() as u64);
        let metadata = self.group_metadata(found.group, &found.descriptor);
        ensure!(
            !metadata.iter().any(|own| own.overlaps(run)),
            Damage("a group's metadata is marked as free, or as a file's")
        )?;
        self.geometry.check_run(run)?;
        Ok(run)
    }

    /// Up to `wanted` free blocks at `goal`, or where it says to look instead.
    fn search_near(&mut self, goal: Goal, wanted: usize) -> Step<Option<Found>> {
        let Goal::At { block, gap } = goal else {
            return Ok(None);
        };
        let (group, bit) = self
            .geometry
            .group_of_block(block.modulo(self.geometry.blocks));
        let found = self.search_group(group, Bitmap::Blocks, bit..bit.plus(1), wanted)?;
        if found.is_some() || gap == 0 {
            return Ok(found);
        }
        let next_free = self.search(Bitmap::Blocks, (group, bit), 1)?;
        // What is in the way at the start of a group is its metadata, which does not grow.
        let gap = if bit == 0 { 0 } else { gap };
        let from = self
            .blocks_of(&next_free)?
            .start
            .plus(gap)
            .modulo(self.geometry.blocks);
        self.search(Bitmap::Blocks, self.geometry.group_of_block(from), wanted)
            .map(Some)
    }

    /// Takes at least one block, and up to `wanted` in a row.
    pub(super) fn allocate_blocks(&mut self, goal: Goal, wanted: u64) -> Step<Run> {
        let near = self.search_near(goal, wanted as usize)?;
        let moves_cursor = near.is_none();
        let cursor = self.allocator.cursors.block.modulo(self.geometry.blocks);
        let found = match near {
            Some(found) => found,
            None => self.search(
                Bitmap::Blocks,
                self.geometry.group_of_block(cursor),
                wanted as usize,
            )?,
        };
        let run = self.blocks_of(&found)?;
        if moves_cursor {
            self.allocator.cursors.block = run.end();
        }
        self.mark(found, Bitmap::Blocks, true)?;
        Ok(run)
    }

    /// Frees as much of the end of `run` as lies in one group, and says how many blocks that was.
    pub(super) fn free_last_blocks(&mut self, run: Run) -> Step<u64> {
        self.geometry.check_run(run)?;
        let (group, last) = self.geometry.group_of_block(run.end().minus(1));
        let bits = last.plus(1).saturating_sub(run.count as usize)..last.plus(1);
        let mut descriptor = self.descriptor(group)?;
        self.initialise(group, &mut descriptor, Bitmap::Blocks)?;
        let found = Found {
            group,
            descriptor,
            bits: bits.clone(),
        };
        let count = self.blocks_of(&found)?.count;
        self.mark(found, Bitmap::Blocks, false)?;

        let freed = match self.freed.iter_mut().find(|freed| freed.group == group) {
            Some(freed) => freed,
            None => self.freed.push_mut(Freed {
                group,
                blocks: self.geometry.group_blocks(group),
                bits: memory::zeroes(self.geometry.block_size, PURPOSE)?,
            }),
        };
        bitmap::fill(&mut freed.bits, bits, true);
        Ok(count)
    }

    /// Takes an inode. The second result says whether its block of the table has never been used.
    pub(super) fn allocate_inode(&mut self, is_directory: bool) -> Step<(Ino, bool)> {
        let from = self
            .geometry
            .group_of_inode(Ino(self.allocator.cursors.inode));
        let mut found = self.search(Bitmap::Inodes, from, 1)?;
        let (index, per_group) = (found.bits.start as u32, self.geometry.inodes_per_group);
        let descriptor = &mut found.descriptor;
        descriptor.directories = descriptor.directories.saturating_add(is_directory.into());
        let mut starts_new_block = false;
        if self.geometry.has_group_checksums()
            && index >= per_group.saturating_sub(descriptor.itable_unused)
        {
            descriptor.itable_unused = per_group.minus(index).minus(1);
            let offset = found.bits.start.times(self.geometry.inode_size);
            starts_new_block = offset.is_multiple_of(self.geometry.block_size);
        }
        let ino = found.group.times(per_group).plus(index).plus(1);
        self.allocator.cursors.inode = ino;
        self.mark(found, Bitmap::Inodes, true)?;
        Ok((Ino(ino), starts_new_block))
    }

    pub(super) fn free_inode(&mut self, ino: Ino, is_directory: bool) -> Step {
        let (group, index) = self.geometry.group_of_inode(ino);
        let mut descriptor = self.descriptor(group)?;
        self.initialise(group, &mut descriptor, Bitmap::Inodes)?;
        descriptor.directories = descriptor.directories.saturating_sub(is_directory.into());
        self.allocator.cursors.inode = self.allocator.cursors.inode.min(ino.0);
        self.allocator.mark_not_full(group, Bitmap::Inodes);
        let bits = index..index.plus(1);
        self.mark(
            Found {
                group,
                descriptor,
                bits,
            },
            Bitmap::Inodes,
            false,
        )
    }
}
