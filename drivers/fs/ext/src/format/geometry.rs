//! Where everything lies, as worked out from a superblock and checked once.

use super::checksum::Crc32c;
use super::features::Features;
use super::superblock::{self, Superblock};
use crate::Ino;
use crate::arithmetic::Exact;
use crate::error::{Checked, Damage};

/// The number of a block group.
pub type Group = u32;

/// A run of blocks on the disk.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Run {
    pub start: u64,
    pub count: u64,
}

impl Run {
    pub fn new(start: u64, count: u64) -> Self {
        Self { start, count }
    }

    /// The first block after it.
    pub fn end(self) -> u64 {
        self.start.plus(self.count)
    }

    pub fn contains(self, other: Self) -> bool {
        self.start <= other.start && other.end() <= self.end()
    }

    pub fn overlaps(self, other: Self) -> bool {
        self.start < other.end() && other.start < self.end()
    }
}

/// The part of the superblock that does not change while the filesystem is mounted.
#[derive(Clone, Debug)]
pub struct Geometry {
    pub features: Features,
    pub block_size: usize,
    /// The base-2 logarithm of `block_size`.
    pub block_shift: u32,
    pub blocks: u64,
    pub first_data_block: u64,
    pub groups: Group,
    pub blocks_per_group: u64,
    /// More than one only with `bigalloc`.
    pub blocks_per_cluster: u64,
    pub inodes: u32,
    pub inodes_per_group: u32,
    pub inode_size: usize,
    /// The lowest inode that is not reserved.
    pub first_ino: u32,
    pub descriptor_size: usize,
    pub uuid: [u8; 16],
    /// The seed of checksums, with `metadata_csum`.
    pub seed: Option<Crc32c>,
    reserved_gdt_blocks: u64,
    first_meta_bg: u32,
    backup_groups: [Group; 2],
}

fn require(condition: bool, otherwise: &'static str) -> Checked {
    if condition {
        Ok(())
    } else {
        Err(Damage(otherwise))
    }
}

impl Geometry {
    /// Fails if the superblock's numbers do not fit together.
    pub fn new(superblock: &Superblock) -> Checked<Self> {
        let features = superblock.features();
        let block_shift = superblock.log_block_size.get().saturating_add(10);
        require(block_shift <= 16, "the block size is impossible")?;
        let cluster_shift = match features.contains(Features::BIGALLOC) {
            true => {
                (superblock.log_cluster_size.get().saturating_add(10)).wrapping_sub(block_shift)
            }
            false => 0,
        };
        require(cluster_shift <= 20, "the cluster size is impossible")?;
        let (inode_size, first_ino) = match superblock.rev_level.get() {
            0 => (128, 11),
            _ => (superblock.inode_size.get(), superblock.first_ino.get()),
        };
        let blocks = superblock.blocks_count();
        let first_data_block = superblock.first_data_block.get().into();
        let blocks_per_group: u64 = superblock.blocks_per_group.get().into();
        require(
            blocks_per_group == u64::from(superblock.clusters_per_group.get()) << cluster_shift,
            "a block group has two different sizes",
        )?;
        let groups = blocks
            .saturating_sub(first_data_block)
            .over_up(blocks_per_group.max(1));
        let geometry = Self {
            features,
            block_size: 1 << block_shift,
            block_shift,
            blocks,
            first_data_block,
            groups: groups.try_into().unwrap_or(0),
            blocks_per_group,
            blocks_per_cluster: 1 << cluster_shift,
            inodes: superblock.inodes_count.get(),
            inodes_per_group: superblock.inodes_per_group.get(),
            inode_size: inode_size.into(),
            first_ino,
            descriptor_size: match features.contains(Features::BIT64) {
                true => superblock.desc_size.get().into(),
                false => 32,
            },
            uuid: superblock.uuid,
            seed: superblock.seed(),
            reserved_gdt_blocks: superblock.reserved_gdt_blocks.get().into(),
            first_meta_bg: superblock.first_meta_bg.get(),
            backup_groups: superblock.backup_bgs.map(|group| group.get()),
        };
        geometry.check().map(|()| geometry)
    }

    fn check(&self) -> Checked {
        let bitmap = 8..=(self.block_size as u64).times(8);
        let is_size =
            |size: usize, least, most| size.is_power_of_two() && (least..=most).contains(&size);
        let clusters_per_group = self.blocks_per_group.over(self.blocks_per_cluster);
        require(
            bitmap.contains(&clusters_per_group),
            "the size of a block group is impossible",
        )?;
        require(
            self.groups > 0 && self.blocks < 1 << 48 && self.first_data_block <= 1,
            "the block count is impossible",
        )?;
        require(
            self.first_data_block >= self.superblock_place().0 || self.has(Features::BIGALLOC),
            "the first block group starts in the wrong place",
        )?;
        let descriptor_blocks = || self.groups.over_up(self.descriptors_per_block());
        require(
            is_size(self.inode_size, 128, self.block_size),
            "the inode size is impossible",
        )?;
        require(
            (1..=*bitmap.end()).contains(&self.inodes_per_group.into())
                && self.groups.checked_mul(self.inodes_per_group) == Some(self.inodes)
                && self.inode_table_blocks() < self.blocks
                && (11..=self.inodes).contains(&self.first_ino),
            "the inode count is impossible",
        )?;
        let least = if self.has(Features::BIT64) { 64 } else { 32 };
        require(
            is_size(self.descriptor_size, least, 1024),
            "the size of a group descriptor is impossible",
        )?;
        require(
            self.reserved_gdt_blocks <= self.block_size as u64 / 4
                && (self.first_meta_bg <= descriptor_blocks() || !self.has(Features::META_BG)),
            "the table of group descriptors has an impossible length",
        )
    }

    pub fn has(&self, features: Features) -> bool {
        self.features.contains(features)
    }

    /// Whether descriptors have checksums, and so may say that a group is not initialised.
    pub fn has_group_checksums(&self) -> bool {
        (self.features).intersects(Features::METADATA_CSUM | Features::GDT_CSUM)
    }

    /// The size of `blocks` blocks in bytes.
    pub fn bytes(&self, blocks: u64) -> u64 {
        blocks.times(self.block_size as u64)
    }

    /// The block that byte `offset` is in, and how far into it.
    pub fn locate(&self, offset: u64) -> (u64, usize) {
        let within = offset as usize & self.block_size.minus(1);
        (offset >> self.block_shift, within)
    }

    /// How many blocks `bytes` bytes take.
    pub fn blocks_for(&self, bytes: u64) -> u64 {
        bytes.over_up(self.block_size as u64)
    }

    /// The block that holds the primary superblock, and how far into it that starts.
    pub fn superblock_place(&self) -> (u64, usize) {
        self.locate(superblock::OFFSET)
    }

    /// Fails unless `run` lies after the superblock and within the filesystem.
    pub fn check_run(&self, run: Run) -> Checked {
        require(
            run.start > self.superblock_place().0 && run.end() <= self.blocks,
            "a block number lies outside the filesystem",
        )
    }

    /// The blocks of `group`. The last group may have fewer than the others.
    pub fn group_blocks(&self, group: Group) -> Run {
        let start = (self.blocks_per_group.times(group.into())).plus(self.first_data_block);
        Run::new(start, self.blocks_per_group.min(self.blocks.minus(start)))
    }

    /// The group that `block` is in, and its bit in that group's bitmap.
    pub fn group_of_block(&self, block: u64) -> (Group, usize) {
        let (index, size) = (
            block.saturating_sub(self.first_data_block),
            self.blocks_per_group,
        );
        (index.over(size) as Group, index.modulo(size) as usize)
    }

    /// The group that `ino` is in, and its index there.
    pub fn group_of_inode(&self, ino: Ino) -> (Group, usize) {
        let (index, size) = (ino.0.saturating_sub(1), self.inodes_per_group);
        (index.over(size), index.modulo(size) as usize)
    }

    /// The length of each group's inode table.
    pub fn inode_table_blocks(&self) -> u64 {
        self.blocks_for(u64::from(self.inodes_per_group).times(self.inode_size as u64))
    }

    pub fn descriptors_per_block(&self) -> u32 {
        self.block_size.over(self.descriptor_size) as u32
    }

    /// Whether `group` starts with the superblock or a backup of it.
    pub fn has_superblock(&self, group: Group) -> bool {
        let is_power_of = |base: u32| base.checked_pow(group.ilog(base)) == Some(group);
        if group == 0 {
            true
        } else if self.has(Features::SPARSE_SUPER2) {
            self.backup_groups.contains(&group)
        } else {
            !self.has(Features::SPARSE_SUPER) || [3, 5, 7].into_iter().any(is_power_of)
        }
    }

    /// Whether, by `meta_bg`, block `index` of the descriptors lies among the groups that it
    /// describes instead of in the table after the superblock.
    fn is_in_meta_group(&self, index: u32) -> bool {
        self.has(Features::META_BG) && index >= self.first_meta_bg
    }

    /// The block that holds the descriptor of `group`, and how far into it that starts.
    pub fn descriptor_place(&self, group: Group) -> (u64, usize) {
        let per_block = self.descriptors_per_block();
        let (index, within) = (group.over(per_block), group.modulo(per_block));
        let block = if index > 0 && self.is_in_meta_group(index) {
            let first = group.minus(within);
            (self.group_blocks(first).start).plus(self.has_superblock(first).into())
        } else {
            self.superblock_place().0.plus(1).plus(index.into())
        };
        (block, self.descriptor_size.times(within as usize))
    }

    /// How many blocks at the start of `group` are copies of the superblock and the descriptors, or
    /// are kept for more descriptors.
    pub fn group_overhead(&self, group: Group) -> u64 {
        let per_block = self.descriptors_per_block();
        let superblock = u64::from(self.has_superblock(group));
        if self.is_in_meta_group(group.over(per_block)) {
            let has_copy = [0, 1, per_block.minus(1)].contains(&group.modulo(per_block));
            return superblock.plus(has_copy.into());
        }
        let table = match self.has(Features::META_BG) {
            true => self.first_meta_bg,
            false => self.groups.over_up(per_block),
        };
        superblock.times(self.reserved_gdt_blocks.plus(table.into()).plus(1))
    }
}
