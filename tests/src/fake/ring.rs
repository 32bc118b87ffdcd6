//! The backend's half of a shared ring, as Xen's `ring.h` macros work it.

use std::cell::Cell;

use quod_runtime::PAGE_SIZE;

use super::Mapping;

const REQ_PROD: usize = 0;
const REQ_EVENT: usize = 4;
const RSP_PROD: usize = 8;
const RSP_EVENT: usize = 12;
const FIRST_SLOT: usize = 64;

/// A ring that a frontend has granted.
pub struct BackRing {
    pages: Vec<Mapping>,
    slot_size: usize,
    slots: u32,
    taken: Cell<u32>,
    answered: Cell<u32>,
    published: Cell<u32>,
}

impl BackRing {
    /// Attaches to a fresh ring.
    pub fn new(pages: Vec<Mapping>, slot_size: usize) -> Self {
        let slots = 1 << ((pages.len() * PAGE_SIZE - FIRST_SLOT) / slot_size).ilog2();
        let zero = Cell::default;
        Self {
            pages,
            slot_size,
            slots,
            taken: zero(),
            answered: zero(),
            published: zero(),
        }
    }

    /// How many pages it has.
    pub fn pages(&self) -> usize {
        self.pages.len()
    }

    /// The next request's whole slot. Panics if the frontend has overfilled the ring.
    pub fn take(&self) -> Option<Vec<u8>> {
        let waiting = self.index(REQ_PROD).wrapping_sub(self.taken.get());
        assert!(
            waiting <= self.slots,
            "the frontend's producer index is impossible"
        );
        (waiting > 0).then(|| {
            let mut slot = vec![0; self.slot_size];
            let (page, offset, head) = self.locate(self.taken.get(), slot.len());
            self.pages[page].read(offset, &mut slot[..head]);
            if head < slot.len() {
                self.pages[page + 1].read(0, &mut slot[head..]);
            }
            self.taken.update(|taken| taken.wrapping_add(1));
            slot
        })
    }

    /// Asks for an event with the next request. Returns true if one is there already.
    pub fn arm(&self) -> bool {
        self.set_index(REQ_EVENT, self.taken.get().wrapping_add(1));
        self.index(REQ_PROD) != self.taken.get()
    }

    /// Puts a response in the next slot, whether or not one is owed.
    pub fn put(&self, response: &[u8]) {
        let (page, offset, head) = self.locate(self.answered.get(), response.len());
        self.pages[page].write(offset, &response[..head]);
        if head < response.len() {
            self.pages[page + 1].write(0, &response[head..]);
        }
        self.answered.update(|answered| answered.wrapping_add(1));
    }

    /// Shows the responses to the frontend, and says whether it asked for an event.
    #[must_use]
    pub fn publish(&self) -> bool {
        let new = self.answered.get();
        let old = self.published.replace(new);
        self.set_index(RSP_PROD, new);
        new.wrapping_sub(self.index(RSP_EVENT)) < new.wrapping_sub(old)
    }

    /// Lies: moves the producer index by `distance` without writing any response.
    pub fn skew_producer(&self, distance: i32) {
        self.set_index(RSP_PROD, self.published.get().wrapping_add_signed(distance));
    }

    /// Lies: overwrites part of the ring's first page.
    pub fn scribble(&self, offset: usize, bytes: &[u8]) {
        self.pages[0].write(offset, bytes);
    }

    /// A slot's page and offset, and how much of `length` lies in that page.
    fn locate(&self, index: u32, length: usize) -> (usize, usize, usize) {
        let start = FIRST_SLOT + (index % self.slots) as usize * self.slot_size;
        (
            start / PAGE_SIZE,
            start % PAGE_SIZE,
            length.min(PAGE_SIZE - start % PAGE_SIZE),
        )
    }

    fn index(&self, offset: usize) -> u32 {
        let mut bytes = [0; 4];
        self.pages[0].read(offset, &mut bytes);
        u32::from_le_bytes(bytes)
    }

    fn set_index(&self, offset: usize, value: u32) {
        self.pages[0].write(offset, &value.to_le_bytes());
    }
}
