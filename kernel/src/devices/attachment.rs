//! One xenbus device, as the scanner and the task that serves it both see it.

use alloc::boxed::Box;
use alloc::rc::Rc;
use alloc::string::String;
use core::cell::{Cell, OnceCell};
use core::pin::{Pin, pin};

use futures_util::future::select;
use quod_frontend::Connection;
use quod_runtime::Signal;
use quod_xen::Resumed;

/// The task that serves one device, from its discovery until it is gone.
pub type Serving = Pin<Box<dyn Future<Output = ()>>>;

pub struct Attachment {
    pub class: &'static str,
    pub id: String,
    connection: OnceCell<Rc<Connection>>,
    /// It has been connected, whatever has become of it since.
    in_service: Cell<bool>,
    /// How many resumptions are under way.
    resuming: Cell<usize>,
    /// Xenstore no longer lists it.
    vanished: Cell<bool>,
    /// Its task has ended.
    finished: Cell<bool>,
    changed: Signal,
}

/// For the task that serves the device.
impl Attachment {
    /// Has `connection` suspended and resumed with the guest from now on.
    pub fn adopt(&self, connection: &Rc<Connection>) {
        self.connection.get_or_init(|| connection.clone());
    }

    /// Has the connection closed when the guest ends.
    pub fn enter_service(&self) {
        self.in_service.set(true);
    }

    /// Waits until the toolstack wants the device back, or has taken it.
    pub async fn unplugged(&self) {
        let vanished = self.changed.wait_until(|| self.has_vanished());
        match self.connection.get() {
            Some(connection) => {
                _ = select(pin!(vanished), pin!(connection.detach_requested())).await
            }
            None => vanished.await,
        }
    }
}

/// For the scanner.
impl Attachment {
    pub(super) fn new(class: &'static str, id: String) -> Self {
        Self {
            class,
            id,
            connection: OnceCell::new(),
            in_service: Cell::new(false),
            resuming: Cell::new(0),
            vanished: Cell::new(false),
            finished: Cell::new(false),
            changed: Signal::new(),
        }
    }

    pub(super) fn connection(&self) -> Option<Rc<Connection>> {
        self.connection.get().cloned()
    }

    pub(super) fn is_in_service(&self) -> bool {
        self.in_service.get() && !self.is_finished()
    }

    pub(super) fn mark_vanished(&self) {
        self.vanished.set(true);
        self.changed.notify();
    }

    pub(super) fn has_vanished(&self) -> bool {
        self.vanished.get()
    }

    pub(super) fn finish(&self) {
        self.finished.set(true);
    }

    pub(super) fn is_finished(&self) -> bool {
        self.finished.get()
    }

    pub(super) fn is_resuming(&self) -> bool {
        self.resuming.get() > 0
    }

    /// Counts as resuming from this call until the future has ended.
    pub(super) fn resume(self: Rc<Self>, how: Resumed) -> impl Future<Output = ()> {
        self.resuming.update(|count| count + 1);
        async move {
            if let Some(connection) = self.connection()
                && let Err(error) = connection.resume(how).await
            {
                log::error!("{}: cannot resume: {error}", connection.name());
            }
            self.resuming.update(|count| count - 1);
        }
    }
}
