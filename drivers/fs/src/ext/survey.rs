//! Looking at the disk ourselves, before the library does something that could go wrong.
//!
//! The library keeps every group's descriptor, and maps files whole, whatever size the disk claims
//! for them. A survey sees only what has reached its home, not what is still in the journal.

use alloc::rc::Rc;
use alloc::vec::Vec;

use rsext4::InodeInfo;
use rsext4::superblock::Ext4Superblock as Fields;

use super::device::Device;
use crate::probe::number;
use crate::{Error, Result, memory};

/// A descriptor, its copy for undoing a transaction, and its metadata's place in two maps.
pub(super) const BYTES_PER_GROUP: u64 = 320;
/// An entry in a B-tree, and in the vectors made from that.
pub(super) const BYTES_PER_MAPPED_BLOCK: u64 = 48;

const ROOT_INODE: u32 = 2;
const MAP_AT: u64 = 40;

const USES_EXTENTS: u64 = 0x8_0000;

const ENTRY_BYTES: u64 = 12;

/// What precedes extended attributes, in an inode or in a block.
pub(super) const ATTRIBUTE_MAGIC: [u8; 4] = [0, 0, 0x02, 0xea];
/// Where an inode's first form ends, and the length of its further fields is.
const EXTRA_AT: u64 = 128;

/// A bitmap that does not fill its block.
#[derive(Clone, Copy)]
pub(super) struct ShortBitmap {
    /// Where its block starts on the disk.
    pub at: u64,
    pub used_bytes: u32,
}

/// The top of an extent tree.
pub(super) struct Root {
    pub depth: u64,
    /// The file's first mapped block.
    pub first_block: u64,
}

/// The size of a file's map.
#[derive(Default)]
pub(super) struct Extents {
    pub count: u64,
    pub blocks: u64,
    nodes: u32,
}

pub(super) struct Survey<'a> {
    device: Rc<Device<'a>>,
    fields: Fields,
}

impl<'a> Survey<'a> {
    /// Checks the geometry.
    pub fn new(device: &Rc<Device<'a>>, fields: Fields) -> Result<Self> {
        fields.validate_geometry()?;
        let groups = u64::from(fields.checked_block_groups_count()?);
        if fields.blocks_count().saturating_mul(fields.block_size()) > device.cache.size() {
            return Err(Error::Damaged("it is larger than its disk".into()));
        }
        if groups * u64::from(fields.s_inodes_per_group) != fields.s_inodes_count.into() {
            return Err(Error::Damaged("its inode count is wrong".into()));
        }
        let device = device.clone();
        Ok(Self { device, fields })
    }

    /// Asks for what a mount reads in two batches, where the library would ask block by block.
    pub fn prefetch(&self) -> Result<()> {
        let cache = self.device.cache;
        self.group(0)?.into_iter().for_each(|at| cache.prefetch(at));
        for inode in [ROOT_INODE, self.fields.s_journal_inum] {
            let inode = self.read::<64>(self.inode_at(inode)?, 0)?;
            let first_block = match number(&inode[32..36]) & USES_EXTENTS {
                0 => &inode[40..44],
                _ => &inode[60..64],
            };
            cache.prefetch(self.bytes(number(first_block)));
        }
        Ok(())
    }

    /// Whether an inode's home differs from what the library says of it.
    pub fn is_stale(&self, info: &InodeInfo) -> Result<bool> {
        let home = self.read::<28>(self.inode_at(info.number.raw())?, 0)?;
        let facts = [&home[..2], &home[4..8], &home[12..16], &home[26..]].map(number);
        Ok(facts
            != [
                info.mode.into(),
                info.size & 0xffff_ffff,
                info.ctime.into(),
                info.links.into(),
            ])
    }

    /// Checks that there is memory for the library to mount.
    pub fn check_memory(&self) -> Result<()> {
        let mut blocks = self.extents(ROOT_INODE)?.blocks;
        if self.fields.has_journal() {
            blocks += self.extents(self.fields.s_journal_inum)?.blocks;
        }
        let groups = u64::from(self.fields.block_groups_count());
        let bytes = groups * BYTES_PER_GROUP + blocks * BYTES_PER_MAPPED_BLOCK;
        memory::ensure(bytes, "the filesystem's block groups and journal")
    }

    /// Every bitmap that is shorter than its block, in disk order.
    pub fn short_bitmaps(&self) -> Result<Vec<ShortBitmap>> {
        let mut bitmaps = Vec::new();
        let (blocks, inodes) = (
            self.fields.s_blocks_per_group,
            self.fields.s_inodes_per_group,
        );
        for group in 0..self.fields.block_groups_count() {
            let [block_bitmap, inode_bitmap, _] = self.group(group.into())?;
            for (at, bits) in [(block_bitmap, blocks), (inode_bitmap, inodes)] {
                let used_bytes = bits.div_ceil(8);
                if u64::from(used_bytes) < self.fields.block_size() {
                    bitmaps.push(ShortBitmap { at, used_bytes });
                }
            }
        }
        bitmaps.sort_unstable_by_key(|bitmap| bitmap.at);
        Ok(bitmaps)
    }

    /// The top of the extent tree of an inode that has one.
    pub fn root(&self, inode: u32) -> Result<Root> {
        let root = self.read::<16>(self.inode_at(inode)?, MAP_AT)?;
        Ok(Root {
            depth: number(&root[6..8]),
            first_block: number(&root[12..16]),
        })
    }

    /// Whether an inode's extents lie in one leaf, and are so few that they might fit in the inode
    /// once a new one has joined its neighbours.
    pub fn has_small_leaf(&self, inode: u32) -> Result<bool> {
        let root = self.read::<24>(self.inode_at(inode)?, MAP_AT)?;
        if [&root[2..4], &root[6..8]].map(number) != [1, 1] {
            return Ok(false);
        }
        let leaf = self.read::<4>(self.bytes(number(&root[16..22])), 0)?;
        Ok(number(&leaf[2..]) <= 8)
    }

    /// An inode's length with its upper half, which the library hides for all but regular files.
    pub fn len(&self, inode: u32) -> Result<u64> {
        let inode = self.read::<112>(self.inode_at(inode)?, 0)?;
        Ok(number(&inode[4..8]) | number(&inode[108..]) << 32)
    }

    /// The bytes in the place of an inode's map, where a short link has its target.
    pub fn map(&self, inode: u32) -> Result<[u8; 60]> {
        self.read(self.inode_at(inode)?, MAP_AT)
    }

    pub fn has_attribute_block(&self, inode: u32) -> Result<bool> {
        let inode = self.read::<120>(self.inode_at(inode)?, 0)?;
        Ok(number(&inode[104..108]) | number(&inode[118..]) != 0)
    }

    /// Whether an inode's attributes start where later formats have its fine timestamps.
    pub fn has_early_attributes(&self, inode: u32) -> Result<bool> {
        if u64::from(self.fields.s_inode_size) <= EXTRA_AT {
            return Ok(false);
        }
        let extra = self.read::<16>(self.inode_at(inode)?, EXTRA_AT)?;
        let length = number(&extra[..2]) as usize;
        Ok((4..=12).contains(&length) && extra[length..].starts_with(&ATTRIBUTE_MAGIC))
    }

    /// Whether files may be 2 GiB or more.
    pub fn allows_large_files(&self) -> bool {
        (self.fields).has_feature_ro_compat(Fields::EXT4_FEATURE_RO_COMPAT_LARGE_FILE)
    }

    /// How much an inode maps. Its length counts as mapped.
    pub fn extents(&self, inode: u32) -> Result<Extents> {
        let at = self.inode_at(inode)?;
        let flags = number(&self.read::<4>(at, 32)?);
        let mut extents = Extents::default();
        if flags & USES_EXTENTS != 0 {
            self.walk(at + MAP_AT, 5, &mut extents)?;
        }
        let len = self.len(inode)?;
        let blocks = len.div_ceil(self.fields.block_size()).min(u32::MAX.into());
        extents.blocks = extents.blocks.max(blocks);
        Ok(extents)
    }

    fn walk(&self, node: u64, levels: u8, extents: &mut Extents) -> Result<()> {
        const MOST_NODES: u32 = 20_000;
        let header = self.read::<8>(node, 0)?;
        let (entries, is_leaf) = (number(&header[2..4]), number(&header[6..8]) == 0);
        extents.nodes += 1;
        if header[..2] != [0x0a, 0xf3]
            || entries * ENTRY_BYTES >= self.fields.block_size()
            || levels == 0
            || extents.nodes > MOST_NODES
        {
            return Err(Error::Damaged("an extent tree is malformed".into()));
        }
        for index in 1..=entries {
            let entry = self.read::<12>(node, index * ENTRY_BYTES)?;
            if is_leaf {
                extents.count += 1;
                extents.blocks += number(&entry[4..6]);
            } else {
                self.walk(self.bytes(number(&entry[4..10])), levels - 1, extents)?;
            }
        }
        Ok(())
    }

    /// Where a group's block bitmap, inode bitmap and inode table start.
    fn group(&self, group: u64) -> Result<[u64; 3]> {
        let descriptor_bytes = u64::from(self.fields.get_desc_size());
        let table = self.bytes(u64::from(self.fields.s_first_data_block) + 1);
        let descriptor = self.read::<64>(table, group * descriptor_bytes)?;
        Ok([0, 4, 8].map(|at| {
            let high = match descriptor_bytes {
                64.. => number(&descriptor[at + 32..at + 36]),
                _ => 0,
            };
            self.bytes(number(&descriptor[at..at + 4]) | high << 32)
        }))
    }

    fn inode_at(&self, inode: u32) -> Result<u64> {
        let index = u64::from(inode.saturating_sub(1));
        let per_group = u64::from(self.fields.s_inodes_per_group);
        let [_, _, table] = self.group(index / per_group)?;
        let inode_bytes = u64::from(self.fields.s_inode_size.max(128));
        Ok(table.saturating_add(index % per_group * inode_bytes))
    }

    fn bytes(&self, blocks: u64) -> u64 {
        blocks.saturating_mul(self.fields.block_size())
    }

    fn read<const N: usize>(&self, start: u64, offset: u64) -> Result<[u8; N]> {
        let mut bytes = [0; N];
        self.device
            .read_at(start.saturating_add(offset), &mut bytes)?;
        Ok(bytes)
    }
}
