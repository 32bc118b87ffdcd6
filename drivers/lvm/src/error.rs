//! Why a group or a volume cannot be used.

use alloc::string::String;

/// The longest description of a group. LVM's default metadata area holds half as much.
pub const MAX_METADATA_BYTES: u64 = 1 << 20;
/// The most physical volumes in a group.
pub const MAX_DISKS: usize = 256;
/// The most logical volumes in a group, hidden ones included.
pub const MAX_VOLUMES: usize = 1024;

/// The result of reading a group or opening a volume.
pub type Result<T = (), E = Error> = core::result::Result<T, E>;

/// Why a group or a volume cannot be used.
#[derive(Clone, Debug, thiserror::Error)]
#[non_exhaustive]
pub enum Error {
    /// No copy of the metadata is valid.
    #[error("damaged LVM metadata: {0}")]
    Damaged(&'static str),
    /// The metadata lacks this field, or its value is impossible.
    #[error("damaged LVM metadata: bad or missing {0}")]
    Field(&'static str),
    /// The group is past one of the limits.
    #[error(
        "the LVM group is too large: the limits are {MAX_DISKS} disks, {MAX_VOLUMES} volumes and \
         {MAX_METADATA_BYTES} bytes of metadata"
    )]
    TooLarge,
    /// No metadata that is at hand lists the physical volume.
    #[error("an LVM physical volume that is in no group, or whose group's other disks are missing")]
    NoGroup,
    /// The volume is of a kind such as "a thin volume".
    #[error("{0}, which Quod cannot read")]
    Unsupported(&'static str),
    /// Some of the volume is on the physical volume with this id, which is not there.
    #[error("a part of it is on a missing disk, the physical volume {0}")]
    MissingDisk(String),
    /// Some of the volume is on another disk, and disks of its group have the same id.
    #[error(
        "a part of it is on another disk, and its group has been cloned: attach the disks of one \
         copy only"
    )]
    Cloned,
    /// A physical volume ends before the volume's part of it does.
    #[error("it passes the end of its disk, which has been cut short")]
    CutShort,
    /// The volume's parts are not whole blocks of this size, which one of its disks has.
    #[error("it is not made of whole blocks of {0} bytes, which its disk has")]
    BlockSize(u32),
    /// The heap is exhausted.
    #[error("not enough memory for the LVM metadata: give the guest more memory")]
    OutOfMemory,
    /// A disk failed a request.
    #[error(transparent)]
    Disk(#[from] quod_block::Error),
}

impl From<alloc::collections::TryReserveError> for Error {
    fn from(_: alloc::collections::TryReserveError) -> Self {
        Self::OutOfMemory
    }
}
