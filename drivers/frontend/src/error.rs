//! Why a connection or one of its requests failed.

use core::time::Duration;

/// A failure of the path to a backend. As a [`quod_block::Error`], it is that error's
/// [`cause`](quod_block::Error::cause).
#[derive(Clone, Debug, thiserror::Error)]
#[non_exhaustive]
// A tag of a whole word lets `?` move it in words, which takes far less code.
#[repr(usize)]
pub enum Error {
    /// Xen, xenstore or the ring failed.
    #[error(transparent)]
    Xen(#[from] quod_xen::Error),
    /// Memory ran out, or the protocol's driver has an error of its own.
    #[error(transparent)]
    Block(#[from] quod_block::Error),
    /// A response names no request that is waiting for one.
    #[error("the backend answered request {0:#x}, which is unknown or already answered")]
    UnknownResponse(u64),
    /// The backend broke its protocol in the way named.
    #[error("the backend {0}")]
    Violation(&'static str),
    /// The backend sends event after event with nothing to show.
    #[error("the backend raised an event storm")]
    EventStorm,
    /// The backend answered a request and did not let go of its pages.
    #[error("the backend kept a grant mapped after answering its request")]
    GrantKept,
    /// A request went unanswered.
    #[error("timed out: the backend left a request unanswered for {} ms", .0.as_millis() as u64)]
    Silent(Duration),
    /// The backend gave up during the handshake.
    #[error("the backend refused to connect; its domain's log says why")]
    Refused,
    /// The backend closed or vanished.
    #[error("the backend closed the connection; `rebind` connects again")]
    BackendClosed,
    /// This side closed the device.
    #[error("the device is closed or detached")]
    Closed,
    /// The guest moved to a new domain. The request must be sent again on the next link.
    #[error("the guest was suspended with the request in flight")]
    Interrupted,
    /// The backend aborted the request; see [`Link::write_off`](crate::Link::write_off).
    #[error("the request was aborted")]
    WrittenOff,
}

impl From<quod_runtime::OutOfMemory> for Error {
    fn from(error: quod_runtime::OutOfMemory) -> Self {
        Self::Block(error.into())
    }
}

impl From<Error> for quod_block::Error {
    fn from(error: Error) -> Self {
        match error {
            Error::Block(error) => error,
            error => Self::driver(error),
        }
    }
}
