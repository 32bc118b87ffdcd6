//! Failures that have no caller to go to.

use alloc::boxed::Box;

use super::{Error, Result, Storage};

/// A task's outcome. If nobody takes it, its failure is kept.
struct Outcome<T> {
    storage: Storage,
    result: Option<Result<T>>,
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
    pub(super) fn keep_for_next_sync(&self, error: Error) {
        log::error!("{error}");
        let first = self.0.unheard.take().unwrap_or(error);
        self.0.unheard.set(Some(first));
    }

    pub(super) fn take_unheard(&self) -> Result {
        let lost = |error| Err(Error::Earlier(Box::new(error)));
        self.0.unheard.take().map_or(Ok(()), lost)
    }

    /// Runs `work` to its end, even if the future is dropped.
    pub(super) async fn see_through<T: 'static>(
        &self,
        work: impl Future<Output = Result<T>> + 'static,
    ) -> Result<T> {
        let storage = self.clone();
        let task = self.0.runtime.spawn(async move {
            let result = Some(work.await);
            Outcome { storage, result }
        });
        let result = task.await.result.take();
        result.expect("only a drop takes the result otherwise")
    }
}
