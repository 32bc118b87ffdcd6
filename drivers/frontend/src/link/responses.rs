//! Matching responses with requests, and passing them to whoever waits.

use alloc::rc::Rc;
use alloc::vec::Vec;
use core::task::Waker;

use quod_block::{Extent, InFlight};

use super::Link;
use crate::shadow::Stage;
use crate::{Direction, Error};

/// A read or write that was sent with [`Call::start`](crate::Call::start).
#[derive(Clone, Copy, Debug)]
pub struct SentTransfer {
    /// Its blocks.
    pub extent: Extent,
    /// Which way its data moves.
    pub direction: Direction,
    /// How many pages it touches.
    pub segments: usize,
}

/// A protocol's reading of the responses that no task waits for.
pub trait ResponseHandler {
    /// What `response`, a private copy, says of `sent`. After [`Error::Interrupted`] the transfer is
    /// requeued, and so sent again.
    fn outcome(&self, link: &Link, sent: &SentTransfer, response: &[u8]) -> Result<(), Error>;
}

/// How a request ends if no task waits for it.
pub(crate) struct Callback {
    pub(crate) handler: Rc<dyn ResponseHandler>,
    pub(crate) sent: SentTransfer,
    pub(crate) request: InFlight,
    /// A suspend gave up waiting for it.
    pub(crate) is_late: bool,
}

impl Callback {
    fn has_handler(&self, handler: &dyn ResponseHandler) -> bool {
        core::ptr::addr_eq(&*self.handler, handler)
    }
}

#[inline]
fn conclude(request: InFlight, outcome: Result<(), Error>) {
    match outcome {
        Ok(()) => request.complete(Ok(())),
        Err(error) => conclude_with_error(request, error),
    }
}

#[cold]
fn conclude_with_error(request: InFlight, error: Error) {
    match error {
        // Dropping it requeues it.
        Error::Interrupted => drop(request),
        error => request.complete(Err(error.into())),
    }
}

impl Link {
    /// Copies the next response of a queue into `response`, and hands it to the request that it
    /// names. The ring must have counted one as ready.
    #[inline]
    pub(crate) fn deliver_next(&self, queue: usize, response: &mut [u8]) -> Result<(), Error> {
        // The last delivery may have failed the link, or even released it.
        self.check()?;
        let mut borrowed = self.rings.borrow_mut();
        let rings = &mut *borrowed;
        let popped = rings.queues[queue].ring.pop(response);
        debug_assert!(popped, "the ring counted a response that is not there");
        let id = (self.wire.response_id)(response);
        let awaited = rings.shadows.find(id).filter(|(_, shadow)| {
            shadow.queue == queue && !matches!(shadow.stage, Stage::Idle | Stage::Answered)
        });
        let Some((index, shadow)) = awaited else {
            return Err(Error::UnknownResponse(id));
        };
        // Until its pages are ours again, the backend could still change what was read.
        if !shadow.revoke_lent() {
            return Err(Error::GrantKept);
        }
        let stage = core::mem::replace(&mut shadow.stage, Stage::Answered);
        if let Some(callback) = shadow.callback.take() {
            if let (true, Some(buffer)) = (callback.is_late, &shadow.data) {
                let spans = buffer.spans(0, buffer.size());
                spans.for_each(|span| span.page.memory().mark_dirty());
            }
            self.free_shadow(rings, index);
            drop(borrowed);
            let outcome = callback.handler.outcome(self, &callback.sent, response);
            conclude(callback.request, outcome);
            return Ok(());
        }
        shadow.response.copy_from_slice(response);
        shadow.waker.take().into_iter().for_each(Waker::wake);
        if let Stage::WrittenOff { .. } = stage {
            rings.shadows.written_off -= 1;
            rings.queues[queue].written_off -= 1;
        }
        if let Stage::Detached | Stage::WrittenOff { detached: true } = stage {
            self.free_shadow(rings, index);
        }
        Ok(())
    }

    /// Ends the request `id` with [`Error::WrittenOff`], unless it has been answered. This is for a
    /// request that the backend has aborted, and so may or may not answer.
    ///
    /// The request keeps its memory and its place on the ring until an answer does come. A link
    /// that has lost half of a ring in this way fails.
    pub fn write_off(&self, id: u64) {
        self.write_off_as(id, Error::WrittenOff);
    }

    /// Like [`write_off`](Self::write_off), but a request that was sent with
    /// [`Call::start`](crate::Call::start) is requeued, and so is sent again.
    pub fn write_off_and_requeue(&self, id: u64) {
        self.write_off_as(id, Error::Interrupted);
    }

    /// `error` is what the request ends with if no task waits for it.
    fn write_off_as(&self, id: u64, error: Error) {
        let mut borrowed = self.rings.borrow_mut();
        let rings = &mut *borrowed;
        let unanswered = (rings.shadows.find(id)).filter(|(_, shadow)| shadow.is_unanswered());
        let Some((_, shadow)) = unanswered else {
            return;
        };
        let Some(queue) = rings.queues.get_mut(shadow.queue) else {
            return;
        };
        shadow.stage = Stage::WrittenOff {
            detached: shadow.stage == Stage::Detached,
        };
        shadow.waker.take().into_iter().for_each(Waker::wake);
        let callback = shadow.callback.take();
        rings.shadows.written_off += 1;
        queue.written_off += 1;
        let crippled = queue.written_off >= queue.ring.slots() / 2;
        drop(borrowed);
        if let Some(callback) = callback {
            conclude_with_error(callback.request, error);
        }
        if crippled {
            self.fail(Error::Violation(
                "has kept half of the ring for requests that it aborted",
            ));
        }
        self.room.notify();
        self.wake_pump();
    }

    /// Ends with `error` every request that no task waits for. Their shadows keep the memory.
    pub(super) fn fail_callbacks(&self, error: &Error) {
        let count = self.rings.borrow().shadows.all.len();
        for index in 0..count {
            let callback = self.rings.borrow_mut().shadows.all[index].callback.take();
            if let Some(callback) = callback {
                conclude_with_error(callback.request, error.clone());
            }
        }
    }

    /// The ids of the requests that were [started](crate::Call::start) with `handler`, and that
    /// have not ended.
    pub fn started_with(&self, handler: &dyn ResponseHandler) -> Vec<u64> {
        let is_its = |callback: &Callback| callback.has_handler(handler);
        let shadows = &self.rings.borrow().shadows.all;
        let started = (shadows.iter()).filter(|it| it.callback.as_ref().is_some_and(is_its));
        started.map(|shadow| shadow.id).collect()
    }

    /// Waits until all of those have ended.
    pub async fn drain_started_with(&self, handler: &dyn ResponseHandler) {
        self.drain(&|callback| callback.has_handler(handler)).await;
    }

    /// Waits until the requests have ended that no task waits for, and that are `chosen`.
    pub(crate) async fn drain(&self, chosen: &dyn Fn(&Callback) -> bool) {
        let is_drained = || {
            let shadows = &self.rings.borrow().shadows.all;
            !(shadows.iter()).any(|shadow| shadow.callback.as_ref().is_some_and(chosen))
        };
        self.room.wait_until(is_drained).await;
    }

    /// Has a live migration copy the pages that the backend keeps mapped once more, since Xen does
    /// not notice what it read into them. Those of requests still in flight are marked again when
    /// they are answered.
    pub(crate) fn mark_dirty(&self) {
        self.sharing.mark_dirty();
        let shadows = &mut self.rings.borrow_mut().shadows.all;
        let callbacks = shadows.iter_mut().filter_map(|it| it.callback.as_mut());
        callbacks.for_each(|callback| callback.is_late = true);
    }
}
