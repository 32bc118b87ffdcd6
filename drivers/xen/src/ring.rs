//! The frontend's half of a shared request and response ring.

use alloc::rc::{Rc, Weak};
use core::sync::atomic::{Ordering, fence};

use quod_runtime::{Pages, Word};

use crate::Error;
use crate::ring_layout::{self, REQ_EVENT, REQ_PROD, RSP_EVENT, RSP_PROD};

/// A ring of fixed-size slots, each of which carries a request out and a response back.
///
/// The backend can write to all of it, so the indices that matter are kept here. They wrap, and
/// keep the order `popped <= answered <= published <= pushed <= popped + slots`.
pub struct FrontRing {
    pages: Rc<Pages>,
    slot_size: usize,
    slots: u32,
    pushed: u32,
    published: u32,
    answered: u32,
    popped: u32,
}

impl FrontRing {
    /// Lays an empty ring over `pages`. Do this before the backend learns of them.
    ///
    /// # Panics
    /// If not even one slot fits.
    pub fn new(pages: Rc<Pages>, slot_size: usize) -> Self {
        let slots = ring_layout::slots(pages.size(), slot_size);
        pages.fill(0, pages.size(), 0);
        let ring = Self {
            pages,
            slot_size,
            slots,
            pushed: 0,
            published: 0,
            answered: 0,
            popped: 0,
        };
        ring.index(REQ_EVENT).store(1, Ordering::Relaxed);
        ring.index(RSP_EVENT).store(1, Ordering::Relaxed);
        ring
    }

    /// How many requests the ring holds.
    #[inline]
    pub fn slots(&self) -> u32 {
        self.slots
    }

    /// How many more requests can be pushed.
    #[inline]
    pub fn free_slots(&self) -> u32 {
        self.slots - self.pushed.wrapping_sub(self.popped)
    }

    /// How many published requests have a response yet to be popped.
    #[inline]
    pub fn outstanding(&self) -> u32 {
        self.published.wrapping_sub(self.popped)
    }

    /// Copies a request into the next slot. The backend sees it after [`publish`](Self::publish).
    ///
    /// # Panics
    /// If no slot is free, or `request` is longer than a slot.
    #[inline]
    pub fn push(&mut self, request: &[u8]) {
        assert!(self.free_slots() > 0 && request.len() <= self.slot_size);
        self.pages.write(self.slot_offset(self.pushed), request);
        self.pushed = self.pushed.wrapping_add(1);
    }

    /// Shows the pushed requests to the backend, and says whether it wants to be notified.
    #[must_use = "a backend that is not notified may never look"]
    #[inline]
    pub fn publish(&mut self) -> bool {
        let indices = [REQ_PROD, REQ_EVENT];
        ring_layout::publish(&self.pages, indices, &mut self.published, self.pushed)
    }

    /// Reads the backend's index once, and says how many responses can be popped.
    #[inline]
    pub fn ready(&mut self) -> Result<u32, Error> {
        let answered = self.index(RSP_PROD).load(Ordering::Acquire);
        let (claimed, outstanding) = (answered.wrapping_sub(self.popped), self.outstanding());
        if claimed > outstanding {
            return Err(Error::RingOverrun {
                claimed,
                outstanding,
            });
        }
        if claimed < self.answered.wrapping_sub(self.popped) {
            return Err(Error::RingRewound);
        }
        self.answered = answered;
        Ok(claimed)
    }

    /// Copies out the start of the next response that [`ready`](Self::ready) counted, and frees
    /// its slot. Returns false if there is none.
    ///
    /// # Panics
    /// If `response` is longer than a slot.
    #[inline]
    pub fn pop(&mut self, response: &mut [u8]) -> bool {
        assert!(response.len() <= self.slot_size);
        if self.popped == self.answered {
            return false;
        }
        self.pages.read(self.slot_offset(self.popped), response);
        self.popped = self.popped.wrapping_add(1);
        true
    }

    /// Asks for an event once `responses` are waiting, or all that are outstanding if that is
    /// fewer. Returns true if they are there already, in which case no event may come.
    #[must_use = "sleeping after `true` loses a wake-up"]
    pub fn arm(&mut self, responses: u32) -> bool {
        let responses = responses.min(self.outstanding()).max(1);
        self.index(RSP_EVENT)
            .store(self.popped.wrapping_add(responses), Ordering::Relaxed);
        // Either the backend sees the new threshold, or we see what it published without it.
        fence(Ordering::SeqCst);
        self.index(RSP_PROD)
            .load(Ordering::Relaxed)
            .wrapping_sub(self.popped)
            >= responses
    }

    /// A way to learn when the requests published so far have been answered, which still works
    /// after the ring has been [abandoned](crate::Grant::abandon_ring).
    pub fn unanswered(&self) -> Unanswered {
        Unanswered {
            pages: Rc::downgrade(&self.pages),
            published: self.published,
        }
    }

    /// Whether the backend says that it has answered every published request.
    pub(crate) fn is_answered(&self) -> bool {
        self.unanswered().is_empty()
    }

    #[inline]
    fn index(&self, offset: usize) -> Word<'_> {
        self.pages.word(offset)
    }

    #[inline]
    fn slot_offset(&self, index: u32) -> usize {
        ring_layout::slot_offset(index, self.slots, self.slot_size)
    }
}

/// The requests that the backend has yet to answer, on a ring that takes no further ones.
pub struct Unanswered {
    pages: Weak<Pages>,
    published: u32,
}

impl Unanswered {
    /// Whether the backend says that it has answered them all, or the ring is gone.
    pub fn is_empty(&self) -> bool {
        (self.pages.upgrade())
            .is_none_or(|pages| pages.word(RSP_PROD).load(Ordering::Acquire) == self.published)
    }
}
