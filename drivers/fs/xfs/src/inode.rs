//! An inode: a core with the facts about a file, and then a fork each for its data and attributes.

use alloc::format;
use alloc::vec::Vec;
use core::mem::offset_of;
use core::ops::Range;

use quod_fs_driver::arithmetic::Arithmetic;
use quod_fs_driver::{Error, FileType, Metadata, Result, Timestamp};
use zerocopy::big_endian::{U16, U32, U64};
use zerocopy::{FromBytes, FromZeros, Immutable, IntoBytes};

use crate::bytes::{array, get, part, put, require};
use crate::checksum;
use crate::extent::{self, Extent};
use crate::superblock::Superblock;

const REALTIME: u16 = 0x1;
/// Flags that only version 3 has.
const BIG_TIMES: u64 = 0x8;
const LARGE_EXTENT_COUNTS: u64 = 0x10;

/// The fields from `checksum` on are there only in version 3.
#[derive(Clone, Copy, FromBytes, IntoBytes, Immutable)]
#[repr(C)]
pub struct Core {
    magic: [u8; 2],
    mode: U16,
    version: u8,
    data_format: u8,
    v1_links: U16,
    uid: U32,
    gid: U32,
    links: U32,
    _project: U32,
    large_data_extents: U64,
    accessed: U64,
    modified: U64,
    changed: U64,
    size: U64,
    blocks: U64,
    _extent_size_hint: U32,
    /// With large extent counts, this is the count of the attribute fork.
    data_extents: U32,
    attribute_extents: U16,
    /// Where the attribute fork starts, in units of 8 bytes after the core. Zero if there is none.
    fork_offset: u8,
    attribute_format: u8,
    _dmapi: [u8; 6],
    flags: U16,
    _generation_and_next_unlinked: [u8; 8],
    checksum: U32,
    _change_count_and_lsn: [u8; 16],
    v3_flags: U64,
    _hint_and_padding: [u8; 16],
    created: U64,
    number: U64,
    uuid: [u8; 16],
}

const _: () = assert!(size_of::<Core>() == 176);

impl Core {
    /// The core as the disk would have it. The log has its numbers in little-endian order.
    pub fn from_log(logged: &[u8]) -> Result<Self> {
        let mut core = Self::new_zeroed();
        put(core.as_mut_bytes(), 0, logged)?;
        macro_rules! swap {
            ($($field:ident),+) => {$(core.$field.as_mut_bytes().reverse();)+};
        }
        swap!(magic, mode, v1_links, uid, gid, links, size, blocks, flags);
        swap!(large_data_extents, data_extents, attribute_extents);
        swap!(accessed, modified, changed, created, v3_flags, number);
        if !core.has(BIG_TIMES) {
            // An older time is two numbers of 32 bits. Reversing all 64 has also swapped them.
            let (accessed, modified) = (&mut core.accessed, &mut core.modified);
            for time in [accessed, modified, &mut core.changed, &mut core.created] {
                time.set(time.get().rotate_left(32));
            }
        }
        Ok(core)
    }

    fn has(&self, v3_flag: u64) -> bool {
        self.version >= 3 && self.v3_flags.get() & v3_flag != 0
    }

    /// Where the data fork and the attribute fork lie in an inode of `size` bytes.
    pub fn forks(&self, size: usize) -> Result<[Range<usize>; 2]> {
        let start = match self.version {
            3 => size_of::<Self>(),
            _ => offset_of!(Self, checksum),
        };
        let middle = match self.fork_offset {
            0 => size,
            offset => start.plus(usize::from(offset).times(8)),
        };
        require(middle <= size, "an inode's attributes lie outside it")?;
        Ok([start..middle, middle..size])
    }

    fn time(&self, stored: U64) -> Timestamp {
        const SECOND: u64 = 1_000_000_000;
        let stored = stored.get();
        if self.has(BIG_TIMES) {
            // Nanoseconds since the earliest moment of the older form.
            let seconds = i64::from(i32::MIN).wrapping_add_unsigned(stored / SECOND);
            Timestamp::new(seconds, (stored % SECOND) as u32)
        } else {
            Timestamp::new(stored.cast_signed() >> 32, stored as u32)
        }
    }
}

/// One of an inode's two forks.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub enum Side {
    Data,
    Attributes,
}

/// What an inode holds of a fork.
pub enum Content<'a> {
    /// All of its bytes, and whatever lies after them.
    Local(&'a [u8]),
    Extents(&'a [Extent]),
    /// The root of a B+tree of extents.
    Tree(&'a [u8]),
}

pub struct Inode {
    pub metadata: Metadata,
    core: Core,
    bytes: Vec<u8>,
}

impl Inode {
    /// Checks the inode in `bytes`. If the log `has_changed` it, its checksum is ignored.
    pub fn parse(
        superblock: &Superblock,
        number: u64,
        bytes: Vec<u8>,
        has_changed: bool,
    ) -> Result<Self> {
        let damaged = |fault| Error::Damaged(format!("inode {number} {fault}"));
        let core: Core = get(&bytes, 0)?;
        let is_v5 = superblock.has_checksums();
        if core.magic != *b"IN" || !matches!((is_v5, core.version), (false, 1 | 2) | (true, 3)) {
            return Err(damaged("is missing"));
        }
        if is_v5 && !has_changed && !checksum::is_right(&bytes, offset_of!(Core, checksum), &[]) {
            return Err(damaged("has a wrong checksum"));
        }
        if is_v5 && (core.number.get() != number || core.uuid != superblock.metadata_uuid()) {
            return Err(damaged("belongs elsewhere"));
        }
        let [data, _] = core.forks(bytes.len())?;
        // Linux keeps nine bits of the major number.
        let device = get::<U32>(&bytes, data.start)?.get();
        let device = (device >> 18 & 0x1ff, device & 0x3_ffff);
        let mut metadata = Metadata::of_mode(core.mode.get(), device, number)
            .ok_or_else(|| damaged("is free, or of no known type"))?;
        metadata.len = core.size.get();
        // A hole in a directory is a block that was allocated and later freed, so no directory is
        // longer than the filesystem.
        let longest = match metadata.file_type {
            FileType::Directory => superblock.size(),
            _ => i64::MAX.cast_unsigned(),
        };
        if metadata.len > longest {
            return Err(damaged("has an impossible length"));
        }
        metadata.links = match core.version {
            1 => core.v1_links.into(),
            _ => core.links.get(),
        };
        (metadata.uid, metadata.gid) = (core.uid.get(), core.gid.get());
        metadata.allocated = superblock.bytes(core.blocks.get());
        metadata.accessed = core.time(core.accessed);
        metadata.modified = core.time(core.modified);
        metadata.changed = core.time(core.changed);
        metadata.created = is_v5.then(|| core.time(core.created));
        Ok(Self {
            metadata,
            core,
            bytes,
        })
    }

    /// Whether its data is on the realtime device.
    pub fn is_realtime(&self) -> bool {
        self.core.flags.get() & REALTIME != 0
    }

    pub fn content(&self, side: Side) -> Result<Content<'_>> {
        let core = &self.core;
        let [data, attributes] = core.forks(self.bytes.len())?;
        let (data_extents, attribute_extents) = match core.has(LARGE_EXTENT_COUNTS) {
            true => (core.large_data_extents.get(), core.data_extents.into()),
            false => (core.data_extents.into(), core.attribute_extents.into()),
        };
        let (place, format, count) = match side {
            Side::Data => (data, core.data_format, data_extents),
            Side::Attributes if core.fork_offset == 0 => return Ok(Content::Extents(&[])),
            Side::Attributes => (attributes, core.attribute_format, attribute_extents),
        };
        let bytes = part(&self.bytes, place.start, place.len())?;
        match format {
            1 => Ok(Content::Local(bytes)),
            2 => {
                let extents = array(bytes, 0, count as usize)?;
                extent::check_order(extents)?;
                Ok(Content::Extents(extents))
            }
            3 => Ok(Content::Tree(bytes)),
            _ => Err(Error::damaged("an inode's fork has no known format")),
        }
    }
}
