//! The entries of a directory. They fill a block from end to end, each saying how long it is.

use zerocopy::little_endian::{U16, U32};
use zerocopy::{FromBytes, Immutable, IntoBytes};

use super::bytes::{get, part, put};
use super::checksum::Crc32c;
use super::features::Features;
use super::geometry::Geometry;
use crate::arithmetic::Exact;
use crate::error::{Checked, Damage};
use crate::{FileType, Ino};

pub const MAX_NAME: usize = 255;
pub const HEADER_SIZE: usize = 8;
/// With `metadata_csum`, a block ends in what looks like an unused entry and holds the checksum.
const TAIL_SIZE: usize = 12;
const TAIL_HEADER: [u8; HEADER_SIZE] = [0, 0, 0, 0, TAIL_SIZE as u8, 0, 0, 0xde];
/// The one length that does not fit in its field.
const LONGEST: usize = 1 << 16;

const DAMAGED: Damage = Damage("a directory entry is malformed");

#[derive(FromBytes, IntoBytes, Immutable)]
#[repr(C)]
struct Header {
    inode: U32,
    rec_len: U16,
    name_len: u8,
    file_type: u8,
}

/// What a name stands for.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Target {
    /// Zero in an unused entry.
    pub ino: Ino,
    /// The code for the inode's type, or zero without the `filetype` feature.
    pub type_code: u8,
}

impl Target {
    pub const NONE: Self = Self {
        ino: Ino(0),
        type_code: 0,
    };

    pub fn new(ino: Ino, file_type: FileType, geometry: &Geometry) -> Self {
        let type_code = match file_type {
            _ if !geometry.has(Features::FILETYPE) => 0,
            FileType::File => 1,
            FileType::Directory => 2,
            FileType::CharDevice => 3,
            FileType::BlockDevice => 4,
            FileType::Fifo => 5,
            FileType::Socket => 6,
            FileType::Symlink => 7,
        };
        Self { ino, type_code }
    }
}

#[derive(Clone, Copy)]
pub struct Entry<'a> {
    /// Where it starts in its block.
    pub at: usize,
    /// How far it is to the next entry.
    pub length: usize,
    pub target: Target,
    pub name: &'a [u8],
}

impl<'a> Entry<'a> {
    /// The entry at `at`. Searching a directory is mostly this, so it is kept to plain operations.
    #[inline(always)]
    pub fn read(bytes: &'a [u8], at: usize) -> Checked<Self> {
        let Some([i0, i1, i2, i3, l0, l1, name_len, type_code, rest @ ..]) = bytes.get(at..) else {
            return Err(DAMAGED);
        };
        let mut length = usize::from(u16::from_le_bytes([*l0, *l1]));
        if length == 0 || length & 3 != 0 {
            if !matches!(length, 0 | 0xffff) {
                return Err(DAMAGED);
            }
            length = LONGEST;
        }
        let (name_len, body_len) = (usize::from(*name_len), length.wrapping_sub(HEADER_SIZE));
        match rest.split_at_checked(name_len) {
            Some((name, _)) if name_len <= body_len && body_len <= rest.len() => {
                let ino = Ino(u32::from_le_bytes([*i0, *i1, *i2, *i3]));
                let target = Target {
                    ino,
                    type_code: *type_code,
                };
                Ok(Self {
                    at,
                    length,
                    target,
                    name,
                })
            }
            _ => Err(DAMAGED),
        }
    }

    #[inline(always)]
    pub fn is_used(&self) -> bool {
        self.target.ino.0 != 0
    }

    /// Whether it is in use, and for something other than `.` and `..`.
    pub fn is_child(&self) -> bool {
        self.is_used() && !matches!(self.name, b"." | b"..")
    }

    /// The bytes that it needs. The rest of its length is room for other entries.
    #[inline(always)]
    pub fn used(&self) -> usize {
        if self.is_used() {
            size_for(self.name)
        } else {
            0
        }
    }
}

/// The least length of an entry for `name`.
#[inline(always)]
pub fn size_for(name: &[u8]) -> usize {
    name.len().wrapping_add(HEADER_SIZE + 3) & !3
}

/// Every entry in `bytes`, used or not. It ends after the first error.
#[inline]
pub fn entries(bytes: &[u8]) -> impl Iterator<Item = Checked<Entry<'_>>> {
    let mut at: usize = 0;
    core::iter::from_fn(move || {
        let entry = (at < bytes.len()).then(|| Entry::read(bytes, at))?;
        at = at.saturating_add(entry.as_ref().map_or(usize::MAX, |entry| entry.length));
        Some(entry)
    })
}

/// Writes an entry of `length` bytes at `at`.
pub fn write(bytes: &mut [u8], at: usize, length: usize, name: &[u8], target: Target) -> Checked {
    let header = Header {
        inode: target.ino.0.into(),
        rec_len: encode_length(length),
        name_len: name.len() as u8,
        file_type: target.type_code,
    };
    put(bytes, at, &header)?;
    put(bytes, at.plus(HEADER_SIZE), name)
}

fn encode_length(length: usize) -> U16 {
    U16::new(length.try_into().unwrap_or(u16::MAX))
}

/// Changes the length of the entry that `bytes` start with.
pub fn set_length(bytes: &mut [u8], length: usize) -> Checked {
    put(bytes, 4, &encode_length(length))
}

/// Changes what the entry that `bytes` start with stands for.
pub fn set_target(bytes: &mut [u8], target: Target) -> Checked {
    put(bytes, 0, &U32::new(target.ino.0))?;
    put(bytes, 7, &target.type_code)
}

/// How much of a block is for entries.
pub fn capacity(geometry: &Geometry) -> usize {
    let tail = geometry.seed.map_or(0, |_| TAIL_SIZE);
    geometry.block_size.minus(tail)
}

/// Makes `block` hold just `names`, with all the spare room at the end.
pub fn write_block(block: &mut [u8], names: &[(&[u8], Target)], geometry: &Geometry) -> Checked {
    let (mut at, end) = (0, capacity(geometry));
    block.fill(0);
    let (last, others) = names.split_last().unwrap_or((&(&[], Target::NONE), &[]));
    for (name, target) in others {
        write(block, at, size_for(name), name, *target)?;
        at = at.plus(size_for(name));
    }
    if at.plus(size_for(last.0)) > end {
        return Err(DAMAGED);
    }
    write(block, at, end.minus(at), last.0, last.1)?;
    match geometry.seed {
        Some(_) => put(block, end, &TAIL_HEADER),
        None => Ok(()),
    }
}

/// Where the checksum of a block of entries belongs, and what it should be.
pub fn checksum(block: &[u8], seed: Crc32c) -> Checked<(usize, u32)> {
    let tail = block.len().minus(TAIL_SIZE);
    if get::<[u8; HEADER_SIZE]>(block, tail)? != TAIL_HEADER {
        return Err(Damage("a directory block has no checksum"));
    }
    Ok((tail.plus(HEADER_SIZE), seed.over(part(block, 0, tail)?).0))
}

/// Whether an entry may have `name`, its length apart.
pub fn is_valid_name(name: &[u8]) -> bool {
    !name.is_empty() && name.iter().all(|byte| !matches!(byte, 0 | b'/'))
}
