//! The xenstore client.
//!
//! A round trip costs two trips through Xen and the scheduling of another domain, so requests are
//! pipelined: callers only queue them, and one task sends all that are queued with one event.

mod connection;
mod exchange;
mod tree;
mod watch;
mod watches;
mod wire;

use alloc::rc::Rc;
use core::mem;
use core::ops::Deref;
use core::task::{Context, Waker};

use quod_runtime::Runtime;

use self::connection::Connection;
pub use self::tree::Tree;
pub use self::watch::Watch;
use crate::abi::{XS_TRANSACTION_END, XS_TRANSACTION_START, XS_WRITE};
use crate::{Error, Hypervisor, Refusal};

/// QEMU's xenstore fails a commit after any other change at all, so this is generous.
const MAX_ATTEMPTS: usize = 1000;

/// The connection to xenstore. It dereferences to the current [`Tree`].
pub struct Store(Tree);

impl Deref for Store {
    type Target = Tree;

    fn deref(&self) -> &Tree {
        &self.0
    }
}

impl Store {
    pub(crate) fn new(runtime: &Runtime, hypervisor: Rc<dyn Hypervisor>) -> Result<Self, Error> {
        Ok(Self(Tree {
            connection: Connection::open(runtime, hypervisor)?,
            transaction: 0,
        }))
    }

    /// Watches `path` and everything under it. The path need not exist.
    pub async fn watch(&self, path: &str) -> Result<Watch, Error> {
        Watch::register(&self.connection, path).await
    }

    /// Runs `body` as one atomic change, from the start again whenever another change conflicts.
    ///
    /// If `body` fails nothing is changed. Dropping the future changes everything or nothing.
    pub async fn transaction<T>(
        &self,
        mut body: impl AsyncFnMut(&Tree) -> Result<T, Error>,
    ) -> Result<T, Error> {
        let mut attempts = 1;
        loop {
            let transaction = Transaction::start(&self.connection).await?;
            let result = match body(&transaction.0).await {
                Ok(value) => transaction.commit().await.map(|()| value),
                Err(error) => Err(error),
            };
            let refusal = result.as_ref().err().and_then(Error::refusal);
            if refusal != Some(Refusal::Conflict) || attempts == MAX_ATTEMPTS {
                return result;
            }
            attempts += 1;
        }
    }

    /// Sends what has been posted and takes what has come, as the store's own task would. It is
    /// for a panic handler, which runs no task.
    pub fn poll_by_hand(&self) {
        (self.connection).serve(&mut Context::from_waker(Waker::noop()));
    }

    pub(crate) fn post_write(&self, path: &str, value: &str) {
        self.connection.post(XS_WRITE, 0, path, value.as_bytes());
    }

    pub(crate) async fn suspend(&self) -> Result<(), Error> {
        self.connection.suspend().await
    }

    pub(crate) fn enter_new_domain(&self) -> Result<(), Error> {
        self.connection.enter_new_domain()
    }

    pub(crate) fn resume(&self) {
        self.connection.resume();
    }
}

/// An open transaction, abandoned on drop.
struct Transaction(Tree);

impl Transaction {
    async fn start(connection: &Rc<Connection>) -> Result<Self, Error> {
        let reply = connection
            .call(XS_TRANSACTION_START, 0, "", b"")
            .reply()
            .await?;
        let id = exchange::transaction_id(&reply);
        let transaction = id.ok_or(Error::StoreProtocol("a malformed transaction id"))?;
        Ok(Self(Tree {
            connection: connection.clone(),
            transaction,
        }))
    }

    async fn commit(mut self) -> Result<(), Error> {
        let id = mem::take(&mut self.0.transaction);
        self.0
            .connection
            .call(XS_TRANSACTION_END, id, "T", b"")
            .reply()
            .await
            .map(drop)
    }
}

impl Drop for Transaction {
    fn drop(&mut self) {
        if self.0.transaction != 0 {
            self.0
                .connection
                .post(XS_TRANSACTION_END, self.0.transaction, "F", b"");
        }
    }
}
