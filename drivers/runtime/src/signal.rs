//! Waiting for a condition that another task changes.

use core::cell::RefCell;
use core::task::{Poll, Waker};

use slab::Slab;

/// Keeps `waker` in `place`, without a clone if it is already there.
pub(crate) fn remember(place: &mut Option<Waker>, waker: &Waker) {
    match place {
        Some(known) => known.clone_from(waker),
        None => *place = Some(waker.clone()),
    }
}

/// A condition variable for tasks. It allocates only when more tasks wait than ever before.
#[derive(Default)]
pub struct Signal {
    waiters: RefCell<Slab<Option<Waker>>>,
}

/// One task's place among the waiters, given up on drop.
struct Place<'a> {
    signal: &'a Signal,
    key: Option<usize>,
}

impl Place<'_> {
    // Not generic, so that all the kinds of wait share it.
    #[inline(never)]
    fn take(&mut self, waker: &Waker) {
        let mut waiters = self.signal.waiters.borrow_mut();
        let key = *self.key.get_or_insert_with(|| waiters.insert(None));
        remember(&mut waiters[key], waker);
    }
}

impl Drop for Place<'_> {
    fn drop(&mut self) {
        if let Some(key) = self.key {
            self.signal.waiters.borrow_mut().remove(key);
        }
    }
}

impl Signal {
    /// A signal that nobody waits on.
    pub const fn new() -> Self {
        Self {
            waiters: RefCell::new(Slab::new()),
        }
    }

    /// Makes every waiter look at its condition again.
    #[inline]
    pub fn notify(&self) {
        if !self.waiters.borrow().is_empty() {
            self.wake_all();
        }
    }

    #[inline(never)]
    fn wake_all(&self) {
        let mut waiters = self.waiters.borrow_mut();
        let wakers = waiters.iter_mut().filter_map(|(_, waker)| waker.take());
        wakers.for_each(Waker::wake);
    }

    /// Waits until `condition` holds. It is tried at once, and after each notification.
    pub fn wait_until(&self, mut condition: impl FnMut() -> bool) -> impl Future<Output = ()> {
        self.wait_for(move || condition().then_some(()))
    }

    /// Waits until `attempt` yields a value. It is tried at once, and after each notification.
    pub fn wait_for<T>(&self, mut attempt: impl FnMut() -> Option<T>) -> impl Future<Output = T> {
        let mut place = Place {
            signal: self,
            key: None,
        };
        core::future::poll_fn(move |context| {
            if let Some(value) = attempt() {
                return Poll::Ready(value);
            }
            place.take(context.waker());
            Poll::Pending
        })
    }
}
