//! What mounting would cost in memory. The library keeps every group's descriptor, and maps the
//! journal and directories block by block, whatever size the disk claims for them.

use rsext4::superblock::Ext4Superblock as Fields;

use super::device::Device;
use crate::probe::number;
use crate::{Error, Result, memory};

/// A descriptor, its copy for undoing a transaction, and its metadata's place in a map.
pub(super) const BYTES_PER_GROUP: u64 = 320;
/// An entry in a B-tree, and in the vectors made from that.
pub(super) const BYTES_PER_MAPPED_BLOCK: u64 = 48;

const ROOT_INODE: u32 = 2;

/// Checks the geometry, and that there is memory for the library to mount.
pub(super) fn check(device: &Device, fields: &Fields) -> Result<()> {
    fields.validate_geometry()?;
    let groups = u64::from(fields.checked_block_groups_count()?);
    if fields.blocks_count().saturating_mul(fields.block_size()) > device.cache.size() {
        return Err(Error::Damaged("it is larger than its disk".into()));
    }
    if groups * u64::from(fields.s_inodes_per_group) != fields.s_inodes_count.into() {
        return Err(Error::Damaged("its inode count is wrong".into()));
    }
    let survey = Survey { device, fields };
    let mut blocks = survey.mapped_blocks(ROOT_INODE)?;
    if fields.has_journal() {
        blocks += survey.mapped_blocks(fields.s_journal_inum)?;
    }
    let bytes = groups * BYTES_PER_GROUP + blocks * BYTES_PER_MAPPED_BLOCK;
    memory::ensure(bytes, "the filesystem's block groups and journal")
}

struct Survey<'a, 'cache> {
    device: &'a Device<'cache>,
    fields: &'a Fields,
}

impl Survey<'_, '_> {
    /// Reads from anywhere in a block.
    fn read<const N: usize>(&self, block: u64, offset: u64) -> Result<[u8; N]> {
        let mut bytes = [0; N];
        let start = block.saturating_mul(self.fields.block_size());
        (self.device.cache).read(start.saturating_add(offset), &mut bytes)?;
        Ok(bytes)
    }

    /// How many blocks an inode maps.
    fn mapped_blocks(&self, inode: u32) -> Result<u64> {
        const USES_EXTENTS: u64 = 0x8_0000;
        const MAP_AT: u64 = 40;
        let index = u64::from(inode.saturating_sub(1));
        let per_group = u64::from(self.fields.s_inodes_per_group);
        let descriptor_bytes = u64::from(self.fields.get_desc_size());
        let descriptors = u64::from(self.fields.s_first_data_block) + 1;
        let descriptor = self.read::<64>(descriptors, index / per_group * descriptor_bytes)?;
        let mut table = number(&descriptor[8..12]);
        if descriptor_bytes >= 64 {
            table |= number(&descriptor[40..44]) << 32;
        }
        let at = index % per_group * u64::from(self.fields.s_inode_size.max(128));
        let inode = self.read::<128>(table, at)?;
        let len = number(&inode[4..8]) | number(&inode[108..112]) << 32;
        let blocks = len.div_ceil(self.fields.block_size()).min(u32::MAX.into());
        if number(&inode[32..36]) & USES_EXTENTS == 0 {
            return Ok(blocks);
        }
        Ok(blocks.max(self.blocks_below(table, at + MAP_AT, 5, &mut 10_000)?))
    }

    /// How many blocks the extent tree at `offset` in `block` maps.
    fn blocks_below(&self, block: u64, offset: u64, levels: u8, steps: &mut u32) -> Result<u64> {
        const ENTRY: u64 = 12;
        let header = self.read::<8>(block, offset)?;
        let (entries, is_leaf) = (number(&header[2..4]), number(&header[6..8]) == 0);
        let mut blocks = 0;
        for index in 1..=entries {
            if header[..2] != [0x0a, 0xf3] || levels == 0 || *steps == 0 {
                return Err(Error::Damaged("an extent tree is malformed".into()));
            }
            *steps -= 1;
            let entry = self.read::<12>(block, offset + index * ENTRY)?;
            blocks += if is_leaf {
                number(&entry[4..6])
            } else {
                self.blocks_below(number(&entry[4..10]), 0, levels - 1, steps)?
            };
        }
        Ok(blocks)
    }
}
