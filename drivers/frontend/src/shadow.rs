//! A link's private record of each request, which is all that a response is checked against.
//!
//! The backend can overwrite the ring, so nothing is ever read back from a request there. Linux's
//! frontends call such a record the request's shadow.

use alloc::boxed::Box;
use alloc::vec;
use alloc::vec::Vec;
use core::task::Waker;

use quod_block::Buffer;
use quod_xen::{Grant, GrantRef};

/// No link has more than two to this power of ring slots.
const LARGEST_STRIDE_BITS: u32 = 16;

#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Stage {
    /// Free, or held by a call that has sent nothing.
    Idle,
    /// Sent, and its call waits for the response.
    Sent,
    /// Sent, and its call is gone: dropped, or replaced by a [`Shadow::callback`].
    Detached,
    Answered,
    /// Sent, and the backend has said that it may never answer.
    WrittenOff {
        detached: bool,
    },
}

/// The record of one request. It owns the memory for as long as the backend may use it.
pub(crate) struct Shadow<C> {
    pub(crate) id: u64,
    pub(crate) stage: Stage,
    pub(crate) queue: usize,
    pub(crate) segments: usize,
    /// Watchdog ticks since it was sent.
    pub(crate) age: u32,
    /// The task that waits for the response, and where that task will find it.
    pub(crate) waker: Option<Waker>,
    pub(crate) response: Box<[u8]>,
    /// What takes the response if no task waits for it.
    pub(crate) callback: Option<C>,
    /// Grants that last only for this request.
    pub(crate) lent: Vec<Grant>,
    pub(crate) indirect_pages: Vec<Buffer>,
    pub(crate) indirect_references: Vec<GrantRef>,
    pub(crate) data: Option<Buffer>,
}

impl<C> Shadow<C> {
    pub(crate) fn is_unanswered(&self) -> bool {
        matches!(self.stage, Stage::Sent | Stage::Detached)
    }

    /// Revokes the grants that were only for this request, and says whether all of them could be.
    /// Those that are still mapped go into quarantine.
    #[inline]
    pub(crate) fn revoke_lent(&mut self) -> bool {
        #[inline(never)]
        fn revoke_all(grants: &mut Vec<Grant>) -> bool {
            grants.drain(..).all(|grant| grant.revoke().is_ok())
        }
        self.lent.is_empty() || revoke_all(&mut self.lent)
    }
}

/// Every shadow of a link. The low bits of an id are the index of its shadow, and the rest count
/// that shadow's uses, so a response that comes twice is noticed even if it is in use again.
pub(crate) struct Shadows<C> {
    pub(crate) all: Vec<Shadow<C>>,
    pub(crate) free: Vec<usize>,
    pub(crate) written_off: usize,
    /// A power of two, at least the number of ring slots.
    stride: u64,
    /// Where ids start: past those of earlier links, whose answers QEMU may put in this one's ring.
    first_id: u64,
    max_id: u64,
    response_size: usize,
}

impl<C> Shadows<C> {
    pub(crate) fn new(
        capacity: usize,
        earlier_requests: u64,
        max_id: u64,
        response_size: usize,
    ) -> Self {
        Self {
            all: Vec::new(),
            free: Vec::new(),
            written_off: 0,
            stride: capacity.next_power_of_two() as u64,
            first_id: earlier_requests << LARGEST_STRIDE_BITS,
            max_id,
            response_size,
        }
    }

    /// How many are taken and can be expected back.
    pub(crate) fn in_use(&self) -> usize {
        self.all.len() - self.free.len() - self.written_off
    }

    /// Takes one for a request on `queue`, and returns its index and its new id.
    #[inline]
    pub(crate) fn take(&mut self, queue: usize, segments: usize) -> (usize, u64) {
        let index = self.free.pop().unwrap_or_else(|| self.grow());
        let shadow = &mut self.all[index];
        shadow.id = shadow.id.wrapping_add(self.stride) & self.max_id;
        (shadow.queue, shadow.segments) = (queue, segments);
        (index, shadow.id)
    }

    #[cold]
    fn grow(&mut self) -> usize {
        self.all.push(Shadow {
            id: self.first_id + self.all.len() as u64,
            stage: Stage::Idle,
            queue: 0,
            segments: 0,
            age: 0,
            waker: None,
            response: vec![0; self.response_size].into(),
            callback: None,
            lent: Vec::new(),
            indirect_pages: Vec::new(),
            indirect_references: Vec::new(),
            data: None,
        });
        self.free.reserve(self.all.len());
        self.all.len() - 1
    }

    /// The one that has this id now, and its index.
    #[inline]
    pub(crate) fn find(&mut self, id: u64) -> Option<(usize, &mut Shadow<C>)> {
        let index = (id & (self.stride - 1)) as usize;
        let shadow = self.all.get_mut(index).filter(|shadow| shadow.id == id)?;
        Some((index, shadow))
    }

    /// Ages every unanswered request by one tick, and returns the greatest age.
    pub(crate) fn tick(&mut self) -> u32 {
        let mut oldest = 0;
        for shadow in self.all.iter_mut().filter(|shadow| shadow.is_unanswered()) {
            shadow.age = shadow.age.saturating_add(1);
            oldest = oldest.max(shadow.age);
        }
        oldest
    }
}
