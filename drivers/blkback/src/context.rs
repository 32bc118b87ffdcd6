//! What a server's devices share, and what each of them shows to the server.

use alloc::boxed::Box;
use alloc::rc::{Rc, Weak};
use alloc::string::String;
use alloc::vec::Vec;
use core::cell::{Cell, RefCell};

use quod_runtime::{Boxed, Mutex, Signal};
use quod_xen::{BackDevice, State, Xen};

use crate::rings::Rings;
use crate::{Counts, Opened, Options, Target};

pub type Opener = Box<dyn Fn(Target) -> Boxed<'static, Opened>>;

pub struct Context {
    pub xen: Xen,
    pub options: Options,
    pub open: Opener,
    pub records: RefCell<Vec<Rc<Record>>>,
    /// How many frontends are connected, and so share the memory.
    pub connected: Cell<usize>,
    pub closing: Cell<bool>,
    /// Notified when `closing` is set, and when a record goes.
    pub changed: Signal,
    pub leases: RefCell<Vec<Weak<Lease>>>,
}

/// One device, from its discovery until its task ends.
pub struct Record {
    pub path: String,
    pub target: RefCell<Option<Target>>,
    pub state: Cell<State>,
    pub error: RefCell<Option<String>>,
    pub counts: Cell<Counts>,
    pub bus: RefCell<Weak<BackDevice>>,
    pub rings: RefCell<Weak<Rings>>,
}

/// The right to write to a target. During a migration the guest's old and new devices exist at
/// once, and the new one waits for its turn.
pub struct Lease {
    target: String,
    pub turn: Mutex<()>,
    /// Nobody knows what a failed flush has lost, so no later write or flush may succeed.
    pub flush_failure: RefCell<Option<quod_block::Error>>,
}

impl Context {
    pub fn lease(&self, target: &str) -> Rc<Lease> {
        let mut leases = self.leases.borrow_mut();
        leases.retain(|lease| lease.strong_count() > 0);
        let known = (leases.iter().filter_map(Weak::upgrade)).find(|it| it.target == target);
        known.unwrap_or_else(|| {
            let lease = Rc::new(Lease {
                target: target.into(),
                turn: Mutex::new(()),
                flush_failure: RefCell::default(),
            });
            leases.push(Rc::downgrade(&lease));
            lease
        })
    }
}

impl Record {
    pub fn new(path: String) -> Self {
        Self {
            path,
            target: RefCell::default(),
            state: Cell::new(State::Initialising),
            error: RefCell::default(),
            counts: Cell::default(),
            bus: RefCell::default(),
            rings: RefCell::default(),
        }
    }

    /// What the console calls it.
    pub fn name(&self) -> String {
        match &*self.target.borrow() {
            Some(it) => alloc::format!("{} of domain {}", it.device.escape_debug(), it.domain),
            None => self.path.clone(),
        }
    }
}
