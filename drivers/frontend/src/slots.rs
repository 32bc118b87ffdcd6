//! A link's own record of its requests, which is all that a response is checked against.

use alloc::boxed::Box;
use alloc::vec;
use alloc::vec::Vec;
use core::task::Waker;

use quod_block::Buffer;
use quod_xen::{Grant, GrantRef};

use crate::Link;

/// No link has more than two to this power of slots.
const LARGEST_STRIDE_BITS: u32 = 16;

#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Stage {
    /// Free, or held by a call that has sent nothing.
    Idle,
    Sent,
    /// Sent, and its call was dropped.
    Abandoned,
    Answered,
    /// Sent, and the backend has said that it may never answer.
    WrittenOff {
        abandoned: bool,
    },
}

/// Our private record of a request. It owns the memory for as long as the backend may use it.
pub(crate) struct Slot {
    pub(crate) id: u64,
    pub(crate) stage: Stage,
    pub(crate) queue: usize,
    pub(crate) segments: usize,
    /// Watchdog ticks since it was sent.
    pub(crate) age: u32,
    pub(crate) waker: Option<Waker>,
    pub(crate) response: Box<[u8]>,
    pub(crate) lent: Vec<Grant>,
    pub(crate) lists: Vec<Buffer>,
    pub(crate) list_references: Vec<GrantRef>,
    pub(crate) data: Option<Buffer>,
}

/// Every slot of a link. The low bits of an id are its slot, and the rest count the slot's uses,
/// so a response that comes twice is noticed even if the slot has been taken again.
pub(crate) struct Slots {
    pub(crate) slots: Vec<Slot>,
    pub(crate) free: Vec<usize>,
    pub(crate) written_off: usize,
    /// A power of two, at least the number of ring slots.
    pub(crate) stride: u64,
    /// Where ids start: past those of earlier links, whose answers QEMU may put in this one's ring.
    first_id: u64,
    /// Requests pushed so far, by which the pump sees a batch grow.
    pub(crate) pushed: u64,
}

impl Slots {
    pub(crate) fn new(capacity: usize, earlier_requests: u64) -> Self {
        Self {
            slots: Vec::new(),
            free: Vec::new(),
            written_off: 0,
            stride: capacity.next_power_of_two() as u64,
            first_id: earlier_requests << LARGEST_STRIDE_BITS,
            pushed: 0,
        }
    }

    /// How many slots are taken and can be expected back.
    pub(crate) fn in_use(&self) -> usize {
        self.slots.len() - self.free.len() - self.written_off
    }

    pub(crate) fn take(&mut self, link: &Link) -> usize {
        let index = self.free.pop().unwrap_or_else(|| {
            self.slots.push(Slot {
                id: self.first_id + self.slots.len() as u64,
                stage: Stage::Idle,
                queue: 0,
                segments: 0,
                age: 0,
                waker: None,
                response: vec![0; link.wire.response_size].into(),
                lent: Vec::new(),
                lists: Vec::new(),
                list_references: Vec::new(),
                data: None,
            });
            self.free.reserve(self.slots.len());
            self.slots.len() - 1
        });
        let id = &mut self.slots[index].id;
        *id = id.wrapping_add(self.stride) & link.wire.max_id;
        index
    }

    /// Ages every unanswered request by one tick, and returns the greatest age.
    pub(crate) fn tick(&mut self) -> u32 {
        let sent = self
            .slots
            .iter_mut()
            .filter(|slot| matches!(slot.stage, Stage::Sent | Stage::Abandoned));
        sent.map(|slot| {
            slot.age = slot.age.saturating_add(1);
            slot.age
        })
        .max()
        .unwrap_or(0)
    }

    pub(crate) fn wake_all(&mut self) {
        self.slots
            .iter_mut()
            .filter_map(|slot| slot.waker.take())
            .for_each(Waker::wake);
    }

    pub(crate) fn take_grants(&mut self, into: &mut Vec<Grant>) {
        self.slots
            .iter_mut()
            .for_each(|slot| into.append(&mut slot.lent));
    }

    pub(crate) fn drop_memory(&mut self) {
        for slot in &mut self.slots {
            slot.lists.clear();
            slot.data = None;
        }
    }
}
