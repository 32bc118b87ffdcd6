//! Telling what a disk holds from its first bytes.

use alloc::vec::Vec;

use quod_block::{ByteOffset, Disk, Format};
use quod_fs_driver::arithmetic::number;
use quod_fs_driver::{Contents, Kind, Result, memory};

/// Says what `disk` holds, with one read.
pub async fn probe(disk: &Disk) -> Result<Contents> {
    let mut head = head(disk, Format::REACH)?;
    if !head.is_empty() {
        disk.read_at(ByteOffset(0), &mut head).await?;
    }
    Ok(identify(&head))
}

/// Room for the first `reach` bytes of `disk`.
pub(crate) fn head(disk: &Disk, reach: usize) -> Result<Vec<u8>> {
    memory::zeroes(
        disk.info().size().min(reach as u64),
        "the start of the disk",
    )
}

pub(crate) fn identify(head: &[u8]) -> Contents {
    let kind = match Format::detect(head) {
        Format::ExFat => Some(Kind::ExFat),
        Format::Fat => head.first_chunk().map(fat_kind),
        Format::Ext => head.get(1024..).and_then(<[u8]>::first_chunk).map(ext_kind),
        Format::ISO_9660 => Some(Kind::Iso9660),
        Format::XFS => Some(Kind::Xfs),
        Format::Blank => return Contents::Blank,
        Format::Unknown => None,
        other => return Contents::Foreign(other.name()),
    };
    kind.map_or(Contents::Unknown, Contents::FileSystem)
}

/// Like Linux, this takes for FAT32 whatever has its layout, and tells the other two apart by
/// their counts of clusters.
fn fat_kind(boot: &[u8; 512]) -> Kind {
    let field = |at: usize, len: usize| number(&boot[at..at + len]);
    let table_sectors = field(22, 2);
    let root_sectors = (field(17, 2) * 32).div_ceil(field(11, 2));
    let sectors = match field(19, 2) {
        0 => field(32, 4),
        sectors => sectors,
    };
    let before_data = field(14, 2) + field(16, 1) * table_sectors + root_sectors;
    match (
        table_sectors,
        sectors.saturating_sub(before_data) / field(13, 1),
    ) {
        (0, _) => Kind::Fat32,
        (_, ..4085) => Kind::Fat12,
        _ => Kind::Fat16,
    }
}

fn ext_kind(superblock: &[u8; 1024]) -> Kind {
    const HAS_JOURNAL: u64 = 0x4;
    const EXT3_INCOMPATIBLE: u64 = 0x16;
    const EXT3_READ_ONLY: u64 = 0x7;
    let features = |at: usize| number(&superblock[at..at + 4]);
    if features(96) & !EXT3_INCOMPATIBLE != 0 || features(100) & !EXT3_READ_ONLY != 0 {
        Kind::Ext4
    } else if features(92) & HAS_JOURNAL != 0 {
        Kind::Ext3
    } else {
        Kind::Ext2
    }
}
