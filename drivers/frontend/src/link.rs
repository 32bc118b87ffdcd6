//! One set of rings to a backend, from the handshake until it fails or is closed.

use alloc::boxed::Box;
use alloc::rc::Rc;
use alloc::string::String;
use alloc::vec::Vec;
use core::cell::{Cell, RefCell};
use core::task::Waker;

use quod_block::{Buffer, Pool, Report};
use quod_runtime::{Pages, Semaphore, Signal};
use quod_xen::{Access, DomainId, EventChannel, FrontRing, Grant, GrantRef, Port, Xen};

use crate::pump::Pump;
use crate::sharing::Sharing;
use crate::slots::Slots;
use crate::{Error, Timeouts};

/// A queue takes this many requests, or pages, before the next is used. Spreading a lighter load
/// would only shrink the batches; the page count is what blkback keeps mapped for one ring.
const QUEUE_REQUESTS: u32 = 32;
const QUEUE_SEGMENTS: usize = 1024;

/// What a [`Link`] must know of a protocol's wire format.
#[derive(Clone, Copy, Debug)]
pub struct Wire {
    /// Bytes in a ring slot.
    pub slot_size: usize,
    /// How many of a response's first bytes matter.
    pub response_size: usize,
    /// The largest request id: one less than a power of two.
    pub max_id: u64,
    /// Finds the id in a response.
    pub response_id: fn(&[u8]) -> u64,
}

/// The size of a link.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Shape {
    /// How many rings, each with its own event channel.
    pub queues: usize,
    /// Pages in each ring.
    pub ring_pages: usize,
}

impl Shape {
    /// One ring of one page, which every backend takes.
    pub const MINIMAL: Self = Self {
        queues: 1,
        ring_pages: 1,
    };
}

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
    ring_grants: Vec<Grant>,
    /// Calls that hold a place here, and the pages that they move.
    pub(crate) calls: u32,
    pub(crate) segments: usize,
    /// Those of the calls whose answer may never come.
    pub(crate) written_off: u32,
}

impl Queue {
    fn new(xen: &Xen, domain: DomainId, pages: usize, wire: &Wire) -> Result<Self, Error> {
        let memory = Rc::new(Pages::new(pages)?);
        let grant = |index| {
            xen.grants()
                .grant(domain, &memory, index, Access::ReadWrite)
        };
        Ok(Self {
            ring_grants: (0..pages).map(grant).collect::<Result<_, _>>()?,
            ring: FrontRing::new(memory, wire.slot_size),
            channel: xen.events().open(domain)?,
            calls: 0,
            segments: 0,
            written_off: 0,
        })
    }

    /// How many responses the backend owes.
    pub(crate) fn awaited(&self) -> u32 {
        self.ring.outstanding().saturating_sub(self.written_off)
    }
}

/// Running totals, which a connection carries from link to link.
#[derive(Default)]
pub(crate) struct Counters {
    pub(crate) requests: Cell<u64>,
    pub(crate) listed_requests: Cell<u64>,
    pub(crate) notifications: Cell<u64>,
    pub(crate) events: Cell<u64>,
}

pub(crate) fn count(counter: &Cell<u64>) {
    counter.set(counter.get() + 1);
}

/// What a connection gives each of its links.
pub(crate) struct Setting {
    pub(crate) xen: Xen,
    /// What messages call the device.
    pub(crate) name: String,
    pub(crate) domain: DomainId,
    pub(crate) is_qemu: bool,
    /// The only pages that this backend is ever granted.
    pub(crate) pool: Pool,
    pub(crate) timeouts: Timeouts,
    pub(crate) counters: Rc<Counters>,
}

/// One set of rings to a backend.
///
/// A link never recovers. After the first lie or silence it ignores its rings, and every request,
/// waiting or new, ends with that error.
pub struct Link {
    pub(crate) setting: Setting,
    pub(crate) wire: Wire,
    shape: Shape,
    pub(crate) queues: RefCell<Vec<Queue>>,
    pub(crate) slots: RefCell<Slots>,
    pub(crate) sharing: Rc<Sharing>,
    /// Pages for segment lists, kept between requests.
    pub(crate) spare_lists: RefCell<Vec<Buffer>>,
    /// Requests wait here, in order, for a slot and for grants.
    pub(crate) turnstile: Semaphore,
    /// A call has ended, or the link has failed.
    pub(crate) room: Signal,
    pub(crate) pump: Cell<Option<Waker>>,
    max_segments: Cell<usize>,
    failure: RefCell<Option<Error>>,
    review_wanted: Cell<bool>,
    /// It has failed, or wants a review.
    attention: Signal,
}

impl Link {
    pub(crate) fn new(setting: Setting, wire: Wire, shape: Shape) -> Result<Rc<Self>, Error> {
        let Setting {
            xen, domain, pool, ..
        } = &setting;
        let queue = |_| Queue::new(xen, *domain, shape.ring_pages, &wire);
        let queues = (0..shape.queues.max(1))
            .map(queue)
            .collect::<Result<Vec<_>, _>>()?;
        let capacity = queues.iter().map(|queue| queue.ring.slots() as usize).sum();
        let runtime = xen.runtime().clone();
        let slots = Slots::new(capacity, setting.counters.requests.get());
        let link = Rc::new(Self {
            sharing: Sharing::new(xen, *domain, pool),
            setting,
            wire,
            shape,
            queues: RefCell::new(queues),
            slots: RefCell::new(slots),
            spare_lists: RefCell::default(),
            turnstile: Semaphore::new(1),
            room: Signal::new(),
            pump: Cell::new(None),
            max_segments: Cell::new(1),
            failure: RefCell::default(),
            review_wanted: Cell::new(false),
            attention: Signal::new(),
        });
        runtime.spawn_boxed(Box::pin(Pump::new(link.clone())));
        Ok(link)
    }

    /// Its size.
    pub(crate) fn shape(&self) -> Shape {
        self.shape
    }

    /// What to publish for each queue.
    pub fn keys(&self) -> Vec<QueueKeys> {
        let keys = |queue: &Queue| QueueKeys {
            ring: queue.ring_grants.iter().map(Grant::reference).collect(),
            port: queue.channel.port(),
        };
        self.queues.borrow().iter().map(keys).collect()
    }

    /// The pool that [`Data`](crate::Data) must come from.
    pub fn pool(&self) -> &Pool {
        &self.setting.pool
    }

    /// From now on, keeps pages granted between requests.
    pub fn keep_grants(&self) {
        self.sharing.make_persistent();
    }

    /// The most pages that one request moves.
    pub fn max_segments(&self) -> usize {
        self.max_segments.get()
    }

    /// Sets [`max_segments`](Self::max_segments), or less where one request would take too much of
    /// the grant table.
    pub fn set_max_segments(&self, segments: usize) {
        let affordable = self.setting.xen.grants().capacity() / 4;
        self.max_segments.set(segments.min(affordable).max(1));
    }

    /// Fails the link, unless it has failed already, and returns the reason that stands.
    pub fn fail(&self, error: Error) -> Error {
        if let Err(earlier) = self.check() {
            return earlier;
        }
        self.failure.replace(Some(error.clone()));
        self.slots.borrow_mut().wake_all();
        self.room.notify();
        self.attention.notify();
        self.wake_pump();
        error
    }

    /// The reason that the link has failed, if it has.
    pub fn check(&self) -> Result<(), Error> {
        self.failure.borrow().clone().map_or(Ok(()), Err)
    }

    /// Has [`Protocol::backend_changed`](crate::Protocol::backend_changed) called soon, although
    /// the backend has written nothing.
    pub fn ask_for_review(&self) {
        self.review_wanted.set(true);
        self.attention.notify();
    }

    /// Waits until it fails or asks for a review.
    pub(crate) async fn needs_attention(&self) {
        self.attention
            .wait_until(|| self.review_wanted.take() || self.check().is_err())
            .await;
    }

    /// Gives up every ring, port and grant. What the backend still has mapped goes into quarantine.
    pub(crate) fn release(&self) {
        self.fail(Error::Closed);
        self.sharing.mark_dirty();
        let mut grants = self.sharing.take_all();
        self.slots.borrow_mut().take_grants(&mut grants);
        let mut queues = self.queues.take();
        // blkback stops and unmaps its rings in order, so the last one speaks for all.
        if queues.iter().any(|queue| queue.ring.outstanding() > 0)
            && let Some(mut last) = queues.pop()
        {
            let owed = self.setting.is_qemu.then_some(last.ring);
            (last.ring_grants.swap_remove(0)).abandon_ring(core::mem::take(&mut grants), owed);
        }
        // Grants first, so that the pool gets back what the backend has let go of.
        drop((queues, grants));
        self.slots.borrow_mut().drop_memory();
        self.spare_lists.take();
        self.setting.pool.shrink();
    }

    pub(crate) fn wake_pump(&self) {
        if let Some(pump) = self.pump.take() {
            pump.wake();
        }
    }

    /// The queue for a request of `segments` pages, unless all are full.
    pub(crate) fn choose_queue(&self, segments: usize) -> Option<usize> {
        let queues = self.queues.borrow();
        let open = || {
            queues
                .iter()
                .enumerate()
                .filter(|(_, queue)| queue.calls < queue.ring.slots())
        };
        open()
            .find(|(_, queue)| {
                queue.calls < QUEUE_REQUESTS && queue.segments + segments <= QUEUE_SEGMENTS
            })
            .or_else(|| open().min_by_key(|(_, queue)| queue.segments))
            .map(|(index, _)| index)
    }

    pub(crate) fn inspect(&self, report: &mut Report) {
        report.add("backend-domain", self.setting.domain);
        report.add("ring-pages", self.shape.ring_pages);
        report.add(
            "ring-slots",
            self.queues
                .borrow()
                .first()
                .map_or(0, |queue| queue.ring.slots()),
        );
        report.add("queues", self.shape.queues);
        report.add("max-segments", self.max_segments());
        report.add("persistent", self.sharing.is_persistent());
        report.add("persistent-grants", self.sharing.kept());
    }
}
