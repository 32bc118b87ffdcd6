//! The server's end of a vchan, Xen's byte stream between two domains.
//!
//! The server owns the memory: a control page, and a ring of bytes for each direction. It names the
//! control page and an event channel in xenstore, where a client of libxenvchan finds them.

mod shared;

use alloc::boxed::Box;
use alloc::format;
use alloc::rc::Rc;
use alloc::string::ToString;
use core::cell::Cell;
use core::future::poll_fn;
use core::pin::pin;
use core::task::{Context, Poll, Waker};

use embedded_io_async::ErrorKind;

use self::shared::{Action, Client, Shared};
use crate::{DomainId, Error, EventChannel, Xen};

/// Why a [`Vchan`] cannot be read or written.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum VchanError {
    /// The client has gone, and takes nothing more.
    #[error("the other end has closed the stream")]
    Closed,
    /// The guest was restored or migrated, and the client stayed with the old domain.
    #[error("the stream ended when the guest moved to a new domain")]
    Moved,
    /// The client claims to have written more than the ring holds, or read more than was there.
    #[error("the other end of the stream gave an impossible ring index")]
    BadIndex,
}

impl embedded_io_async::Error for VchanError {
    fn kind(&self) -> ErrorKind {
        match self {
            Self::Closed => ErrorKind::BrokenPipe,
            Self::Moved => ErrorKind::ConnectionAborted,
            Self::BadIndex => ErrorKind::InvalidData,
        }
    }
}

/// A byte stream to a program in another domain. One task may read while another writes.
///
/// Dropping it closes it. A client may then discard what it has not yet read, so
/// [drain](Self::poll_drain) it first.
pub struct Vchan(Rc<Link>);

struct Link {
    shared: Shared,
    channel: EventChannel,
    reader: Cell<Option<Waker>>,
    writer: Cell<Option<Waker>>,
    /// The task that passes events on to those two, since a channel wakes only one.
    dispatcher: Cell<Option<Waker>>,
    dropped: Cell<bool>,
}

impl Vchan {
    /// Offers a stream to `client` under the xenstore directory `path`, and waits until it connects.
    ///
    /// The client must be able to read this domain's nodes, as dom0 can. The directory is removed
    /// again when this returns or is dropped.
    pub async fn accept(xen: &Xen, client: DomainId, path: &str) -> Result<Self, Error> {
        struct Offer<'a>(&'a Xen, &'a str);
        impl Drop for Offer<'_> {
            fn drop(&mut self) {
                self.0.store().post_removal(self.1);
            }
        }

        let _offer = Offer(xen, path);
        loop {
            let vchan = Self::new(xen, client)?;
            let Link {
                shared, channel, ..
            } = &*vchan.0;
            let keys = [
                (format!("{path}/event-channel"), channel.port().to_string()),
                (format!("{path}/ring-ref"), shared.reference().to_string()),
            ];
            xen.store().write_many(&keys).await?;
            let came = |shared: &Shared| Ok((shared.client() != Client::Awaited).then_some(()));
            let came = poll_fn(|cx| vchan.poll(cx, Action::Write, came));
            // It fails only in a new domain, where the offer is made again.
            if came.await.is_ok() {
                return Ok(vchan);
            }
        }
    }

    fn new(xen: &Xen, client: DomainId) -> Result<Self, Error> {
        let link = Rc::new(Link {
            shared: Shared::new(xen.grants(), client)?,
            channel: xen.events().open(client)?,
            reader: Cell::default(),
            writer: Cell::default(),
            dispatcher: Cell::default(),
            dropped: Cell::new(false),
        });
        xen.runtime().spawn_boxed(Box::pin(link.clone().dispatch()));
        Ok(Self(link))
    }

    /// Takes what has arrived, as far as it fits. 0 means that the client has gone, and that all it
    /// wrote has been read.
    pub fn poll_read(
        &self,
        cx: &mut Context<'_>,
        into: &mut [u8],
    ) -> Poll<Result<usize, VchanError>> {
        self.poll(cx, Action::Write, |shared| {
            // This comes first, because the client may write its last bytes at any time before it goes.
            let is_gone = shared.client() == Client::Gone;
            let count = shared.read(into)?;
            self.announce(Action::Read, count);
            Ok((count > 0 || is_gone || into.is_empty()).then_some(count))
        })
    }

    /// Sends as much of `bytes` as there is room for.
    pub fn poll_write(
        &self,
        cx: &mut Context<'_>,
        bytes: &[u8],
    ) -> Poll<Result<usize, VchanError>> {
        self.poll(cx, Action::Read, |shared| {
            if shared.client() == Client::Gone {
                return Err(VchanError::Closed);
            }
            let count = shared.write(bytes)?;
            self.announce(Action::Write, count);
            Ok((count > 0 || bytes.is_empty()).then_some(count))
        })
    }

    /// Ready once the client has read all that was written. It counts as the writer.
    pub fn poll_drain(&self, cx: &mut Context<'_>) -> Poll<Result<(), VchanError>> {
        self.poll(cx, Action::Read, |shared| {
            let is_gone = shared.client() == Client::Gone;
            match shared.unread()? {
                0 => Ok(Some(())),
                _ if is_gone => Err(VchanError::Closed),
                _ => Ok(None),
            }
        })
    }

    /// Tries `attempt`. If that yields nothing, `cx` is woken when the client has done `awaited`.
    fn poll<T>(
        &self,
        cx: &mut Context<'_>,
        awaited: Action,
        mut attempt: impl FnMut(&Shared) -> Result<Option<T>, VchanError>,
    ) -> Poll<Result<T, VchanError>> {
        let Link { shared, .. } = &*self.0;
        if !shared.is_live() {
            return Poll::Ready(Err(VchanError::Moved));
        }
        let outcome = attempt(shared).transpose().or_else(|| {
            // The client may have acted just before it could see the request.
            shared.request_event(awaited);
            attempt(shared).transpose()
        });
        outcome.map(Poll::Ready).unwrap_or_else(|| {
            let waiter = match awaited {
                Action::Write => &self.0.reader,
                Action::Read => &self.0.writer,
            };
            waiter.set(Some(cx.waker().clone()));
            Poll::Pending
        })
    }

    fn announce(&self, done: Action, bytes: usize) {
        if bytes > 0 && self.0.shared.take_request(done) {
            self.0.channel.notify();
        }
    }
}

impl Link {
    async fn dispatch(self: Rc<Self>) {
        let mut moved = pin!(self.channel.moved());
        poll_fn(|cx| {
            let is_over = self.dropped.get() || moved.as_mut().poll(cx).is_ready();
            if is_over || self.channel.poll_wait(cx).is_ready() {
                let waiters = [self.reader.take(), self.writer.take()];
                waiters.into_iter().flatten().for_each(Waker::wake);
                if is_over {
                    return Poll::Ready(());
                }
                // Other tasks get their turn before the next event, however many the client sends.
                cx.waker().wake_by_ref();
            }
            self.dispatcher.set(Some(cx.waker().clone()));
            Poll::Pending
        })
        .await;
    }
}

impl Drop for Vchan {
    fn drop(&mut self) {
        self.0.shared.close();
        self.0.channel.notify();
        self.0.dropped.set(true);
        if let Some(dispatcher) = self.0.dispatcher.take() {
            dispatcher.wake();
        }
    }
}
