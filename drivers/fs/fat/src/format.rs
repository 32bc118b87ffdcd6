//! Making a new FAT12, FAT16 or FAT32 filesystem.

use hadris_fat_raw::layout::{self, BootFields, Layout, LayoutError};
use hadris_fat_raw::{ATTR_VOLUME_ID, FatKind};
use quod_block::{ByteOffset, Disk, Format, Request, Sector};
use quod_fs_driver::arithmetic::Arithmetic;
use quod_fs_driver::{Error, Kind, Result, Settings};

use crate::inode::{Record, Stamp};
use crate::{short_entries, short_name};

const SMALLEST: u64 = 128 << 10;
/// Clusters start at a multiple of this, so that they share no page or physical sector.
const ALIGNMENT: u64 = 4096;
/// The most slots of a root directory that fill whole sectors of any size, and fit their field.
const MOST_ROOT_ENTRIES: u16 = 65_408;

fn plan(sector: u32, sectors: u64, root_entries: u16) -> Result<Layout> {
    let bytes = sectors.times(sector.into());
    if bytes < SMALLEST {
        return Err(Error::DiskTooSmall { needed: SMALLEST });
    } else if sectors > u32::MAX.into() || bytes > 4 << 40 {
        return Err(Error::DiskTooLarge);
    }
    let root_entries = root_entries.min(MOST_ROOT_ENTRIES);
    let mut request = layout::Request::new(sector, sectors).with_root_entries(root_entries);
    // More reserved sectors can leave a smaller FAT, so this may take a few rounds.
    let mut rounds = 0..8;
    loop {
        let layout = layout::plan(&request).map_err(|error| match error {
            LayoutError::TooLarge => Error::DiskTooLarge,
            LayoutError::TooSmall => Error::DiskTooSmall { needed: bytes * 2 },
            _ => Error::Unsupported("FAT on sectors of this size".into()),
        })?;
        let gap = layout.data_start().round_up(ALIGNMENT) - layout.data_start();
        if gap == 0 || rounds.next().is_none() {
            return Ok(layout);
        }
        let reserved = layout.reserved_sectors() + gap.div_ceil(sector.into()) as u16;
        request = request.with_reserved_sectors(reserved);
    }
}

fn padded(label: &str) -> Result<[u8; 11]> {
    let is_allowed = |&byte: &u8| byte == b' ' || short_name::is_allowed(byte);
    let (mut padded, label) = ([b' '; 11], label.as_bytes());
    if label.len() > padded.len() || label.starts_with(b" ") || !label.iter().all(is_allowed) {
        return Err(Error::InvalidInput(
            "a FAT label has up to 11 ASCII letters, digits, spaces and $%'-_@~`!(){}^#&",
        ));
    }
    padded[..label.len()].copy_from_slice(label);
    Ok(padded)
}

/// Replaces what `disk` holds with an empty FAT12, FAT16 or FAT32, by its size, and says which.
/// `seed` sets its serial number apart.
pub async fn format(
    disk: &Disk,
    label: &str,
    root_entries: u16,
    seed: u128,
    settings: &Settings,
) -> Result<Kind> {
    let info = disk.info();
    let (layout, sector) = (
        plan(info.block_size, info.block_count, root_entries)?,
        u64::from(info.block_size),
    );
    let kind = match layout.kind() {
        FatKind::Fat12 => Kind::Fat12,
        FatKind::Fat16 => Kind::Fat16,
        _ => Kind::Fat32,
    };
    let serial = (seed ^ seed >> 32 ^ seed >> 64 ^ seed >> 96) as u32;
    let mut fields = BootFields::new().with_volume_id(serial);
    let mut label_entry = [0; 32];
    if !label.is_empty() {
        fields = fields.with_label(padded(label)?);

        let record = Record {
            attributes: ATTR_VOLUME_ID,
            modified: Stamp::new(settings.timestamp()),
            ..Record::default()
        };
        label_entry = short_entries::lone(&padded(label)?, &record, kind);
    }

    // The zeroes also wipe the signatures of what the disk held, and a GPT's copy at its end.
    let head = (layout.data_start() + u64::from(layout.cluster_size())).max(Format::REACH as u64);
    let tail = ALIGNMENT.div_ceil(sector);
    for (start, count) in [(0, head.div_ceil(sector)), (info.block_count - tail, tail)] {
        disk.queue(Request::zero(Sector(start), count)).await?;
    }

    let boot = layout::encode_boot_sector(&layout, &fields);
    let summary = layout::encode_fs_info(layout.clusters() - 1, layout::ROOT_CLUSTER + 1);
    let (entries, entries_len) = layout::reserved_fat_entries(layout.kind(), fields.media());
    let entries = &entries[..entries_len];
    let second_fat = layout.fat_start() + sector * u64::from(layout.fat_sectors());
    let [summary_at, backup_at] =
        [layout::FS_INFO_SECTOR, layout::BACKUP_BOOT_SECTOR].map(|at| sector * u64::from(at));
    let parts: [(u64, &[u8]); 7] = [
        (summary_at, &summary),
        (backup_at, &boot),
        (backup_at + summary_at, &summary),
        (layout.fat_start(), entries),
        (second_fat, entries),
        (layout.root_start(), &label_entry),
        (0, &boot),
    ];
    // Only FAT32 has the first three.
    for &(at, bytes) in if kind == Kind::Fat32 {
        &parts
    } else {
        &parts[3..]
    } {
        if at == 0 {
            // The disk is not taken for a filesystem until the rest is there.
            disk.flush().await?;
        }
        disk.write_at(ByteOffset(at), bytes).await?;
    }
    disk.flush().await?;
    disk.info().no_loss_since(info.losses)?;
    Ok(kind)
}
