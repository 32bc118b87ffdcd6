//! Making an ext4 filesystem.

mod layout;

use alloc::vec;
use core::ops::Range;
use core::time::Duration;

use quod_block::{ByteOffset, Disk, Format, Request, Sector};
use zerocopy::IntoBytes;

use self::layout::Layout;
use crate::arithmetic::Exact;
use crate::format::bytes::put;
use crate::format::geometry::Group;
use crate::{Error, ReadOnly, Result};

/// The sizes of disk, in bytes, on which [`mkfs`] can make a filesystem.
pub const MKFS_SIZES: Range<u64> = 8 << 20..16 << 40;

/// How many blocks of group descriptors are made and written at once.
const TABLE_CHUNK: u32 = 16;
/// How much of the end of a disk holds the copy of a GPT's header, whatever its sector size.
const TAIL: u64 = 4096;

/// What sets a new filesystem apart from others.
#[derive(Clone, Copy, Debug)]
pub struct Identity<'a> {
    /// Its label, of up to 16 bytes.
    pub label: &'a [u8],
    /// Bits that no other filesystem is likely to be made from. They give its UUID.
    pub seed: u128,
    /// The time since the start of 1970.
    pub now: Duration,
}

/// Replaces whatever `disk` holds with an empty ext4 filesystem, durably. It has a journal, extents
/// and checksums. Only the first group's inodes are initialised, so a large one is made quickly and
/// takes little room in an image.
///
/// A label or a size that will not do leaves the disk as it was. After a later failure or a power
/// cut, or if the future is dropped, the disk holds what it held, no filesystem, or the whole new one.
pub async fn mkfs(disk: &Disk, identity: &Identity<'_>) -> Result {
    let info = disk.info();
    if info.is_read_only() {
        return Err(Error::ReadOnly(ReadOnly::Disk));
    }
    let layout = Layout::new(&info, identity)?;
    let geometry = &layout.geometry;
    let place = |block| ByteOffset(geometry.bytes(block));
    let flush = async || {
        disk.flush()
            .await
            .and(disk.info().no_loss_since(info.losses))
    };

    // The old signatures go first, so that a power cut cannot leave them over new content.
    zero(disk, 0..Format::REACH as u64).await?;
    zero(disk, info.size().minus(TAIL)..info.size()).await?;
    flush().await?;
    // In the journal, old content could pass for a transaction.
    let journal = layout.journal();
    zero(disk, place(journal.start).0..place(journal.end()).0).await?;

    for (block, bytes) in layout.first_blocks()? {
        disk.write_at(place(block), &bytes).await?;
    }
    let with_copies = || (0..geometry.groups).filter(|group| geometry.has_superblock(*group));
    let groups_in_chunk = geometry.descriptors_per_block().times(TABLE_CHUNK);
    for first in (0..geometry.groups).step_by(groups_in_chunk as usize) {
        let groups = first..geometry.groups.min(first.plus(groups_in_chunk));
        let table = layout.descriptors(groups)?;
        let skipped = first.over(geometry.descriptors_per_block());
        for group in with_copies() {
            let start = geometry.group_blocks(group).start.plus(1);
            (disk.write_at(place(start.plus(skipped.into())), &table)).await?;
        }
    }
    for group in with_copies().skip(1) {
        write_superblock(disk, &layout, group).await?;
    }
    flush().await?;
    write_superblock(disk, &layout, 0).await?;
    Ok(flush().await?)
}

async fn write_superblock(disk: &Disk, layout: &Layout, group: Group) -> Result {
    let geometry = &layout.geometry;
    let (block, within) = match group {
        0 => geometry.superblock_place(),
        _ => (geometry.group_blocks(group).start, 0),
    };
    let mut bytes = vec![0; geometry.block_size];
    put(&mut bytes, within, layout.superblock(group).as_bytes())?;
    Ok((disk.write_at(ByteOffset(geometry.bytes(block)), &bytes)).await?)
}

/// Makes `bytes`, which are whole sectors, read as zeroes.
async fn zero(disk: &Disk, bytes: Range<u64>) -> Result {
    let sector = disk.info().block_size.into();
    let (start, end) = (bytes.start.over(sector), bytes.end.over(sector));
    Ok((disk.queue(Request::zero(Sector(start), end.minus(start)))).await?)
}
