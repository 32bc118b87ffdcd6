//! Devices that the executor looks at itself, between turns of tasks.

use alloc::rc::Rc;
use alloc::vec::Vec;
use core::cell::{Cell, RefCell};

use crate::time::Instant;

/// A device with work under way, such as a ring with requests on it.
///
/// While the processor is awake anyway, looking at the device is cheaper than an interrupt, for
/// both ends. So the executor polls it after every turn, and has it ask for an event only when no
/// task is left to run. [`Runtime::add_poller`](crate::Runtime::add_poller) starts that.
pub trait Poller {
    /// Does the work that is due, and says whether it is still to be polled. If `tasks_ready`,
    /// another turn follows at once.
    fn poll(&self, tasks_ready: bool) -> bool;

    /// Whether [`poll`](Self::poll) would find work. A host may call this in a tight loop.
    fn has_work(&self) -> bool;

    /// Asks for an event when there is work, since the processor is about to halt. Returns true if
    /// there is some already, in which case no event may come.
    fn arm(&self) -> bool;

    /// When it must be polled even if nothing has happened.
    fn deadline(&self) -> Option<Instant>;

    /// Since when the device has owed answers and given none, if it owes any.
    fn silent_since(&self) -> Option<Instant>;
}

#[derive(Default)]
pub(crate) struct Pollers {
    active: RefCell<Vec<Rc<dyn Poller>>>,
    /// One was added since they were last polled.
    added: Cell<bool>,
}

impl Pollers {
    pub(crate) fn add(&self, poller: Rc<dyn Poller>) {
        self.added.set(true);
        let mut active = self.active.borrow_mut();
        if !active.iter().any(|known| Rc::ptr_eq(known, &poller)) {
            active.push(poller);
        }
    }

    pub(crate) fn any_added(&self) -> bool {
        self.added.get()
    }

    pub(crate) fn poll(&self, tasks_ready: bool) {
        self.added.set(false);
        // The list is not borrowed while a poller runs or is dropped, as that may add another.
        let poller_at = |index: usize| self.active.borrow().get(index).cloned();
        let mut index = 0;
        while let Some(poller) = poller_at(index) {
            if poller.poll(tasks_ready) {
                index += 1;
            } else {
                (self.active.borrow_mut()).retain(|other| !Rc::ptr_eq(other, &poller));
            }
        }
    }

    pub(crate) fn any(&self, test: impl Fn(&dyn Poller) -> bool) -> bool {
        self.active.borrow().iter().any(|poller| test(&**poller))
    }

    pub(crate) fn earliest(&self, when: fn(&dyn Poller) -> Option<Instant>) -> Option<Instant> {
        let active = self.active.borrow();
        active.iter().filter_map(|poller| when(&**poller)).min()
    }

    pub(crate) fn clear(&self) {
        self.added.set(false);
        drop(self.active.take());
    }
}
