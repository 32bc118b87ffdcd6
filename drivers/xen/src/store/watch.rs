//! Watches on xenstore paths.

use alloc::format;
use alloc::rc::Rc;
use alloc::string::String;
use alloc::vec::Vec;
use core::cell::{Cell, RefCell};

use quod_runtime::Signal;

use super::connection::Connection;
use super::exchange::parse_id;
use crate::abi::{XS_UNWATCH, XS_WATCH};
use crate::{Error, Refusal};

/// Every watch of a connection.
#[derive(Default)]
pub struct Watches {
    entries: RefCell<Vec<Rc<Entry>>>,
    last_token: Cell<u32>,
}

struct Entry {
    path: String,
    token: u32,
    /// Events are counted, not queued, so a flood of them takes no memory.
    events: Cell<u64>,
    fired: Signal,
}

impl Entry {
    fn wire_token(&self) -> Vec<u8> {
        format!("{}\0", self.token).into_bytes()
    }

    fn fire(&self) {
        self.events.update(|events| events + 1);
        self.fired.notify();
    }
}

impl Watches {
    /// Fires the watch that an event names. One for a watch that has just gone is normal.
    pub fn deliver(&self, event: &[u8]) {
        let token = event.split(|&byte| byte == 0).nth(1).and_then(parse_id);
        if let Some(entry) = self
            .entries
            .borrow()
            .iter()
            .find(|entry| Some(entry.token) == token)
        {
            entry.fire();
        }
    }

    pub fn register_again(&self, connection: &Connection) {
        for entry in self.entries.borrow().iter() {
            connection.post(XS_WATCH, 0, &entry.path, &entry.wire_token());
            entry.fire();
        }
    }
}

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
        let watches = &connection.watches;
        watches.last_token.update(|token| token.wrapping_add(1));
        let entry = Rc::new(Entry {
            path: path.into(),
            token: watches.last_token.get(),
            events: Cell::new(0),
            fired: Signal::new(),
        });
        watches.entries.borrow_mut().push(entry.clone());
        // Made first, so that dropping this future removes the watch too.
        let watch = Self {
            connection: connection.clone(),
            entry,
            seen: Cell::new(0),
        };
        match connection
            .call(XS_WATCH, 0, path, &watch.entry.wire_token())
            .reply()
            .await
        {
            // A request that a suspend held back races with registering everything again.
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
        connection
            .watches
            .entries
            .borrow_mut()
            .retain(|other| !Rc::ptr_eq(other, entry));
        connection.post(XS_UNWATCH, 0, &entry.path, &entry.wire_token());
    }
}
