//! Event channels to other domains.

use alloc::rc::Rc;
use core::cell::Cell;
use core::future::poll_fn;
use core::task::{Context, Poll};

use quod_runtime::Signal;

use crate::{DomainId, Error, Hypervisor, Port};

/// The source of this domain's [`EventChannel`]s.
pub struct Events(Rc<Ports>);

struct Ports {
    hypervisor: Rc<dyn Hypervisor>,
    open: Cell<usize>,
    /// Counts moves to a new domain, where an old port number may mean something else.
    epoch: Cell<u32>,
    moved: Signal,
}

impl Events {
    pub(crate) fn new(hypervisor: Rc<dyn Hypervisor>) -> Self {
        Self(Rc::new(Ports {
            hypervisor,
            open: Cell::new(0),
            epoch: Cell::new(0),
            moved: Signal::new(),
        }))
    }

    /// Opens a channel for `remote` to bind.
    pub fn open(&self, remote: DomainId) -> Result<EventChannel, Error> {
        let port = self.0.hypervisor.alloc_unbound(remote);
        Ok(self.adopt(port.map_err(Error::hypercall("allocate an event channel"))?))
    }

    /// Joins the channel that `remote` has opened for this domain, and knows as `port`.
    pub fn bind(&self, remote: DomainId, port: Port) -> Result<EventChannel, Error> {
        let port = self.0.hypervisor.bind_interdomain(remote, port);
        Ok(self.adopt(port.map_err(Error::hypercall("bind an event channel"))?))
    }

    fn adopt(&self, port: Port) -> EventChannel {
        let ports = self.0.clone();
        ports.open.update(|open| open + 1);
        EventChannel {
            port,
            epoch: ports.epoch.get(),
            ports,
        }
    }

    /// How many channels are open.
    pub fn in_use(&self) -> usize {
        self.0.open.get()
    }

    pub(crate) fn enter_new_domain(&self) {
        self.0.open.set(0);
        self.0.epoch.update(|epoch| epoch.wrapping_add(1));
        self.0.moved.notify();
    }
}

/// One end of an event channel, closed on drop.
///
/// Once the guest has moved to a new domain it sends nothing and receives nothing.
pub struct EventChannel {
    ports: Rc<Ports>,
    port: Port,
    epoch: u32,
}

impl EventChannel {
    /// The number to give to the other domain.
    pub fn port(&self) -> Port {
        self.port
    }

    /// Sends an event.
    pub fn notify(&self) {
        self.if_live(<dyn Hypervisor>::notify);
    }

    /// Holds back events, so that a noisy peer costs no interrupts.
    pub fn mask(&self) {
        self.if_live(<dyn Hypervisor>::mask);
    }

    /// Lets events through again, including one that was held back.
    pub fn unmask(&self) {
        self.if_live(<dyn Hypervisor>::unmask);
    }

    /// Takes the pending event, or arranges for the next to wake `cx` in place of any other task.
    pub fn poll_wait(&self, cx: &mut Context<'_>) -> Poll<()> {
        self.if_live(|hypervisor, port| hypervisor.poll_event(port, cx))
            .unwrap_or(Poll::Pending)
    }

    /// Waits for an event. Only one task may wait at a time. Dropping the future loses no event.
    pub async fn wait(&self) {
        poll_fn(|cx| self.poll_wait(cx)).await;
    }

    /// Waits until the guest has moved to a new domain, after which no event comes.
    pub(crate) async fn moved(&self) {
        let ports = &self.ports;
        (ports.moved.wait_until(|| self.epoch != ports.epoch.get())).await;
    }

    fn if_live<T>(&self, call: impl FnOnce(&(dyn Hypervisor + 'static), Port) -> T) -> Option<T> {
        (self.epoch == self.ports.epoch.get()).then(|| call(&*self.ports.hypervisor, self.port))
    }
}

impl Drop for EventChannel {
    fn drop(&mut self) {
        if self.if_live(<dyn Hypervisor>::close).is_some() {
            self.ports.open.update(|open| open - 1);
        }
    }
}
