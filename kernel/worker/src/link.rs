//! The worker's end of the stream.

use alloc::{rc::Rc, string::ToString};
use core::fmt::Display;
use core::future::poll_fn;
use core::task::{Context, Poll, ready};

use quod_runtime::Mutex;

use crate::{
    error::{Error, Result},
    host::Host,
    protocol::{Inbox, Item, Outbox, Reply, Request},
};

/// The writing half, which the heartbeat shares.
pub struct Sender {
    pub host: Rc<dyn Host>,
    /// Held while frames go out, so that those of two senders do not mix.
    turn: Mutex<()>,
}

impl Sender {
    /// Sends all that is in `outbox`. Dropping the future may cut a frame in two.
    pub async fn flush(&self, outbox: &mut Outbox) -> Result {
        let _turn = self.turn.lock().await;
        while !outbox.unsent().is_empty() {
            match poll_fn(|context| self.host.poll_write(context, outbox.unsent())).await {
                0 => return Err(Error::Gone),
                count => outbox.sent(count),
            }
        }
        Ok(())
    }
}

pub struct Link {
    pub sender: Rc<Sender>,
    pub inbox: Inbox,
    pub outbox: Outbox,
}

impl Link {
    pub fn new(host: Rc<dyn Host>) -> Self {
        let turn = Mutex::new(());
        Self {
            sender: Rc::new(Sender { host, turn }),
            inbox: Inbox::default(),
            outbox: Outbox::default(),
        }
    }

    pub fn poll_receive(&mut self, context: &mut Context<'_>) -> Poll<Result<Request>> {
        loop {
            if let Some(request) = self.inbox.take()? {
                return Poll::Ready(Ok(request));
            }
            match ready!(self.sender.host.poll_read(context, self.inbox.room())) {
                0 => return Poll::Ready(Err(Error::Gone)),
                count => self.inbox.filled(count),
            }
        }
    }

    pub async fn receive(&mut self) -> Result<Request> {
        poll_fn(|context| self.poll_receive(context)).await
    }

    /// The next part of what is being stored.
    pub async fn item(&mut self) -> Result<Item> {
        match self.receive().await? {
            Request::Item(item) => Ok(item),
            Request::Stop => Err(Error::Stopped),
            _ => Err(Error::OutOfTurn),
        }
    }

    /// Sends `reply` with the next batch.
    pub async fn post(&mut self, reply: &Reply) -> Result {
        self.outbox.push(reply, &[])?;
        self.flush_if_full().await
    }

    /// Sends `reply` at once.
    pub async fn send(&mut self, reply: &Reply) -> Result {
        self.outbox.push(reply, &[])?;
        self.sender.flush(&mut self.outbox).await
    }

    pub async fn note(&mut self, text: impl Display) -> Result {
        self.send(&Reply::Note(text.to_string())).await
    }

    pub async fn flush_if_full(&mut self) -> Result {
        match self.outbox.is_full() {
            true => self.sender.flush(&mut self.outbox).await,
            false => Ok(()),
        }
    }
}
