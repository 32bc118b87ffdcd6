//! The task that serves the xenstore ring, and the calls that wait on it.

use alloc::boxed::Box;
use alloc::rc::Rc;
use alloc::string::String;
use alloc::vec::Vec;
use core::cell::{Cell, RefCell};
use core::future::poll_fn;
use core::task::{Context, Poll, Waker};
use core::time::Duration;

use quod_runtime::{Runtime, Signal};

use super::exchange::Exchange;
use super::watches::Watches;
use super::wire::Wire;
use crate::abi::{
    XENSTORE_ABS_PATH_MAX, XENSTORE_PAYLOAD_MAX, XS_ERROR, XS_TRANSACTION_END,
    XS_TRANSACTION_START, XS_WATCH, XS_WATCH_EVENT,
};
use crate::{Error, Hypervisor, Refusal};

/// How long xenstore may take over anything.
pub const DEADLINE: Duration = Duration::from_secs(30);

pub struct Connection {
    pub runtime: Runtime,
    pub watches: Watches,
    hypervisor: Rc<dyn Hypervisor>,
    wire: RefCell<Wire>,
    exchange: RefCell<Exchange>,
    /// Why the connection is unusable. After one malformed message, there is no telling where the
    /// next begins.
    broken: RefCell<Option<Error>>,
    server: Cell<Option<Waker>>,
    progress: Signal,
}

impl Connection {
    pub fn open(runtime: &Runtime, hypervisor: Rc<dyn Hypervisor>) -> Result<Rc<Self>, Error> {
        let connection = Rc::new(Self {
            runtime: runtime.clone(),
            watches: Watches::default(),
            wire: RefCell::new(Wire::connect(&*hypervisor)?),
            hypervisor,
            exchange: RefCell::default(),
            broken: RefCell::default(),
            server: Cell::default(),
            progress: Signal::new(),
        });
        let weak = Rc::downgrade(&connection);
        runtime.spawn_boxed(Box::pin(poll_fn(move |cx| {
            let Some(connection) = weak.upgrade() else {
                return Poll::Ready(());
            };
            connection.serve(cx);
            Poll::Pending
        })));
        Ok(connection)
    }

    /// Queues a request whose body is `path`, a NUL and `rest`. Everything queued before the
    /// caller next yields goes out together.
    pub fn call<'a>(&'a self, kind: u32, transaction: u32, path: &'a str, rest: &[u8]) -> Call<'a> {
        let id = body(path, rest).map(|body| self.submit(kind, transaction, body, true));
        Call {
            connection: self,
            kind,
            path,
            id,
        }
    }

    /// Like [`call`](Self::call), for a request whose reply nobody needs.
    pub fn post(&self, kind: u32, transaction: u32, path: &str, rest: &[u8]) {
        if let Ok(body) = body(path, rest)
            && self.broken.borrow().is_none()
        {
            self.submit(kind, transaction, body, false);
        }
    }

    pub async fn suspend(&self) -> Result<(), Error> {
        struct ResumeOnDrop<'a>(&'a Connection);
        impl Drop for ResumeOnDrop<'_> {
            fn drop(&mut self) {
                self.0.resume();
            }
        }

        let resume_on_failure = ResumeOnDrop(self);
        self.exchange.borrow_mut().suspending = true;
        let quiet = self
            .progress
            .wait_until(|| self.exchange.borrow().is_quiet());
        let timeout = |_| Error::StoreTimeout {
            subject: "its open requests".into(),
        };
        self.runtime
            .timeout(DEADLINE, quiet)
            .await
            .map_err(timeout)?;
        core::mem::forget(resume_on_failure);
        Ok(())
    }

    pub fn resume(&self) {
        self.exchange.borrow_mut().suspending = false;
        self.wake_server();
    }

    pub fn enter_new_domain(&self) -> Result<(), Error> {
        self.wire.replace(Wire::connect(&*self.hypervisor)?);
        self.broken.take();
        self.watches
            .register_again(|entry| self.post(XS_WATCH, 0, &entry.path, &entry.wire_token()));
        Ok(())
    }

    fn submit(&self, kind: u32, transaction: u32, body: Vec<u8>, wanted: bool) -> u32 {
        self.wake_server();
        self.exchange
            .borrow_mut()
            .submit(kind, transaction, body, wanted)
    }

    fn wake_server(&self) {
        if let Some(server) = self.server.take() {
            server.wake();
        }
    }

    /// Does a bounded amount of work, so that a flood of events cannot starve other tasks.
    pub fn serve(&self, cx: &mut Context<'_>) {
        self.server.set(Some(cx.waker().clone()));
        if self.broken.borrow().is_some() {
            return;
        }
        let wire = &mut *self.wire.borrow_mut();
        if self.hypervisor.poll_event(wire.port, cx).is_ready() {
            // Taking an event registers no waker for the next.
            cx.waker().wake_by_ref();
        }
        if let Err(error) = self.transfer(wire) {
            log::error!("{error}");
            self.hypervisor.mask(wire.port);
            self.broken.replace(Some(error));
            self.exchange.borrow_mut().wake_all();
        }
        self.progress.notify();
    }

    fn transfer(&self, wire: &mut Wire) -> Result<(), Error> {
        let mut exchange = self.exchange.borrow_mut();
        wire.receive()?;
        while let Some((header, body)) = wire.next_message()? {
            match header.r#type {
                XS_WATCH_EVENT => self.watches.deliver(&body),
                kind => exchange.answer(header.req_id, (kind, body))?,
            }
        }
        exchange.send(wire);
        wire.transmit()?;
        wire.notify(&*self.hypervisor);
        Ok(())
    }
}

impl Drop for Connection {
    fn drop(&mut self) {
        self.wake_server();
    }
}

/// The daemon hangs up on an oversized message, so one is refused here.
fn body(path: &str, rest: &[u8]) -> Result<Vec<u8>, Refusal> {
    if path.contains('\0') {
        Err(Refusal::Invalid)
    } else if path.len() > XENSTORE_ABS_PATH_MAX || path.len() + rest.len() >= XENSTORE_PAYLOAD_MAX
    {
        Err(Refusal::TooBig)
    } else {
        Ok([path.as_bytes(), b"\0", rest].concat())
    }
}

/// A queued request. Dropping it withdraws the request if it can, and else discards the reply.
pub struct Call<'a> {
    connection: &'a Connection,
    kind: u32,
    path: &'a str,
    id: Result<u32, Refusal>,
}

impl Call<'_> {
    pub async fn reply(self) -> Result<Vec<u8>, Error> {
        let id = self.id.map_err(|reason| self.refused(reason))?;
        let connection = self.connection;
        let reply = poll_fn(
            |cx| match connection.exchange.borrow_mut().poll_reply(id, cx) {
                Poll::Ready(reply) => Poll::Ready(Ok(reply)),
                Poll::Pending => connection
                    .broken
                    .borrow()
                    .clone()
                    .map_or(Poll::Pending, |error| Poll::Ready(Err(error))),
            },
        );
        let timeout = |_| Error::StoreTimeout {
            subject: self.subject(),
        };
        match connection
            .runtime
            .timeout(DEADLINE, reply)
            .await
            .map_err(timeout)??
        {
            (kind, body) if kind == self.kind => Ok(body),
            (XS_ERROR, name) => Err(self.refused(Refusal::from_name(
                name.strip_suffix(b"\0").unwrap_or(&name),
            ))),
            _ => Err(Error::StoreProtocol("a reply of the wrong type")),
        }
    }

    /// Like [`reply`](Self::reply), with `None` for a node that does not exist.
    pub async fn reply_if_found(self) -> Result<Option<Vec<u8>>, Error> {
        match self.reply().await {
            Err(error) if error.refusal() == Some(Refusal::NotFound) => Ok(None),
            reply => reply.map(Some),
        }
    }

    fn refused(&self, reason: Refusal) -> Error {
        Error::Refused {
            subject: self.subject(),
            reason,
        }
    }

    fn subject(&self) -> String {
        match self.kind {
            XS_TRANSACTION_START | XS_TRANSACTION_END => "a transaction".into(),
            _ => self.path.into(),
        }
    }
}

impl Drop for Call<'_> {
    fn drop(&mut self) {
        if let Ok(id) = self.id
            && self.connection.exchange.borrow_mut().abandon(id)
        {
            self.connection.wake_server();
        }
    }
}
