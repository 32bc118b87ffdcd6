//! What a server's devices share, and what each of them shows to the server.

use alloc::boxed::Box;
use alloc::rc::{Rc, Weak};
use alloc::string::String;
use alloc::vec::Vec;
use core::cell::{Cell, RefCell};

use quod_block::Disk;
use quod_runtime::{Boxed, Instant, Mutex, Signal};
use quod_xen::{BackDevice, State, Xen};

use crate::handshake::Configuration;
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
    /// How many of their pages of data are mapped.
    pub mapped: Cell<usize>,
    pub closing: Cell<bool>,
    /// Notified when `closing` is set, and when a record is removed.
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
    /// Until then, no further error of its disk is printed.
    pub quiet_until: Cell<Instant>,
    /// `bus` and `rings` are kept here for the panic handler, which cannot reach the device's task.
    pub bus: RefCell<Weak<BackDevice>>,
    pub rings: RefCell<Weak<Rings>>,
}

/// A target that has been opened, and what its frontend may do with it.
#[derive(Clone, Copy)]
pub struct Medium<'a> {
    pub configuration: &'a Configuration,
    pub disk: &'a Disk,
    /// `None` if the frontend may only read.
    pub lease: Option<&'a Lease>,
    /// The disk's count of lost writes when it was opened.
    pub losses: u64,
}

/// What all the writable devices of one target share. There are two during a migration: the
/// guest's old device, and its new one.
pub struct Lease {
    target: String,
    /// Held by the one device that has the target open.
    pub turn: Mutex<()>,
    /// Nobody knows what a failed flush has lost, so no later write or flush may succeed.
    pub flush_failed: Cell<bool>,
}

impl Medium<'_> {
    pub fn takes_writes(&self) -> bool {
        self.lease.is_some_and(|lease| !lease.flush_failed.get())
    }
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
                flush_failed: Cell::new(false),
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
            quiet_until: Cell::default(),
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
