//! The table of a connection's watches, which counts each one's events.

use alloc::format;
use alloc::rc::Rc;
use alloc::string::String;
use alloc::vec::Vec;
use core::cell::{Cell, RefCell};

use quod_runtime::Signal;

use super::exchange::parse_id;

/// Every watch of a connection.
#[derive(Default)]
pub struct Watches {
    entries: RefCell<Vec<Rc<Entry>>>,
    last_token: Cell<u32>,
}

pub struct Entry {
    pub path: String,
    token: u32,
    /// Events are counted, not queued, so a flood of them takes no memory.
    pub events: Cell<u64>,
    pub fired: Signal,
}

impl Entry {
    pub fn wire_token(&self) -> Vec<u8> {
        format!("{}\0", self.token).into_bytes()
    }

    fn fire(&self) {
        self.events.update(|events| events + 1);
        self.fired.notify();
    }
}

impl Watches {
    pub fn add(&self, path: &str) -> Rc<Entry> {
        self.last_token.update(|token| token.wrapping_add(1));
        let entry = Rc::new(Entry {
            path: path.into(),
            token: self.last_token.get(),
            events: Cell::new(0),
            fired: Signal::new(),
        });
        self.entries.borrow_mut().push(entry.clone());
        entry
    }

    pub fn remove(&self, entry: &Rc<Entry>) {
        self.entries
            .borrow_mut()
            .retain(|other| !Rc::ptr_eq(other, entry));
    }

    /// Fires the watch that an event names. An event may still come for a watch that has just been
    /// removed, and is ignored.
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

    /// Calls `register` for each watch and fires it, since a new domain's xenstore knows of none.
    pub fn register_again(&self, register: impl Fn(&Entry)) {
        for entry in self.entries.borrow().iter() {
            register(entry);
            entry.fire();
        }
    }
}
