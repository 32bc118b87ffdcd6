//! What can go wrong between a driver and Xen.

use alloc::string::String;

use crate::{Errno, Frame, State};

/// A failure of Xen, of xenstore or of the other end of a device.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
// With a word-sized discriminant, `?` copies the error in whole words, which takes far less code.
#[repr(usize)]
pub enum Error {
    /// Xen refused a request.
    #[error("cannot {action}: {errno}")]
    Hypercall {
        /// What was asked.
        action: &'static str,
        /// Xen's answer.
        errno: Errno,
    },
    /// Every grant reference is taken. [`Grants::wait_for`](crate::Grants::wait_for) waits for more.
    #[error("the grant table is full (max_grant_frames in the xl config sets its size)")]
    Exhausted,
    /// A version 1 grant entry cannot name this frame.
    #[error("frame {:#x} lies above the 16 TiB that a grant can reach", .0.0)]
    FrameTooHigh(Frame),
    /// The backend's producer index is impossible.
    #[error("the backend claims {claimed} responses to {outstanding} requests")]
    RingOverrun {
        /// The responses that its index implies.
        claimed: u32,
        /// The requests that it had not answered.
        outstanding: u32,
    },
    /// The backend's producer index went backwards.
    #[error("the backend took back responses that it had published")]
    RingRewound,
    /// Xenstore answered with an error.
    #[error("xenstore refused {subject}: {reason}")]
    Refused {
        /// The path, or else the kind of request.
        subject: String,
        /// What it said.
        reason: Refusal,
    },
    /// Xenstore did not answer before the deadline.
    #[error("xenstore did not answer about {subject} in time")]
    StoreTimeout {
        /// The path, or else the kind of request.
        subject: String,
    },
    /// Xenstore broke its protocol.
    #[error("xenstore sent {0}")]
    StoreProtocol(&'static str),
    /// A key that the protocol requires is absent.
    #[error("xenstore key {path} is missing")]
    MissingKey {
        /// The key.
        path: String,
    },
    /// A key holds something that the protocol does not allow.
    #[error("xenstore key {path} is \"{value}\", which is not {expected}")]
    BadValue {
        /// The key.
        path: String,
        /// The start of its value, escaped for printing.
        value: String,
        /// What it may hold.
        expected: &'static str,
    },
    /// The backend did not reach a state before the deadline.
    #[error("timed out waiting for the backend of {device} to be {wanted:?}: it is {found:?}")]
    StateTimeout {
        /// The frontend's path.
        device: String,
        /// The state that was awaited.
        wanted: State,
        /// The last state seen.
        found: State,
    },
    /// The device, or its backend, has left xenstore.
    #[error("{device} has been removed")]
    Removed {
        /// This end's directory in xenstore.
        device: String,
    },
    /// The frontend's producer index is impossible.
    #[error("the frontend claims {claimed} new requests on a ring with room for {room}")]
    RequestOverrun {
        /// The requests that its index implies.
        claimed: u32,
        /// The slots that held no unanswered request.
        room: u32,
    },
    /// There is no memory for pages that were to be shared.
    #[error(transparent)]
    OutOfMemory(#[from] quod_runtime::OutOfMemory),
}

/// Why a xenstore request was refused.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum Refusal {
    /// No such node, watch or transaction.
    #[error("not found")]
    NotFound,
    /// This domain may not see or change the node.
    #[error("permission denied")]
    Denied,
    /// The watch is registered already.
    #[error("it exists already")]
    Exists,
    /// Something else changed what the transaction used.
    #[error("it keeps conflicting with other changes")]
    Conflict,
    /// The domain has too many nodes, watches or transactions.
    #[error("this domain's quota is used up")]
    Quota,
    /// The request or its reply does not fit in a message.
    #[error("too big")]
    TooBig,
    /// The path or request is malformed.
    #[error("invalid request")]
    Invalid,
    /// Any other error.
    #[error("the daemon failed")]
    Other,
}

impl Refusal {
    pub(crate) fn from_name(name: &[u8]) -> Self {
        match name {
            b"ENOENT" => Self::NotFound,
            b"EACCES" | b"EPERM" => Self::Denied,
            b"EEXIST" => Self::Exists,
            b"EAGAIN" => Self::Conflict,
            b"ENOSPC" | b"EQUOTA" => Self::Quota,
            b"E2BIG" => Self::TooBig,
            b"EINVAL" => Self::Invalid,
            _ => Self::Other,
        }
    }
}

impl Error {
    /// Xenstore's reason, if this is one of its refusals.
    pub fn refusal(&self) -> Option<Refusal> {
        match self {
            Self::Refused { reason, .. } => Some(*reason),
            _ => None,
        }
    }

    pub(crate) fn hypercall(action: &'static str) -> impl Fn(Errno) -> Self {
        move |errno| Self::Hypercall { action, errno }
    }
}
