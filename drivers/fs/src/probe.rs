//! Telling what a disk holds from its first bytes.

use core::fmt;

use quod_block::{ByteOffset, Disk, Signature};

use crate::cache::Cache;
use crate::{Error, Result, memory};

/// Enough for every filesystem that can be mounted.
const HEAD_BYTES: usize = 8 << 10;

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

/// Says what `disk` holds, with one read.
pub async fn probe(disk: &Disk) -> Result<Contents> {
    let len = disk.info().size().min(Signature::REACH as u64);
    let mut head = memory::zeroes(len, "the start of the disk")?;
    if len > 0 {
        disk.read_at(ByteOffset(0), &mut head).await?;
    }
    Ok(identify(&head))
}

/// The format under `cache`, by a read that the mount needs anyway.
pub(crate) fn filesystem(cache: &Cache) -> Result<Kind> {
    let look = |bytes: usize| {
        let mut head = memory::zeroes(cache.size().min(bytes as u64), "the start of the disk")?;
        cache.read(0, &mut head).map(|()| identify(&head))
    };
    match look(HEAD_BYTES)? {
        Contents::FileSystem(kind) => Ok(kind),
        _ => Err(Error::NoFileSystem(look(Signature::REACH)?)),
    }
}

fn identify(head: &[u8]) -> Contents {
    // FAT comes before ext, whose magic number could be an entry in a FAT.
    let filesystem = (head.get(3..11) == Some(b"EXFAT   "))
        .then_some(Kind::ExFat)
        .or_else(|| fat_kind(head.first_chunk()?))
        .or_else(|| ext_kind(head.get(1024..)?.first_chunk()?));
    match (Signature::find(head), filesystem) {
        (Some(other), _) if other.is_conclusive => Contents::Foreign(other.name),
        (_, Some(kind)) => Contents::FileSystem(kind),
        (Some(other), None) => Contents::Foreign(other.name),
        _ if head.iter().all(|&byte| byte == 0) => Contents::Blank,
        _ => Contents::Unknown,
    }
}

/// The little-endian number in `bytes`.
pub(crate) fn number(bytes: &[u8]) -> u64 {
    let digits = bytes.iter().rev();
    digits.fold(0, |number, &byte| number << 8 | u64::from(byte))
}

/// FAT has no magic number: a plausible parameter block is its signature.
fn fat_kind(boot: &[u8; 512]) -> Option<Kind> {
    let sector_bytes = number(&boot[11..13]);
    let cluster_sectors = u64::from(boot[13]);
    let reserved = number(&boot[14..16]);
    let copies = u64::from(boot[16]);
    let plausible = matches!(boot[0], 0xeb | 0xe9)
        && matches!(sector_bytes, 512 | 1024 | 2048 | 4096)
        && cluster_sectors.is_power_of_two()
        && reserved > 0
        && matches!(copies, 1..=4)
        && matches!(boot[21], 0xf0 | 0xf8..);
    if !plausible {
        return None;
    }
    let table_sectors = number(&boot[22..24]);
    let root_sectors = (number(&boot[17..19]) * 32).div_ceil(sector_bytes);
    let sectors = match number(&boot[19..21]) {
        0 => number(&boot[32..36]),
        sectors => sectors,
    };
    let data_sectors = sectors.saturating_sub(reserved + copies * table_sectors + root_sectors);
    Some(match (table_sectors, data_sectors / cluster_sectors) {
        (0, _) => Kind::Fat32,
        (_, ..4085) => Kind::Fat12,
        _ => Kind::Fat16,
    })
}

fn ext_kind(superblock: &[u8; 1024]) -> Option<Kind> {
    const HAS_JOURNAL: u64 = 0x4;
    const EXT3_INCOMPATIBLE: u64 = 0x16;
    const EXT3_READ_ONLY: u64 = 0x7;
    let features = |at: usize| number(&superblock[at..at + 4]);
    if superblock[56..58] != [0x53, 0xef] {
        None
    } else if features(96) & !EXT3_INCOMPATIBLE != 0 || features(100) & !EXT3_READ_ONLY != 0 {
        Some(Kind::Ext4)
    } else if features(92) & HAS_JOURNAL != 0 {
        Some(Kind::Ext3)
    } else {
        Some(Kind::Ext2)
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
