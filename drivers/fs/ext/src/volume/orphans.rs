//! Freeing a file's blocks over several transactions.
//!
//! The step that shortens or removes a file frees what it can. If blocks are left, it puts the
//! inode on the orphan list, and later steps finish the work. After a power cut, the next mount
//! does so, whether by Quod or by Linux.

use zerocopy::little_endian::U32;

use super::Volume;
use super::inodes::Inode;
use crate::Ino;
use crate::error::Damage;
use crate::format::bytes::put;
use crate::format::orphan_block;
use crate::role::Role;
use crate::step::{Step, ensure};

impl Volume {
    /// Frees the blocks past an inode's length or, if it has no links, all that it has. Stores it.
    pub fn release(&mut self, inode: &mut Inode) -> Step {
        let is_removed = inode.raw.links_count == 0;
        let keep = if is_removed {
            0
        } else {
            self.geometry.blocks_for(inode.raw.size())
        };
        if !self.truncate_some(inode, keep)? {
            self.adopt(inode);
        } else if is_removed {
            self.release_attribute_block(inode)?;
            self.free_inode(inode.ino, inode.is_directory())?;
            inode.raw.set_size(0);
            // `dtime` also links the orphan list, so e2fsck takes a value below the inode count for
            // such a link.
            let now = u32::try_from(self.now.seconds).unwrap_or(u32::MAX);
            inode.raw.dtime.set(now.max(self.geometry.inodes));
        }
        self.store(inode)
    }

    /// Puts an inode at the head of the orphan list.
    fn adopt(&mut self, inode: &mut Inode) {
        inode.raw.dtime.set(self.summary.last_orphan);
        self.summary.last_orphan = inode.ino.0;
    }

    fn orphan(&mut self, ino: Ino) -> Step<Inode> {
        ensure!(
            ino.0 >= self.geometry.first_ino,
            Damage("a reserved inode is an orphan"),
        )?;
        self.check_in_use(ino)?;
        self.any_inode(ino)
    }

    /// Does some of the work on the head of the orphan list.
    pub fn release_first_orphan(&mut self) -> Step {
        let mut inode = self.orphan(Ino(self.summary.last_orphan))?;
        self.summary.last_orphan = inode.raw.dtime.get();
        inode.raw.dtime.set(0);
        self.release(&mut inode)
    }

    /// Linux may note its orphans in a file instead. This moves one from `block` of that file to the
    /// list. It returns the block to look at next, or `None` after the last.
    pub fn take_from_orphan_file(&mut self, block: u64) -> Step<Option<u64>> {
        let file = self.any_inode(Ino(self.superblock.orphan_file_inum.get()))?;
        if block
            >= self
                .geometry
                .locate(file.raw.size())
                .0
                .min(self.geometry.blocks)
        {
            return Ok(None);
        }
        let (run, role) = (self.map_data(&file, block, 32)?, Role::Orphans(file.seed));
        let bytes = self
            .cache
            .read(run.start, role)
            .map_err(|stop| stop.read_ahead(run.count))?;
        let Some((at, ino)) = orphan_block::first(bytes)? else {
            return Ok(block.checked_add(1));
        };
        put(self.cache.edit(run.start, role, at, 4)?, 0, &U32::ZERO)?;
        let mut inode = self.orphan(ino)?;
        self.adopt(&mut inode);
        self.store(&inode)?;
        Ok(Some(block))
    }
}
