//! What a block of metadata is for, which decides how it is checked and checksummed.

use zerocopy::little_endian::U32;

use crate::Ino;
use crate::error::{Checked, Damage};
use crate::format::bytes::{put, word};
use crate::format::checksum::{Crc32c, matches};
use crate::format::geometry::{Geometry, Group};
use crate::format::{attribute, dir_entry, dir_index, extent, orphan_block};

/// Which of a group's two bitmaps.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Bitmap {
    Blocks,
    Inodes,
}

/// A block that belongs to an inode carries that inode's checksum seed, if there are checksums.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Role {
    Superblock,
    /// Group descriptors, from this group's on. Each has a checksum of its own.
    Descriptors(Group),
    /// Its checksum is in the group's descriptor.
    Bitmap(Bitmap, Group),
    /// Inodes, from this one on. Each has a checksum of its own.
    Inodes(Ino),
    Extents(Option<Crc32c>),
    Indirect,
    Directory(Option<Crc32c>),
    Symlink,
    Attributes,
    Orphans(Option<Crc32c>),
    JournalSuperblock,
}

impl Role {
    /// Where block `number` keeps a checksum of itself and what that should be, if it has one.
    fn checksum(
        self,
        number: u64,
        bytes: &[u8],
        geometry: &Geometry,
    ) -> Checked<Option<(usize, u32)>> {
        Ok(Some(match (self, geometry.seed) {
            (Self::Extents(Some(seed)), _) => extent::checksum(bytes, seed)?,
            (Self::Directory(Some(seed)), _) => match dir_index::Node::of(bytes) {
                Some(node) => node.checksum(bytes, seed)?,
                None => dir_entry::checksum(bytes, seed)?,
            },
            (Self::Orphans(Some(seed)), _) => orphan_block::checksum(bytes, number, seed)?,
            (Self::Attributes, Some(seed)) => attribute::checksum(bytes, number, seed),
            _ => return Ok(None),
        }))
    }

    /// Checks block `number` as it came from the disk.
    pub fn check(self, number: u64, bytes: &[u8], geometry: &Geometry) -> Checked {
        if let Some((at, right)) = self.checksum(number, bytes, geometry)?
            && !matches(word(bytes, at)?, right)
        {
            return Err(Damage(match self {
                Self::Extents(_) => "an extent tree has a wrong checksum",
                Self::Directory(_) => "a directory has a wrong checksum",
                Self::Attributes => "a block of attributes has a wrong checksum",
                _ => "the orphan file has a wrong checksum",
            }));
        }
        match self {
            Self::Extents(_) => {
                let (depth, entries) = extent::read(bytes)?;
                extent::check_order(depth, entries)
            }
            _ => Ok(()),
        }
    }

    /// Brings the checksum that block `number` keeps of itself up to date.
    pub fn seal(self, number: u64, bytes: &mut [u8], geometry: &Geometry) -> Checked {
        match self.checksum(number, bytes, geometry)? {
            Some((at, checksum)) => put(bytes, at, &U32::new(checksum)),
            None => Ok(()),
        }
    }
}
