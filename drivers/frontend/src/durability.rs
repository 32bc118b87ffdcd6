//! Remembering writes that a lost backend took with it.

use core::cell::Cell;

use crate::Error;

/// Tracks whether a backend's cache holds writes that no flush has covered.
///
/// A flush on a new connection cannot reach the cache behind the old one. Without this it would
/// succeed, and vouch for writes that are gone.
#[derive(Debug, Default)]
pub struct Durability {
    written: Cell<u64>,
    flushed: Cell<u64>,
    lost: Cell<bool>,
}

impl Durability {
    /// Notes that the backend acknowledged a change, which may now sit in its cache.
    pub fn wrote(&self) {
        self.written.set(self.written.get() + 1);
    }

    /// Whether a change has been acknowledged and not flushed.
    pub fn is_dirty(&self) -> bool {
        self.flushed.get() < self.written.get()
    }

    /// Runs `flush` and, if it succeeds, counts the changes before it as durable.
    pub async fn flushing(
        &self,
        flush: impl Future<Output = Result<(), Error>>,
    ) -> Result<(), Error> {
        let covered = self.written.get();
        flush.await?;
        self.flushed.set(self.flushed.get().max(covered));
        Ok(())
    }

    /// Notes that a new connection has begun.
    pub fn reconnected(&self) {
        self.lost.set(self.lost.get() || self.is_dirty());
        self.flushed.set(self.written.get());
    }

    /// Fails, once, if changes were left unflushed on an earlier connection. A client's flush
    /// ends with this.
    pub fn report_loss(&self) -> Result<(), Error> {
        if self.lost.take() {
            Err(Error::WritesLost)
        } else {
            Ok(())
        }
    }
}
