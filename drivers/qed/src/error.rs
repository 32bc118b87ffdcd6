//! What can go wrong with an image.

use alloc::string::String;
use core::fmt;

use quod_block::Format;

/// The result of an operation on an image.
pub type Result<T = (), E = Error> = core::result::Result<T, E>;

/// Why an operation on an image failed.
///
/// Requests to [`Image::disk`](crate::Image::disk) carry it in [`quod_block::Error::Driver`].
#[derive(Clone, Debug, thiserror::Error)]
#[non_exhaustive]
// A tag of a whole word lets `?` move it in words, which takes far less code.
#[repr(usize)]
pub enum Error {
    /// The disk does not start with a QED header.
    #[error("not a QED image: found {0}")]
    NotQed(Found),
    /// A field of the header is invalid.
    #[error("bad QED header: {0}")]
    Header(#[from] HeaderError),
    /// A table entry is invalid.
    #[error("corrupt QED image: {0}")]
    Corrupt(Problem),
    /// The size or geometry asked for is not one that an image can have.
    #[error("{0}")]
    Invalid(HeaderError),
    /// The image names a backing disk, and none was given.
    #[error("the QED image needs its backing disk {name:?}")]
    BackingMissing {
        /// The name that the image stores.
        name: String,
    },
    /// A backing disk was given for an image that names none.
    #[error("the QED image has no backing disk, but one was given")]
    BackingUnexpected,
    /// The disk under the image has no free cluster, or no run of them for a table.
    #[error(
        "the QED image has no room for new data: enlarge the disk that holds it \
         (for a file, `quod disk grow FILE` or `truncate -s +1G FILE`)"
    )]
    Full,
    /// The disk cannot hold the header and tables of a new image, or a packed copy.
    #[error("the disk is too small: the QED image needs at least {needed} bytes")]
    DiskTooSmall {
        /// The least size that would do.
        needed: u64,
    },
    /// A copy was to go over its own source.
    #[error("a QED image cannot be packed onto the disk that holds it")]
    SameDisk,
    /// The blocks of the disk under the image are larger than the smallest cluster.
    #[error("QED needs a disk with blocks of at most 4096 bytes, not {0}")]
    BlockSize(u32),
    /// Images only grow.
    #[error("a QED image cannot shrink: it is already {size} bytes")]
    CannotShrink {
        /// The present size.
        size: u64,
    },
    /// The map of used clusters would take more memory than it may.
    #[error(
        "the QED image is too large or scattered to track in {limit} bytes of memory; \
         it can still be opened read-only"
    )]
    MapTooLarge {
        /// The limit, in bytes.
        limit: usize,
    },
    /// The heap is exhausted.
    #[error("not enough memory for the QED image's tables")]
    OutOfMemory,
    /// A flush or a table write failed, so nobody knows what is on the disk.
    #[error("the QED image is read-only until it is opened again, as a sync failed: {0}")]
    Failed(quod_block::Error),
    /// The image has been closed.
    #[error("the QED image is closed")]
    Closed,
    /// The disk under the image, or the backing disk, failed a request.
    #[error(transparent)]
    Disk(#[from] quod_block::Error),
}

impl From<alloc::collections::TryReserveError> for Error {
    fn from(_: alloc::collections::TryReserveError) -> Self {
        Self::OutOfMemory
    }
}

impl From<Error> for quod_block::Error {
    fn from(error: Error) -> Self {
        match error {
            Error::Disk(error) => error,
            own => Self::driver(own),
        }
    }
}

/// What a disk holds instead of a QED image.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Found {
    /// It starts with zeroes.
    Blank,
    /// Something with a known signature, as a phrase such as "a qcow2 image".
    Foreign(&'static str),
    /// Something else.
    Unknown,
}

impl Found {
    pub(crate) fn identify(start: &[u8]) -> Self {
        match Format::detect(start) {
            Format::Blank => Self::Blank,
            Format::Unknown => Self::Unknown,
            other => Self::Foreign(other.name()),
        }
    }
}

impl fmt::Display for Found {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        out.write_str(match self {
            Self::Blank => "a blank disk",
            Self::Foreign(name) => name,
            Self::Unknown => "unknown data",
        })
    }
}

/// The header field that is invalid.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum HeaderError {
    /// `features` has bits that change the format in a way that we do not know.
    #[error("unknown feature bits {0:#x}")]
    UnknownFeatures(u64),
    /// `cluster_size` is out of range.
    #[error("cluster size {0} is not a power of two from 4 KiB to 64 MiB")]
    ClusterSize(u64),
    /// `table_size` is out of range.
    #[error("table size {0} is not a power of two from 1 to 16")]
    TableSize(u32),
    /// `header_size` is zero, or comes to 4 GiB or more.
    #[error("header size {0} is not between one cluster and 4 GiB")]
    HeaderSize(u32),
    /// `image_size` is not a whole number of sectors.
    #[error("image size {0} is not a multiple of 512")]
    ImageSizeUnaligned(u64),
    /// `image_size` is more than the tables can map.
    #[error("image size {size} is more than the {max} bytes that this cluster and table size map")]
    ImageTooLarge {
        /// The size in question.
        size: u64,
        /// The most that the tables map.
        max: u64,
    },
    /// `l1_table_offset` is not a place for a table.
    #[error("the L1 table at {offset:#x} {fault}")]
    L1Table {
        /// The offset in question.
        offset: u64,
        /// What is wrong with it.
        fault: Fault,
    },
    /// `backing_filename_size` is too large.
    #[error("the backing name of {0} bytes is longer than 4095")]
    BackingNameTooLong(u64),
    /// A new image's backing name is empty, which would mean that it has none.
    #[error("the backing name is empty")]
    BackingNameEmpty,
    /// The backing name does not lie within the header's clusters.
    #[error("the backing name at offset {0} runs past the header")]
    BackingNameOutside(u64),
}

/// What is wrong with an offset.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum Fault {
    /// It is not a multiple of the cluster size.
    #[error("is not aligned to a cluster")]
    Misaligned,
    /// What it points to is not wholly on the disk.
    #[error("runs past the end of the disk (is the image truncated?)")]
    PastEnd,
    /// It points into the header.
    #[error("overlaps the header")]
    OverlapsHeader,
    /// It points into the L1 table.
    #[error("overlaps the L1 table")]
    OverlapsL1,
    /// Another entry points to the same place.
    #[error("is referenced twice: it overlaps another table or cluster")]
    Shared,
}

/// Which entry of the tables is meant.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Owner {
    /// The L1 entry with this index, which points to an L2 table.
    Table(u64),
    /// The L2 entry for this cluster of the image, which points to its data.
    Cluster(u64),
}

impl Owner {
    /// The entry `count` places after this one.
    pub(crate) fn plus(self, count: u64) -> Self {
        match self {
            Self::Table(index) => Self::Table(index + count),
            Self::Cluster(index) => Self::Cluster(index + count),
        }
    }
}

impl fmt::Display for Owner {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Table(index) => write!(f, "L2 table {index}"),
            Self::Cluster(index) => write!(f, "data cluster {index}"),
        }
    }
}

/// One invalid table entry.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
#[error("{owner} at {offset:#x} {fault}")]
#[non_exhaustive]
pub struct Problem {
    /// The entry.
    pub owner: Owner,
    /// Its value.
    pub offset: u64,
    /// What is wrong with that value.
    pub fault: Fault,
}
