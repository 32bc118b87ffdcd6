//! The backend's half of a shared request and response ring.

use alloc::boxed::Box;
use alloc::vec::Vec;
use core::sync::atomic::{Ordering, fence};

use quod_runtime::{PAGE_SIZE, Pages, Word};

use crate::ring_layout::{self, REQ_EVENT, REQ_PROD, RSP_EVENT, RSP_PROD};
use crate::{Error, Mapping};

/// A frontend's ring, mapped until this is dropped.
///
/// The frontend can write to all of it, so the indices that matter are kept here. They wrap, and
/// keep the order `published <= pushed <= popped <= pushed + slots`.
pub struct BackRing {
    pages: Vec<Box<dyn Mapping>>,
    slot_size: usize,
    slots: u32,
    popped: u32,
    pushed: u32,
    published: u32,
}

impl BackRing {
    /// Takes up the empty ring that a frontend has laid over `pages`.
    ///
    /// # Panics
    /// If there is no page, or a slot does not fit in one.
    pub fn new(pages: Vec<Box<dyn Mapping>>, slot_size: usize) -> Self {
        assert!(!pages.is_empty() && slot_size < PAGE_SIZE);
        Self {
            slots: ring_layout::slots(pages.len() * PAGE_SIZE, slot_size),
            pages,
            slot_size,
            popped: 0,
            pushed: 0,
            published: 0,
        }
    }

    /// How many requests the ring holds.
    pub fn slots(&self) -> u32 {
        self.slots
    }

    /// Copies out the start of the next request, once. Returns false if there is none.
    ///
    /// # Panics
    /// If `request` is longer than a slot.
    #[inline]
    pub fn pop(&mut self, request: &mut [u8]) -> Result<bool, Error> {
        let claimed = (self.index(REQ_PROD).load(Ordering::Acquire)).wrapping_sub(self.popped);
        let room = self.slots - self.popped.wrapping_sub(self.pushed);
        if claimed > room {
            return Err(Error::RequestOverrun { claimed, room });
        }
        if claimed == 0 {
            return Ok(false);
        }
        let (page, offset, fits) = self.place(self.popped, request.len());
        self.page(page).read(offset, &mut request[..fits]);
        if fits < request.len() {
            self.page(page + 1).read(0, &mut request[fits..]);
        }
        self.popped = self.popped.wrapping_add(1);
        Ok(true)
    }

    /// Copies a response into the next slot. The frontend sees it after [`publish`](Self::publish).
    ///
    /// # Panics
    /// If every popped request has its response, or `response` is longer than a slot.
    #[inline]
    pub fn push(&mut self, response: &[u8]) {
        assert!(self.pushed != self.popped, "a response without a request");
        let (page, offset, fits) = self.place(self.pushed, response.len());
        self.page(page).write(offset, &response[..fits]);
        if fits < response.len() {
            self.page(page + 1).write(0, &response[fits..]);
        }
        self.pushed = self.pushed.wrapping_add(1);
    }

    /// Shows the pushed responses to the frontend, and says whether it wants to be notified.
    #[must_use = "a frontend that is not notified may never look"]
    #[inline]
    pub fn publish(&mut self) -> bool {
        let (header, indices) = (self.pages[0].page(), [RSP_PROD, RSP_EVENT]);
        ring_layout::publish(header, indices, &mut self.published, self.pushed)
    }

    /// Asks for an event at the next request. Returns true if there is one already, in which case
    /// no event may come.
    #[must_use = "sleeping after `true` loses a wake-up"]
    #[inline]
    pub fn arm(&mut self) -> bool {
        let next = self.popped.wrapping_add(1);
        self.index(REQ_EVENT).store(next, Ordering::Relaxed);
        // Either the frontend sees the new threshold, or we see what it published without it.
        fence(Ordering::SeqCst);
        self.index(REQ_PROD).load(Ordering::Relaxed) != self.popped
    }

    #[inline]
    fn page(&self, index: usize) -> &Pages {
        self.pages[index].page()
    }

    #[inline]
    fn index(&self, offset: usize) -> Word<'_> {
        self.page(0).word(offset)
    }

    /// The page and offset of message `index`, and how many of its `length` bytes lie in that page.
    #[inline]
    fn place(&self, index: u32, length: usize) -> (usize, usize, usize) {
        assert!(length <= self.slot_size);
        let start = ring_layout::slot_offset(index, self.slots, self.slot_size);
        let offset = start % PAGE_SIZE;
        (start / PAGE_SIZE, offset, length.min(PAGE_SIZE - offset))
    }
}
