//! The two verdicts on a command: the device's and the backend's.

/// How the device ended a command.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum Status {
    /// The command succeeded.
    #[error("good")]
    Good,
    /// The command failed, and sense data should say why.
    #[error("check condition without sense data")]
    CheckCondition,
    /// The command succeeded, and what it asked about holds.
    #[error("condition met")]
    ConditionMet,
    /// The device cannot take the command now.
    #[error("the device is busy")]
    Busy,
    /// Another initiator has reserved the device.
    #[error("the device is reserved")]
    ReservationConflict,
    /// The device's queue is full.
    #[error("the device's queue is full")]
    TaskSetFull,
    /// Another initiator aborted the command.
    #[error("the command was aborted")]
    TaskAborted,
    /// Any other status.
    #[error("SCSI status {0:#04x}")]
    Other(u8),
}

impl From<u8> for Status {
    fn from(byte: u8) -> Self {
        match byte {
            0x00 => Self::Good,
            0x02 => Self::CheckCondition,
            0x04 => Self::ConditionMet,
            0x08 => Self::Busy,
            0x18 => Self::ReservationConflict,
            0x28 => Self::TaskSetFull,
            0x40 => Self::TaskAborted,
            other => Self::Other(other),
        }
    }
}

/// Why the backend did not get a command to the device and back.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum HostStatus {
    /// There is no device at that address.
    #[error("the backend has no such device")]
    NoDevice,
    /// The backend cannot take the command now.
    #[error("the backend is busy")]
    Busy,
    /// The device did not answer the backend.
    #[error("the device did not answer the backend")]
    TimedOut,
    /// The command was aborted.
    #[error("the backend aborted the command")]
    Aborted,
    /// The request was malformed, or the backend failed.
    #[error("the backend could not run the command")]
    Failed,
    /// A reset ended the command.
    #[error("a reset ended the command")]
    Reset,
    /// Any other status.
    #[error("host status {0:#04x}")]
    Other(u8),
}

impl HostStatus {
    /// Decodes one of Xen's `XEN_VSCSIIF_RSLT_HOST_` values; success is `None`.
    pub(crate) fn from_byte(byte: u8) -> Option<Self> {
        Some(match byte {
            0 => return None,
            1 | 4 => Self::NoDevice,
            2 | 11..=14 => Self::Busy,
            3 => Self::TimedOut,
            5 => Self::Aborted,
            7 => Self::Failed,
            8 => Self::Reset,
            other => Self::Other(other),
        })
    }
}
