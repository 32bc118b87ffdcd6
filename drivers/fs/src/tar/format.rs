//! The layout of a header.

use core::ops::Range;

/// An archive is made of blocks of this size: headers, and data padded with zeroes.
pub const BLOCK: usize = 512;

/// How much of an archive is read or written at once, unless the caller says.
pub const BUFFER_BYTES: usize = 256 << 10;

pub type Header = [u8; BLOCK];

pub const NAME: Range<usize> = 0..100;
pub const MODE: Range<usize> = 100..108;
pub const UID: Range<usize> = 108..116;
pub const GID: Range<usize> = 116..124;
pub const SIZE: Range<usize> = 124..136;
pub const MTIME: Range<usize> = 136..148;
pub const CHECKSUM: Range<usize> = 148..156;
pub const TYPE: usize = 156;
pub const LINK: Range<usize> = 157..257;
pub const MAGIC: Range<usize> = 257..265;
pub const MAJOR: Range<usize> = 329..337;
pub const MINOR: Range<usize> = 337..345;
/// The front of a long name. The GNU format has other fields here, and another magic.
pub const PREFIX: Range<usize> = 345..500;

pub const USTAR: &[u8] = b"ustar\x0000";

/// The key of a pax record that holds an extended attribute starts with this.
pub const ATTRIBUTE_KEY: &[u8] = b"SCHILY.xattr.";

/// The sum of a header's bytes, with spaces in place of the checksum. Some old programs took the
/// bytes as signed, so `value` says what each one counts.
pub fn checksum(header: &Header, value: fn(u8) -> i64) -> i64 {
    let byte = |(index, &byte)| {
        value(if CHECKSUM.contains(&index) {
            b' '
        } else {
            byte
        })
    };
    header.iter().enumerate().map(byte).sum()
}

/// How many zeroes follow `length` bytes to fill their last block.
pub fn padding(length: u64) -> usize {
    (length.wrapping_neg() % BLOCK as u64) as usize
}
