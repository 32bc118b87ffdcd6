//! The cache of metadata blocks. It is also the running transaction, and can undo a step.

use alloc::boxed::Box;
use alloc::vec::Vec;
use core::cell::Cell;

use crate::arithmetic::{Assured, Exact};
use crate::error::{Checked, Damage};
use crate::format::bytes::{copy_prefix, part_mut};
use crate::format::geometry::{Geometry, Run};
use crate::role::Role;
use crate::step::{Need, Step, ensure};
use crate::{Error, Result, memory};

const PURPOSE: &str = "the filesystem's metadata";
/// No step on a sound filesystem uses this many blocks more than the cache holds.
const MOST_OVER_CAPACITY: usize = 256;
/// The number of lookup hints. It is prime, since blocks that are used together tend to lie a power
/// of two apart.
const HINTS: usize = 61;
const TWO_ROLES: Damage = Damage("a block is used for two things");

pub struct Block {
    pub bytes: Vec<u8>,
    /// `None` until its first use, when it is checked.
    pub role: Option<Role>,
    /// In an inode table, a bit for each inode that has been checked or written. Their checksums
    /// are brought up to date at the commit.
    pub checked_inodes: u64,
    /// Whether the running transaction has changed it.
    pub dirty: bool,
    /// Whether it has been committed since it was last written to its own place.
    pub logged: bool,
    /// The attempt that last used it.
    used: u64,
}

/// One thing that a step did to a block.
enum Undo {
    Created,
    Dirtied,
    /// It changed `length` bytes at `at`. What they held is at the end of `Cache::saved`.
    Changed {
        at: usize,
        length: usize,
    },
}

pub struct Cache {
    geometry: Geometry,
    /// In the order of their numbers.
    blocks: Vec<(u64, Box<Block>)>,
    /// The positions in `blocks` that recent searches found, indexed by block number modulo
    /// `HINTS`.
    hints: [Cell<usize>; HINTS],
    /// How many blocks it should hold. Those that are dirty, logged or in use stay regardless.
    pub capacity: usize,
    /// The block count at which free memory is next checked, a little above the most that it has
    /// held.
    peak: usize,
    pub dirty_count: usize,
    pub logged_count: usize,
    /// Whether most of the blocks that were evicted last had been read ahead, and never used.
    wastes_reads: bool,
    attempt: u64,
    undo: Vec<(u64, Undo)>,
    saved: Vec<u8>,
}

impl Cache {
    pub fn new(geometry: &Geometry, bytes: usize) -> Self {
        Self {
            geometry: geometry.clone(),
            blocks: Vec::new(),
            hints: [const { Cell::new(0) }; HINTS],
            capacity: bytes.over(geometry.block_size).max(32),
            peak: 0,
            dirty_count: 0,
            logged_count: 0,
            wastes_reads: false,
            attempt: 0,
            undo: Vec::new(),
            saved: Vec::new(),
        }
    }

    /// Where block `number` is in the list, or else where it belongs.
    fn position(&self, number: u64) -> Result<usize, usize> {
        let hint = (number as u32).modulo(HINTS as u32);
        let hint = self.hints.get(hint as usize).ok_or(0_usize)?;
        if self
            .blocks
            .get(hint.get())
            .is_some_and(|(found, _)| *found == number)
        {
            return Ok(hint.get());
        }
        let position = self
            .blocks
            .binary_search_by_key(&number, |(number, _)| *number);
        position.inspect(|position| hint.set(*position))
    }

    /// Block `number`, if it is here.
    pub fn find(&mut self, number: u64) -> Option<&mut Block> {
        let position = self.position(number).ok()?;
        self.blocks.get_mut(position).map(|(_, block)| &mut **block)
    }

    /// Block `number`. On its first use it must pass the checks of its role, and `check`.
    pub fn get_checked(
        &mut self,
        number: u64,
        role: Role,
        check: &dyn Fn(&[u8]) -> Checked,
    ) -> Step<&mut Block> {
        let position = self.position(number).ok();
        let Some((_, block)) = position.and_then(|position| self.blocks.get_mut(position)) else {
            if role != Role::Superblock {
                self.geometry.check_run(Run::new(number, 1))?;
            }
            return Err(Need::Blocks(Run::new(number, 1)).into());
        };
        block.used = self.attempt;
        if block.role != Some(role) {
            ensure!(block.role.is_none(), TWO_ROLES)?;
            if role != Role::Superblock {
                self.geometry.check_run(Run::new(number, 1))?;
            }
            role.check(number, &block.bytes, &self.geometry)?;
            check(&block.bytes)?;
            block.role = Some(role);
        }
        Ok(block)
    }

    pub fn get(&mut self, number: u64, role: Role) -> Step<&mut Block> {
        self.get_checked(number, role, &|_| Ok(()))
    }

    pub fn read(&mut self, number: u64, role: Role) -> Step<&[u8]> {
        Ok(&self.get(number, role)?.bytes)
    }

    /// Adds block `number` to the running transaction, and lends `length` bytes at `at` for changing.
    pub fn edit(&mut self, number: u64, role: Role, at: usize, length: usize) -> Step<&mut [u8]> {
        // Nearly always the step has just read the block, and so has checked it.
        let position = self.position(number).ok();
        let found = position.and_then(|position| self.blocks.get(position));
        if found.is_none_or(|(_, block)| block.role != Some(role)) {
            self.get(number, role)?;
        }
        let found = position.and_then(|position| self.blocks.get_mut(position));
        let (_, block) = found.ok_or(TWO_ROLES)?;
        block.used = self.attempt;
        let bytes = part_mut(&mut block.bytes, at, length)?;
        if self.saved.spare_capacity_mut().len() < length {
            memory::reserve(&mut self.saved, length, PURPOSE)?;
        }
        self.saved.extend_from_slice(bytes);
        self.undo.push((number, Undo::Changed { at, length }));
        if !block.dirty {
            block.dirty = true;
            self.dirty_count = self.dirty_count.plus(1);
            self.undo.push((number, Undo::Dirtied));
        }
        Ok(bytes)
    }

    /// [`edit`](Self::edit), for all of the block.
    pub fn edit_all(&mut self, number: u64, role: Role) -> Step<&mut [u8]> {
        self.edit(number, role, 0, self.geometry.block_size)
    }

    /// Adds block `number`, which has held nothing of value, to the running transaction as zeroes.
    pub fn create(&mut self, number: u64, role: Role) -> Step<&mut [u8]> {
        self.geometry.check_run(Run::new(number, 1))?;
        if let Ok(position) = self.position(number) {
            ensure!(
                self.find(number).is_some_and(|it| it.role.is_none()),
                TWO_ROLES,
            )?;
            self.blocks.remove(position);
        }
        self.insert(number)?.role = Some(role);
        self.undo.push((number, Undo::Created));
        self.edit(number, role, 0, 0)?;
        Ok(&mut self.get(number, role)?.bytes)
    }

    /// Adds block `number`, which is not here, as zeroes.
    fn insert(&mut self, number: u64) -> Result<&mut Block> {
        let count = self.blocks.len();
        if count >= self.capacity.plus(MOST_OVER_CAPACITY) {
            let bytes = self.geometry.bytes(count as u64);
            return Err(Error::OutOfMemory {
                purpose: PURPOSE,
                bytes,
            });
        }
        if count >= self.peak {
            memory::check_headroom(0, PURPOSE)?;
            self.peak = count.plus((32_usize << 10).over(self.geometry.block_size));
        }
        let block = Box::new(Block {
            bytes: memory::zeroes(self.geometry.block_size, PURPOSE)?,
            role: None,
            checked_inodes: 0,
            dirty: false,
            logged: false,
            used: self.attempt,
        });
        let position = self.position(number).unwrap_or_else(|position| position);
        Ok(&mut self.blocks.insert_mut(position, (number, block)).1)
    }

    /// Takes in block `number` from the disk, by `fill`, unless it is here already.
    pub fn load(&mut self, number: u64, fill: &mut dyn FnMut(&mut [u8])) -> Result {
        if self.position(number).is_err() {
            fill(&mut self.insert(number)?.bytes);
        }
        Ok(())
    }

    /// The blocks to read for `run`: those before the first that is already cached. While
    /// read-ahead is mostly wasted, that is only one block, unless `run` directly follows a block
    /// that has been used.
    pub fn missing(&self, mut run: Run) -> Run {
        let next = self.position(run.start).unwrap_or_else(|position| position);
        let before = next.checked_sub(1).and_then(|index| self.blocks.get(index));
        let goes_on = before
            .is_some_and(|(number, block)| number.plus(1) == run.start && block.role.is_some());
        if self.wastes_reads && !goes_on {
            run.count = 1;
        }
        let end = self
            .blocks
            .get(next)
            .map_or(self.geometry.blocks, |(number, _)| *number);
        Run::new(run.start, run.count.min(end.minus(run.start)))
    }

    /// Evicts blocks, the least recently used first, if `more` would not fit.
    pub fn make_room(&mut self, more: usize) {
        if self.blocks.len().plus(more) > self.capacity {
            // Each eviction looks at every block, so it frees a good many.
            self.evict_down_to(self.capacity.minus(more).minus(self.capacity / 8));
        }
    }

    /// Evicts all that it may, because memory is short.
    pub fn shrink(&mut self) {
        self.evict_down_to(0);
        self.peak = 0;
    }

    fn evict_down_to(&mut self, count: usize) {
        let now = self.attempt;
        let last_use = |block: &Block| {
            if block.dirty || block.logged {
                now
            } else {
                block.used
            }
        };
        while self.blocks.len() > count {
            let oldest = self.blocks.iter().map(|(_, block)| last_use(block)).min();
            let Some(oldest) = oldest.filter(|oldest| *oldest < now) else {
                return;
            };
            let newest_to_go = oldest.plus(now.minus(oldest) / 4);
            let gone = (self.blocks).extract_if(.., |(_, block)| last_use(block) <= newest_to_go);
            let votes = gone.map(|(_, block)| if block.role.is_none() { 1 } else { -1 });
            self.wastes_reads = votes.sum::<isize>() > 0;
        }
    }

    /// Starts an attempt at a step.
    pub fn begin(&mut self) {
        self.attempt = self.attempt.plus(1);
        self.undo.clear();
        self.saved.clear();
    }

    /// The blocks that this attempt has added to the running transaction.
    pub fn dirtied(&self) -> impl Iterator<Item = u64> {
        let dirtied = self
            .undo
            .iter()
            .filter(|(_, undo)| matches!(undo, Undo::Dirtied));
        dirtied.map(|(number, _)| *number)
    }

    /// Undoes this attempt.
    pub fn roll_back(&mut self) {
        while let Some((number, undo)) = self.undo.pop() {
            let position = self.position(number).ok();
            let found = position.and_then(|at| Some((at, &mut self.blocks.get_mut(at)?.1)));
            debug_assert!(found.is_some(), "a changed block has left the cache");
            let Some((position, block)) = found else {
                continue;
            };
            match undo {
                Undo::Created => drop(self.blocks.remove(position)),
                Undo::Dirtied => {
                    block.dirty = false;
                    self.dirty_count = self.dirty_count.minus(1);
                }
                Undo::Changed { at, length } => {
                    let rest = self.saved.len().minus(length);
                    let old = self.saved.get(rest..).assured();
                    copy_prefix(block.bytes.get_mut(at..).assured(), old);
                    self.saved.truncate(rest);
                }
            }
        }
    }

    /// The numbers of the blocks that pass `test`, in order.
    pub fn numbers(&self, test: fn(&Block) -> bool) -> Vec<u64> {
        let passing = self.blocks.iter().filter(|(_, block)| test(block));
        passing.map(|(number, _)| *number).collect()
    }

    /// Drops the blocks that `is_free` names, changed or not, and returns those that were logged.
    pub fn forget(&mut self, is_free: &dyn Fn(u64) -> bool) -> Vec<u64> {
        let mut logged = Vec::new();
        self.blocks.retain(|(number, block)| {
            let goes = is_free(*number);
            if goes && block.logged {
                logged.push(*number);
            }
            self.dirty_count = self.dirty_count.minus((goes && block.dirty).into());
            !goes
        });
        self.logged_count = self.logged_count.minus(logged.len());
        logged
    }

    /// Notes that the running transaction has been committed.
    pub fn mark_logged(&mut self) {
        for (_, block) in self.blocks.iter_mut().filter(|(_, block)| block.dirty) {
            self.logged_count = self.logged_count.plus((!block.logged).into());
            (block.dirty, block.logged) = (false, true);
        }
        self.dirty_count = 0;
    }

    /// Notes that every logged block has been written to its own place.
    pub fn mark_written(&mut self) {
        self.blocks
            .iter_mut()
            .for_each(|(_, block)| block.logged = false);
        self.logged_count = 0;
    }
}
