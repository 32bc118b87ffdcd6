//! Failures that may have lost data, and making sure that somebody learns of them.
//!
//! A failure goes to the caller who waits for the work. If there is none, it is kept for the next
//! sync. Either way the first one is also remembered for [`Storage::close_all`], whose success
//! must mean that everything written since the start is durable.

use alloc::{boxed::Box, string::ToString};

use crate::{
    error::{About, Error, Result},
    node::Node,
    state::Storage,
};

/// The result of some work. If it is dropped before it is taken, because the caller stopped
/// waiting, its failure is kept for the next sync.
pub(crate) struct Outcome<T = ()> {
    storage: Storage,
    result: Option<Result<T>>,
}

impl<T> Outcome<T> {
    pub fn new(storage: &Storage, result: Result<T>) -> Self {
        let (storage, result) = (storage.clone(), Some(result));
        Self { storage, result }
    }

    pub fn take(mut self) -> Result<T> {
        self.result.take().expect("only this and a drop take it")
    }
}

impl Outcome {
    /// Adds a step's result. The first failure stands, and later ones are logged.
    pub fn add(&mut self, step: Result) {
        match (&self.result, step) {
            (_, Ok(())) => {}
            (Some(Err(_)), Err(error)) => log::error!("{error}"),
            (_, failure) => self.result = Some(failure),
        }
    }
}

impl<T> Drop for Outcome<T> {
    fn drop(&mut self) {
        if let Some(Err(error)) = self.result.take() {
            self.storage.keep_for_next_sync(error);
        }
    }
}

impl Storage {
    /// Lets [`close_all`](Self::close_all), and so the guest, end well despite the writes that have
    /// been lost so far. It is for a program that has since written all that data again.
    pub fn forget_lost_writes(&self) {
        self.0.first_loss.take();
        for node in self.0.nodes.borrow().iter() {
            node.known_losses.set(node.disk.info().losses);
        }
    }

    /// Passes on the result of an unmount or a close. A failure there is final, since whatever was
    /// not yet written is dropped, so it is remembered.
    pub(crate) fn remember_loss(&self, closed: Result) -> Result {
        if let Err(error) = &closed {
            let mut first = self.0.first_loss.borrow_mut();
            first.get_or_insert_with(|| error.to_string());
        }
        closed
    }

    /// Remembers whether the backend ever dropped writes to `node`. A flush reports that only once,
    /// so a last flush that succeeds does not show it.
    pub(crate) fn remember_backend_losses(&self, node: &Node) {
        if node.written.get() {
            let kept = node.disk.info().no_loss_since(node.known_losses.get());
            _ = self.remember_loss(kept.about(&node.name));
        }
    }

    pub(crate) fn ensure_nothing_lost(&self) -> Result {
        let first = self.0.first_loss.borrow().clone();
        first.map_or(Ok(()), |cause| Err(Error::NotDurable(cause)))
    }

    /// Logs a failure that may have lost data, and has the next sync fail with it.
    pub(crate) fn keep_for_next_sync(&self, error: Error) {
        log::error!("{error}");
        let first = self.0.unreported.take().unwrap_or(error);
        self.0.unreported.set(Some(first));
    }

    pub(crate) fn take_unreported(&self) -> Result {
        let lost = |error| Err(Error::Earlier(Box::new(error)));
        self.0.unreported.take().map_or(Ok(()), lost)
    }

    /// Runs `work` to its end, even if the future is dropped.
    pub(crate) async fn run_to_completion<T: 'static>(
        &self,
        work: impl Future<Output = Result<T>> + 'static,
    ) -> Result<T> {
        let storage = self.clone();
        let work = async move { Outcome::new(&storage, work.await) };
        self.0.runtime.spawn(work).await.take()
    }
}
