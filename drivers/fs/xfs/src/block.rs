//! The kinds of metadata block, and the checks on their headers.

use alloc::format;

use quod_fs_driver::{Error, Result};
use zerocopy::big_endian::U64;

use crate::bytes::{after, get};
use crate::checksum;
use crate::superblock::{BASIC_BLOCK, Superblock};

#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub enum Kind {
    /// A node or leaf in a B+tree of extents.
    Extents,
    /// The entries of a directory.
    Names,
    /// A node or leaf in the hash tree of a directory, or of a file's attributes.
    Hashes,
    /// Part of an attribute's value that is too long for a leaf.
    Value,
    /// The target of a symbolic link that is too long for its inode.
    Target,
}

/// Where the header of version 5 has each of its fields.
struct Fields {
    checksum: usize,
    address: usize,
    uuid: usize,
    owner: usize,
}

impl Kind {
    fn name(self) -> &'static str {
        match self {
            Self::Extents => "a block of extents",
            Self::Names => "a directory block",
            Self::Hashes => "a block of the hash tree",
            Self::Value => "an attribute's value",
            Self::Target => "the link's target",
        }
    }

    /// How many bytes come before its content.
    pub fn header_length(self, superblock: &Superblock) -> usize {
        let (v4, v5) = match self {
            Self::Extents => (24, 72),
            Self::Names => (16, 64),
            Self::Hashes => (12, 56),
            Self::Value | Self::Target => (0, 56),
        };
        if superblock.has_checksums() { v5 } else { v4 }
    }

    fn has_magic(self, is_v5: bool, block: &[u8]) -> bool {
        let magics: &[&[u8]] = match (self, is_v5) {
            (Self::Extents, false) => &[b"BMAP"],
            (Self::Extents, true) => &[b"BMA3"],
            (Self::Names, false) => &[b"XD2B", b"XD2D"],
            (Self::Names, true) => &[b"XDB3", b"XDD3"],
            (Self::Value, true) => &[b"XARM"],
            (Self::Target, true) => &[b"XSLM"],
            // The hash tree tells its blocks apart by their magic numbers, and so checks them.
            (Self::Hashes, _) | (Self::Value | Self::Target, false) => return true,
        };
        magics.iter().any(|magic| block.starts_with(magic))
    }

    fn fields(self) -> Fields {
        let [checksum, address, uuid, owner] = match self {
            Self::Extents => [64, 24, 40, 56],
            Self::Names => [4, 8, 24, 40],
            Self::Hashes => [12, 16, 32, 48],
            Self::Value | Self::Target => [12, 40, 16, 32],
        };
        Fields {
            checksum,
            address,
            uuid,
            owner,
        }
    }

    /// Checks that `block`, which starts at byte `at` of the disk, is of this kind and belongs to
    /// the inode `owner`. If the log `has_changed` it, its checksum is out of date and is ignored.
    pub fn check(
        self,
        superblock: &Superblock,
        block: &[u8],
        at: u64,
        owner: u64,
        has_changed: bool,
    ) -> Result {
        let (is_v5, fields) = (superblock.has_checksums(), self.fields());
        let fault = if !self.has_magic(is_v5, block) {
            "is missing"
        } else if !is_v5 {
            return Ok(());
        } else if !has_changed && !checksum::is_right(block, fields.checksum, &[]) {
            "has a wrong checksum"
        } else if get::<U64>(block, fields.address)? != at / BASIC_BLOCK
            || get::<U64>(block, fields.owner)? != owner
            || !after(block, fields.uuid)?.starts_with(&superblock.metadata_uuid())
        {
            "belongs elsewhere"
        } else {
            return Ok(());
        };
        let name = self.name();
        Err(Error::Damaged(format!("{name} of inode {owner} {fault}")))
    }
}
