//! Failures that are blkif's own.

use alloc::string::String;

use quod_block::Sector;

/// A failure of a paravirtual disk. As a [`quod_block::Error`], it is that error's
/// [`cause`](quod_block::Error::cause); failures of the connection are [`quod_frontend::Error`]s.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
// A tag of a whole word lets `?` move it in words, which takes far less code.
#[repr(usize)]
pub enum Error {
    /// The device's id is in none of Xen's schemes for numbering disks.
    #[error("vbd {0:?} is not a disk number that Xen defines")]
    UnknownNumbering(String),
    /// The backend reported an I/O error.
    #[error("I/O error: the backend failed to {operation} at sector {}", .start.0)]
    Io {
        /// "read", "write" or "discard".
        operation: &'static str,
        /// The first block of the request.
        start: Sector,
    },
    /// The backend failed a flush.
    #[error("I/O error: the backend failed a flush, so recent writes may not be durable")]
    FlushFailed,
    /// The backend offered flushes and then refused them.
    #[error(
        "the backend no longer supports flushes, so writes may not be durable; `rebind` negotiates again"
    )]
    FlushWithdrawn,
    /// The disk came back with other sectors than its clients were told of.
    #[error("the sector size changed from {old} to {new} bytes")]
    BlockSizeChanged {
        /// What it was.
        old: u32,
        /// What the backend says now.
        new: u32,
    },
    /// The disk has large sectors, and the backend's unit for them is wrong or in doubt.
    #[error(
        "cannot address this disk of {size}-byte sectors safely: {reason}; serve it with 512-byte sectors"
    )]
    SectorUnits {
        /// Bytes in a sector.
        size: u32,
        /// What is known of the backend's unit.
        reason: &'static str,
    },
    /// The backend was left, and it is one that serves a single connection.
    #[error("NetBSD's backend cannot connect a second time; detach the disk and attach it again")]
    CannotReconnect,
}

impl From<Error> for quod_frontend::Error {
    fn from(error: Error) -> Self {
        quod_block::Error::driver(error).into()
    }
}
