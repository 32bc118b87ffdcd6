//! One ring with its event channel, and the choice among a link's several.

use alloc::rc::Rc;
use alloc::vec::Vec;
use core::task::Waker;

use quod_runtime::Pages;
use quod_xen::{Access, DomainId, EventChannel, FrontRing, Grant, GrantRef, Port, Xen};

use crate::Error;

/// A queue takes this many requests, or pages, before the next is used. Spreading a lighter load
/// would only shrink the batches; the page count is what blkback keeps mapped for one ring.
const QUEUE_REQUESTS: u32 = 32;
const QUEUE_SEGMENTS: usize = 1024;

/// What the backend needs to find one queue.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct QueueKeys {
    /// The ring's pages, in order.
    pub ring: Vec<GrantRef>,
    /// Its event channel.
    pub port: Port,
}

pub(crate) struct Queue {
    pub(crate) ring: FrontRing,
    pub(crate) channel: EventChannel,
    pub(crate) ring_grants: Vec<Grant>,
    /// The task that takes the channel's events.
    pub(crate) listener: Option<Waker>,
    /// Calls that hold a place here, and the pages that they move.
    pub(crate) calls: u32,
    pub(crate) segments: usize,
    /// Those of the calls whose answer may never come.
    pub(crate) written_off: u32,
    /// How many responses are worth waking up for.
    pub(crate) batch: u32,
}

impl Queue {
    #[inline]
    pub(crate) fn new(
        xen: &Xen,
        domain: DomainId,
        pages: usize,
        slot_size: usize,
    ) -> Result<Self, Error> {
        let memory = Rc::new(Pages::new(pages)?);
        let grant = |index| {
            xen.grants()
                .grant(domain, &memory, index, Access::ReadWrite)
        };
        Ok(Self {
            ring_grants: (0..pages).map(grant).collect::<Result<_, _>>()?,
            ring: FrontRing::new(memory, slot_size),
            channel: xen.events().open(domain)?,
            listener: None,
            calls: 0,
            segments: 0,
            written_off: 0,
            batch: 1,
        })
    }

    pub(crate) fn keys(&self) -> QueueKeys {
        QueueKeys {
            ring: self.ring_grants.iter().map(Grant::reference).collect(),
            port: self.channel.port(),
        }
    }

    /// How many responses the backend owes. A request can be written off before it is published.
    pub(crate) fn awaited(&self) -> u32 {
        self.ring.outstanding().saturating_sub(self.written_off)
    }

    fn has_free_slot(&self) -> bool {
        self.calls < self.ring.slots()
    }
}

/// The queue for a request of `segments` pages, unless all are full.
#[inline]
pub(crate) fn choose(queues: &[Queue], segments: usize) -> Option<usize> {
    let is_lightly_loaded = |queue: &Queue| {
        queue.has_free_slot()
            && queue.calls < QUEUE_REQUESTS
            && queue.segments + segments <= QUEUE_SEGMENTS
    };
    (queues.iter().position(is_lightly_loaded)).or_else(|| least_loaded(queues))
}

#[inline(never)]
fn least_loaded(queues: &[Queue]) -> Option<usize> {
    let open = (0..queues.len()).filter(|&index| queues[index].has_free_slot());
    open.min_by_key(|&index| queues[index].segments)
}
