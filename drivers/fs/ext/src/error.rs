//! What can go wrong, and why a filesystem may be read-only.

use alloc::string::String;

/// The result of a call on a filesystem.
pub type Result<T = (), E = Error> = core::result::Result<T, E>;

/// Why a call failed. Only [`WriteFailed`](Self::WriteFailed) ends the mount.
#[derive(Clone, Debug, thiserror::Error)]
pub enum Error {
    /// Nothing has that name.
    #[error("no such file or directory")]
    NotFound,
    /// Something already has that name.
    #[error("already exists")]
    AlreadyExists,
    /// A directory was needed.
    #[error("not a directory")]
    NotADirectory,
    /// Anything but a directory was needed.
    #[error("is a directory")]
    IsADirectory,
    /// Only a regular file has content to read or write.
    #[error("not a regular file")]
    NotAFile,
    /// A symbolic link was needed.
    #[error("not a symbolic link")]
    NotALink,
    /// The directory still has entries.
    #[error("directory is not empty")]
    NotEmpty,
    /// The file or directory is marked immutable or append-only.
    #[error("marked immutable or append-only")]
    Protected,
    /// A name, or the target of a symbolic link, is longer than the format allows.
    #[error("the name is too long")]
    NameTooLong,
    /// The inode cannot count another link.
    #[error("too many links")]
    TooManyLinks,
    /// The file has no extended attribute of that name.
    #[error("no such attribute")]
    NoAttribute,
    /// An argument makes no sense for this call.
    #[error("{0}")]
    Invalid(&'static str),
    /// There is no free block or inode, or the directory's index has no room for the name.
    #[error("no space left on the filesystem")]
    NoSpace,
    /// The format cannot hold a file that long.
    #[error("the file would be too large for this filesystem")]
    FileTooLarge,
    /// A file's extended attributes must fit in its inode and one block.
    #[error("the file has no room for an attribute that large")]
    AttributeTooLarge,
    /// The filesystem takes no changes.
    #[error("read-only filesystem: {0}")]
    ReadOnly(ReadOnly),
    /// The filesystem has been unmounted.
    #[error("the filesystem is no longer mounted")]
    Unmounted,
    /// The filesystem uses a feature that this crate lacks.
    #[error("unsupported filesystem feature: {0}")]
    Unsupported(String),
    /// The filesystem contradicts itself.
    #[error("the filesystem is damaged ({0}); run fsck on it")]
    Corrupt(&'static str),
    /// The heap cannot spare what the call needs.
    #[error("not enough memory for {purpose}: it needs {} KiB", bytes.div_ceil(1024))]
    OutOfMemory {
        /// What the memory was for.
        purpose: &'static str,
        /// How much was asked for.
        bytes: u64,
    },
    /// Changes that had been accepted could not be stored. Every later call fails in the same way.
    #[error("changes since the last sync may be lost: {0}")]
    WriteFailed(quod_block::Error),
    /// The disk failed a read, or has no room for a change.
    #[error(transparent)]
    Disk(#[from] quod_block::Error),
}

impl Error {
    /// A failure of the cache for file data.
    pub(crate) fn of_data(error: quod_fs_driver::Error) -> Self {
        use quod_fs_driver::Error as Cache;
        match error {
            Cache::Disk(quod_block::Error::OutOfMemory) => Self::OutOfMemory {
                purpose: "file data",
                bytes: quod_block::runtime::PAGE_SIZE as u64,
            },
            Cache::Disk(cause) => Self::Disk(cause),
            Cache::WriteFailed(cause) => Self::WriteFailed(cause),
            _ => Self::Corrupt("a file reaches past the end of the disk"),
        }
    }
}

/// How the bytes on the disk contradict the format. It stands for [`Error::Corrupt`] where nothing
/// else can go wrong, because it fits in registers and needs no code to drop it.
#[derive(Clone, Copy)]
pub struct Damage(pub &'static str);

/// The outcome of work that can fail only by meeting damage.
pub type Checked<T = ()> = Result<T, Damage>;

#[doc(hidden)]
impl From<Damage> for Error {
    fn from(Damage(complaint): Damage) -> Self {
        Self::Corrupt(complaint)
    }
}

/// Why a filesystem takes no changes.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
pub enum ReadOnly {
    /// The caller asked for it.
    #[error("it was mounted read-only")]
    Requested,
    /// The disk takes no writes.
    #[error("the disk is read-only")]
    Disk,
    /// It has these features, which can be read but not safely written.
    #[error("writing is not supported with the feature {0}")]
    Feature(String),
    /// It is damaged, or may be, and writing could make that worse.
    #[error("{0}; run fsck on it")]
    NeedsCheck(&'static str),
}
