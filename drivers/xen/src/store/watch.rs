//! Watches on xenstore paths.

use alloc::rc::Rc;
use core::cell::Cell;

use super::connection::Connection;
use super::watches::Entry;
use crate::abi::{XS_UNWATCH, XS_WATCH};
use crate::{Error, Refusal};

/// A watch on a node and everything under it, removed on drop.
///
/// An event means only "read again". One comes on registration, one may come for no reason, and
/// several changes may share one.
pub struct Watch {
    connection: Rc<Connection>,
    entry: Rc<Entry>,
    seen: Cell<u64>,
}

impl Watch {
    pub(super) async fn register(connection: &Rc<Connection>, path: &str) -> Result<Self, Error> {
        // Made first, so that dropping this future removes the watch too.
        let watch = Self {
            connection: connection.clone(),
            entry: connection.watches.add(path),
            seen: Cell::new(0),
        };
        match connection
            .call(XS_WATCH, 0, path, &watch.entry.wire_token())
            .reply()
            .await
        {
            // If a suspend held this request back, the resume has registered the watch already, and
            // xenstore then says that it exists.
            Err(error) if error.refusal() != Some(Refusal::Exists) => Err(error),
            _ => Ok(watch),
        }
    }

    /// Waits until the watch has fired since this last returned. Dropping it loses no event.
    pub async fn changed(&self) {
        self.fired_since(self.seen.get()).await;
        self.seen.set(self.events());
    }

    pub(crate) fn events(&self) -> u64 {
        self.entry.events.get()
    }

    /// Waits for more than `events` events, and leaves them for [`changed`](Self::changed) too.
    pub(crate) async fn fired_since(&self, events: u64) {
        self.entry
            .fired
            .wait_until(|| self.events() != events)
            .await;
    }
}

impl Drop for Watch {
    fn drop(&mut self) {
        let Self {
            connection, entry, ..
        } = self;
        connection.watches.remove(entry);
        connection.post(XS_UNWATCH, 0, &entry.path, &entry.wire_token());
    }
}
