//! Running blocking code as a task, on a stack of its own.

use alloc::boxed::Box;
use alloc::rc::Rc;
use core::cell::RefCell;
use core::pin::{Pin, pin};
use core::task::{Context, Poll, Waker};

use quod_block::runtime::Runtime;

use crate::{Error, Options, Result};

const STACK_BYTES: usize = if cfg!(feature = "ext4") { 256 } else { 128 } << 10;

/// Makes coroutines. A kernel implements it, since switching stacks takes unsafe code.
pub trait Stacks {
    /// Prepares `body` to run on a stack of at least `bytes`, which should end in a guard page.
    /// Returns `None` if there is no memory for it.
    fn coroutine(&self, bytes: usize, body: Box<Body>) -> Option<Box<dyn Coroutine>>;
}

/// What a coroutine runs.
pub type Body = dyn FnOnce(&dyn Suspend);

/// A body and its stack. One that has started is dropped only after its body has returned.
pub trait Coroutine {
    /// Runs the body until it suspends (`false`) or returns (`true`).
    fn resume(&mut self) -> bool;
}

/// The body's way back to whoever resumed it.
pub trait Suspend {
    /// Makes [`Coroutine::resume`] return, and returns when that is called again.
    fn suspend(&self);
}

/// Lets blocking code wait for futures while other tasks run.
pub(crate) struct Waiter<'a> {
    coroutine: &'a dyn Suspend,
    waker: &'a RefCell<Waker>,
}

impl Waiter<'_> {
    pub fn wait<T>(&self, future: impl Future<Output = T>) -> T {
        let mut future = pin!(future);
        loop {
            let poll = (future.as_mut()).poll(&mut Context::from_waker(&self.waker.borrow()));
            match poll {
                Poll::Ready(value) => return value,
                Poll::Pending => self.coroutine.suspend(),
            }
        }
    }
}

/// Starts `body` as a task, which runs to its end.
pub(crate) fn spawn(
    runtime: &Runtime,
    options: &Options,
    body: impl FnOnce(&Waiter) + 'static,
) -> Result<()> {
    let waker = Rc::new(RefCell::new(Waker::noop().clone()));
    let shared = waker.clone();
    let body = move |coroutine: &dyn Suspend| {
        body(&Waiter {
            coroutine,
            waker: &shared,
        });
    };
    let coroutine = options.stacks.coroutine(STACK_BYTES, Box::new(body));
    if coroutine.is_none() {
        return Err(Error::OutOfMemory {
            purpose: "the filesystem's stack",
            bytes: STACK_BYTES as u64,
        });
    }
    let task = BlockingTask { coroutine, waker };
    runtime.spawn_boxed(Box::pin(task));
    Ok(())
}

struct BlockingTask {
    /// `None` once the body has returned.
    coroutine: Option<Box<dyn Coroutine>>,
    waker: Rc<RefCell<Waker>>,
}

impl Future for BlockingTask {
    type Output = ();

    fn poll(mut self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<()> {
        self.waker.borrow_mut().clone_from(context.waker());
        if self.coroutine.as_mut().is_some_and(|body| !body.resume()) {
            return Poll::Pending;
        }
        self.coroutine = None;
        Poll::Ready(())
    }
}

impl Drop for BlockingTask {
    fn drop(&mut self) {
        // A kernel cannot unwind a suspended stack, and what is pinned on it must stay in place.
        core::mem::forget(self.coroutine.take());
    }
}

#[cfg(feature = "std")]
pub use host::HostStacks;

#[cfg(feature = "std")]
mod host {
    use alloc::boxed::Box;

    use corosensei::stack::DefaultStack;
    use corosensei::{CoroutineResult, Yielder};

    use super::{Body, Coroutine, Stacks, Suspend};

    /// Guarded stacks from the operating system.
    #[derive(Clone, Copy, Debug)]
    pub struct HostStacks;

    impl Stacks for HostStacks {
        fn coroutine(&self, bytes: usize, body: Box<Body>) -> Option<Box<dyn Coroutine>> {
            // Untouched pages are free, and unoptimised code and backtraces need the room.
            let stack = DefaultStack::new(bytes * 8).ok()?;
            let body = |yielder: &Yielder<(), ()>, ()| body(yielder);
            Some(Box::new(corosensei::Coroutine::with_stack(stack, body)))
        }
    }

    impl Coroutine for corosensei::Coroutine<(), (), ()> {
        fn resume(&mut self) -> bool {
            matches!(Self::resume(self, ()), CoroutineResult::Return(()))
        }
    }

    impl Suspend for Yielder<(), ()> {
        fn suspend(&self) {
            Self::suspend(self, ());
        }
    }
}
