//! The plain values that calls take and return.

use alloc::vec::Vec;
use core::time::Duration;

/// The number of an inode. It names a file until the file's last link is removed.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Ino(pub u32);

impl Ino {
    /// The root directory.
    pub const ROOT: Self = Self(2);
}

/// A moment in UTC. An inode of 256 bytes holds the years 1901 to 2446, and one of 128 bytes holds
/// whole seconds up to 2038. A moment outside that range is stored as the nearest one within it.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub struct Timestamp {
    /// Seconds since the start of 1970.
    pub seconds: i64,
    /// Nanoseconds after that second.
    pub nanoseconds: u32,
}

impl From<Duration> for Timestamp {
    fn from(since_1970: Duration) -> Self {
        Self {
            seconds: since_1970.as_secs().try_into().unwrap_or(i64::MAX),
            nanoseconds: since_1970.subsec_nanos(),
        }
    }
}

/// What an inode is.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum FileType {
    /// A regular file.
    File,
    /// A directory.
    Directory,
    /// A symbolic link.
    Symlink,
    /// A character device.
    CharDevice,
    /// A block device.
    BlockDevice,
    /// A named pipe.
    Fifo,
    /// A socket.
    Socket,
}

/// The device that a device node stands for.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct DeviceNumber {
    /// The driver, below 2<sup>12</sup>.
    pub major: u32,
    /// The device among that driver's, below 2<sup>20</sup>.
    pub minor: u32,
}

/// The owner and permissions of a new file.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Access {
    /// The permission, set-id and sticky bits.
    pub mode: u16,
    /// The owner.
    pub uid: u32,
    /// The group.
    pub gid: u32,
}

/// What to create.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum NewFile<'a> {
    /// An empty regular file.
    File,
    /// An empty directory.
    Directory,
    /// A symbolic link to this target.
    Symlink(&'a [u8]),
    /// A character device.
    CharDevice(DeviceNumber),
    /// A block device.
    BlockDevice(DeviceNumber),
    /// A named pipe.
    Fifo,
    /// A socket.
    Socket,
}

impl NewFile<'_> {
    /// The type that it will have.
    pub fn file_type(&self) -> FileType {
        match self {
            Self::File => FileType::File,
            Self::Directory => FileType::Directory,
            Self::Symlink(_) => FileType::Symlink,
            Self::CharDevice(_) => FileType::CharDevice,
            Self::BlockDevice(_) => FileType::BlockDevice,
            Self::Fifo => FileType::Fifo,
            Self::Socket => FileType::Socket,
        }
    }
}

/// What an inode says about its file.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Metadata {
    /// Its number.
    pub ino: Ino,
    /// What it is.
    pub file_type: FileType,
    /// The permission, set-id and sticky bits.
    pub mode: u16,
    /// The owner.
    pub uid: u32,
    /// The group.
    pub gid: u32,
    /// How many names it has.
    pub links: u32,
    /// Its length in bytes.
    pub len: u64,
    /// The bytes that it takes on the disk.
    pub allocated: u64,
    /// When it was last read. Reading through this crate does not change it.
    pub accessed: Timestamp,
    /// When its content last changed.
    pub modified: Timestamp,
    /// When its inode last changed.
    pub changed: Timestamp,
    /// When it was made, if the inode is large enough to say.
    pub created: Option<Timestamp>,
    /// The device, if it is a device node, and otherwise zeroes.
    pub device: DeviceNumber,
    /// Whether it is marked immutable or append-only, which forbids every change. Only an
    /// append-only directory still takes new names.
    pub protected: bool,
}

/// Changes to an inode. A field that is `None` stays as it is.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct SetMetadata {
    /// The permission, set-id and sticky bits.
    pub mode: Option<u16>,
    /// The owner.
    pub uid: Option<u32>,
    /// The group.
    pub gid: Option<u32>,
    /// When it was last read.
    pub accessed: Option<Timestamp>,
    /// When its content last changed.
    pub modified: Option<Timestamp>,
}

/// A name in a directory.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct DirEntry {
    /// The name, which need not be UTF-8.
    pub name: Vec<u8>,
    /// What it names.
    pub ino: Ino,
}

/// A stretch of a file that is all data or all hole.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Region {
    /// Whether nothing was written there, so that it reads as zeroes.
    pub is_hole: bool,
    /// Its length in bytes, which is not zero.
    pub len: u64,
}

/// How full a filesystem is.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Space {
    /// Bytes in a block.
    pub block_size: u32,
    /// Its size in bytes.
    pub total: u64,
    /// Free bytes.
    pub free: u64,
    /// How many inodes it has.
    pub inodes: u32,
    /// How many of those are free.
    pub free_inodes: u32,
}
