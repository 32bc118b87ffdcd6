//! What is known about files and free space.

use alloc::format;
use alloc::string::String;
use alloc::vec::Vec;

use crate::timestamp::Timestamp;

/// What a name refers to.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum FileType {
    /// A regular file.
    File,
    /// A directory.
    Directory,
    /// A symbolic link.
    Symlink,
    /// A device node, pipe or socket. [`Metadata::special`] says which.
    Other,
}

/// A file that has no content.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Special {
    /// A named pipe.
    Fifo,
    /// A socket.
    Socket,
    /// A character device.
    CharDevice {
        /// Which driver it belongs to.
        major: u32,
        /// Which of that driver's devices it is.
        minor: u32,
    },
    /// A block device.
    BlockDevice {
        /// Which driver it belongs to.
        major: u32,
        /// Which of that driver's devices it is.
        minor: u32,
    },
}

/// The facts about one file or directory.
///
/// FAT and exFAT show directories with mode 0755 and files with 0644, or 0444 if they are marked
/// read-only. All belong to root and have one link.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Metadata {
    /// What it is.
    pub file_type: FileType,
    /// Its length in bytes.
    pub len: u64,
    /// When its content last changed.
    pub modified: Timestamp,
    /// When it was last read. Quod does not change this by reading.
    pub accessed: Timestamp,
    /// When its content or its metadata last changed.
    pub changed: Timestamp,
    /// When it was made, if that is recorded.
    pub created: Option<Timestamp>,
    /// Its permissions, with the set-user-ID, set-group-ID and sticky bits: up to `0o7777`.
    pub mode: u16,
    /// The user that owns it.
    pub uid: u32,
    /// The group that owns it.
    pub gid: u32,
    /// A number that no other file on its filesystem has. On FAT it changes when the file is moved.
    pub inode: u64,
    /// How many hard links it has.
    pub links: u32,
    /// How many bytes of the disk it takes.
    pub allocated: u64,
    /// What it is, if its type is [`FileType::Other`].
    pub special: Option<Special>,
}

impl Metadata {
    /// For a driver to fill in: it is empty, has one link, dates from 1970, and belongs to root with
    /// the mode that a umask of 022 gives.
    #[inline]
    pub fn new(file_type: FileType, inode: u64) -> Self {
        Self {
            file_type,
            len: 0,
            modified: Timestamp::default(),
            accessed: Timestamp::default(),
            changed: Timestamp::default(),
            created: None,
            mode: match file_type {
                FileType::Directory => 0o755,
                FileType::Symlink => 0o777,
                FileType::File | FileType::Other => 0o644,
            },
            uid: 0,
            gid: 0,
            inode,
            links: 1,
            allocated: 0,
            special: None,
        }
    }

    /// Like [`new`](Self::new), with the type and permissions of a POSIX `st_mode`, if that has a
    /// known type. The major and minor number count only for a device.
    pub fn of_mode(mode: u16, (major, minor): (u32, u32), inode: u64) -> Option<Self> {
        let (file_type, special) = match mode >> 12 {
            0o01 => (FileType::Other, Some(Special::Fifo)),
            0o02 => (FileType::Other, Some(Special::CharDevice { major, minor })),
            0o04 => (FileType::Directory, None),
            0o06 => (FileType::Other, Some(Special::BlockDevice { major, minor })),
            0o10 => (FileType::File, None),
            0o12 => (FileType::Symlink, None),
            0o14 => (FileType::Other, Some(Special::Socket)),
            _ => return None,
        };
        Some(Self {
            mode: mode & 0o7777,
            special,
            ..Self::new(file_type, inode)
        })
    }

    /// Whether it is a directory.
    pub fn is_dir(&self) -> bool {
        self.file_type == FileType::Directory
    }

    /// Whether it is a regular file.
    pub fn is_file(&self) -> bool {
        self.file_type == FileType::File
    }

    /// Whether it is a symbolic link.
    pub fn is_symlink(&self) -> bool {
        self.file_type == FileType::Symlink
    }
}

/// Changes to a file's metadata. What is `None` stays as it is.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct SetMetadata {
    /// Its permissions, up to `0o7777`.
    pub mode: Option<u16>,
    /// The user that owns it.
    pub uid: Option<u32>,
    /// The group that owns it.
    pub gid: Option<u32>,
    /// When it was last read.
    pub accessed: Option<Timestamp>,
    /// When its content last changed.
    pub modified: Option<Timestamp>,
}

impl SetMetadata {
    /// No change.
    pub fn new() -> Self {
        Self::default()
    }

    /// Sets the permissions.
    #[must_use]
    pub fn mode(mut self, mode: u16) -> Self {
        self.mode = Some(mode);
        self
    }

    /// Sets the user.
    #[must_use]
    pub fn uid(mut self, uid: u32) -> Self {
        self.uid = Some(uid);
        self
    }

    /// Sets the group.
    #[must_use]
    pub fn gid(mut self, gid: u32) -> Self {
        self.gid = Some(gid);
        self
    }

    /// Sets the time of the last read.
    #[must_use]
    pub fn accessed(mut self, time: Timestamp) -> Self {
        self.accessed = Some(time);
        self
    }

    /// Sets the time of the last change to the content.
    #[must_use]
    pub fn modified(mut self, time: Timestamp) -> Self {
        self.modified = Some(time);
        self
    }
}

impl From<&Metadata> for SetMetadata {
    fn from(from: &Metadata) -> Self {
        let owned = Self::new().mode(from.mode).uid(from.uid).gid(from.gid);
        owned.accessed(from.accessed).modified(from.modified)
    }
}

/// One name in a directory.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Entry {
    /// The name, with U+FFFD for bytes that are not UTF-8. It may hold control characters.
    pub name: String,
    /// What it refers to. A symbolic link is not followed.
    pub metadata: Metadata,
    /// The name, if it is not UTF-8.
    bytes: Option<Vec<u8>>,
}

impl Entry {
    /// The entry for a name as it is stored.
    pub fn new(name: Vec<u8>, metadata: Metadata) -> Self {
        let (name, bytes) = match String::from_utf8(name) {
            Ok(name) => (name, None),
            Err(error) => (
                String::from_utf8_lossy(error.as_bytes()).into(),
                Some(error.into_bytes()),
            ),
        };
        Self {
            name,
            metadata,
            bytes,
        }
    }

    /// The name as it is stored.
    pub fn name_bytes(&self) -> &[u8] {
        self.bytes.as_deref().unwrap_or(self.name.as_bytes())
    }
}

/// The size of a filesystem.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Space {
    /// Bytes in all.
    pub total: u64,
    /// Bytes not in use.
    pub free: u64,
    /// On a thin disk, such as an image, how many more bytes that can take. It may be less than
    /// what is free.
    pub room: Option<u64>,
}

impl Space {
    /// The size as a driver knows it, in bytes.
    pub fn new(total: u64, free: u64) -> Self {
        let room = None;
        Self { total, free, room }
    }
}

/// What `LABEL=` and `UUID=` in an fstab refer to. Each is empty if the volume has none.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct Identity {
    /// Its label.
    pub label: String,
    /// Its UUID or serial number, spelled as `blkid` does.
    pub uuid: String,
}

impl Identity {
    /// A label, with U+FFFD for bytes that are not UTF-8, and an identifier that is already spelled.
    pub fn new(label: &[u8], uuid: String) -> Self {
        let label = String::from_utf8_lossy(label).into();
        Self { label, uuid }
    }

    /// A label, and a UUID of 16 bytes. One that is all zeroes counts as none.
    pub fn with_uuid(label: &[u8], uuid: [u8; 16]) -> Self {
        let mut text = String::new();
        if uuid != [0; 16] {
            text = format!("{:032x}", u128::from_be_bytes(uuid));
            for at in [20, 16, 12, 8] {
                text.insert(at, '-');
            }
        }
        Self::new(label, text)
    }
}
