//! Block groups: their descriptors and bitmaps, which are read only when they are needed.

use core::cell::Cell;

use super::Volume;
use crate::Ino;
use crate::arithmetic::Exact;
use crate::error::Damage;
use crate::format::bytes::part;
use crate::format::geometry::{Geometry, Group, Run};
use crate::format::group_descriptor::{self, BLOCK_UNINIT, GroupDescriptor, INODE_UNINIT};
use crate::format::{bitmap, checksum};
use crate::role::{Bitmap, Role};
use crate::step::{Step, ensure};

/// How much of a table of descriptors or inodes is read at once, in bytes.
pub const TABLE_READ: u64 = 32 << 10;

impl Bitmap {
    /// How many of its bits stand for something, in a group of full size.
    pub fn bits(self, geometry: &Geometry) -> usize {
        match self {
            Self::Blocks => geometry.blocks_per_group as usize,
            Self::Inodes => geometry.inodes_per_group as usize,
        }
    }

    pub fn block(self, descriptor: &GroupDescriptor) -> u64 {
        match self {
            Self::Blocks => descriptor.block_bitmap,
            Self::Inodes => descriptor.inode_bitmap,
        }
    }

    pub fn checksum(self, descriptor: &mut GroupDescriptor) -> &mut u32 {
        match self {
            Self::Blocks => &mut descriptor.block_bitmap_checksum,
            Self::Inodes => &mut descriptor.inode_bitmap_checksum,
        }
    }

    fn uninit_flag(self) -> u16 {
        match self {
            Self::Blocks => BLOCK_UNINIT,
            Self::Inodes => INODE_UNINIT,
        }
    }
}

impl Volume {
    fn descriptor_role(&self, group: Group) -> Role {
        Role::Descriptors(group.minus(group.modulo(self.geometry.descriptors_per_block())))
    }

    pub(super) fn descriptor(&mut self, group: Group) -> Step<GroupDescriptor> {
        // Removing one file asks for the same descriptor about ten times.
        if let Some((_, known)) = self.last_descriptor.filter(|(last, _)| *last == group) {
            return Ok(known);
        }
        let (number, at) = self.geometry.descriptor_place(group);
        let (geometry, role) = (&self.geometry, self.descriptor_role(group));
        let is_intact = Cell::new(true);
        let check = |bytes: &[u8]| {
            let first = group.round_down(geometry.descriptors_per_block());
            let slots = (first..geometry.groups).zip(bytes.chunks(geometry.descriptor_size));
            for (group, slot) in slots {
                GroupDescriptor::read(slot).check(group, geometry)?;
                is_intact.update(|all| all && group_descriptor::is_intact(slot, group, geometry));
            }
            Ok(())
        };
        let block = (self.cache.get_checked(number, role, &check))
            .map_err(|stop| stop.read_ahead(geometry.blocks_for(TABLE_READ)))?;
        let descriptor = GroupDescriptor::read(part(&block.bytes, at, geometry.descriptor_size)?);
        if !is_intact.get() {
            let cause = "a group descriptor has a wrong checksum";
            self.tolerate::<()>(Err(Damage(cause).into()), cause)?;
        }
        self.last_descriptor = Some((group, descriptor));
        Ok(descriptor)
    }

    pub(super) fn store_descriptor(&mut self, group: Group, descriptor: &GroupDescriptor) -> Step {
        self.last_descriptor = None;
        let (number, at) = self.geometry.descriptor_place(group);
        let role = self.descriptor_role(group);
        let slot = self
            .cache
            .edit(number, role, at, self.geometry.descriptor_size)?;
        Ok(descriptor.write(slot, group, &self.geometry)?)
    }

    /// The free blocks and inodes of `group`.
    pub fn free_in_group(&mut self, group: Group) -> Step<(u64, u32)> {
        let descriptor = self.descriptor(group)?;
        let blocks = self
            .geometry
            .blocks_per_cluster
            .times(descriptor.free_blocks.into());
        Ok((blocks, descriptor.free_inodes))
    }

    fn is_initialised(&self, descriptor: &GroupDescriptor, which: Bitmap) -> bool {
        descriptor.flags & which.uninit_flag() == 0 || !self.geometry.has_group_checksums()
    }

    /// A bitmap that has been initialised.
    pub(super) fn bitmap(
        &mut self,
        group: Group,
        mut descriptor: GroupDescriptor,
        which: Bitmap,
    ) -> Step<&[u8]> {
        let (geometry, stored) = (&self.geometry, *which.checksum(&mut descriptor));
        let check = |bytes: &[u8]| match bitmap::checksum(bytes, which.bits(geometry), geometry) {
            Some(right) if !checksum::matches(stored, right) => {
                Err(Damage("a bitmap has a wrong checksum"))
            }
            _ => Ok(()),
        };
        let (number, role) = (which.block(&descriptor), Role::Bitmap(which, group));
        Ok(&self.cache.get_checked(number, role, &check)?.bytes)
    }

    /// The blocks that hold a group's own metadata. With `flex_bg`, some may lie in another group.
    pub(super) fn group_metadata(&self, group: Group, descriptor: &GroupDescriptor) -> [Run; 4] {
        let geometry = &self.geometry;
        [
            Run::new(
                geometry.group_blocks(group).start,
                geometry.group_overhead(group),
            ),
            Run::new(descriptor.block_bitmap, 1),
            Run::new(descriptor.inode_bitmap, 1),
            Run::new(descriptor.inode_table, geometry.inode_table_blocks()),
        ]
    }

    /// Writes a group's bitmap for the first time, if mkfs left that until its first use.
    pub(super) fn initialise(
        &mut self,
        group: Group,
        descriptor: &mut GroupDescriptor,
        which: Bitmap,
    ) -> Step {
        if self.is_initialised(descriptor, which) {
            return Ok(());
        }
        let (blocks, metadata) = (
            self.geometry.group_blocks(group),
            self.group_metadata(group, descriptor),
        );
        let bytes = self
            .cache
            .create(which.block(descriptor), Role::Bitmap(which, group))?;
        if which == Bitmap::Inodes {
            bitmap::fill(bytes, which.bits(&self.geometry)..usize::MAX, true);
            descriptor.itable_unused = self.geometry.inodes_per_group;
        } else {
            let bit = |block: u64| block.saturating_sub(blocks.start) as usize;
            bitmap::fill(bytes, bit(blocks.end())..usize::MAX, true);
            for run in metadata {
                bitmap::fill(bytes, bit(run.start)..bit(run.end()), true);
            }
            let clear = |word: &[u8; 8]| u64::from_le_bytes(*word).count_zeros();
            let free: u32 = bytes.as_chunks().0.iter().map(clear).sum();
            ensure!(
                free == descriptor.free_blocks,
                Damage("an unused block group has a wrong count of free blocks")
            )?;
        }
        descriptor.flags &= !which.uninit_flag();
        self.store_descriptor(group, descriptor)
    }

    /// Fails unless `ino`, which a directory names, is marked as in use.
    pub(super) fn check_in_use(&mut self, ino: Ino) -> Step {
        const FREE: Damage = Damage("a directory names a free inode");
        let (group, index) = self.geometry.group_of_inode(ino);
        ensure!(group < self.geometry.groups, FREE)?;
        let descriptor = self.descriptor(group)?;
        ensure!(self.is_initialised(&descriptor, Bitmap::Inodes), FREE)?;
        ensure!(
            bitmap::is_set(self.bitmap(group, descriptor, Bitmap::Inodes)?, index),
            FREE,
        )
    }
}
