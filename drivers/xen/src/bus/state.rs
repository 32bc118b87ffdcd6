//! The states of the xenbus handshake.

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
