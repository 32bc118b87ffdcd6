//! Failures that are SCSI's own.

use alloc::string::String;

use crate::Address;
use crate::scsi::{Cdb, HostStatus, Sense, SenseKey, Status};

/// A failure of a logical unit or one of its commands. As a [`quod_block::Error`], it is that
/// error's [`cause`](quod_block::Error::cause), and so is a [`quod_frontend::Error`] by itself.
#[derive(Clone, Debug, thiserror::Error)]
#[non_exhaustive]
pub enum Error {
    /// The device failed a command, and said why.
    #[error("I/O error: {0} failed: {1}")]
    Sense(Cdb, Sense),
    /// The device ended a command with this status and no sense data.
    #[error("I/O error: {0} failed: {1}")]
    Status(Cdb, Status),
    /// The backend did not get a command to the device and back.
    #[error("I/O error: {0} failed: {1}")]
    Host(Cdb, HostStatus),
    /// The device reported success, but left this many bytes of the blocks unmoved.
    #[error("I/O error: {0} stopped {1} bytes short")]
    Short(Cdb, usize),
    /// The device's reply is too short or makes no sense.
    #[error("the device's reply to {0} is malformed")]
    Malformed(Cdb),
    /// The payload is more than one command can carry.
    #[error("a command on this host moves at most {0} bytes")]
    TooLong(usize),
    /// The command reads, and was given data to send. Linux's backend would write that to the disk.
    #[error("{0} takes data from the device, not to it")]
    WrongDirection(Cdb),
    /// The backend did not reset the unit.
    #[error("the backend failed to reset the unit")]
    ResetFailed,
    /// The unit takes commands, but has no blocks.
    #[error("SCSI unit {0} is not a disk")]
    NotADisk(Address),
    /// The medium's blocks have a size that the block interface does not take.
    #[error("the disk has blocks of {0} bytes, not 512, 1024, 2048 or 4096")]
    BlockSize(u32),
    /// The disk came back with other blocks than its clients were told of.
    #[error("the block size changed from {old} to {new} bytes")]
    BlockSizeChanged {
        /// What it was.
        old: u32,
        /// What the device says now.
        new: u32,
    },
    /// The unit was closed, or dom0 took it away.
    #[error("SCSI unit {0} is closed or detached")]
    Detached(Address),
    /// The device's id in xenstore is not a number.
    #[error("vscsi {0:?} is not a host number")]
    BadHostNumber(String),
    /// The connection to the backend failed.
    #[error(transparent)]
    Connection(#[from] quod_frontend::Error),
}

impl Error {
    /// The device's sense data, if it gave any.
    pub fn sense(&self) -> Option<Sense> {
        match self {
            Self::Sense(_, sense) => Some(*sense),
            _ => None,
        }
    }

    /// Whether the device does not know the command, or the page that it asks for.
    pub(crate) fn is_illegal_request(&self) -> bool {
        self.sense()
            .is_some_and(|sense| sense.key == SenseKey::IllegalRequest)
    }
}

impl From<quod_block::Error> for Error {
    fn from(error: quod_block::Error) -> Self {
        Self::Connection(error.into())
    }
}

impl From<Error> for quod_frontend::Error {
    fn from(error: Error) -> Self {
        match error {
            Error::Connection(error) => error,
            error => quod_block::Error::driver(error).into(),
        }
    }
}

impl From<Error> for quod_block::Error {
    fn from(error: Error) -> Self {
        quod_frontend::Error::from(error).into()
    }
}
