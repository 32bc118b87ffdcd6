//! The formats, and what each can keep.

use core::fmt;

/// A format that can be mounted.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Kind {
    /// FAT with fewer than 4,085 clusters.
    Fat12,
    /// FAT with 16-bit cluster numbers.
    Fat16,
    /// FAT with 28-bit cluster numbers.
    Fat32,
    /// exFAT.
    ExFat,
    /// The ext family, with neither a journal nor extents.
    Ext2,
    /// ext2 with a journal.
    Ext3,
    /// The ext family with extents or other later features.
    Ext4,
    /// ISO 9660, with or without Rock Ridge and Joliet.
    Iso9660,
    /// XFS.
    Xfs,
    /// A format that the appliance has brought its own driver for.
    Custom,
}

/// What a disk holds.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Contents {
    /// A filesystem, by its signature. It may still prove damaged.
    FileSystem(Kind),
    /// Something known that cannot be mounted, such as "NTFS" or "a GPT partition table".
    Foreign(&'static str),
    /// Only zeroes, as far as the probe looks.
    Blank,
    /// Nothing that the probe knows.
    Unknown,
}

/// Something that one volume can keep and another cannot.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Capability {
    /// Permission bits, beyond a file's being read-only.
    Modes,
    /// A user and group other than root.
    Owners,
    /// Symbolic links.
    SymbolicLinks,
    /// Several names for one file.
    HardLinks,
    /// Device nodes, pipes and sockets.
    SpecialFiles,
    /// Extended attributes.
    Attributes,
    /// Ranges of a file that take no space.
    Holes,
    /// Times to the nanosecond, and before 1980.
    ExactTimes,
    /// Names with any bytes in them, and names that differ only in case.
    Names,
}

impl Capability {
    /// Every one of them.
    pub const ALL: [Self; 9] = [
        Self::Modes,
        Self::Owners,
        Self::SymbolicLinks,
        Self::HardLinks,
        Self::SpecialFiles,
        Self::Attributes,
        Self::Holes,
        Self::ExactTimes,
        Self::Names,
    ];
}

impl fmt::Display for Capability {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(match self {
            Self::Modes => "modes",
            Self::Owners => "owners",
            Self::SymbolicLinks => "symbolic links",
            Self::HardLinks => "hard links",
            Self::SpecialFiles => "special files",
            Self::Attributes => "extended attributes",
            Self::Holes => "holes",
            Self::ExactTimes => "exact times",
            Self::Names => "certain names",
        })
    }
}

impl fmt::Display for Kind {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(match self {
            Self::Fat12 => "fat12",
            Self::Fat16 => "fat16",
            Self::Fat32 => "fat32",
            Self::ExFat => "exfat",
            Self::Ext2 => "ext2",
            Self::Ext3 => "ext3",
            Self::Ext4 => "ext4",
            Self::Iso9660 => "iso9660",
            Self::Xfs => "xfs",
            Self::Custom => "custom",
        })
    }
}

impl fmt::Display for Contents {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::FileSystem(kind) => kind.fmt(f),
            Self::Foreign(name) => f.pad(name),
            Self::Blank => f.pad("only zeroes"),
            Self::Unknown => f.pad("data of no known format"),
        }
    }
}
