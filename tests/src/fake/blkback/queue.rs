//! One of a backend's rings, with its event channel and its persistent grants.

use std::cell::{Cell, RefCell};
use std::collections::HashMap;
use std::rc::Rc;

use super::request::Response;
use crate::fake::{BackRing, Channel, Mapping};

/// One of a connected backend's queues.
pub struct Queue {
    /// Its ring.
    pub ring: BackRing,
    /// Its event channel.
    pub channel: Channel,
    pub(super) index: usize,
    /// How many grants may stay mapped, if both ends chose persistent grants.
    pub(super) persistent: Option<usize>,
    pub(super) mapped: RefCell<HashMap<u32, Rc<Mapping>>>,
    pub(super) closed: Cell<bool>,
}

impl Queue {
    /// Puts responses in the ring, and sends an event if the frontend asked for one.
    pub fn respond(&self, responses: &[Response]) {
        responses
            .iter()
            .for_each(|response| self.ring.put(&response.to_bytes()));
        if self.ring.publish() {
            self.channel.notify();
        }
    }
}
