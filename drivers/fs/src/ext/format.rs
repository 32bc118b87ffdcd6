//! Making an ext4 filesystem.

use alloc::rc::Rc;

use rsext4::endian::DiskFormat;
use rsext4::superblock::Ext4Superblock as Fields;
use rsext4::{BlockIo, DeviceCapabilities, DeviceGeometry, Ext4Result, MkfsOptions, SectorId};

use super::any_device::AnyDevice;
use super::device::{Clock, Device, Handle, Writes};
use super::superblock::{self, Superblock};
use crate::cache::Cache;
use crate::{Error, Options, Result, memory};

/// The library's journal is always 4,096 blocks, so small disks get small blocks.
const LEAST_BLOCKS: u64 = 8192;
const SMALLEST_WITH_4K_BLOCKS: u64 = 128 << 20;
/// A last group smaller than this is left out: its inode table would set the size of all others.
const LEAST_GROUP_BLOCKS: u64 = 1024;

pub(crate) fn format<'a>(cache: &'a Cache<'a>, options: &Options, seed: u128) -> Result<()> {
    let small = cache.size() < SMALLEST_WITH_4K_BLOCKS;
    let block_size = cache.sector_bytes().max(if small { 1024 } else { 4096 }) as u32;
    let group_blocks = 8 * u64::from(block_size);
    let mut blocks = cache.size() / u64::from(block_size);
    if blocks < LEAST_BLOCKS {
        return Err(Error::DiskSize("small"));
    } else if blocks > u32::MAX.into() {
        return Err(Error::DiskSize("large"));
    }
    let last_group = (blocks - u64::from(block_size == 1024)) % group_blocks;
    if last_group < LEAST_GROUP_BLOCKS {
        blocks -= last_group;
    }
    let bytes = blocks / group_blocks * super::survey::BYTES_PER_GROUP + (512 << 10);
    memory::ensure(bytes, "the filesystem's block groups and journal")?;

    crate::mkfs::wipe(cache)?;
    let device = Formatting {
        disk: Handle(Rc::new(Device::new(cache, Writes::ToDisk))),
        bytes: blocks * u64::from(block_size),
        uuid: uuid(seed),
        made_at: options.now().as_secs() as u32,
    };
    let layout = MkfsOptions {
        block_size,
        ..MkfsOptions::default()
    };
    rsext4::format(AnyDevice::new(device), Clock::new(options), layout)?;
    Ok(())
}

/// Spreads `seed` over a version 4 UUID.
fn uuid(seed: u128) -> [u8; 16] {
    const ODD: u128 = 0x9e37_79b9_7f4a_7c15_f39c_c060_5ced_c835;
    let mixed = (0..3).fold(seed, |bits, _| (bits ^ bits >> 61).wrapping_mul(ODD));
    let mut uuid = mixed.to_be_bytes();
    uuid[6] = uuid[6] & 0x0f | 0x40;
    uuid[8] = uuid[8] & 0x3f | 0x80;
    uuid
}

/// The library gives every filesystem the same UUID and few features. It writes the superblock and
/// its backups first and reads that back for the rest, so correcting them on their way is enough.
struct Formatting<'a> {
    disk: Handle<'a>,
    bytes: u64,
    uuid: [u8; 16],
    made_at: u32,
}

impl Formatting<'_> {
    fn correct(&self, unit: &[u8; superblock::SIZE]) -> Option<Superblock> {
        const UUID_AT: usize = 0x68;
        if unit[UUID_AT..][..16] != rsext4::tool::generate_uuid_8() {
            return None;
        }
        let mut superblock = Superblock(*unit);
        let mut fields = superblock.fields();
        fields.s_uuid = self.uuid;
        fields.s_mkfs_time = self.made_at;
        fields.s_lastcheck = self.made_at;
        fields.s_wtime = self.made_at;
        fields.s_max_mnt_count = u16::MAX;
        fields.s_feature_compat |= Fields::EXT4_FEATURE_COMPAT_EXT_ATTR;
        fields.s_feature_ro_compat |= Fields::EXT4_FEATURE_RO_COMPAT_LARGE_FILE
            | Fields::EXT4_FEATURE_RO_COMPAT_HUGE_FILE
            | Fields::EXT4_FEATURE_RO_COMPAT_DIR_NLINK;
        fields.to_disk_bytes(&mut superblock.0);
        superblock.seal();
        fields.is_valid().then_some(superblock)
    }
}

impl BlockIo for Formatting<'_> {
    fn write(&mut self, bytes: &[u8], sector: SectorId, count: u32) -> Ext4Result<()> {
        self.disk.write(bytes, sector, count)?;
        // A superblock starts its block, or follows the boot area.
        for (index, unit) in (0..2).zip(bytes.as_chunks().0) {
            if let Some(superblock) = self.correct(unit) {
                (self.disk).write(&superblock.0, sector.checked_add(index)?, 1)?;
            }
        }
        Ok(())
    }

    fn read(&mut self, into: &mut [u8], sector: SectorId, count: u32) -> Ext4Result<()> {
        self.disk.read(into, sector, count)
    }

    fn flush(&mut self) -> Ext4Result<()> {
        self.disk.flush()
    }

    fn geometry(&self) -> DeviceGeometry {
        let unit = self.disk.geometry().logical_block_size;
        DeviceGeometry::new(unit, self.bytes / u64::from(unit))
    }

    fn capabilities(&self) -> DeviceCapabilities {
        self.disk.capabilities()
    }
}
