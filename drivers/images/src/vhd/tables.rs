//! Following the block table and the sector bitmaps of a dynamic or differencing VHD.
//!
//! A sector whose bit is clear is not in the image. QEMU ignores the bits of a dynamic VHD and sets
//! them all in its own; XCP-ng goes by them, and may leave old bytes in the sectors that are clear.

use alloc::vec::Vec;
use core::cell::RefCell;
use core::ops::Range;

use crate::error::Result;
use crate::header::{SECTOR_BYTES, zeroes};
use crate::run::{Mapping, Miss, Run, Tables};

const NO_BLOCK: [u8; 4] = [0xff; 4];
/// The largest VHD has about this many blocks of the usual 2 MiB.
const MAX_REMEMBERED_BLOCKS: u64 = 1 << 20;

/// What it takes to find data in a VHD whose headers are valid.
#[derive(Debug)]
pub(crate) struct SparseVhd {
    table_offset: u64,
    block_bits: u32,
    /// A bit for each block that is known to have all its sectors. Most blocks do, and without this
    /// each would need a page of the cache for its bitmap.
    full_blocks: RefCell<Vec<u8>>,
}

/// Whether bit `first` of `bitmap` is set, and how many bits from there on, up to `most`, are like
/// it. The highest bit of a byte comes first.
fn leading_bits(bitmap: &[[u8; 1]], first: u64, most: u64) -> (bool, u64) {
    let is_set = bitmap
        .first()
        .is_some_and(|[byte]| byte << first & 0x80 != 0);
    let (mut end, mut skipped) = (0, first);
    for &[byte] in bitmap {
        let alike = if is_set { byte } else { !byte } | !(0xff >> skipped);
        end += u64::from(alike.leading_ones());
        if alike != 0xff || end - first >= most {
            break;
        }
        skipped = 0;
    }
    (is_set, (end - first).min(most))
}

impl SparseVhd {
    pub fn new(table_offset: u64, block_bits: u32, blocks: u64) -> Result<Self> {
        let bytes = blocks.min(MAX_REMEMBERED_BLOCKS).div_ceil(8);
        Ok(Self {
            table_offset,
            block_bits,
            full_blocks: RefCell::new(zeroes(bytes as usize)?),
        })
    }

    fn sectors_per_block(&self) -> u64 {
        (1 << self.block_bits) / SECTOR_BYTES
    }

    /// The first run of `bytes`, which are whole sectors within the image.
    #[inline(never)]
    pub fn lookup(&self, bytes: &Range<u64>, tables: &mut Tables<'_>) -> Result<Run, Miss> {
        let block = bytes.start >> self.block_bits;
        let entries = tables.entries(self.table_offset + block * 4)?;
        let entry = entries[0];
        if entry == NO_BLOCK {
            let last = (bytes.end - 1) >> self.block_bits;
            let absent = entries
                .iter()
                .zip(block..=last)
                .take_while(|(entry, _)| **entry == NO_BLOCK);
            let end = (block + absent.count() as u64) << self.block_bits;
            return Ok(Run::until(end, bytes, Mapping::Unallocated));
        }

        let bitmap = u64::from(u32::from_be_bytes(entry)) * SECTOR_BYTES;
        let bitmap_bytes = self.sectors_per_block().div_ceil(8);
        let within = bytes.start - (block << self.block_bits);
        let data = Mapping::Data(bitmap + bitmap_bytes.next_multiple_of(SECTOR_BYTES) + within);
        let whole = Run::until((block + 1) << self.block_bits, bytes, data);
        if self.is_full(block, bitmap, tables)? {
            return Ok(whole);
        }
        let sector = within / SECTOR_BYTES;
        let bits = tables.entries(bitmap + sector / 8)?;
        let (is_present, count) = leading_bits(bits, sector % 8, whole.length() / SECTOR_BYTES);
        let mapping = if is_present {
            data
        } else {
            Mapping::Unallocated
        };
        Ok(Run::until(
            bytes.start + count * SECTOR_BYTES,
            bytes,
            mapping,
        ))
    }

    /// Whether the first page of the bitmap at `bitmap` shows that `block` has all its sectors.
    fn is_full(&self, block: u64, bitmap: u64, tables: &mut Tables<'_>) -> Result<bool, Miss> {
        let mut full_blocks = self.full_blocks.borrow_mut();
        let Some(byte) = full_blocks.get_mut((block / 8) as usize) else {
            return Ok(false);
        };
        let (bit, sectors) = (1 << (block % 8), self.sectors_per_block());
        if *byte & bit == 0 && leading_bits(tables.entries(bitmap)?, 0, sectors) == (true, sectors)
        {
            *byte |= bit;
        }
        Ok(*byte & bit != 0)
    }
}

#[cfg(test)]
mod tests {
    use super::leading_bits;

    #[test]
    fn runs_of_bits_start_anywhere_and_cross_bytes() {
        let bitmap = [[0b1100_0111], [0xff], [0b1000_0000]];
        assert_eq!(leading_bits(&bitmap, 0, 99), (true, 2));
        assert_eq!(leading_bits(&bitmap, 3, 99), (false, 2));
        assert_eq!(leading_bits(&bitmap, 5, 99), (true, 12));
        assert_eq!(leading_bits(&bitmap, 5, 4), (true, 4));
        assert_eq!(leading_bits(&bitmap[2..], 7, 99), (false, 1));
    }
}
