//! Remembering writes that a lost backend took with it.

use core::cell::Cell;

use crate::Error;

/// Tracks whether a backend's cache holds writes that no flush has covered.
///
/// A flush on a new connection cannot reach the cache behind the old one. Without this it would
/// succeed, and vouch for writes that are gone. So would the flush after one that failed, since
/// Linux drops the pages that it could not write.
#[derive(Debug, Default)]
pub struct Durability {
    written: Cell<u64>,
    flushed: Cell<u64>,
    losses: Cell<u64>,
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
        flush.await.inspect_err(|error| {
            // The backend's own refusal, as against the end of the link.
            if matches!(error, Error::Block(_)) {
                self.note_loss_if_dirty();
            }
        })?;
        self.flushed.set(self.flushed.get().max(covered));
        Ok(())
    }

    /// Notes that a new connection has begun.
    pub fn reconnected(&self) {
        self.note_loss_if_dirty();
        self.flushed.set(self.written.get());
    }

    /// The count for [`Info::losses`](quod_block::Info::losses).
    pub fn losses(&self) -> u64 {
        self.losses.get()
    }

    /// Notes that the backend has lost a change which it had acknowledged.
    pub fn note_loss(&self) {
        self.losses.update(|losses| losses + 1);
    }

    fn note_loss_if_dirty(&self) {
        if self.is_dirty() {
            self.note_loss();
        }
    }
}
