//! Fair limits and locks that may be held across `.await`.

use alloc::collections::VecDeque;
use core::cell::{Cell, RefCell, RefMut};
use core::future::poll_fn;
use core::ops::{Deref, DerefMut};
use core::task::{Context, Poll, Waker};

use crate::signal::remember;

/// A counted resource, handed out first come, first served.
pub struct Semaphore {
    total: usize,
    available: Cell<usize>,
    next_ticket: Cell<u64>,
    /// In ticket order. Only the first waiter is ever woken.
    line: RefCell<VecDeque<(u64, Option<Waker>)>>,
}

/// Units of a [`Semaphore`], returned on drop.
#[must_use = "the units go back as soon as this is dropped"]
pub struct Permit<'a> {
    semaphore: &'a Semaphore,
    units: usize,
}

/// A place in the line, given up on drop.
struct Ticket<'a> {
    semaphore: &'a Semaphore,
    number: u64,
}

impl Semaphore {
    /// A semaphore of `total` units, all available.
    pub const fn new(total: usize) -> Self {
        Self {
            total,
            available: Cell::new(total),
            next_ticket: Cell::new(0),
            line: RefCell::new(VecDeque::new()),
        }
    }

    /// Whether nobody holds any of it, and nobody waits for it.
    #[inline]
    pub fn is_idle(&self) -> bool {
        self.available.get() == self.total && self.line.borrow().is_empty()
    }

    /// Takes `units` if that needs no wait and passes nobody.
    pub fn try_acquire(&self, units: usize) -> Option<Permit<'_>> {
        self.line.borrow().is_empty().then(|| self.take(units))?
    }

    /// Waits for `units`, or for all of them if there are fewer. Dropping the future leaves the line.
    pub fn acquire(&self, units: usize) -> impl Future<Output = Permit<'_>> {
        let mut ticket = None;
        poll_fn(move |context| self.poll_acquire(units, &mut ticket, context))
    }

    fn poll_acquire<'a>(
        &'a self,
        units: usize,
        ticket: &mut Option<Ticket<'a>>,
        context: &mut Context<'_>,
    ) -> Poll<Permit<'a>> {
        // The line is not empty while `ticket` is in it.
        match self.try_acquire(units) {
            Some(permit) => Poll::Ready(permit),
            None => self.poll_in_line(units, ticket, context),
        }
    }

    #[inline(never)]
    fn poll_in_line<'a>(
        &'a self,
        units: usize,
        ticket: &mut Option<Ticket<'a>>,
        context: &mut Context<'_>,
    ) -> Poll<Permit<'a>> {
        let place = ticket.get_or_insert_with(|| self.join_line()).place();
        if place == 0
            && let Some(permit) = self.take(units)
        {
            *ticket = None;
            return Poll::Ready(permit);
        }
        remember(&mut self.line.borrow_mut()[place].1, context.waker());
        Poll::Pending
    }

    fn join_line(&self) -> Ticket<'_> {
        let number = self.next_ticket.replace(self.next_ticket.get() + 1);
        self.line.borrow_mut().push_back((number, None));
        Ticket {
            semaphore: self,
            number,
        }
    }

    fn take(&self, units: usize) -> Option<Permit<'_>> {
        let units = units.min(self.total);
        self.available.set(self.available.get().checked_sub(units)?);
        Some(Permit {
            semaphore: self,
            units,
        })
    }

    fn wake_first(&self) {
        if self.available.get() > 0
            && let Some((_, waker)) = self.line.borrow_mut().front_mut()
            && let Some(waker) = waker.take()
        {
            waker.wake();
        }
    }
}

impl Ticket<'_> {
    fn place(&self) -> usize {
        self.semaphore
            .line
            .borrow()
            .partition_point(|(number, _)| *number < self.number)
    }
}

impl Drop for Ticket<'_> {
    fn drop(&mut self) {
        let place = self.place();
        self.semaphore.line.borrow_mut().remove(place);
        self.semaphore.wake_first();
    }
}

impl Drop for Permit<'_> {
    fn drop(&mut self) {
        let available = &self.semaphore.available;
        available.set(available.get() + self.units);
        self.semaphore.wake_first();
    }
}

/// A fair lock for tasks.
pub struct Mutex<T> {
    turn: Semaphore,
    value: RefCell<T>,
}

/// Access to a [`Mutex`]'s value; the lock is released on drop.
pub struct MutexGuard<'a, T> {
    value: RefMut<'a, T>,
    _turn: Permit<'a>,
}

impl<T> Mutex<T> {
    /// An unlocked mutex.
    pub const fn new(value: T) -> Self {
        Self {
            turn: Semaphore::new(1),
            value: RefCell::new(value),
        }
    }

    /// Waits for the lock. Dropping the future leaves the line.
    pub fn lock(&self) -> impl Future<Output = MutexGuard<'_, T>> {
        let mut ticket = None;
        poll_fn(move |context| {
            let turn = self.turn.poll_acquire(1, &mut ticket, context);
            turn.map(|turn| self.guard(turn))
        })
    }

    /// Takes the lock if it is free.
    pub fn try_lock(&self) -> Option<MutexGuard<'_, T>> {
        self.turn.try_acquire(1).map(|turn| self.guard(turn))
    }

    fn guard<'a>(&'a self, turn: Permit<'a>) -> MutexGuard<'a, T> {
        MutexGuard {
            value: self.value.borrow_mut(),
            _turn: turn,
        }
    }
}

impl<T: Default> Default for Mutex<T> {
    fn default() -> Self {
        Self::new(T::default())
    }
}

impl<T> Deref for MutexGuard<'_, T> {
    type Target = T;

    fn deref(&self) -> &T {
        &self.value
    }
}

impl<T> DerefMut for MutexGuard<'_, T> {
    fn deref_mut(&mut self) -> &mut T {
        &mut self.value
    }
}
