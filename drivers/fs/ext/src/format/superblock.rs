//! The superblock.

use zerocopy::little_endian::{U16, U32};
use zerocopy::{FromBytes, Immutable, IntoBytes};

use super::bytes::{copy_prefix, join, split};
use super::checksum::{self, Crc32c};
use super::features::{Features, INCOMPAT, RO_COMPAT};
use crate::arithmetic::Assured;

/// Where the primary superblock lies on the disk, in bytes.
pub const OFFSET: u64 = 1024;
pub const MAGIC: u16 = 0xef53;

/// In `state`: cleanly unmounted, and known to have errors.
pub const STATE_VALID: u16 = 1;
pub const STATE_ERRORS: u16 = 2;
/// In `flags`: directory hashes take the bytes of a name as signed, or as unsigned.
pub const SIGNED_HASH: u32 = 1;
pub const UNSIGNED_HASH: u32 = 2;
/// The only `checksum_type`.
pub const CHECKSUM_CRC32C: u8 = 1;

const CHECKSUM_AT: usize = 0x3fc;

#[derive(Clone, FromBytes, IntoBytes, Immutable)]
#[repr(C)]
pub struct Superblock {
    pub inodes_count: U32,
    pub blocks_count_lo: U32,
    pub r_blocks_count_lo: U32,
    pub free_blocks_count_lo: U32,
    pub free_inodes_count: U32,
    pub first_data_block: U32,
    pub log_block_size: U32,
    pub log_cluster_size: U32,
    pub blocks_per_group: U32,
    pub clusters_per_group: U32,
    pub inodes_per_group: U32,
    pub mtime: U32,
    pub wtime: U32,
    pub mnt_count: U16,
    pub max_mnt_count: U16,
    pub magic: U16,
    pub state: U16,
    pub errors: U16,
    pub minor_rev_level: U16,
    pub lastcheck: U32,
    pub checkinterval: U32,
    pub creator_os: U32,
    pub rev_level: U32,
    pub def_resuid: U16,
    pub def_resgid: U16,
    pub first_ino: U32,
    pub inode_size: U16,
    pub block_group_nr: U16,
    pub feature_compat: U32,
    pub feature_incompat: U32,
    pub feature_ro_compat: U32,
    pub uuid: [u8; 16],
    pub volume_name: [u8; 16],
    pub last_mounted: [u8; 64],
    pub algorithm_usage_bitmap: U32,
    pub prealloc_blocks: [u8; 2],
    pub reserved_gdt_blocks: U16,
    pub journal_uuid: [u8; 16],
    pub journal_inum: U32,
    pub journal_dev: U32,
    pub last_orphan: U32,
    pub hash_seed: [U32; 4],
    pub def_hash_version: u8,
    pub jnl_backup_type: u8,
    pub desc_size: U16,
    pub default_mount_opts: U32,
    pub first_meta_bg: U32,
    pub mkfs_time: U32,
    pub jnl_blocks: [U32; 17],
    pub blocks_count_hi: U32,
    pub r_blocks_count_hi: U32,
    pub free_blocks_count_hi: U32,
    pub min_extra_isize: U16,
    pub want_extra_isize: U16,
    pub flags: U32,
    raid_and_mmp: [u8; 16],
    pub log_groups_per_flex: u8,
    pub checksum_type: u8,
    snapshots_errors_and_quotas: [u8; 214],
    pub backup_bgs: [U32; 2],
    encryption: [u8; 28],
    pub checksum_seed: U32,
    high_times_and_encoding: [u8; 12],
    pub orphan_file_inum: U32,
    reserved: [u8; 376],
    pub checksum: U32,
}

const _: () = assert!(core::mem::offset_of!(Superblock, checksum) == CHECKSUM_AT);

impl Superblock {
    pub fn features(&self) -> Features {
        Features::from_bits_retain(
            u128::from(self.feature_compat.get())
                | u128::from(self.feature_incompat.get()) << INCOMPAT
                | u128::from(self.feature_ro_compat.get()) << RO_COMPAT,
        )
    }

    pub fn set_features(&mut self, features: Features) {
        let bits = features.bits();
        self.feature_compat.set(bits as u32);
        self.feature_incompat.set((bits >> INCOMPAT) as u32);
        self.feature_ro_compat.set((bits >> RO_COMPAT) as u32);
    }

    /// Whether its journal lies on another disk.
    pub fn has_external_journal(&self) -> bool {
        self.features().contains(Features::HAS_JOURNAL) && self.journal_inum == 0
    }

    pub fn blocks_count(&self) -> u64 {
        self.wide(self.blocks_count_lo, self.blocks_count_hi)
    }

    pub fn free_blocks_count(&self) -> u64 {
        self.wide(self.free_blocks_count_lo, self.free_blocks_count_hi)
    }

    pub fn set_free_blocks_count(&mut self, count: u64) {
        (self.free_blocks_count_lo, self.free_blocks_count_hi) = split(count);
    }

    fn wide(&self, low: U32, high: U32) -> u64 {
        let has_high = self.features().contains(Features::BIT64);
        join(low.get(), if has_high { high.get() } else { 0 })
    }

    /// The seed of all other checksums, if the filesystem has them.
    pub fn seed(&self) -> Option<Crc32c> {
        (self.features().contains(Features::METADATA_CSUM)).then(|| self.any_seed())
    }

    /// That seed, which `ea_inode` uses even without `metadata_csum`.
    pub fn any_seed(&self) -> Crc32c {
        match self.features().contains(Features::CSUM_SEED) {
            true => Crc32c(self.checksum_seed.get()),
            false => Crc32c::START.over(&self.uuid),
        }
    }

    pub fn is_intact(&self) -> bool {
        self.seed().is_none() || checksum::matches(self.checksum.get(), self.crc(CHECKSUM_AT).0)
    }

    /// Brings the checksum up to date.
    pub fn seal(&mut self) {
        if self.seed().is_some() {
            self.checksum.set(self.crc(CHECKSUM_AT).0);
        }
    }

    /// Adjusts this changed copy of `earlier` so that the checksum of `earlier` is still right for
    /// it.
    ///
    /// The superblock spans two sectors. Its counts and flags are in the first and its checksum is
    /// in the second, so a power cut between the two would leave a filesystem that Linux refuses.
    /// Instead, four spare bytes after the end of the string `last_mounted` are chosen to cancel
    /// the change. Only the first sector then differs, and a sector is written whole or not at all.
    pub fn seal_like(&mut self, earlier: &Self) {
        const SPARE_AT: usize = 0xc4;
        const SPARE_END: usize = SPARE_AT + 4;
        if self.seed().is_none() {
            return;
        }
        let [.., terminator, _, _, _, _] = &mut self.last_mounted;
        *terminator = 0;
        // From `end` on the two are the same, so their CRCs must be the same at `end`.
        let (new, old) = (self.as_bytes(), earlier.as_bytes());
        let same_from = |end: &usize| new.get(*end..) == old.get(*end..);
        let end = [SPARE_END, 0xec, 0x200].into_iter().find(same_from);
        let Some(end) = end else { return self.seal() };
        let after_spare = (earlier.crc(end)).before(new.get(SPARE_END..end).assured());
        let spare = after_spare.before(&[0; 4]).0 ^ self.crc(SPARE_AT).0;
        let place = self.as_mut_bytes().get_mut(SPARE_AT..).assured();
        copy_prefix(place, &spare.to_le_bytes());
    }

    fn crc(&self, length: usize) -> Crc32c {
        Crc32c::START.over(self.as_bytes().get(..length).assured())
    }
}

#[cfg(test)]
mod tests {
    use zerocopy::FromZeros;

    use super::*;

    #[test]
    fn a_change_leaves_the_second_sector_as_it_was() {
        let mut earlier = Superblock::new_zeroed();
        earlier.set_features(Features::METADATA_CSUM);
        earlier.last_mounted.fill(b'x');
        earlier.seal();
        for (free, orphan) in [(5, 0), (5, 12), (1 << 40, 12)] {
            let mut later = earlier.clone();
            later.set_free_blocks_count(free);
            later.last_orphan.set(orphan);
            later.seal_like(&earlier);
            assert!(later.is_intact());
            assert_eq!(later.as_bytes().get(512..), earlier.as_bytes().get(512..));
        }
    }
}
