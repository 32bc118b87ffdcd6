//! The descriptor of a block group.

use zerocopy::little_endian::{U16, U32};
use zerocopy::{FromBytes, FromZeros, Immutable, IntoBytes};

use super::bytes::{copy_prefix, join, put};
use super::checksum::{crc16, matches};
use super::features::Features;
use super::geometry::{Geometry, Group, Run};
use crate::error::{Checked, Damage};

/// In `flags`: the inode bitmap, or the block bitmap, has never been written.
pub const INODE_UNINIT: u16 = 1;
pub const BLOCK_UNINIT: u16 = 2;

const CHECKSUM: core::ops::Range<usize> = 0x1e..0x20;

/// A descriptor as it is stored. Its first half holds the low part of each number. The second,
/// which only `64bit` has, holds the high parts, in a different order.
#[derive(FromBytes, IntoBytes, Immutable)]
#[repr(C)]
struct Halves {
    places_lo: [U32; 3],
    counts_lo: [U16; 3],
    flags: U16,
    exclude_bitmap_lo: U32,
    bitmap_checksums_lo: [U16; 2],
    itable_unused_lo: U16,
    checksum: U16,
    places_hi: [U32; 3],
    counts_hi: [U16; 3],
    itable_unused_hi: U16,
    exclude_bitmap_hi: U32,
    bitmap_checksums_hi: [U16; 2],
    reserved: U32,
}

#[derive(Clone, Copy, Debug, Default)]
pub struct GroupDescriptor {
    pub block_bitmap: u64,
    pub inode_bitmap: u64,
    pub inode_table: u64,
    pub free_blocks: u32,
    pub free_inodes: u32,
    pub directories: u32,
    pub flags: u16,
    /// A descriptor of 32 bytes keeps only the low half of these two.
    pub block_bitmap_checksum: u32,
    pub inode_bitmap_checksum: u32,
    /// How many inodes at the end of the table have never been used.
    pub itable_unused: u32,
}

impl Halves {
    #[inline]
    fn read(slot: &[u8]) -> Self {
        if let Ok((whole, _)) = Self::read_from_prefix(slot) {
            return whole;
        }
        let mut halves = Self::new_zeroed();
        copy_prefix(halves.as_mut_bytes(), slot);
        halves
    }
}

impl GroupDescriptor {
    /// Decodes `slot`, which is as long as the filesystem's descriptors.
    pub fn read(slot: &[u8]) -> Self {
        let raw = Halves::read(slot);
        let long = |low: U32, high: U32| join(low.get(), high.get());
        let short = |low: U16, high: U16| u32::from(high.get()) << 16 | u32::from(low.get());
        Self {
            block_bitmap: long(raw.places_lo[0], raw.places_hi[0]),
            inode_bitmap: long(raw.places_lo[1], raw.places_hi[1]),
            inode_table: long(raw.places_lo[2], raw.places_hi[2]),
            free_blocks: short(raw.counts_lo[0], raw.counts_hi[0]),
            free_inodes: short(raw.counts_lo[1], raw.counts_hi[1]),
            directories: short(raw.counts_lo[2], raw.counts_hi[2]),
            flags: raw.flags.get(),
            block_bitmap_checksum: short(raw.bitmap_checksums_lo[0], raw.bitmap_checksums_hi[0]),
            inode_bitmap_checksum: short(raw.bitmap_checksums_lo[1], raw.bitmap_checksums_hi[1]),
            itable_unused: short(raw.itable_unused_lo, raw.itable_unused_hi),
        }
    }

    /// Fails unless its bitmaps and table lie in its own group or, with `flex_bg`, in any.
    pub fn check(&self, group: Group, geometry: &Geometry) -> Checked {
        let allowed = match geometry.has(Features::FLEX_BG) {
            true => Run::new(0, geometry.blocks),
            false => geometry.group_blocks(group),
        };
        let has_room =
            |start: u64, count| start < geometry.blocks && allowed.contains(Run::new(start, count));
        let sound = has_room(self.block_bitmap, 1)
            && has_room(self.inode_bitmap, 1)
            && has_room(self.inode_table, geometry.inode_table_blocks());
        (sound.then_some(())).ok_or(Damage("a group's bitmap or inode table lies outside it"))
    }

    /// Encodes it into `slot`, which is as long as the filesystem's descriptors, with its checksum.
    pub fn write(&self, slot: &mut [u8], group: Group, geometry: &Geometry) -> Checked {
        let low = |number: u32| U16::new(number as u16);
        let high = |number: u32| U16::new((number >> 16) as u16);
        let places = [self.block_bitmap, self.inode_bitmap, self.inode_table];
        let counts = [self.free_blocks, self.free_inodes, self.directories];
        let checksums = [self.block_bitmap_checksum, self.inode_bitmap_checksum];
        let raw = Halves {
            places_lo: places.map(|block| U32::new(block as u32)),
            places_hi: places.map(|block| U32::new((block >> 32) as u32)),
            counts_lo: counts.map(low),
            counts_hi: counts.map(high),
            bitmap_checksums_lo: checksums.map(low),
            bitmap_checksums_hi: checksums.map(high),
            itable_unused_lo: low(self.itable_unused),
            itable_unused_hi: high(self.itable_unused),
            flags: self.flags.into(),
            ..Halves::read(slot)
        };
        copy_prefix(slot, raw.as_bytes());
        match checksum(slot, group, geometry) {
            Some(checksum) => put(slot, CHECKSUM.start, &U16::new(checksum)),
            None => Ok(()),
        }
    }
}

/// Whether the descriptor in `slot` has the right checksum, or needs none.
pub fn is_intact(slot: &[u8], group: Group, geometry: &Geometry) -> bool {
    checksum(slot, group, geometry)
        .is_none_or(|right| matches(Halves::read(slot).checksum.get(), right))
}

fn checksum(slot: &[u8], group: Group, geometry: &Geometry) -> Option<u16> {
    let group = group.to_le_bytes();
    if let Some(seed) = geometry.seed {
        return Some(seed.over(&group).around(slot, CHECKSUM).0 as u16);
    }
    let (before, after) = (slot.get(..CHECKSUM.start)?, slot.get(CHECKSUM.end..)?);
    (geometry.has_group_checksums()).then(|| crc16(&[&geometry.uuid, &group, before, after]))
}
