//! What can go wrong with a block request.

use alloc::rc::Rc;

use quod_runtime::OutOfMemory;

/// The outcome of a block operation.
pub type Result<T = (), E = Error> = core::result::Result<T, E>;

/// A refused or failed block operation. A request that is refused has not touched the device.
#[derive(Clone, Debug, thiserror::Error)]
#[non_exhaustive]
// A tag of a whole word lets `?` move it in words, which takes far less code.
#[repr(usize)]
pub enum Error {
    /// The request reaches past the end of the device.
    #[error("out of range: {length} bytes at offset {offset}, on a device of {size} bytes")]
    OutOfRange {
        /// Where the request starts, in bytes.
        offset: u64,
        /// Its length in bytes.
        length: u64,
        /// The size of the device in bytes.
        size: u64,
    },
    /// The request reaches past the end of its buffer.
    #[error("out of range: {length} bytes at offset {offset}, in a buffer of {size} bytes")]
    OutOfBuffer {
        /// Where the request starts in the buffer, in bytes.
        offset: u64,
        /// Its length in bytes.
        length: u64,
        /// The size of the buffer in bytes.
        size: u64,
    },
    /// The request or buffer has no length.
    #[error("the length is zero")]
    ZeroLength,
    /// The device takes no writes.
    #[error("the device is read-only")]
    ReadOnly,
    /// The device cannot do what is named.
    #[error("the device does not support {0}")]
    Unsupported(&'static str),
    /// No buffer is attached under this id.
    #[error("no buffer is attached as {0}")]
    UnknownBuffer(u16),
    /// Every buffer id is taken.
    #[error("all 65535 buffer ids are in use")]
    TooManyBuffers,
    /// The disk's one session is taken.
    #[error("the device already has a session")]
    SessionOpen,
    /// A session has no group with this id.
    #[error("there is no group {0}: the ids are 0 to 7")]
    UnknownGroup(u16),
    /// This group's last message was sent, and its response has not been received.
    #[error("group {0} still owes a response")]
    GroupBusy(u16),
    /// A command other than a read or write was not alone in its group.
    #[error("only reads and writes can share a group")]
    NotGroupable,
    /// There was no memory for I/O pages, and none came free in time.
    #[error("out of memory for I/O buffers: give the guest more memory")]
    OutOfMemory,
    /// A thin disk, such as an image, has no place left for blocks that were never written.
    #[error(
        "no room left in the image: shut the guest down and add some with `quod disk grow FILE`, \
         or enlarge the disk that holds it"
    )]
    NoRoom,
    /// A flush cannot vouch for changes that the device had acknowledged.
    #[error(
        "earlier writes may have been lost: a flush failed, or the backend went away before one"
    )]
    WritesLost,
    /// The driver's own error; [`Error::cause`] recovers its type.
    #[error("{0}")]
    Driver(Rc<dyn core::error::Error>),
}

impl Error {
    /// Wraps a driver's own error.
    pub fn driver(error: impl core::error::Error + 'static) -> Self {
        Self::Driver(Rc::new(error))
    }

    /// The driver's error, if this is one of type `E`.
    pub fn cause<E: core::error::Error + 'static>(&self) -> Option<&E> {
        match self {
            Self::Driver(error) => error.downcast_ref(),
            _ => None,
        }
    }
}

impl From<OutOfMemory> for Error {
    fn from(_: OutOfMemory) -> Self {
        Self::OutOfMemory
    }
}
