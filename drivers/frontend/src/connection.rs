//! A device's connection to its backend. It outlives its links: each handshake makes a new one.

mod closing;
mod lifecycle;
mod monitor;

use alloc::boxed::Box;
use alloc::rc::Rc;
use alloc::string::String;
use core::cell::{Cell, RefCell};
use core::ops::Deref;
use core::pin::Pin;

use quod_block::{Pool, Report};
use quod_runtime::{Mutex, Semaphore, Signal};
use quod_xen::{Device, State, Unanswered, Xen};

use crate::link::{Counters, Setting};
use crate::{Error, Link, Shape, Timeouts, Wire, pump};

/// The most bytes that one device has in bounce pages; further transfers wait.
const BOUNCE_BUDGET: usize = 2 << 20;

/// A future of a [`Protocol`]. These are off the I/O path, where a box is cheaper than a generic.
pub type Boxed<'a, T = ()> = Pin<Box<dyn Future<Output = Result<T, Error>> + 'a>>;

/// The parts of a connection's life that differ between protocols. Calls never overlap.
pub trait Protocol {
    /// Takes `device` through the handshake, with a link from [`Connection::new_link`]. `state` is
    /// the frontend's: `Initialising` on a new device, and `Closed` on one that was used before.
    fn connect<'a>(
        &'a self,
        connection: &'a Connection,
        device: &'a Device,
        state: State,
    ) -> Boxed<'a>;

    /// The backend has written `state`, perhaps the same again, and is not closing. An error
    /// fails the link.
    fn backend_changed<'a>(&'a self, device: &'a Device, state: State) -> Boxed<'a>;

    /// Whether the backend would take a new connection after this one has been closed. If not,
    /// [`Connection::connect`] leaves a working connection as it is.
    fn can_reconnect(&self) -> bool {
        true
    }

    /// Whether the backend has acknowledged a change that no flush has covered.
    fn is_dirty(&self) -> bool;

    /// The link is about to be left, so make durable what was written through it.
    fn quiesce<'a>(&'a self, link: &'a Link) -> Boxed<'a>;
}

/// One xenbus device, connected or not.
///
/// Requests [`enter`](Self::enter) it to reach the current [`Link`]. While it suspends, resumes or
/// reconnects they wait; while it is down they fail with the reason.
pub struct Connection {
    xen: Xen,
    class: &'static str,
    id: String,
    /// What messages call it.
    name: String,
    timeouts: Timeouts,
    protocol: Rc<dyn Protocol>,

    /// Clients' buffers. A trusted backend is granted these very pages.
    pool: Pool,
    /// What a backend is granted instead if the toolstack does not trust it.
    bounce_pool: Pool,
    trusted: Cell<bool>,
    pub(crate) bounce_budget: Semaphore,
    counters: Rc<Counters>,

    /// Held for each change of the fields below.
    control: Mutex<()>,
    device: RefCell<Option<Rc<Device>>>,
    link: RefCell<Result<Rc<Link>, Error>>,
    /// What QEMU had not answered when its link ended. It stays until we have said `Closed`.
    owed: RefCell<Option<Unanswered>>,
    /// Requests wait while either is set.
    changing: Cell<bool>,
    pub(crate) suspended: Cell<bool>,
    /// Closed for good.
    ended: Cell<bool>,
    detach_requested: Cell<bool>,
    /// Requests that have entered.
    users: Cell<usize>,
    changed: Signal,
    drained: Signal,
}

/// A request's use of the current link. The connection waits for these before it leaves a link.
pub struct Entered<'a> {
    connection: &'a Connection,
    link: Rc<Link>,
}

impl Deref for Entered<'_> {
    type Target = Link;

    fn deref(&self) -> &Link {
        &self.link
    }
}

impl Drop for Entered<'_> {
    fn drop(&mut self) {
        let Connection { users, drained, .. } = self.connection;
        users.set(users.get() - 1);
        drained.notify();
    }
}

impl Connection {
    /// The device `id` of `class`, known as `name`, not yet [connected](Self::connect).
    pub fn new(
        xen: &Xen,
        class: &'static str,
        id: &str,
        name: &str,
        timeouts: Timeouts,
        protocol: Rc<dyn Protocol>,
    ) -> Rc<Self> {
        Rc::new(Self {
            xen: xen.clone(),
            class,
            id: id.into(),
            name: name.into(),
            timeouts,
            protocol,
            pool: Pool::new(xen.runtime()),
            bounce_pool: Pool::new(xen.runtime()),
            trusted: Cell::new(true),
            bounce_budget: Semaphore::new(BOUNCE_BUDGET),
            counters: Rc::default(),
            control: Mutex::new(()),
            device: RefCell::default(),
            link: RefCell::new(Err(Error::Closed)),
            owed: RefCell::default(),
            changing: Cell::new(false),
            suspended: Cell::new(false),
            ended: Cell::new(false),
            detach_requested: Cell::new(false),
            users: Cell::new(0),
            changed: Signal::new(),
            drained: Signal::new(),
        })
    }

    /// What messages call it.
    pub fn name(&self) -> &str {
        &self.name
    }

    /// The services that it uses.
    pub fn xen(&self) -> &Xen {
        &self.xen
    }

    /// Its deadlines.
    pub fn timeouts(&self) -> Timeouts {
        self.timeouts
    }

    /// The pool for clients' buffers.
    pub fn pool(&self) -> &Pool {
        &self.pool
    }

    /// Makes the rings for a handshake, in place of any made before. For [`Protocol::connect`].
    // Inlined, with what it calls, to be compiled for size like the rest of the handshake.
    #[inline]
    pub fn new_link(&self, device: &Device, wire: Wire, shape: Shape) -> Result<Rc<Link>, Error> {
        self.go_down(Error::Closed);
        let setting = Setting {
            xen: self.xen.clone(),
            name: self.name.clone(),
            domain: device.backend_domain(),
            is_qemu: device.is_qdisk(),
            is_trusted: self.trusted.get(),
            pool: if self.trusted.get() {
                &self.pool
            } else {
                &self.bounce_pool
            }
            .clone(),
            timeouts: self.timeouts,
            counters: self.counters.clone(),
        };
        let link = Link::new(setting, wire, shape)?;
        pump::start(&link);
        *self.link.borrow_mut() = Ok(link.clone());
        Ok(link)
    }

    /// Waits out any suspend or reconnection, and gives the link.
    pub async fn enter(&self) -> Result<Entered<'_>, Error> {
        self.changed
            .wait_until(|| !self.changing.get() && !self.suspended.get())
            .await;
        let link = self.live_link()?;
        self.users.set(self.users.get() + 1);
        Ok(Entered {
            connection: self,
            link,
        })
    }

    /// The link, unless requests are being held back or there is none.
    #[inline]
    pub(crate) fn open_link(&self) -> Option<Rc<Link>> {
        if self.changing.get() || self.suspended.get() {
            return None;
        }
        self.link.borrow().as_ref().ok().cloned()
    }

    /// Why requests fail, if they do.
    pub fn check(&self) -> Result<(), Error> {
        self.live_link().map(drop)
    }

    /// Waits until the toolstack wants the device back, or has taken it. The kernel should then
    /// write out what it holds for the device, and [`close`](Self::close) it within ten seconds.
    /// It also returns once the device is closed.
    pub async fn detach_requested(&self) {
        self.changed
            .wait_until(|| self.detach_requested.get() || self.ended.get())
            .await;
    }

    /// Adds its state and totals to a snapshot.
    pub fn inspect(&self, report: &mut Report) {
        match self.check() {
            Ok(()) => report.add("state", "connected"),
            Err(error) => report.add("state", error),
        }
        if let Some(device) = &*self.device.borrow() {
            report.add("backend", device.backend_path());
        }
        if let Ok(link) = &*self.link.borrow() {
            link.inspect(report);
        }
        report.add("trusted", self.trusted.get());
        report.add("requests", self.counters.requests.get());
        report.add("indirect-requests", self.counters.indirect_requests.get());
        report.add("notifications", self.counters.notifications.get());
        report.add("events", self.counters.events.get());
    }

    fn live_link(&self) -> Result<Rc<Link>, Error> {
        let link = self.link.borrow().clone()?;
        link.check().map(|()| link)
    }

    /// Ends the link, if there is one, and frees what it held.
    #[inline]
    fn go_down(&self, reason: Error) {
        if let Ok(link) = self.link.replace(Err(reason.clone())) {
            link.fail(reason);
            link.release();
        }
    }
}

impl Drop for Connection {
    #[inline]
    fn drop(&mut self) {
        self.go_down(Error::Closed);
    }
}
