//! One set of rings to a backend, from the handshake until it fails or is closed.

mod responses;

use alloc::rc::{Rc, Weak};
use alloc::string::String;
use alloc::vec::Vec;
use core::cell::{Cell, OnceCell, RefCell};
use core::task::Waker;

use quod_block::{Buffer, Peer, Pool, Report, Sharer};
use quod_runtime::{Poller, Runtime, Semaphore, Signal};
use quod_xen::{DomainId, Unanswered, Xen};

pub(crate) use self::responses::Callback;
pub use self::responses::{ResponseHandler, SentTransfer};
use crate::queue::{Queue, QueueKeys};
use crate::shadow::{Shadows, Stage};
use crate::sharing::Sharing;
use crate::{Error, Timeouts};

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

/// Running totals, which a connection carries from link to link.
#[derive(Default)]
pub(crate) struct Counters {
    pub(crate) requests: Cell<u64>,
    pub(crate) indirect_requests: Cell<u64>,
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
    pub(crate) is_trusted: bool,
    /// The only pages that this backend is granted, unless it is trusted and serves another disk.
    pub(crate) pool: Pool,
    pub(crate) timeouts: Timeouts,
    pub(crate) counters: Rc<Counters>,
}

/// All that a request changes on its way out and back, so that each way takes one borrow.
pub(crate) struct Rings {
    /// None are left once the link is released.
    pub(crate) queues: Vec<Queue>,
    pub(crate) shadows: Shadows<Callback>,
    /// Pages for indirect segments, kept between requests.
    pub(crate) spare_indirect_pages: Vec<Buffer>,
    /// Requests that are on a ring and that the backend has not been shown.
    pub(crate) unpublished: u32,
}

/// One set of rings to a backend.
///
/// A link never recovers. After the first lie or silence it ignores its rings, and every request,
/// waiting or new, ends with that error.
pub struct Link {
    pub(crate) setting: Setting,
    pub(crate) wire: Wire,
    shape: Shape,
    pub(crate) rings: RefCell<Rings>,
    pub(crate) sharing: Rc<Sharing>,
    /// Requests wait here, in order, for a slot and for grants.
    pub(crate) turnstile: Semaphore,
    /// A call has ended, or the link has failed.
    pub(crate) room: Signal,
    pump: OnceCell<Weak<dyn Poller>>,
    max_segments: Cell<usize>,
    failure: OnceCell<Error>,
    review_wanted: Cell<bool>,
    /// It has failed, or wants a review.
    attention: Signal,
}

impl Link {
    /// A link that does nothing until it has a [pump](Self::set_pump).
    #[inline]
    pub(crate) fn new(setting: Setting, wire: Wire, shape: Shape) -> Result<Rc<Self>, Error> {
        let Setting {
            xen, domain, pool, ..
        } = &setting;
        let queue = |_| Queue::new(xen, *domain, shape.ring_pages, wire.slot_size);
        let queues = (0..shape.queues.max(1))
            .map(queue)
            .collect::<Result<Vec<_>, _>>()?;
        let capacity = queues.iter().map(|queue| queue.ring.slots() as usize).sum();
        let earlier_requests = setting.counters.requests.get();
        // QEMU may run with fewer rights than the kernel of its domain.
        let peer = Peer(u32::from(domain.0) << 1 | u32::from(setting.is_qemu));
        let sharing = Sharing::new(xen, *domain, setting.is_trusted.then_some(peer));
        pool.set_sharer(Rc::downgrade(&sharing) as Weak<dyn Sharer>);
        Ok(Rc::new(Self {
            sharing,
            setting,
            wire,
            shape,
            rings: RefCell::new(Rings {
                queues,
                shadows: Shadows::new(capacity, earlier_requests, wire.max_id, wire.response_size),
                spare_indirect_pages: Vec::new(),
                unpublished: 0,
            }),
            turnstile: Semaphore::new(1),
            room: Signal::new(),
            pump: OnceCell::new(),
            max_segments: Cell::new(1),
            failure: OnceCell::new(),
            review_wanted: Cell::new(false),
            attention: Signal::new(),
        }))
    }

    #[inline]
    pub(crate) fn runtime(&self) -> &Runtime {
        self.setting.xen.runtime()
    }

    pub(crate) fn set_pump(&self, pump: Weak<dyn Poller>) {
        self.pump.get_or_init(|| pump);
    }

    /// Has the pump run at the end of this turn, and until the rings are empty.
    #[inline(never)]
    pub(crate) fn wake_pump(&self) {
        if let Some(pump) = self.pump.get().and_then(Weak::upgrade) {
            self.runtime().add_poller(pump);
        }
    }

    /// What to publish for each queue.
    pub fn keys(&self) -> Vec<QueueKeys> {
        self.rings.borrow().queues.iter().map(Queue::keys).collect()
    }

    /// The pool that [`Data`](crate::Data) must come from.
    #[inline]
    pub fn pool(&self) -> &Pool {
        &self.setting.pool
    }

    /// Whether the backend may be granted the pages of `buffer`.
    #[inline]
    pub(crate) fn may_grant(&self, buffer: &Buffer) -> bool {
        buffer.pool() == self.pool()
            || buffer.is_for_other_disks() && self.sharing.of_other(buffer.pool()).is_some()
    }

    /// From now on, keeps pages granted between requests.
    pub fn keep_grants(&self) {
        self.sharing.make_persistent();
    }

    /// The most pages that one request moves.
    #[inline]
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
        if let Some(earlier) = self.failure.get() {
            return earlier.clone();
        }
        let error = self.failure.get_or_init(|| error);
        {
            let rings = &mut *self.rings.borrow_mut();
            let callers = rings.shadows.all.iter_mut().map(|shadow| &mut shadow.waker);
            let listeners = rings.queues.iter_mut().map(|queue| &mut queue.listener);
            (callers.chain(listeners).filter_map(Option::take)).for_each(Waker::wake);
        }
        self.fail_callbacks(error);
        self.room.notify();
        self.attention.notify();
        error.clone()
    }

    #[inline]
    pub(crate) fn has_failed(&self) -> bool {
        self.failure.get().is_some()
    }

    /// The reason that the link has failed, if it has.
    #[inline]
    pub fn check(&self) -> Result<(), Error> {
        self.failure.get().map_or(Ok(()), failed_with)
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
            .wait_until(|| self.review_wanted.take() || self.has_failed())
            .await;
    }

    /// Gives up the idle pages and grants that the backend has let go of.
    pub(crate) fn economise(&self) {
        if self.rings.borrow().shadows.in_use() == 0 {
            self.sharing.sweep();
        }
        self.pool().shrink();
    }

    /// Frees a request's shadow, with its memory and its place on a ring.
    #[inline]
    pub(crate) fn free_shadow(&self, rings: &mut Rings, index: usize) {
        let shadow = &mut rings.shadows.all[index];
        shadow.stage = Stage::Idle;
        shadow.revoke_lent();
        shadow.data = None;
        if !shadow.indirect_pages.is_empty() {
            shadow.indirect_references.clear();
            (rings.spare_indirect_pages).append(&mut shadow.indirect_pages);
        }
        if let Some(queue) = rings.queues.get_mut(shadow.queue) {
            queue.calls -= 1;
            queue.segments -= shadow.segments;
        }
        rings.shadows.free.push(index);
        if rings.shadows.in_use() == 0 {
            self.sharing.sweep_if_crowded();
        }
        self.room.notify();
    }

    /// What the backend has yet to answer, if it is QEMU, which has only one ring.
    pub(crate) fn owed_by_qemu(&self) -> Option<Unanswered> {
        let owed = self.rings.borrow().queues.last()?.ring.unanswered();
        (self.setting.is_qemu && !owed.is_empty()).then_some(owed)
    }

    /// Gives up every ring, port and grant. What the backend still has mapped goes into quarantine.
    #[inline]
    pub(crate) fn release(&self) {
        self.fail(Error::Closed);
        self.sharing.mark_dirty();
        let rings = &mut *self.rings.borrow_mut();
        let mut grants = self.sharing.take_all();
        for shadow in &mut rings.shadows.all {
            grants.append(&mut shadow.lent);
        }
        let mut queues = core::mem::take(&mut rings.queues);
        // blkback stops and unmaps its rings in order. Once the last is unmapped it can start no
        // further request, so the grants wait in quarantine for that one alone.
        if queues.iter().any(|queue| queue.ring.outstanding() > 0)
            && let Some(mut last) = queues.pop()
        {
            let owed = self.setting.is_qemu.then_some(last.ring);
            (last.ring_grants.swap_remove(0)).abandon_ring(core::mem::take(&mut grants), owed);
        }
        // Grants first, so that the pool gets back what the backend has let go of.
        drop((queues, grants));
        for shadow in &mut rings.shadows.all {
            shadow.indirect_pages.clear();
            shadow.data = None;
        }
        rings.spare_indirect_pages = Vec::new();
        self.setting.pool.shrink();
    }

    pub(crate) fn inspect(&self, report: &mut Report) {
        let queues = &self.rings.borrow().queues;
        let slots = queues.first().map_or(0, |queue| queue.ring.slots());
        report.add("backend-domain", self.setting.domain);
        report.add("ring-pages", self.shape.ring_pages);
        report.add("ring-slots", slots);
        report.add("queues", self.shape.queues);
        report.add("max-segments", self.max_segments());
        report.add("persistent", self.sharing.is_persistent());
        report.add("persistent-grants", self.sharing.kept());
    }
}

/// Out of line, so that the many checks of a working link stay small.
#[cold]
#[inline(never)]
fn failed_with(error: &Error) -> Result<(), Error> {
    Err(error.clone())
}
