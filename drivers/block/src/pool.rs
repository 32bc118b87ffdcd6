//! The pages behind a device's buffers.
//!
//! A backend that was given a persistent grant may keep the page mapped long after the buffer is
//! gone. Such a page cannot return to the heap, but it is the best page for the next buffer. So
//! each device has a pool, and reuses its pages last-in first-out.

use alloc::rc::{Rc, Weak};
use alloc::vec::Vec;
use core::cell::{Cell, RefCell};
use core::time::Duration;

use quod_runtime::{Instant, Pages, Runtime, Signal};
use slab::Slab;

use crate::{Error, Result};

/// Idle pages kept for a device that shares none: enough to stage an ordinary transfer.
const IDLE_PAGES: usize = 64;
/// Idle pages kept while they are shared: the size of blkback's cache of persistent grants.
const IDLE_SHARED_PAGES: usize = 1056;

/// How long to wait for memory.
const PATIENCE: Duration = Duration::from_secs(5);
/// How often to try again meanwhile, as memory that others free sends no signal here.
const RETRY_INTERVAL: Duration = Duration::from_millis(50);

/// One page of a [`Pool`].
#[derive(Debug)]
pub struct Page {
    memory: Rc<Pages>,
    index: usize,
}

impl Page {
    /// The memory, for granting.
    #[inline]
    pub fn memory(&self) -> &Rc<Pages> {
        &self.memory
    }

    /// A small number that no other live page of its pool has.
    #[inline]
    pub fn index(&self) -> usize {
        self.index
    }
}

/// A driver that keeps a pool's pages shared between requests.
pub trait Sharer {
    /// Whether the page is shared now.
    fn is_shared(&self, page: &Page) -> bool;

    /// Stops sharing the page if the peer has let go of it, and says whether it is now private.
    fn unshare(&self, page: &Page) -> bool;

    /// Like [`unshare`](Self::unshare), for a page that will never be used again. The driver may
    /// then give it up although the peer has not let go, and free it later.
    fn abandon(&self, page: &Page) -> bool {
        self.unshare(page)
    }

    /// Whom the pages are shared with, if that peer may also be given them through another device.
    fn peer(&self) -> Option<Peer> {
        None
    }
}

/// A number for whoever serves a device. Devices with equal peers trust the same party.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Peer(pub u32);

struct Inner {
    runtime: Runtime,
    idle: RefCell<Vec<Page>>,
    indices: RefCell<Slab<()>>,
    sharer: RefCell<Option<Weak<dyn Sharer>>>,
    /// The drivers of other devices with the same peer, which share some of the pages too.
    other_sharers: RefCell<Vec<Rc<dyn Sharer>>>,
    returned: Signal,
    returns: Cell<u64>,
    bytes_copied: Cell<u64>,
}

/// A source of [`Buffer`](crate::Buffer)s for one device and whatever is stacked on it. Clones share it, and
/// compare equal.
#[derive(Clone)]
pub struct Pool(Rc<Inner>);

impl PartialEq for Pool {
    #[inline]
    fn eq(&self, other: &Self) -> bool {
        Rc::ptr_eq(&self.0, &other.0)
    }
}

impl Pool {
    /// An empty pool.
    pub fn new(runtime: &Runtime) -> Self {
        Self(Rc::new(Inner {
            runtime: runtime.clone(),
            idle: RefCell::default(),
            indices: RefCell::default(),
            sharer: RefCell::default(),
            other_sharers: RefCell::default(),
            returned: Signal::new(),
            returns: Cell::new(0),
            bytes_copied: Cell::new(0),
        }))
    }

    /// Names the driver to ask before a page goes back to the heap.
    pub fn set_sharer(&self, sharer: Weak<dyn Sharer>) {
        self.0.sharer.replace(Some(sharer));
    }

    /// Whom its own device shares pages with, if other devices of that peer may use them too.
    pub fn peer(&self) -> Option<Peer> {
        self.sharer()?.peer()
    }

    /// Names a driver of another device that is to be asked too. The pool keeps it alive for as
    /// long as anybody has a weak reference to it.
    pub fn add_sharer(&self, sharer: Rc<dyn Sharer>) {
        let mut others = self.0.other_sharers.borrow_mut();
        others.retain(|other| Rc::weak_count(other) > 0);
        others.push(sharer);
    }

    /// Whether `sharer` was [added](Self::add_sharer).
    pub fn has_sharer(&self, sharer: &dyn Sharer) -> bool {
        let others = self.0.other_sharers.borrow();
        (others.iter()).any(|other| core::ptr::addr_eq(&**other, sharer))
    }

    /// `count` pages, if there is memory for them now.
    pub(crate) fn try_take_pages(&self, count: usize) -> Result<Vec<Page>> {
        let mut pages = Vec::new();
        pages
            .try_reserve_exact(count)
            .map_err(|_| Error::OutOfMemory)?;
        let mut idle = self.0.idle.borrow_mut();
        let kept = idle.len().saturating_sub(count);
        pages.extend(idle.drain(kept..));
        drop(idle);
        while pages.len() < count {
            let Ok(memory) = Pages::new(1) else {
                self.shelve(&mut pages);
                return Err(Error::OutOfMemory);
            };
            let index = self.0.indices.borrow_mut().insert(());
            pages.push(Page {
                memory: Rc::new(memory),
                index,
            });
        }
        Ok(pages)
    }

    /// Waits a moment for memory to come free, and fails once `deadline` has passed. The first
    /// call sets that.
    pub(crate) async fn wait_for_memory(&self, deadline: &mut Option<Instant>) -> Result {
        let Inner {
            runtime,
            returned,
            returns,
            ..
        } = &*self.0;
        let now = runtime.now();
        if now >= *deadline.get_or_insert(now + PATIENCE) {
            // The requests on a stalled disk hold memory, and give it back when the disk answers
            // or reaches its own time limit.
            if runtime.longest_stall() < PATIENCE / 2 {
                return Err(Error::OutOfMemory);
            }
            *deadline = Some(now + PATIENCE);
        }
        runtime.report_shortage();
        let seen = returns.get();
        let some_returned = returned.wait_until(|| returns.get() != seen);
        _ = runtime.timeout(RETRY_INTERVAL, some_returned).await;
        Ok(())
    }

    /// Returns to the heap every idle page that is not mapped by a backend.
    pub fn shrink(&self) {
        self.release_idle(0, usize::MAX, |sharer, page| sharer.unshare(page));
    }

    /// Pages that exist, in buffers or idle.
    pub fn page_count(&self) -> usize {
        self.0.indices.borrow().len()
    }

    /// Bytes that were ever copied into or out of this pool's buffers.
    pub fn bytes_copied(&self) -> u64 {
        self.0.bytes_copied.get()
    }

    pub(crate) fn count_copy(&self, bytes: usize) {
        self.0
            .bytes_copied
            .set(self.bytes_copied().wrapping_add(bytes as u64));
    }

    pub(crate) fn give_back(&self, pages: &mut Vec<Page>) {
        self.shelve(pages);
        self.0.returns.set(self.0.returns.get() + 1);
        self.0.returned.notify();
    }

    fn shelve(&self, pages: &mut Vec<Page>) {
        let count = pages.len();
        let (own, others) = (self.sharer(), self.0.other_sharers.borrow());
        let sharers = || own.iter().chain(&*others);
        // Each sharer holds a page once. Any further holder may be a request of a backend that has
        // failed, and can yet write to the page. A lone sharer that has it still cannot have failed.
        let reusable = |page: &Page| {
            let shares = sharers().filter(|sharer| sharer.is_shared(page)).count();
            Rc::strong_count(&page.memory) == 1 + shares
                || shares > 0 && others.is_empty()
                || !sharers().all(|sharer| sharer.abandon(page))
        };
        for page in pages.drain(..) {
            if reusable(&page) {
                self.0.idle.borrow_mut().push(page);
            } else {
                self.0.indices.borrow_mut().remove(page.index);
            }
        }
        self.release_idle(IDLE_PAGES, count, |sharer, page| !sharer.is_shared(page));
        self.release_idle(IDLE_SHARED_PAGES, count, |sharer, page| {
            sharer.unshare(page)
        });
    }

    fn sharer(&self) -> Option<Rc<dyn Sharer>> {
        self.0.sharer.borrow().as_ref().and_then(Weak::upgrade)
    }

    /// Frees the pages that `is_free` allows among the newest `most`, but leaves `keep` idle.
    fn release_idle(&self, keep: usize, most: usize, is_free: fn(&dyn Sharer, &Page) -> bool) {
        let (own, others) = (self.sharer(), self.0.other_sharers.borrow());
        let mut idle = self.0.idle.borrow_mut();
        let first = idle.len().saturating_sub(most).max(keep).min(idle.len());
        let free = |page: &mut Page| own.iter().chain(&*others).all(|it| is_free(&**it, page));
        for page in idle.extract_if(first.., free) {
            self.0.indices.borrow_mut().remove(page.index);
        }
    }
}
