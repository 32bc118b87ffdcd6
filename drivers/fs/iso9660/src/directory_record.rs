//! The record that a directory has for each extent of each of its files.

use alloc::string::String;
use alloc::vec::Vec;

use quod_fs_driver::arithmetic::Arithmetic;
use quod_fs_driver::{Error, Result};
use zerocopy::little_endian::U32;
use zerocopy::{FromBytes, Immutable, KnownLayout};

use crate::date::ShortDate;

/// No record crosses a multiple of this, whatever the sectors of the disk are.
pub const SECTOR: usize = 2048;

/// A number that is stored in both byte orders. Some writers get the second wrong, so like Linux
/// this reads only the first.
#[derive(Clone, Copy, FromBytes, Immutable, KnownLayout)]
#[repr(C)]
pub struct BothOrders(U32, [u8; 4]);

impl BothOrders {
    pub fn get(self) -> u32 {
        self.0.get()
    }
}

/// The part of a record that comes before its identifier.
#[derive(Clone, Copy, FromBytes, Immutable, KnownLayout)]
#[repr(C)]
pub struct Header {
    pub length: u8,
    /// How many blocks at the start of the extent hold attributes and not data.
    attribute_blocks: u8,
    extent: BothOrders,
    pub data_length: BothOrders,
    pub recorded: ShortDate,
    flags: u8,
    _file_unit_size: u8,
    interleave_gap: u8,
    _volume_sequence_number: [u8; 4],
    identifier_length: u8,
}

impl Header {
    /// The logical block where the data starts.
    pub fn first_block(&self) -> u64 {
        u64::from(self.extent.get()).plus(self.attribute_blocks.into())
    }

    pub fn is_directory(&self) -> bool {
        self.flags & 0x02 != 0
    }

    /// Whether it belongs to another file of the same name, as a Macintosh resource fork does.
    pub fn is_associated(&self) -> bool {
        self.flags & 0x04 != 0
    }

    /// Whether the next record has a further extent of the same file.
    pub fn is_continued(&self) -> bool {
        self.flags & 0x80 != 0
    }

    pub fn is_interleaved(&self) -> bool {
        self.interleave_gap != 0
    }
}

pub struct Record<'a> {
    pub header: Header,
    identifier: &'a [u8],
    /// Where extensions such as Rock Ridge keep their entries.
    pub system_use: &'a [u8],
}

impl<'a> Record<'a> {
    /// The record that `bytes` start with.
    pub fn parse(bytes: &'a [u8]) -> Result<Self> {
        let parse = || {
            let record = bytes.get(..usize::from(*bytes.first()?))?;
            let (header, rest) = Header::read_from_prefix(record).ok()?;
            let (identifier, rest) = rest.split_at_checked(header.identifier_length.into())?;
            let padding = usize::from(header.identifier_length.is_multiple_of(2));
            Some(Self {
                header,
                identifier,
                system_use: rest.get(padding..).unwrap_or_default(),
            })
        };
        parse().ok_or_else(|| Error::damaged("a directory record does not fit its place"))
    }

    /// Whether it stands for its own directory, or for the parent.
    pub fn is_dot_or_dot_dot(&self) -> bool {
        matches!(self.identifier, [0 | 1])
    }

    /// The identifier as Linux shows it: `README.;1` is `readme`, and `A.TXT;2` is `a.txt.2`.
    pub fn plain_name(&self) -> Vec<u8> {
        let name = self.identifier.split(|&byte| byte == 0).next();
        let name = name.unwrap_or_default();
        let bare = name.strip_suffix(b".;1").or(name.strip_suffix(b";1"));
        Vec::from_iter(bare.unwrap_or(name).iter().map(|byte| match byte {
            b';' | b'/' => b'.',
            _ => byte.to_ascii_lowercase(),
        }))
    }

    /// The identifier of a Joliet record in UTF-8, without its version. Final dots are dropped
    /// too, unless the name has nothing else.
    pub fn joliet_name(&self) -> Vec<u8> {
        let units = self.identifier.as_chunks().0.iter();
        let units = units.map(|unit| u16::from_be_bytes(*unit));
        let name = String::from_iter(
            char::decode_utf16(units.take_while(|&unit| unit != 0))
                .map(|letter| letter.unwrap_or(char::REPLACEMENT_CHARACTER)),
        );
        let bare = name.strip_suffix(";1").unwrap_or(&name);
        match bare.trim_end_matches('.') {
            "" => bare.into(),
            trimmed => trimmed.into(),
        }
    }
}
