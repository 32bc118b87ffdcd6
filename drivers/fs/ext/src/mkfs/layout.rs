//! Where everything in a new filesystem goes, and what it holds.
//!
//! Each group starts with its copies of the superblock and descriptors, if it has any, and then has
//! its two bitmaps and its inode table. In the first group the root directory, `lost+found` and the
//! journal follow. Other groups are marked as not initialised, so nothing is written in them.

use alloc::vec;
use alloc::vec::Vec;
use core::ops::Range;

use quod_block::Info;
use zerocopy::little_endian::U32;
use zerocopy::{FromZeros, IntoBytes};

use super::{Identity, MKFS_SIZES};
use crate::arithmetic::Exact;
use crate::format::bitmap;
use crate::format::bytes::{copy_prefix, put};
use crate::format::checksum::Crc32c;
use crate::format::dir_entry::{self, Target};
use crate::format::extent::{self, Extent};
use crate::format::features::Features;
use crate::format::geometry::{Geometry, Group, Run};
use crate::format::group_descriptor::{BLOCK_UNINIT, GroupDescriptor, INODE_UNINIT};
use crate::format::inode::{self, RawInode};
use crate::format::journal_superblock::JournalSuperblock;
use crate::format::superblock::{self, Superblock};
use crate::{Error, FileType, Ino, Result, Timestamp};

const FEATURES: Features = Features::HAS_JOURNAL
    .union(Features::EXT_ATTR)
    .union(Features::DIR_INDEX)
    .union(Features::FILETYPE)
    .union(Features::EXTENTS)
    .union(Features::BIT64)
    .union(Features::SPARSE_SUPER)
    .union(Features::LARGE_FILE)
    .union(Features::HUGE_FILE)
    .union(Features::DIR_NLINK)
    .union(Features::EXTRA_ISIZE)
    .union(Features::METADATA_CSUM);

const JOURNAL: Ino = Ino(8);
/// The first inode that is not reserved, and the last that a new filesystem uses.
const LOST_AND_FOUND: Ino = Ino(11);
/// e2fsck puts lost files there without allocating, so the directory is made with room to spare.
const LOST_AND_FOUND_BYTES: u64 = 12 << 10;
const INODE_SIZE: u16 = 256;
/// Smaller disks get blocks of 1 KiB and more inodes, as they tend to hold small files.
const SMALL_DISK: u64 = 128 << 20;
/// A last group that would have fewer free blocks than this is left out.
const LEAST_FREE_IN_GROUP: u64 = 64;

pub struct Layout {
    pub geometry: Geometry,
    superblock: Superblock,
    now: Timestamp,
}

impl Layout {
    pub fn new(disk: &Info, identity: &Identity) -> Result<Self> {
        if !MKFS_SIZES.contains(&disk.size()) {
            return Err(Error::Invalid("ext4 needs from 8 MiB to under 16 TiB"));
        }
        if identity.label.len() > 16 || identity.label.contains(&0) {
            return Err(Error::Invalid(
                "an ext4 label has up to 16 bytes, and no NUL",
            ));
        }
        let least = if disk.size() < SMALL_DISK { 1024 } else { 4096 };
        let block_size = disk.block_size.max(least);
        let blocks = disk.size().over(block_size.into());
        let mut layout = Self::with_blocks(block_size, blocks, identity)?;
        let last = layout.geometry.groups.minus(1);
        let tail = layout.geometry.group_blocks(last);
        if tail.count.saturating_sub(layout.used_blocks(last)) < LEAST_FREE_IN_GROUP {
            layout = Self::with_blocks(block_size, tail.start, identity)?;
        }
        layout.finish_superblock()?;
        Ok(layout)
    }

    fn with_blocks(block_size: u32, blocks: u64, identity: &Identity) -> Result<Self> {
        const HALF_MD4: u8 = 1;
        const REMOUNT_READ_ONLY: u16 = 2;
        const USER_XATTR_AND_ACL: u32 = 0xc;

        let (per_group, first) = (block_size.times(8), u32::from(block_size == 1024));
        let groups = blocks.minus(first.into()).over_up(per_group.into());
        let bytes = blocks.times(block_size.into());
        let inodes = bytes.over(if bytes < SMALL_DISK {
            4 << 10
        } else {
            16 << 10
        });
        // Sixteen inodes fill whole blocks of the table, and whole bytes of the bitmap.
        let inodes_per_group = inodes.over_up(groups).over_up(16).times(16) as u32;
        let seconds = U32::new(identity.now.as_secs() as u32);

        let mut new = Superblock::new_zeroed();
        new.set_features(FEATURES);
        new.magic.set(superblock::MAGIC);
        new.rev_level.set(1);
        new.state.set(superblock::STATE_VALID);
        new.errors.set(REMOUNT_READ_ONLY);
        new.default_mount_opts.set(USER_XATTR_AND_ACL);
        new.max_mnt_count.set(u16::MAX);
        (new.mkfs_time, new.wtime, new.lastcheck) = (seconds, seconds, seconds);
        new.blocks_count_lo.set(blocks as u32);
        new.first_data_block.set(first);
        new.log_block_size
            .set(block_size.trailing_zeros().minus(10));
        new.log_cluster_size = new.log_block_size;
        new.blocks_per_group.set(per_group);
        new.clusters_per_group.set(per_group);
        new.desc_size.set(64);
        new.inodes_count.set(inodes_per_group.times(groups as u32));
        new.inodes_per_group.set(inodes_per_group);
        new.first_ino.set(LOST_AND_FOUND.0);
        new.inode_size.set(INODE_SIZE);
        new.min_extra_isize.set(inode::EXTRA_SIZE);
        new.want_extra_isize.set(inode::EXTRA_SIZE);
        new.journal_inum.set(JOURNAL.0);
        new.checksum_type = superblock::CHECKSUM_CRC32C;
        new.def_hash_version = HALF_MD4;
        new.flags.set(superblock::UNSIGNED_HASH);
        new.uuid = uuid(identity.seed);
        copy_prefix(new.hash_seed.as_mut_bytes(), &uuid(!identity.seed));
        copy_prefix(&mut new.volume_name, identity.label);
        Ok(Self {
            geometry: Geometry::new(&new)?,
            superblock: new,
            now: identity.now.into(),
        })
    }

    /// Fills in what depends on the layout: the counts, and the spare copy of the journal's map.
    fn finish_superblock(&mut self) -> Result {
        const MAP_IS_COPIED: u8 = 1;
        let geometry = &self.geometry;
        let used = (0..geometry.groups).map(|group| self.used_blocks(group));
        let used = used.fold(geometry.first_data_block, u64::plus);
        let journal = self.inode(JOURNAL)?;
        let new = &mut self.superblock;
        new.set_free_blocks_count(geometry.blocks.minus(used));
        (new.free_inodes_count).set(geometry.inodes.minus(LOST_AND_FOUND.0));
        new.jnl_backup_type = MAP_IS_COPIED;
        copy_prefix(new.jnl_blocks.as_mut_bytes(), &journal.block);
        let [.., size] = &mut new.jnl_blocks;
        size.set(journal.size() as u32);
        Ok(())
    }

    /// The superblock as `group` holds it.
    pub fn superblock(&self, group: Group) -> Superblock {
        let mut copy = self.superblock.clone();
        copy.block_group_nr
            .set(group.try_into().unwrap_or(u16::MAX));
        copy.seal();
        copy
    }

    /// The group's block bitmap, which its inode bitmap and then its inode table follow.
    fn block_bitmap_place(&self, group: Group) -> u64 {
        let start = self.geometry.group_blocks(group).start;
        start.plus(self.geometry.group_overhead(group))
    }

    fn inode_table(&self, group: Group) -> Run {
        let start = self.block_bitmap_place(group).plus(2);
        Run::new(start, self.geometry.inode_table_blocks())
    }

    fn root(&self) -> Run {
        Run::new(self.inode_table(0).end(), 1)
    }

    fn lost_and_found(&self) -> Run {
        let count = self.geometry.blocks_for(LOST_AND_FOUND_BYTES);
        Run::new(self.root().end(), count)
    }

    /// From the least that Linux takes up to half of the first group, where it is one extent.
    pub fn journal(&self) -> Run {
        let most = self.geometry.blocks_per_group.over(2);
        let count = self.geometry.blocks.over(32).min(most).max(1024);
        Run::new(self.lost_and_found().end(), count)
    }

    /// How many blocks are in use in `group`. They are its first.
    fn used_blocks(&self, group: Group) -> u64 {
        let last = match group {
            0 => self.journal(),
            _ => self.inode_table(group),
        };
        last.end().minus(self.geometry.group_blocks(group).start)
    }

    /// A bitmap of `bits` bits, of which the first `used` are set, as is the padding after them.
    fn bitmap(&self, used: u64, bits: u64) -> Vec<u8> {
        let mut block = vec![0xff; self.geometry.block_size];
        bitmap::fill(&mut block, used as usize..bits as usize, false);
        block
    }

    /// Only the first and the last group have one: e2fsck wants the last one's padding written.
    fn block_bitmap(&self, group: Group) -> Option<Vec<u8>> {
        let blocks = self.geometry.group_blocks(group).count;
        (group == 0 || group == self.geometry.groups.minus(1))
            .then(|| self.bitmap(self.used_blocks(group), blocks))
    }

    fn first_inode_bitmap(&self) -> Vec<u8> {
        (self).bitmap(
            LOST_AND_FOUND.0.into(),
            self.geometry.inodes_per_group.into(),
        )
    }

    fn descriptor(&self, group: Group) -> GroupDescriptor {
        let geometry = &self.geometry;
        let checksum = |block: &[u8], bits| bitmap::checksum(block, bits, geometry).unwrap_or(0);
        let blocks = geometry.group_blocks(group).count;
        let mut descriptor = GroupDescriptor {
            block_bitmap: self.block_bitmap_place(group),
            inode_bitmap: self.block_bitmap_place(group).plus(1),
            inode_table: self.inode_table(group).start,
            free_blocks: blocks.minus(self.used_blocks(group)) as u32,
            free_inodes: geometry.inodes_per_group,
            flags: BLOCK_UNINIT | INODE_UNINIT,
            ..GroupDescriptor::default()
        };
        if let Some(block) = self.block_bitmap(group) {
            descriptor.flags &= !BLOCK_UNINIT;
            descriptor.block_bitmap_checksum = checksum(&block, geometry.blocks_per_group as usize);
        }
        if group == 0 {
            let bits = geometry.inodes_per_group as usize;
            descriptor.flags &= !INODE_UNINIT;
            descriptor.inode_bitmap_checksum = checksum(&self.first_inode_bitmap(), bits);
            descriptor.free_inodes = descriptor.free_inodes.minus(LOST_AND_FOUND.0);
            descriptor.directories = 2;
        }
        descriptor.itable_unused = descriptor.free_inodes;
        descriptor
    }

    /// The whole blocks that hold the descriptors of `groups`, the first of which starts a block.
    pub fn descriptors(&self, groups: Range<Group>) -> Result<Vec<u8>> {
        let geometry = &self.geometry;
        let mut table = self.whole_blocks(groups.len().times(geometry.descriptor_size));
        for (group, slot) in groups.zip(table.chunks_mut(geometry.descriptor_size)) {
            self.descriptor(group).write(slot, group, geometry)?;
        }
        Ok(table)
    }

    /// All that is written once, unlike superblocks and descriptors, with the block where it goes.
    pub fn first_blocks(&self) -> Result<Vec<(u64, Vec<u8>)>> {
        let geometry = &self.geometry;
        let lost = Target::new(LOST_AND_FOUND, FileType::Directory, geometry);
        let root = self.directory(Ino::ROOT, self.root(), Some((b"lost+found", lost)))?;
        let lost_and_found = self.directory(LOST_AND_FOUND, self.lost_and_found(), None)?;
        let mut journal = vec![0; geometry.block_size];
        let header = JournalSuperblock::new(self.journal().count as u32, geometry);
        put(&mut journal, 0, &header)?;

        let mut blocks = vec![
            (
                self.block_bitmap_place(0).plus(1),
                self.first_inode_bitmap(),
            ),
            (self.inode_table(0).start, self.first_inodes()?),
            (self.root().start, root),
            (self.lost_and_found().start, lost_and_found),
            (self.journal().start, journal),
        ];
        for group in 0..geometry.groups {
            blocks
                .extend((self.block_bitmap(group)).map(|it| (self.block_bitmap_place(group), it)));
        }
        Ok(blocks)
    }

    fn first_inodes(&self) -> Result<Vec<u8>> {
        let mut table = self.whole_blocks((LOST_AND_FOUND.0 as usize).times(INODE_SIZE.into()));
        for (number, slot) in (1..=LOST_AND_FOUND.0).zip(table.chunks_mut(INODE_SIZE.into())) {
            self.inode(Ino(number))?.write(slot);
            inode::seal(slot, Ino(number), self.seed())?;
        }
        Ok(table)
    }

    fn inode(&self, ino: Ino) -> Result<RawInode> {
        let (file_type, permissions, links, run) = match ino {
            Ino::ROOT => (FileType::Directory, 0o755, 3, self.root()),
            LOST_AND_FOUND => (FileType::Directory, 0o700, 2, self.lost_and_found()),
            JOURNAL => (FileType::File, 0o600, 1, self.journal()),
            _ => return Ok(RawInode::new_zeroed()),
        };
        let mut inode = RawInode::new(file_type, permissions, INODE_SIZE.into(), self.now);
        let bytes = self.geometry.bytes(run.count);
        inode.links_count.set(links);
        inode.set_size(bytes);
        inode.blocks_lo.set(bytes.over(512) as u32);
        inode.set_flag(inode::EXTENTS, true);
        let whole = Extent {
            first: 0,
            run,
            unwritten: false,
        };
        extent::write(&mut inode.block, 0, &[whole.into()])?;
        Ok(inode)
    }

    /// The blocks of a directory whose parent is the root, with at most one name of its own.
    fn directory(&self, ino: Ino, run: Run, child: Option<(&[u8], Target)>) -> Result<Vec<u8>> {
        let geometry = &self.geometry;
        let target = |ino| Target::new(ino, FileType::Directory, geometry);
        let mut names = vec![(&b"."[..], target(ino)), (b"..", target(Ino::ROOT))];
        names.extend(child);
        let mut blocks = vec![0; geometry.bytes(run.count) as usize];
        for block in blocks.chunks_mut(geometry.block_size) {
            dir_entry::write_block(block, &names, geometry)?;
            let (at, checksum) = dir_entry::checksum(block, inode::seed(self.seed(), ino, 0))?;
            put(block, at, &U32::new(checksum))?;
            names.clear();
        }
        Ok(blocks)
    }

    fn seed(&self) -> Crc32c {
        self.geometry.seed.unwrap_or(Crc32c::START)
    }

    /// Zeroes in enough whole blocks for `bytes` bytes.
    fn whole_blocks(&self, bytes: usize) -> Vec<u8> {
        let size = self.geometry.block_size;
        vec![0; bytes.over_up(size).times(size)]
    }
}

/// Spreads `seed` over a version 4 UUID.
fn uuid(seed: u128) -> [u8; 16] {
    const ODD: u128 = 0x9e37_79b9_7f4a_7c15_f39c_c060_5ced_c835;
    let mix = |bits: u128, _| (bits ^ bits >> 61).wrapping_mul(ODD).wrapping_add(ODD);
    let mut uuid = (0..3).fold(seed, mix).to_be_bytes();
    uuid[6] = uuid[6] & 0x0f | 0x40;
    uuid[8] = uuid[8] & 0x3f | 0x80;
    uuid
}
