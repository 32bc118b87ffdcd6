//! The superblock: the filesystem's features, and where on the disk a block or an inode lies.

use alloc::format;
use core::mem::offset_of;
use core::ops::Range;

use quod_fs_driver::arithmetic::{Arithmetic, span};
use quod_fs_driver::{Error, Identity, Result};
use zerocopy::FromBytes;
use zerocopy::big_endian::{U16, U32, U64};

use crate::bytes::{get, part, require};
use crate::checksum;

/// The unit of disk addresses in metadata and in the log, whatever the size of a sector is.
pub const BASIC_BLOCK: u64 = 512;

/// Flags beside the version number.
const DIRECTORIES_V2: u16 = 0x2000;
const IGNORES_CASE: u16 = 0x4000;
/// In version 4's second word of features.
const V4_FILE_TYPES: u32 = 0x200;
/// Version 5's incompatible features.
const FILE_TYPES: u32 = 0x1;
const METADATA_UUID: u32 = 0x4;
const NEEDS_REPAIR: u32 = 0x10;
/// The three above, and also sparse inodes, big times, large extent counts, exchanging ranges,
/// parent pointers and the metadata directory.
const KNOWN_FEATURES: u32 = 0x1ff;

#[derive(Clone, Copy, FromBytes)]
#[repr(C)]
pub struct Superblock {
    magic: [u8; 4],
    block_size: U32,
    blocks: U64,
    _realtime_size: [u8; 16],
    uuid: [u8; 16],
    log_start: U64,
    pub root: U64,
    _realtime_inodes: [u8; 20],
    group_blocks: U32,
    pub groups: U32,
    _realtime_bitmap_blocks: U32,
    log_blocks: U32,
    version: U16,
    sector_size: U16,
    inode_size: U16,
    _inodes_in_block: U16,
    label: [u8; 12],
    block_log: u8,
    _sector_log: u8,
    inode_log: u8,
    _inodes_in_block_log: u8,
    group_blocks_log: u8,
    _realtime_extents_log: u8,
    is_being_made: u8,
    _inode_counts: [u8; 17],
    pub free_blocks: U64,
    _quotas_and_alignment: [u8; 40],
    directory_blocks_log: u8,
    _log_alignment: [u8; 7],
    /// Old kernels disagreed on where this word lies, so both places count.
    v4_features: [U32; 2],
    _compatible_features: [U32; 2],
    incompatible_features: U32,
    _log_features: U32,
    checksum: U32,
    _alignment_quota_and_lsn: [u8; 20],
    metadata_uuid: [u8; 16],
}

const _: () = assert!(size_of::<Superblock>() == 264);

impl Superblock {
    /// How many bytes the superblock has, given its first basic block.
    pub fn length(start: &[u8]) -> Result<usize> {
        let size = get::<Self>(start, 0)?.sector_size.get();
        let is_possible = size.is_power_of_two() && size >= 512;
        require(is_possible, "the sector size is impossible")?;
        Ok(size.into())
    }

    /// Checks all that the other methods rely on. If the log `has_changed` it, its checksum is
    /// ignored.
    pub fn parse(sector: &[u8], has_changed: bool) -> Result<Self> {
        let this: Self = get(sector, 0)?;
        require(this.magic == *b"XFSB", "the superblock is missing")?;
        let version = this.version.get() & 0xf;
        if !matches!(version, 4 | 5) {
            return Err(Error::Unsupported(format!("XFS version {version}")));
        }
        if this.has_checksums() && !has_changed {
            let whole = part(sector, 0, Self::length(sector)?)?;
            let is_right = checksum::is_right(whole, offset_of!(Self, checksum), &[]);
            require(is_right, "the superblock has a wrong checksum")?;
        }
        let unknown = this.features() & !KNOWN_FEATURES;
        if unknown != 0 {
            return Err(Error::Unsupported(format!("XFS features {unknown:#x}")));
        } else if version == 4 && this.version.get() & DIRECTORIES_V2 == 0 {
            return Err(Error::Unsupported("XFS directories of version 1".into()));
        }
        require(this.is_being_made == 0, "mkfs.xfs did not finish")?;
        let needs_repair = this.features() & NEEDS_REPAIR != 0;
        require(!needs_repair, "it is marked as needing xfs_repair")?;
        require(this.has_sound_sizes(), "the superblock's sizes disagree")?;
        Ok(this)
    }

    fn has_sound_sizes(&self) -> bool {
        let (group_blocks, groups) = (u64::from(self.group_blocks), u64::from(self.groups));
        let in_last_group = (self.blocks.get()).checked_sub(groups.minus(1).times(group_blocks));
        matches!(self.block_log, 9..=16)
            && self.block_size.get() == 1 << self.block_log
            && matches!(self.inode_log, 8..=11)
            && self.inode_size.get() == 1 << self.inode_log
            && self.inode_log <= self.block_log
            && self.directory_blocks_log <= 16_u8.abs_diff(self.block_log)
            && (64..=1 << 31).contains(&group_blocks)
            && group_blocks.next_power_of_two().ilog2() == self.group_blocks_log.into()
            && groups > 0
            && in_last_group.is_some_and(|blocks| (1..=group_blocks).contains(&blocks))
    }

    fn features(&self) -> u32 {
        match self.has_checksums() {
            true => self.incompatible_features.get(),
            false => 0,
        }
    }

    /// Whether it is version 5, whose metadata also says where it belongs and to whom.
    pub fn has_checksums(&self) -> bool {
        self.version.get() & 0xf == 5
    }

    /// Whether each entry of a directory has a byte for the type of its file.
    pub fn has_file_types(&self) -> bool {
        let [first, second] = self.v4_features.map(U32::get);
        self.features() & FILE_TYPES != 0 || (first | second) & V4_FILE_TYPES != 0
    }

    /// Whether names are hashed in lower case.
    pub fn ignores_case(&self) -> bool {
        self.version.get() & IGNORES_CASE != 0
    }

    /// The UUID in all metadata, which stays as it was when the filesystem is given a new one.
    pub fn metadata_uuid(&self) -> [u8; 16] {
        match self.features() & METADATA_UUID {
            0 => self.uuid,
            _ => self.metadata_uuid,
        }
    }

    pub fn identity(&self) -> Identity {
        let label = self.label.split(|&byte| byte == 0).next();
        Identity::with_uuid(label.unwrap_or_default(), self.uuid)
    }

    pub fn sector_size(&self) -> u64 {
        self.sector_size.into()
    }

    pub fn inode_size(&self) -> usize {
        self.inode_size.into()
    }

    /// How many blocks make one block of a directory.
    pub fn directory_blocks(&self) -> u64 {
        1 << self.directory_blocks_log
    }

    /// How many bytes `blocks` blocks have.
    pub fn bytes(&self, blocks: u64) -> u64 {
        blocks.times(self.block_size.into())
    }

    /// The block of a file that holds its byte `offset`.
    pub fn block_of(&self, offset: u64) -> u64 {
        offset >> self.block_log
    }

    /// The size of the whole filesystem, in bytes.
    pub fn size(&self) -> u64 {
        self.bytes(self.blocks.get())
    }

    /// The byte of the disk where an allocation group starts.
    pub fn group_start(&self, group: u64) -> u64 {
        self.bytes(group.times(self.group_blocks.into()))
    }

    /// The bytes of the disk that hold `count` blocks. The high bits of a block's number are its
    /// allocation group, and the low bits its place in that.
    pub fn locate(&self, first: u64, count: u64) -> Result<Range<u64>> {
        let group = first >> self.group_blocks_log;
        let within = first ^ group << self.group_blocks_log;
        let start = self.group_start(group).plus(self.bytes(within));
        let range = span(start, self.bytes(count));
        let fits = within.plus(count) <= self.group_blocks.into() && range.end <= self.size();
        require(fits, "a block lies outside the filesystem")?;
        Ok(range)
    }

    /// The byte of the disk where an inode starts. Its number is that of its block, followed by
    /// bits for its place in the block.
    pub fn locate_inode(&self, number: u64) -> Result<u64> {
        let bits = self.block_log.abs_diff(self.inode_log);
        let block = number >> bits;
        let within = (number ^ block << bits) << self.inode_log;
        Ok(self.locate(block, 1)?.start.plus(within))
    }

    /// The bytes of the disk that hold the log, unless it is on a device of its own.
    pub fn log(&self) -> Result<Option<Range<u64>>> {
        match self.log_start.get() {
            0 => Ok(None),
            start => self.locate(start, self.log_blocks.into()).map(Some),
        }
    }
}
