//! Coroutines on guarded stacks, for libraries that block.

use alloc::boxed::Box;
use core::mem::ManuallyDrop;
use core::ops::Range;

use corosensei::stack::{MIN_STACK_SIZE, Stack, StackPointer};
use corosensei::{CoroutineResult, Yielder};
use quod_boot::PAGE_SIZE;
use quod_fs::{Coroutine, Stacks, Suspend};
use quod_runtime::Pages;

use super::paging::{self, Access};

/// Makes coroutines whose stacks fault when they overflow.
pub struct GuardedStacks;

impl Stacks for GuardedStacks {
    fn coroutine(
        &self,
        bytes: usize,
        body: Box<dyn FnOnce(&dyn Suspend)>,
    ) -> Option<Box<dyn Coroutine>> {
        let stack = GuardedStack::new(bytes)?;
        let run = move |yielder: &Yielder<(), ()>, ()| body(&Suspender(yielder));
        Some(Box::new(Running(ManuallyDrop::new(
            corosensei::Coroutine::with_stack(stack, run),
        ))))
    }
}

struct Suspender<'a>(&'a Yielder<(), ()>);

impl Suspend for Suspender<'_> {
    fn suspend(&self) {
        self.0.suspend(());
    }
}

struct Running(ManuallyDrop<corosensei::Coroutine<(), (), (), GuardedStack>>);

impl Coroutine for Running {
    fn resume(&mut self) -> bool {
        self.0.done() || matches!(self.0.resume(()), CoroutineResult::Return(()))
    }
}

impl Drop for Running {
    fn drop(&mut self) {
        // Nothing can unwind a stack that is still in use, so that one is leaked.
        if self.0.done() || !self.0.started() {
            // SAFETY: the field is not used again.
            unsafe { ManuallyDrop::drop(&mut self.0) };
        }
    }
}

/// Pages of which the lowest is unmapped.
struct GuardedStack(Pages);

impl GuardedStack {
    fn new(bytes: usize) -> Option<Self> {
        let stack =
            Self(Pages::new(bytes.max(MIN_STACK_SIZE).div_ceil(PAGE_SIZE as usize) + 1).ok()?);
        // SAFETY: the page is ours and holds nothing.
        unsafe { paging::protect(stack.guard(), Access::None) }?;
        Some(stack)
    }

    fn guard(&self) -> Range<u64> {
        let start = self.limit().get() as u64;
        start..start + PAGE_SIZE
    }
}

// SAFETY: the pages are aligned, at least `MIN_STACK_SIZE` are usable, and the lowest is a guard.
unsafe impl Stack for GuardedStack {
    fn base(&self) -> StackPointer {
        self.limit().saturating_add(self.0.size())
    }

    fn limit(&self) -> StackPointer {
        self.0.as_ptr().expose_provenance()
    }
}

impl Drop for GuardedStack {
    fn drop(&mut self) {
        // SAFETY: this only widens the access. It can fail only if taking the access away did.
        _ = unsafe { paging::protect(self.guard(), Access::Write) };
    }
}
