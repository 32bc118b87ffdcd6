//! An inode, as it lies in the inode table.

use core::ops::Range;

use zerocopy::little_endian::{U16, U32};
use zerocopy::{FromBytes, FromZeros, Immutable, IntoBytes};

use super::bytes::{copy_prefix, get, join, put, split};
use super::checksum::{Crc32c, matches};
use crate::arithmetic::{Assured, Exact};
use crate::error::Checked;
use crate::{DeviceNumber, FileType, Ino, Timestamp};

/// The size of the oldest inodes. Larger ones say in `extra_isize` how many more bytes are fields,
/// and keep extended attributes in the rest.
pub const BASE_SIZE: usize = 128;
/// The `extra_isize` that covers every field.
pub const EXTRA_SIZE: u16 = 32;
/// The size of `block`.
pub const MAP_SIZE: usize = 60;
/// The part of `mode` that is not the file's type.
pub const PERMISSIONS: u16 = 0o7777;
/// In `mode`: what is made in this directory belongs to its group.
pub const SET_GROUP_ID: u16 = 0o2000;

/// Bits of `flags`.
pub const IMMUTABLE: u32 = 0x10;
pub const APPEND_ONLY: u32 = 0x20;
pub const ENCRYPTED: u32 = 0x800;
pub const INDEX: u32 = 0x1000;
pub const HUGE_FILE: u32 = 0x4_0000;
pub const EXTENTS: u32 = 0x8_0000;
pub const ATTRIBUTE_VALUE: u32 = 0x20_0000;
pub const INLINE_DATA: u32 = 0x1000_0000;
pub const PROJECT_INHERIT: u32 = 0x2000_0000;
pub const CASEFOLD: u32 = 0x4000_0000;
/// What `chattr` sets on a regular file, and that says nothing of where its content lies: `s`, `u`,
/// `c`, `S`, `d`, `A`, `m`, `j`, `t` and `x`.
pub const PREFERENCES: u32 = 0xf | 0xc0 | 0x400 | 0xc000 | 0x200_0000;

const GENERATION_AT: usize = 0x64;
const CHECKSUM_LO: Range<usize> = 0x7c..0x7e;
const CHECKSUM_HI_AT: usize = 0x82;

/// Each type, with its bits in `mode`.
const TYPES: [(FileType, u16); 7] = [
    (FileType::File, 0x8000),
    (FileType::Directory, 0x4000),
    (FileType::Symlink, 0xa000),
    (FileType::CharDevice, 0x2000),
    (FileType::BlockDevice, 0x6000),
    (FileType::Fifo, 0x1000),
    (FileType::Socket, 0xc000),
];

#[derive(Clone, FromBytes, IntoBytes, Immutable)]
#[repr(C)]
pub struct RawInode {
    pub mode: U16,
    uid_lo: U16,
    size_lo: U32,
    atime: U32,
    ctime: U32,
    mtime: U32,
    /// When it was deleted or, while it is on the orphan list, the next orphan.
    pub dtime: U32,
    gid_lo: U16,
    pub links_count: U16,
    pub blocks_lo: U32,
    pub flags: U32,
    version: U32,
    /// The root of an extent tree or of a block map, a device's number, or the content itself.
    pub block: [u8; MAP_SIZE],
    pub generation: U32,
    pub file_acl_lo: U32,
    size_high: U32,
    obso_faddr: U32,
    pub blocks_high: U16,
    pub file_acl_high: U16,
    uid_high: U16,
    gid_high: U16,
    checksum_lo: U16,
    reserved: U16,
    pub extra_isize: U16,
    checksum_hi: U16,
    ctime_extra: U32,
    mtime_extra: U32,
    atime_extra: U32,
    crtime: U32,
    crtime_extra: U32,
    version_hi: U32,
    pub projid: U32,
}

/// One of an inode's times. Its value is the `extra_isize` that has room for all of it.
#[derive(Clone, Copy)]
pub enum Time {
    Changed = 8,
    Modified = 12,
    Accessed = 16,
    Created = 24,
}

impl RawInode {
    /// An inode with no links and no content, for a table whose inodes have `inode_size` bytes.
    pub fn new(file_type: FileType, permissions: u16, inode_size: usize, now: Timestamp) -> Self {
        let mut inode = Self::new_zeroed();
        let bits = TYPES.iter().find(|(known, _)| *known == file_type);
        (inode.mode).set(bits.map_or(0, |(_, bits)| *bits) | permissions & PERMISSIONS);
        if inode_size > BASE_SIZE {
            inode.extra_isize.set(EXTRA_SIZE);
        }
        for time in [Time::Changed, Time::Modified, Time::Accessed, Time::Created] {
            inode.set_time(time, now);
        }
        inode
    }

    /// Decodes `slot`, its place in the table. Fields that it does not have are zero.
    pub fn read(slot: &[u8]) -> Self {
        let mut inode = Self::new_zeroed();
        copy_prefix(inode.as_mut_bytes(), slot);
        let end = inode.fields_end().max(CHECKSUM_HI_AT);
        (inode.as_mut_bytes().get_mut(end..).unwrap_or_default()).fill(0);
        inode
    }

    /// Encodes it into `slot`, leaving the attributes there alone. [`seal`] must follow.
    pub fn write(&self, slot: &mut [u8]) {
        let bytes = self.as_bytes();
        copy_prefix(slot, bytes.get(..self.fields_end()).unwrap_or(bytes));
    }

    /// Where in its slot the fields end and the extended attributes start.
    pub fn fields_end(&self) -> usize {
        BASE_SIZE.plus(self.extra_isize.get().into())
    }

    pub fn file_type(&self) -> Option<FileType> {
        let bits = self.mode.get() & !PERMISSIONS;
        let found = TYPES.iter().find(|(_, known)| *known == bits);
        found.map(|(file_type, _)| *file_type)
    }

    pub fn set_permissions(&mut self, permissions: u16) {
        (self.mode).set(self.mode.get() & !PERMISSIONS | permissions & PERMISSIONS);
    }

    /// Whether it has any of `flags`.
    pub fn has(&self, flags: u32) -> bool {
        self.flags.get() & flags != 0
    }

    pub fn set_flag(&mut self, flag: u32, set: bool) {
        (self.flags).set(self.flags.get() & !flag | if set { flag } else { 0 });
    }

    pub fn size(&self) -> u64 {
        join(self.size_lo.get(), self.size_high.get())
    }

    pub fn set_size(&mut self, size: u64) {
        (self.size_lo, self.size_high) = split(size);
    }

    pub fn uid(&self) -> u32 {
        u32::from(self.uid_high.get()) << 16 | u32::from(self.uid_lo.get())
    }

    pub fn gid(&self) -> u32 {
        u32::from(self.gid_high.get()) << 16 | u32::from(self.gid_lo.get())
    }

    pub fn set_owner(&mut self, uid: u32, gid: u32) {
        let halves = |id: u32| (U16::new(id as u16), U16::new((id >> 16) as u16));
        (self.uid_lo, self.uid_high) = halves(uid);
        (self.gid_lo, self.gid_high) = halves(gid);
    }

    /// Whether the inode is large enough to hold all of `time`.
    pub fn has_whole(&self, time: Time) -> bool {
        self.extra_isize.get() >= time as u16
    }

    /// The seconds are signed. The extra word adds two more bits to them, and the nanoseconds.
    pub fn time(&self, time: Time) -> Timestamp {
        let (seconds, extra) = match time {
            Time::Changed => (self.ctime, self.ctime_extra),
            Time::Modified => (self.mtime, self.mtime_extra),
            Time::Accessed => (self.atime, self.atime_extra),
            Time::Created => (self.crtime, self.crtime_extra),
        };
        let epoch = i64::from(extra.get() & 3) << 32;
        Timestamp {
            seconds: epoch.wrapping_add(seconds.get().cast_signed().into()),
            nanoseconds: (extra.get() >> 2).min(999_999_999),
        }
    }

    pub fn set_time(&mut self, time: Time, to: Timestamp) {
        const LAST_WIDE: i64 = (3 << 32) + i32::MAX as i64;
        let last = match self.has_whole(time) {
            true => LAST_WIDE,
            false => i32::MAX.into(),
        };
        let seconds = to.seconds.clamp(i32::MIN.into(), last);
        let epoch = (seconds.wrapping_sub((seconds as i32).into()) >> 32) as u32;
        let fields = match time {
            Time::Changed => (&mut self.ctime, &mut self.ctime_extra),
            Time::Modified => (&mut self.mtime, &mut self.mtime_extra),
            Time::Accessed => (&mut self.atime, &mut self.atime_extra),
            Time::Created => (&mut self.crtime, &mut self.crtime_extra),
        };
        fields.0.set(seconds as u32);
        fields.1.set(to.nanoseconds.min(999_999_999) << 2 | epoch);
    }

    /// The device number. The old 16-bit encoding is in the first word of `block`. If that is zero,
    /// the 32-bit encoding is in the second.
    pub fn device(&self) -> DeviceNumber {
        let [short, long] = get::<[U32; 2]>(&self.block, 0).ok().assured();
        let number = match short.get() {
            0 => long.get(),
            short => short & 0xffff,
        };
        DeviceNumber {
            major: number >> 8 & 0xfff,
            minor: number & 0xff | number >> 20 << 8,
        }
    }

    pub fn set_device(&mut self, DeviceNumber { major, minor }: DeviceNumber) -> Checked {
        let number = minor & 0xff | major << 8 | minor >> 8 << 20;
        let at = if number <= 0xffff && major <= 0xff {
            0
        } else {
            4
        };
        put(&mut self.block, at, &U32::new(number))
    }
}

/// The seed of the checksums of an inode and of the blocks that it owns.
pub fn seed(filesystem: Crc32c, ino: Ino, generation: u32) -> Crc32c {
    filesystem.over(&join(ino.0, generation).to_le_bytes())
}

/// The checksum of `slot`, and whether the slot has room for the high half of it.
fn checksum(slot: &[u8], ino: Ino, filesystem: Crc32c) -> Checked<(u32, bool)> {
    let generation: U32 = get(slot, GENERATION_AT)?;
    let (base, extra) = slot.split_at_checked(BASE_SIZE).unwrap_or((slot, &[]));
    let crc = seed(filesystem, ino, generation.get()).around(base, CHECKSUM_LO);
    Ok(match get::<U16>(extra, 0) {
        Ok(extra_isize) if extra_isize.get() >= 4 => (crc.around(extra, 2..4).0, true),
        _ => (crc.over(extra).0 & 0xffff, false),
    })
}

/// Whether the inode in `slot` has the right checksum.
pub fn is_intact(slot: &[u8], ino: Ino, filesystem: Crc32c) -> Checked<bool> {
    let (right, has_high) = checksum(slot, ino, filesystem)?;
    let half = |at| get::<U16>(slot, at).map(|half| u32::from(half.get()));
    let high = if has_high { half(CHECKSUM_HI_AT)? } else { 0 };
    Ok(matches(high << 16 | half(CHECKSUM_LO.start)?, right))
}

/// Brings the checksum of the inode in `slot` up to date.
pub fn seal(slot: &mut [u8], ino: Ino, filesystem: Crc32c) -> Checked {
    let (checksum, has_high) = checksum(slot, ino, filesystem)?;
    if has_high {
        put(slot, CHECKSUM_HI_AT, &U16::new((checksum >> 16) as u16))?;
    }
    put(slot, CHECKSUM_LO.start, &U16::new(checksum as u16))
}
