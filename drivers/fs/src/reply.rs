//! One answer, from a filesystem's task to its caller.

use alloc::rc::Rc;
use core::cell::Cell;
use core::future::poll_fn;
use core::task::{Poll, Waker};

use crate::{Error, Result};

struct Slot<T> {
    answer: Cell<Option<Result<T>>>,
    caller: Cell<Option<Waker>>,
}

/// The sending end. Dropping it unused answers [`Error::Unmounted`].
pub(crate) struct Reply<T>(Rc<Slot<T>>);

/// A sending end, and the future of what it sends.
pub(crate) fn channel<T>() -> (Reply<T>, impl Future<Output = Result<T>>) {
    let slot = Rc::new(Slot {
        answer: Cell::new(None),
        caller: Cell::new(None),
    });
    let reply = Reply(slot.clone());
    let answer = poll_fn(move |context| {
        if Rc::strong_count(&slot) == 1 {
            return Poll::Ready(slot.answer.take().unwrap_or(Err(Error::Unmounted)));
        }
        slot.caller.set(Some(context.waker().clone()));
        Poll::Pending
    });
    (reply, answer)
}

impl<T> Reply<T> {
    pub fn send(self, answer: Result<T>) {
        self.0.answer.set(Some(answer));
    }
}

impl<T> Drop for Reply<T> {
    fn drop(&mut self) {
        if let Some(caller) = self.0.caller.take() {
            caller.wake();
        }
    }
}
