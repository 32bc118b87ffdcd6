//! Making an ext4 filesystem.

use alloc::rc::Rc;

use rsext4::MkfsOptions;
use rsext4::endian::DiskFormat;
use rsext4::superblock::Ext4Superblock as Fields;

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
        let needed = LEAST_BLOCKS * u64::from(block_size);
        return Err(Error::DiskTooSmall { needed });
    } else if blocks > u32::MAX.into() {
        return Err(Error::DiskTooLarge);
    }
    let last_group = (blocks - u64::from(block_size == 1024)) % group_blocks;
    if last_group < LEAST_GROUP_BLOCKS {
        blocks -= last_group;
    }
    let bytes = blocks / group_blocks * super::survey::BYTES_PER_GROUP + (512 << 10);
    memory::ensure(bytes, "the filesystem's block groups and journal")?;

    crate::mkfs::wipe(cache)?;
    let mut device = Device::new(cache, options, Writes::ToDisk);
    device.size = blocks * u64::from(block_size);
    device.identity = Some(Identity {
        uuid: uuid(seed),
        made_at: options.now().as_secs() as u32,
    });
    let layout = MkfsOptions {
        block_size,
        ..MkfsOptions::default()
    };
    rsext4::format(Handle(Rc::new(device)), Clock::new(options), layout)?;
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
pub(super) struct Identity {
    uuid: [u8; 16],
    made_at: u32,
}

impl Identity {
    /// The corrected form of `unit`, if that is a superblock as the library makes it.
    pub fn correct(&self, unit: &[u8; superblock::SIZE]) -> Option<Superblock> {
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
