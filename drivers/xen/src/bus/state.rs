//! The states of the xenbus handshake.

use crate::{Error, Value};

/// How far one end of a device has come. It is stored as its number.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum State {
    /// There is no state: that end is not in xenstore.
    Unknown = 0,
    /// Starting up.
    Initialising = 1,
    /// Waiting for the other end's parameters.
    InitWait = 2,
    /// Its parameters are published.
    Initialised = 3,
    /// Ready for requests.
    Connected = 4,
    /// Shutting down.
    Closing = 5,
    /// Shut down.
    Closed = 6,
    /// A part of the device is being added or removed.
    Reconfiguring = 7,
    /// That change is done.
    Reconfigured = 8,
}

impl TryFrom<&Value> for State {
    type Error = Error;

    /// A missing key is [`State::Unknown`].
    fn try_from(value: &Value) -> Result<Self, Error> {
        Ok(match value.optional::<u64>()?.unwrap_or(0) {
            0 => Self::Unknown,
            1 => Self::Initialising,
            2 => Self::InitWait,
            3 => Self::Initialised,
            4 => Self::Connected,
            5 => Self::Closing,
            6 => Self::Closed,
            7 => Self::Reconfiguring,
            8 => Self::Reconfigured,
            _ => return Err(value.invalid("a xenbus state")),
        })
    }
}
