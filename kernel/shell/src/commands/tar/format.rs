//! The layout of a header, and what the headers of one member add up to.

use alloc::vec::Vec;
use core::ops::Range;

use quod_fs::{Special, Timestamp};

/// An archive is made of blocks of this size: headers, and data padded with zeroes.
pub const BLOCK: usize = 512;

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

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Kind {
    File,
    Directory,
    Symlink,
    /// Another name for an earlier member.
    HardLink,
    Special(Special),
}

pub struct Member {
    pub name: Vec<u8>,
    pub kind: Kind,
    /// What a link of either kind leads to.
    pub link: Vec<u8>,
    pub mode: u16,
    pub uid: u32,
    pub gid: u32,
    pub modified: Timestamp,
    pub accessed: Option<Timestamp>,
    pub attributes: Vec<(Vec<u8>, Vec<u8>)>,
    /// How many bytes follow its headers in the archive, before the padding.
    pub stored: u64,
    /// The length of a sparse file, of which only the data is stored.
    pub sparse_size: Option<u64>,
}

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
