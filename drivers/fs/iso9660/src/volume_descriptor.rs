//! The volume descriptors, each of which leads to a tree of directories.

use alloc::string::String;

use quod_fs_driver::Identity;
use zerocopy::little_endian::U16;
use zerocopy::{FromBytes, Immutable, KnownLayout};

use crate::date::LongDate;
use crate::directory_record::{BothOrders, Header};

/// The sector of the first descriptor. Those before it are free for a boot loader and a partition
/// table, which is what a hybrid image has there.
pub const FIRST_SECTOR: u64 = 16;

#[derive(Clone, Copy, FromBytes, Immutable, KnownLayout)]
#[repr(C)]
pub struct VolumeDescriptor {
    kind: u8,
    standard: [u8; 5],
    _version_flags_and_system: [u8; 34],
    volume_identifier: [u8; 32],
    _unused: [u8; 8],
    pub volume_blocks: BothOrders,
    escape_sequences: [u8; 32],
    _volume_set: [u8; 8],
    pub block_size: U16,
    _path_tables: [u8; 26],
    pub root: Header,
    _root_identifier_and_credits: [u8; 624],
    created: LongDate,
    modified: LongDate,
}

const _: () = assert!(core::mem::offset_of!(VolumeDescriptor, created) == 813);

impl VolumeDescriptor {
    pub fn is_iso_9660(&self) -> bool {
        self.standard == *b"CD001"
    }

    pub fn is_terminator(&self) -> bool {
        self.kind == 255
    }

    /// Whether it starts the descriptors of UDF (ECMA-167), which follow those of ISO 9660.
    pub fn starts_udf(&self) -> bool {
        self.standard == *b"BEA01"
    }

    pub fn is_primary(&self) -> bool {
        self.kind == 1
    }

    /// Whether it is a supplementary descriptor whose names are in UCS-2, at any of three levels.
    pub fn is_joliet(&self) -> bool {
        self.kind == 2 && matches!(self.escape_sequences, [b'%', b'/', b'@' | b'C' | b'E', ..])
    }

    /// The format has no UUID. `blkid` and GRUB use a date as one, as in `2024-12-31-23-59-59-00`.
    pub fn identity(&self) -> Identity {
        let mut dates = [self.modified, self.created].into_iter();
        let date = dates.find_map(|[digits @ .., _]| {
            (digits != [b'0'; 16] && digits.iter().all(u8::is_ascii_digit)).then_some(digits)
        });
        let mut uuid = String::new();
        for (index, &digit) in date.iter().flatten().enumerate() {
            if index >= 4 && index.is_multiple_of(2) {
                uuid.push('-');
            }
            uuid.push(digit.into());
        }
        let label = self.volume_identifier.split(|&byte| byte == 0).next();
        Identity::new(label.unwrap_or_default().trim_ascii_end(), uuid)
    }
}
