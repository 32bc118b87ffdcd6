//! Remembering writes that a lost backend took with it.

use core::cell::Cell;

use quod_runtime::Mutex;

use crate::Error;

/// Tracks whether a backend's cache holds writes that no flush has covered.
///
/// A flush on a new connection cannot reach the cache behind the old one. Without this it would
/// succeed, and vouch for writes that are gone. So would the flush after one that failed, since
/// Linux drops the pages that it could not write.
#[derive(Default)]
pub struct Durability {
    written: Cell<u64>,
    flushed: Cell<u64>,
    losses: Cell<u64>,
    /// How many flushes have been sent.
    sent: Cell<u64>,
    /// Held during a flush. It keeps the number of the last that succeeded.
    turn: Mutex<u64>,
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
    ///
    /// Flushes take turns, because Linux reports a failed write to only one of those that overlap.
    /// One that began after this call and succeeded makes `flush` needless.
    pub async fn flushing(
        &self,
        flush: impl Future<Output = Result<(), Error>>,
    ) -> Result<(), Error> {
        let sent_before = self.sent.get();
        let mut succeeded = self.turn.lock().await;
        if *succeeded > sent_before {
            return Ok(());
        }
        self.sent.update(|sent| sent + 1);
        let covered = self.written.get();
        flush.await.inspect_err(|error| {
            // The backend itself failed the flush, and may have dropped what it could not write. If
            // the link ended instead, the next connection notes the loss.
            if matches!(error, Error::Block(_)) {
                self.note_loss_if_dirty();
            }
        })?;
        self.flushed.set(self.flushed.get().max(covered));
        *succeeded = self.sent.get();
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
