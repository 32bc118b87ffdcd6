//! Requests as the backend reads them off the ring, and its answers.

use std::cell::Cell;

use crate::fake::{BackRing, Backend, Channel};

/// A unit's channel, target and number.
pub type Place = [u16; 3];

/// The action that runs a command.
pub const COMMAND: u8 = 1;
/// The action that aborts one.
pub const ABORT: u8 = 2;
/// The action that resets a unit.
pub const RESET: u8 = 3;

const SLOT_SIZE: usize = 252;

/// What a frontend asked for.
#[derive(Clone, Debug)]
pub struct Request {
    /// Its id.
    pub id: u16,
    /// [`COMMAND`], [`ABORT`] or [`RESET`].
    pub action: u8,
    /// The unit that it is for.
    pub place: Place,
    /// The command.
    pub cdb: Vec<u8>,
    /// Whether its segments came in granted lists.
    pub listed: bool,
    pub(super) writes: bool,
    /// The bytes in its segments.
    pub length: usize,
}

/// What a backend answers.
#[derive(Clone, Debug, Default)]
pub struct Response {
    /// The request's id. A [`Verdict::Answer`](super::Verdict::Answer) gets the right one.
    pub id: u16,
    /// The device's and the host's status.
    pub result: i32,
    /// The sense data, of which the first 96 bytes fit but all are claimed.
    pub sense: Vec<u8>,
    /// The bytes that were not moved.
    pub residual: u32,
}

impl Response {
    /// An answer with this result and no sense data.
    pub fn status(result: i32) -> Self {
        Self {
            result,
            ..Self::default()
        }
    }

    /// A check condition with fixed-format sense data.
    pub fn sense(key: u8, code: u8, qualifier: u8) -> Self {
        let sense = vec![
            0x70, 0, key, 0, 0, 0, 0, 10, 0, 0, 0, 0, code, qualifier, 0, 0, 0, 0,
        ];
        Self {
            sense,
            ..Self::status(2)
        }
    }

    pub(super) fn encode(&self) -> [u8; 108] {
        let mut bytes = [0; _];
        let fits = self.sense.len().min(96);
        bytes[..2].copy_from_slice(&self.id.to_le_bytes());
        bytes[3] = self.sense.len() as u8;
        bytes[4..][..fits].copy_from_slice(&self.sense[..fits]);
        bytes[100..104].copy_from_slice(&self.result.to_le_bytes());
        bytes[104..].copy_from_slice(&self.residual.to_le_bytes());
        bytes
    }
}

/// A connected ring.
pub struct Ring {
    /// The shared page.
    pub shared: BackRing,
    /// Its event channel.
    pub channel: Channel,
    pub(super) stopped: Cell<bool>,
}

impl Ring {
    pub(super) fn map(bus: &Backend) -> Option<Self> {
        let page = bus.map(bus.read_frontend("ring-ref")?, true)?;
        Some(Self {
            shared: BackRing::new(vec![page], SLOT_SIZE),
            channel: bus.bind(bus.read_frontend("event-channel")?)?,
            stopped: Cell::new(false),
        })
    }

    pub(super) fn stop(&self) {
        self.stopped.set(true);
        self.channel.interrupt();
    }
}
