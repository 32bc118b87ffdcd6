//! Extended attributes, at the end of an inode or in a block of their own.
//!
//! Either place holds a list of entries that grows from the front, and their values, which grow
//! from the back.

use alloc::vec::Vec;
use core::mem::offset_of;

use zerocopy::little_endian::{U16, U32};
use zerocopy::{FromBytes, Immutable, IntoBytes};

use super::bytes::{copy_prefix, get, part, part_mut, put, word};
use super::checksum::Crc32c;
use crate::arithmetic::Exact;
use crate::error::{Checked, Damage};
use crate::{Error, Result};

const MAGIC: u32 = 0xea02_0000;
const ENTRY_SIZE: usize = 16;
/// Where a block says how many inodes share it.
pub const REFERENCES_AT: usize = 4;
const BLOCK_COUNT_AT: usize = 8;
const CHECKSUM_AT: usize = 16;

/// The numbers that stand for the start of a name.
pub const ACCESS_ACL: u8 = 2;
pub const DEFAULT_ACL: u8 = 3;
pub const SYSTEM: u8 = 7;
const PREFIXES: [(u8, &str); 6] = [
    (1, "user."),
    (ACCESS_ACL, "system.posix_acl_access"),
    (DEFAULT_ACL, "system.posix_acl_default"),
    (4, "trusted."),
    (6, "security."),
    (10, "gnu."),
];

const DAMAGED: Damage = Damage("a list of extended attributes is malformed");

#[derive(FromBytes, IntoBytes, Immutable)]
#[repr(C)]
struct Entry {
    name_len: u8,
    name_index: u8,
    value_offs: U16,
    value_inum: U32,
    value_size: U32,
    hash: U32,
}

/// An attribute's name as it is stored: the number of a prefix, and the rest.
#[derive(Clone, Copy, PartialEq, Eq)]
pub struct Key<'a>(pub u8, pub &'a [u8]);

impl<'a> Key<'a> {
    /// With `inline_data`, the part of a file's content that does not fit in the inode's `block`.
    pub const INLINE_DATA: Self = Self(SYSTEM, b"data");

    pub fn parse(name: &'a [u8]) -> Result<Self> {
        let key = PREFIXES.iter().find_map(|(index, prefix)| {
            let rest = name.strip_prefix(prefix.as_bytes())?;
            (prefix.ends_with('.') != rest.is_empty()).then_some(Self(*index, rest))
        });
        match key {
            _ if name.len() > 255 => Err(Error::NameTooLong),
            Some(key) if !name.contains(&0) => Ok(key),
            _ => Err(Error::Invalid(
                "an attribute must be an ACL, or be named user.*, trusted.* or security.*",
            )),
        }
    }

    /// The whole name, unless it is one that Linux does not show.
    pub fn name(self) -> Option<Vec<u8>> {
        let (_, prefix) = PREFIXES.iter().find(|(index, _)| *index == self.0)?;
        Some([prefix.as_bytes(), self.1].concat())
    }

    pub fn is_acl(self) -> bool {
        matches!(self.0, ACCESS_ACL | DEFAULT_ACL)
    }
}

#[derive(Clone, PartialEq, Eq)]
pub struct Attribute {
    index: u8,
    name: Vec<u8>,
    pub value: Vec<u8>,
    /// With `ea_inode`, the inode that holds the value instead, or zero.
    pub value_inode: u32,
    /// The length of the value, wherever that is.
    pub value_length: u32,
}

impl Attribute {
    pub fn new(Key(index, name): Key, value: &[u8]) -> Self {
        Self {
            index,
            name: name.into(),
            value: value.into(),
            value_inode: 0,
            value_length: value.len() as u32,
        }
    }

    pub fn key(&self) -> Key<'_> {
        Key(self.index, &self.name)
    }

    /// What a block's entries are sorted by.
    pub fn order(&self) -> (u8, usize, &[u8]) {
        (self.index, self.name.len(), &self.name)
    }

    fn hash(&self) -> u32 {
        let of_name =
            (self.name.iter()).fold(0u32, |hash, byte| hash.rotate_left(5) ^ u32::from(*byte));
        self.value.chunks(4).fold(of_name, |hash, bytes| {
            let mut word = [0; 4];
            copy_prefix(&mut word, bytes);
            hash.rotate_left(16) ^ u32::from_le_bytes(word)
        })
    }
}

fn padded(length: usize) -> usize {
    length.plus(3) & !3
}

/// Where attributes are kept.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Place {
    /// The bytes of an inode's slot after its fields.
    Inode,
    Block,
}

impl Place {
    /// Where the entries start, and what the offsets of values count from.
    fn layout(self) -> (usize, usize) {
        match self {
            Self::Inode => (4, 4),
            Self::Block => (32, 0),
        }
    }

    /// Whether `attributes` fit in `size` bytes.
    pub fn fits(self, attributes: &[Attribute], size: usize) -> bool {
        let needed = attributes.iter().fold(self.layout().0.plus(4), |sum, it| {
            let entry = ENTRY_SIZE.plus(padded(it.name.len()));
            sum.plus(entry).plus(padded(it.value.len()))
        });
        attributes.is_empty() || needed <= size
    }

    pub fn read(self, bytes: &[u8]) -> Checked<Vec<Attribute>> {
        let mut attributes = Vec::new();
        if !matches!(word(bytes, 0), Ok(MAGIC)) {
            return (self == Self::Inode).then_some(attributes).ok_or(DAMAGED);
        }
        if self == Self::Block && word(bytes, BLOCK_COUNT_AT)? != 1 {
            return Err(DAMAGED);
        }
        let (mut at, base) = self.layout();
        // Values that overlapped could add up to far more than a block.
        let (mut room, mut first_value) = (bytes.len(), bytes.len());
        while word(bytes, at)? != 0 {
            let entry: Entry = get(bytes, at)?;
            let name = part(bytes, at.plus(ENTRY_SIZE), entry.name_len.into())?;
            let value = match (entry.value_inum.get(), entry.value_size.get() as usize) {
                (0, size @ 1..) => {
                    let start = base.plus(entry.value_offs.get().into());
                    first_value = first_value.min(start);
                    part(bytes, start, size)?
                }
                _ => &[],
            };
            if name.contains(&0) {
                return Err(DAMAGED);
            }
            room = room.checked_sub(value.len()).ok_or(DAMAGED)?;
            attributes.push(Attribute {
                value_inode: entry.value_inum.get(),
                value_length: entry.value_size.get(),
                ..Attribute::new(Key(entry.name_index, name), value)
            });
            at = at.plus(ENTRY_SIZE).plus(padded(name.len()));
        }
        let ends_before_values = at.plus(4) <= first_value;
        ends_before_values.then_some(attributes).ok_or(DAMAGED)
    }

    /// Makes `bytes` hold just `attributes`, which must [fit](Self::fits). A block gets one reference.
    pub fn write(self, bytes: &mut [u8], attributes: &[Attribute]) -> Checked {
        bytes.fill(0);
        if attributes.is_empty() {
            return Ok(());
        }
        let (mut at, base) = self.layout();
        let (mut value_at, mut block_hash) = (bytes.len(), 0u32);
        for attribute in attributes {
            let Attribute { name, value, .. } = attribute;
            value_at = value_at.minus(padded(value.len()));
            let offset = if value.is_empty() {
                0
            } else {
                value_at.minus(base)
            };
            let entry = Entry {
                name_len: name.len() as u8,
                name_index: attribute.index,
                value_offs: U16::new(offset as u16),
                value_inum: U32::ZERO,
                value_size: U32::new(value.len() as u32),
                hash: match self {
                    Self::Inode => U32::ZERO,
                    Self::Block => attribute.hash().into(),
                },
            };
            put(bytes, at, &entry)?;
            put(bytes, at.plus(ENTRY_SIZE), name.as_slice())?;
            part_mut(bytes, value_at, value.len())?.copy_from_slice(value);
            at = at.plus(ENTRY_SIZE).plus(padded(name.len()));
            block_hash = block_hash.rotate_left(16) ^ entry.hash.get();
        }
        match self {
            Self::Inode => put(bytes, 0, &U32::new(MAGIC)),
            Self::Block => put(bytes, 0, &[MAGIC, 1, 1, block_hash].map(U32::new)),
        }
    }
}

/// Clears the hashes of the attributes in `spare`, the end of an inode.
///
/// Linux writes none there, and so changes an inline file's content without changing its hash.
/// e2fsck takes a hash that is out of date for damage, and discards the content.
pub fn clear_hashes(spare: &mut [u8]) -> Checked {
    let mut at = Place::Inode.layout().0;
    for attribute in Place::Inode.read(spare)? {
        put(spare, at.plus(offset_of!(Entry, hash)), &U32::ZERO)?;
        at = at.plus(ENTRY_SIZE).plus(padded(attribute.name.len()));
    }
    Ok(())
}

/// Where the checksum of the attributes in block `number` belongs, and what it should be.
pub fn checksum(block: &[u8], number: u64, seed: Crc32c) -> (usize, u32) {
    let seed = seed.over(&number.to_le_bytes());
    (
        CHECKSUM_AT,
        seed.around(block, CHECKSUM_AT..CHECKSUM_AT + 4).0,
    )
}
