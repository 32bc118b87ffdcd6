//! Closing the running transaction. Checksums are computed here, once, however often a block changed.

use alloc::vec::Vec;

use super::Volume;
use super::allocation::Freed;
use crate::Ino;
use crate::arithmetic::Exact;
use crate::error::Damage;
use crate::format::bytes::put;
use crate::format::features::Features;
use crate::format::superblock::{SIGNED_HASH, STATE_VALID, Superblock, UNSIGNED_HASH};
use crate::format::{bitmap, inode};
use crate::role::{Bitmap, Role};
use crate::step::Step;

const LOST: Damage = Damage("a changed block has left the cache");

/// A transaction that is ready to be written.
pub struct Sealed {
    /// The blocks that it changes, in order. They are in the cache.
    pub blocks: Vec<u64>,
    /// The freed blocks that have a copy in the log, and so need a revocation record.
    pub revoked: Vec<u64>,
    /// All that it frees.
    pub freed: Vec<Freed>,
}

impl Volume {
    /// The superblock of the last commit, marked as `in_use` or as clean. In use means
    /// `needs_recovery` with a journal, and a cleared valid bit without one. The bits of `state`
    /// are added to its state.
    pub fn marked_superblock(&self, in_use: bool, state: u16) -> Superblock {
        let mut superblock = self.superblock.clone();
        let (mut features, mut state) = (superblock.features(), superblock.state.get() | state);
        match features.contains(Features::HAS_JOURNAL) {
            true => features.set(Features::NEEDS_RECOVERY, in_use),
            false => state = state & !STATE_VALID | if in_use { 0 } else { STATE_VALID },
        }
        superblock.set_features(features);
        superblock.state.set(state);
        superblock.seal_like(&self.superblock);
        superblock
    }

    /// Brings the superblock up to date with the summary.
    pub fn update_superblock(&mut self) {
        let (summary, mut superblock) = (self.summary, self.superblock.clone());
        superblock.set_free_blocks_count(summary.free_blocks);
        superblock.free_inodes_count.set(summary.free_inodes);
        superblock.last_orphan.set(summary.last_orphan);
        superblock.set_features(summary.features);
        if let Ok(now @ 1..) = self.now.seconds.try_into() {
            superblock.wtime.set(now);
        }
        if superblock.rev_level == 0 && !summary.features.is_empty() {
            // Revision 0 cannot have features. Revision 1 must state the first inode and the inode
            // size, which revision 0 implies.
            superblock.rev_level.set(1);
            superblock.first_ino.set(self.geometry.first_ino);
            superblock.inode_size.set(self.geometry.inode_size as u16);
        }
        if self.geometry.has(Features::DIR_INDEX) && superblock.flags.get() & UNSIGNED_HASH == 0 {
            // With neither flag Linux chooses one, and might then miss names that are not ASCII.
            superblock.flags.set(superblock.flags.get() | SIGNED_HASH);
        }
        superblock.seal_like(&self.superblock);
        self.superblock = superblock;
    }

    /// Closes the running transaction. All that it needs is in the cache, so it never stops.
    /// With `reuse_soon`, the blocks that it frees are the first to be taken again.
    pub fn seal(&mut self, reuse_soon: bool) -> Step<Sealed> {
        self.begin();
        let mut freed = core::mem::take(&mut self.freed);
        let mut confirmed = Vec::new();
        for number in self.cache.numbers(|block| block.dirty) {
            let block = self.cache.find(number).ok_or(LOST)?;
            let Some(Role::Bitmap(which, group)) = block.role else {
                continue;
            };
            let own = freed
                .iter()
                .position(|it| which == Bitmap::Blocks && it.group == group);
            if let Some(index) = own {
                let own = confirmed.push_mut(freed.swap_remove(index));
                own.bits
                    .iter_mut()
                    .zip(&block.bytes)
                    .for_each(|(freed, used)| *freed &= !used);
                self.allocator.mark_not_full(group, which);
                if reuse_soon {
                    self.allocator.rewind(own.blocks.start);
                }
            }
            if let Some(checksum) =
                bitmap::checksum(&block.bytes, which.bits(&self.geometry), &self.geometry)
            {
                let mut descriptor = self.descriptor(group)?;
                *which.checksum(&mut descriptor) = checksum;
                self.store_descriptor(group, &descriptor)?;
            }
        }
        let revoked = match confirmed.is_empty() {
            true => Vec::new(),
            false => self
                .cache
                .forget(&|number| confirmed.iter().any(|it| it.contains(number))),
        };
        let blocks = self.cache.numbers(|block| block.dirty);
        for number in &blocks {
            self.seal_block(*number)?;
        }
        Ok(Sealed {
            blocks,
            revoked,
            freed: confirmed,
        })
    }

    fn seal_block(&mut self, number: u64) -> Step {
        let (superblock_block, at) = self.geometry.superblock_place();
        if number == superblock_block {
            self.update_superblock();
            let superblock = self.marked_superblock(true, 0);
            return Ok(put(
                &mut self.cache.get(number, Role::Superblock)?.bytes,
                at,
                &superblock,
            )?);
        }
        let block = self.cache.find(number).ok_or(LOST)?;
        match (block.role, self.geometry.seed) {
            (Some(Role::Inodes(first)), Some(seed)) => {
                let slots = (0..u64::BITS).zip(block.bytes.chunks_mut(self.geometry.inode_size));
                for (index, slot) in
                    slots.filter(|(index, _)| block.checked_inodes >> index & 1 != 0)
                {
                    inode::seal(slot, Ino(first.0.plus(index)), seed)?;
                }
            }
            (Some(role), _) => role.seal(number, &mut block.bytes, &self.geometry)?,
            (None, _) => return Err(LOST.into()),
        }
        Ok(())
    }
}
