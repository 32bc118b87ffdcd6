//! Deprecated items that are kept so that older programs compile. Filesystems need no stacks of
//! their own, and use nothing here.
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

/// Stacks for a program that runs on an operating system. It makes none, since none is asked for.
#[cfg(feature = "std")]
#[derive(Clone, Copy, Debug)]
#[deprecated(note = "filesystems need no stacks: use `Options::default()`")]
pub struct HostStacks;

#[cfg(feature = "std")]
impl Stacks for HostStacks {
    fn coroutine(&self, _bytes: usize, _body: Box<Body>) -> Option<Box<dyn Coroutine>> {
        None
    }
}
