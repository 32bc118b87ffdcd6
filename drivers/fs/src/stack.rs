//! Deprecated: filesystems once ran on stacks of their own. Nothing here is used any more.
#![expect(deprecated)]

use alloc::boxed::Box;

/// Makes coroutines.
#[deprecated(note = "filesystems need no stacks: use `Options::default()`")]
pub trait Stacks {
    /// Prepares `body` to run on a stack of at least `bytes`, which should end in a guard page.
    /// Returns `None` if there is no memory for it.
    fn coroutine(&self, bytes: usize, body: Box<Body>) -> Option<Box<dyn Coroutine>>;
}

/// What a coroutine runs.
#[deprecated(note = "filesystems need no stacks")]
pub type Body = dyn FnOnce(&dyn Suspend);

/// A body and its stack. One that has started is dropped only after its body has returned.
#[deprecated(note = "filesystems need no stacks")]
pub trait Coroutine {
    /// Runs the body until it suspends (`false`) or returns (`true`).
    fn resume(&mut self) -> bool;
}

/// The body's way back to whoever resumed it.
#[deprecated(note = "filesystems need no stacks")]
pub trait Suspend {
    /// Makes [`Coroutine::resume`] return, and returns when that is called again.
    fn suspend(&self);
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
    #[deprecated(note = "filesystems need no stacks: use `Options::default()`")]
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
