//! One frontend's rings, and the requests taken from them that still need a response.

use alloc::vec::Vec;
use core::cell::RefCell;
use core::mem::offset_of;
use core::task::Context;

use quod_xen::blkif::{
    BLKIF_OP_FLUSH_DISKCACHE, BLKIF_RSP_EOPNOTSUPP, BLKIF_RSP_ERROR, BLKIF_RSP_OKAY, Request,
    Response,
};
use quod_xen::{BackRing, Error, EventChannel};
use slab::Slab;
use zerocopy::IntoBytes;

use crate::command;

/// The status of a failed flush, which is `-EIO`. If a flush gets [`BLKIF_RSP_ERROR`], Linux
/// concludes that the disk needs none, and reports success. It reports any other status as an
/// error.
const FLUSH_FAILED: i16 = -5;

/// The frontend's ABI, which decides the layout of requests and responses.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Abi {
    X86_64,
    /// The same, less the padding before a request's id and at the end of a response.
    X86_32,
}

impl Abi {
    fn padding_left_out(self) -> usize {
        match self {
            Self::X86_64 => 0,
            Self::X86_32 => size_of::<u32>(),
        }
    }

    pub fn slot_size(self) -> usize {
        size_of::<Request>() - self.padding_left_out()
    }
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Outcome {
    Done,
    Failed,
    Unsupported,
}

/// The right to answer one request, once.
pub struct Ticket(usize);

pub struct Queue {
    pub ring: BackRing,
    pub channel: EventChannel,
}

struct Owed {
    queue: usize,
    id: u64,
    operation: u8,
}

/// All the queues of one connection. Its state is borrowed only within each method, so a panic
/// handler can still [answer the requests](Rings::fail_all).
pub struct Rings(RefCell<State>);

struct State {
    abi: Abi,
    queues: Vec<Queue>,
    /// The queue whose turn it is.
    next: usize,
    owed: Slab<Owed>,
}

impl Rings {
    pub fn new(abi: Abi, queues: Vec<Queue>) -> Self {
        Self(RefCell::new(State {
            abi,
            queues,
            next: 0,
            owed: Slab::new(),
        }))
    }

    /// A private copy of the next request. The queues take turns.
    pub fn take(&self) -> Result<Option<(Ticket, Request)>, Error> {
        let state = &mut *self.0.borrow_mut();
        for _ in 0..state.queues.len() {
            let queue = state.next;
            state.next = (queue + 1) % state.queues.len();
            if let Some((owed, request)) = state.pop(queue)? {
                return Ok(Some((Ticket(state.owed.insert(owed)), request)));
            }
        }
        Ok(None)
    }

    /// Writes a response, which the frontend sees after [`publish`](Self::publish).
    pub fn answer(&self, ticket: Ticket, outcome: Outcome) {
        let state = &mut *self.0.borrow_mut();
        let owed = state.owed.remove(ticket.0);
        state.push(&owed, outcome);
    }

    pub fn publish(&self) {
        self.0.borrow_mut().publish();
    }

    /// Sends an event on every queue, whether or not there is a response.
    ///
    /// Linux needs that once it has seen `Closing`. It stops its queues then, and only an event
    /// starts them again. A request that was on its way to a ring would otherwise wait for ever.
    pub fn nudge(&self) {
        // The borrow fails only in the panic handler, after a panic inside one of these methods.
        if let Ok(state) = self.0.try_borrow() {
            state.queues.iter().for_each(|queue| queue.channel.notify());
        }
    }

    /// Whether there may be a request. If not, the next one wakes `context`.
    pub fn poll_requests(&self, context: &mut Context<'_>) -> bool {
        self.0.borrow_mut().queues.iter_mut().any(|queue| {
            // Taking an event registers no waker, so the channel is polled again. If that finds
            // yet another event, the caller must come back.
            let is_noisy = (0..2).all(|_| queue.channel.poll_wait(context).is_ready());
            is_noisy || queue.ring.arm()
        })
    }

    /// Fails every request that is owed or on a ring. No ticket may be used afterwards.
    pub fn fail_all(&self) {
        let Ok(mut state) = self.0.try_borrow_mut() else {
            // A panic has struck in one of these methods, so the indices cannot be trusted.
            return;
        };
        for owed in core::mem::take(&mut state.owed).drain() {
            state.push(&owed, Outcome::Failed);
        }
        for queue in 0..state.queues.len() {
            for _ in 0..state.queues[queue].ring.slots() {
                let Ok(Some((owed, _))) = state.pop(queue) else {
                    break;
                };
                state.push(&owed, Outcome::Failed);
            }
        }
        state.publish();
    }
}

impl State {
    fn pop(&mut self, queue: usize) -> Result<Option<(Owed, Request)>, Error> {
        let (mut request, gap) = (Request::default(), self.abi.padding_left_out());
        let bytes = request.as_mut_bytes();
        // A 32-bit request is read in after the gap, which puts its id and all that follows in
        // place. Only the fields before the padding then have to move.
        if !self.queues[queue].ring.pop(&mut bytes[gap..])? {
            return Ok(None);
        }
        bytes.copy_within(gap..gap + offset_of!(Request, padding), 0);
        let owed = Owed {
            queue,
            id: request.id,
            operation: command::operation(&request),
        };
        Ok(Some((owed, request)))
    }

    fn push(&mut self, owed: &Owed, outcome: Outcome) {
        let response = Response {
            id: owed.id,
            operation: owed.operation,
            status: match outcome {
                Outcome::Done => BLKIF_RSP_OKAY,
                Outcome::Unsupported => BLKIF_RSP_EOPNOTSUPP,
                Outcome::Failed if owed.operation == BLKIF_OP_FLUSH_DISKCACHE => FLUSH_FAILED,
                Outcome::Failed => BLKIF_RSP_ERROR,
            },
            ..Response::default()
        };
        let length = size_of::<Response>() - self.abi.padding_left_out();
        (self.queues[owed.queue].ring).push(&response.as_bytes()[..length]);
    }

    fn publish(&mut self) {
        for queue in &mut self.queues {
            if queue.ring.publish() {
                queue.channel.notify();
            }
        }
    }
}
