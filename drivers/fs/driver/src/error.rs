//! What can go wrong, and why a filesystem may be read-only.

use alloc::string::String;

use embedded_io_async::ErrorKind;

use crate::kind::{Capability, Contents, Kind};

/// The longest path, in bytes.
pub const MAX_PATH: usize = 4096;

/// The result of a filesystem call.
pub type Result<T = (), E = Error> = core::result::Result<T, E>;

/// Why a filesystem call failed. It names no path: the caller knows which one it gave.
#[derive(Clone, Debug, thiserror::Error)]
#[non_exhaustive]
// With a word-sized discriminant, `?` copies the error in whole words, which takes far less code.
#[repr(usize)]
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
    /// A file was needed.
    #[error("is a directory")]
    IsADirectory,
    /// A device node, pipe or socket has no content to read or write.
    #[error("not a regular file")]
    NotAFile,
    /// A symbolic link was needed.
    #[error("not a symbolic link")]
    NotALink,
    /// The directory still has entries.
    #[error("directory is not empty")]
    NotEmpty,
    /// An open file cannot be removed or replaced, nor changed if it is open as a disk.
    #[error("the file is open")]
    Busy,
    /// The file or directory is marked immutable or append-only.
    #[error("marked immutable or append-only")]
    Protected,
    /// The path is malformed, or makes no sense for this call.
    #[error("{0}")]
    InvalidPath(&'static str),
    /// The path is longer than [`MAX_PATH`].
    #[error("the path is longer than {MAX_PATH} bytes")]
    PathTooLong,
    /// A name in the path is longer than the format allows.
    #[error("the name is too long")]
    NameTooLong,
    /// The symbolic links form a loop, or a very long chain.
    #[error("too many levels of symbolic links")]
    LinkLoop,
    /// A directory contains itself, which only damage can bring about.
    #[error("the filesystem is damaged (a directory contains itself); run fsck on it")]
    DirectoryLoop,
    /// The file or directory has as many links as the format allows.
    #[error("too many links")]
    TooManyLinks,
    /// An argument other than a path is wrong.
    #[error("{0}")]
    InvalidInput(&'static str),
    /// The format has no place for what was to be stored.
    #[error("{0} cannot keep {1}")]
    CannotKeep(Kind, Capability),
    /// The caller stopped a copy.
    #[error("cancelled")]
    Cancelled,
    /// There is no free block.
    #[error("no space left on the filesystem")]
    NoSpace,
    /// The format cannot hold a file that long.
    #[error("the file would be too large for this filesystem")]
    FileTooLarge,
    /// The filesystem takes no changes.
    #[error("read-only filesystem: {0}")]
    ReadOnly(ReadOnly),
    /// The filesystem has been unmounted.
    #[error("the filesystem is no longer mounted")]
    Unmounted,
    /// The disk holds something else.
    #[error("no filesystem that can be mounted: found {0}")]
    NoFileSystem(Contents),
    /// The cargo feature for this format is off.
    #[error("this build has no support for {0}")]
    NotBuilt(Kind),
    /// The filesystem uses something that cannot even be read safely.
    #[error("unsupported filesystem feature: {0}")]
    Unsupported(String),
    /// The filesystem contradicts itself.
    #[error("the filesystem is damaged ({0}); run fsck on it")]
    Damaged(String),
    /// The disk cannot hold a new filesystem of this format.
    #[error("the disk is too small: this filesystem needs at least {needed} bytes")]
    DiskTooSmall {
        /// The least size that would do.
        needed: u64,
    },
    /// A new filesystem of this format cannot span the disk.
    #[error("the disk is too large for this filesystem")]
    DiskTooLarge,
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
    /// The disk failed a request.
    #[error(transparent)]
    Disk(#[from] quod_block::Error),
    /// The directory cannot hold another name, whatever space is free.
    #[error("the directory is full: {0}")]
    DirectoryFull(&'static str),
    /// The filesystem cannot hold another file, whatever space is free.
    #[error("the filesystem has no free inode, so it cannot hold another file")]
    NoInodes,
    /// The filesystem's log may hold changes, and cannot be replayed for this reason.
    #[error(
        "the filesystem's log cannot be replayed ({0}); mount it once on Linux, or use \
         --norecovery to see it without its latest changes"
    )]
    NeedsRecovery(String),
}

impl Error {
    /// [`Damaged`](Self::Damaged), in the way that `detail` says.
    #[cold]
    pub fn damaged(detail: &str) -> Self {
        Self::Damaged(detail.into())
    }
}

impl embedded_io_async::Error for Error {
    fn kind(&self) -> ErrorKind {
        match self {
            Self::NotFound => ErrorKind::NotFound,
            Self::AlreadyExists => ErrorKind::AlreadyExists,
            Self::Protected | Self::ReadOnly(_) => ErrorKind::PermissionDenied,
            Self::InvalidPath(_)
            | Self::InvalidInput(_)
            | Self::PathTooLong
            | Self::NameTooLong => ErrorKind::InvalidInput,
            Self::Damaged(_) | Self::DirectoryLoop => ErrorKind::InvalidData,
            Self::Unsupported(_) | Self::NotBuilt(_) | Self::CannotKeep(..) => {
                ErrorKind::Unsupported
            }
            Self::OutOfMemory { .. } | Self::Disk(quod_block::Error::OutOfMemory) => {
                ErrorKind::OutOfMemory
            }
            Self::Unmounted => ErrorKind::NotConnected,
            _ => ErrorKind::Other,
        }
    }
}

/// Why a filesystem takes no changes.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum ReadOnly {
    /// The caller asked for it.
    #[error("it was mounted read-only")]
    Requested,
    /// The disk takes no writes.
    #[error("the disk is read-only")]
    Disk,
    /// The disk is an image of a format that is only read.
    #[error(
        "its image is not QED; put an overlay on it with `qed create DEV SIZE --backing IMAGE`"
    )]
    ImageFormat,
    /// It has these features, which can be read but not safely written.
    #[error("writing is not supported with the feature {0}")]
    Feature(String),
    /// It is damaged, or may be, and writing could make that worse.
    #[error("{0}; run fsck on it")]
    NeedsCheck(&'static str),
    /// Its format is one that is only read.
    #[error("Quod only reads {0}")]
    Format(Kind),
    /// Its last blocks are missing. Files that have none of them can be read.
    #[error("it reaches past the end of the disk, which may have been cut short")]
    CutShort,
}
