//! Failures that have no caller to go to.

use alloc::boxed::Box;

use crate::{Error, Result, Storage};

/// The outcome of some work. If it is dropped before it is taken, its failure is kept.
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
