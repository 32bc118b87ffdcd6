//! The bitmaps of used blocks and inodes.

use core::ops::Range;

use super::geometry::Geometry;
use crate::arithmetic::Exact;

pub fn is_set(bitmap: &[u8], bit: usize) -> bool {
    (bitmap.get(bit / 8)).is_some_and(|byte| byte >> (bit % 8) & 1 != 0)
}

/// Sets or clears those of `bits` that `bitmap` has.
pub fn fill(bitmap: &mut [u8], bits: Range<usize>, set: bool) {
    let mut bit = bits.start;
    while bit < bits.end
        && let Some(byte) = bitmap.get_mut(bit / 8)
    {
        let count = 8.minus(bit % 8).min(bits.end.minus(bit));
        let mask = (!(u16::MAX << count) << (bit % 8)) as u8;
        *byte = if set { *byte | mask } else { *byte & !mask };
        bit = bit.plus(count);
    }
}

/// Bits `64 * index` and up. Those that `bitmap` does not have are clear.
#[inline]
pub fn word(bitmap: &[u8], index: usize) -> u64 {
    (bitmap.as_chunks().0.get(index)).map_or(0, |bytes| u64::from_le_bytes(*bytes))
}

/// The first of `bits` that is set in the bitmap whose words `word` gives, or else `bits.end`.
#[inline]
pub fn first_set(bits: Range<usize>, word: impl Fn(usize) -> u64) -> usize {
    let mut bit = bits.start;
    while bit < bits.end {
        match word(bit / 64) >> (bit % 64) {
            0 => bit = (bit | 63).plus(1),
            rest => return bit.plus(rest.trailing_zeros() as usize).min(bits.end),
        }
    }
    bits.end
}

/// The first run of set bits among `bits`, up to `most` of them.
#[inline]
pub fn first_run(
    bits: Range<usize>,
    most: usize,
    word: impl Fn(usize) -> u64,
) -> Option<Range<usize>> {
    let start = first_set(bits.clone(), &word);
    let end = first_set(start..start.saturating_add(most).min(bits.end), |index| {
        !word(index)
    });
    (start < end).then_some(start..end)
}

/// What a group's descriptor holds as the checksum of a bitmap of `bits` bits, if it holds one.
pub fn checksum(bitmap: &[u8], bits: usize, geometry: &Geometry) -> Option<u32> {
    let crc = geometry.seed?.over(bitmap.get(..bits / 8)?).0;
    Some(match geometry.descriptor_size {
        32 => crc & 0xffff,
        _ => crc,
    })
}
