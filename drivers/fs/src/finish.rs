//! Work that goes on when its caller stops waiting.

use alloc::boxed::Box;
use core::pin::Pin;
use core::task::{Context, Poll, ready};

use quod_block::runtime::Runtime;

/// A future that runs in its caller's task. If it is dropped before its end, the rest runs in a
/// task of its own.
pub struct Finish<T: 'static> {
    work: Option<Pin<Box<dyn Future<Output = T>>>>,
    runtime: Runtime,
}

impl<T> Finish<T> {
    pub fn new(runtime: &Runtime, work: Pin<Box<dyn Future<Output = T>>>) -> Self {
        Self {
            work: Some(work),
            runtime: runtime.clone(),
        }
    }
}

impl<T> Future for Finish<T> {
    type Output = T;

    fn poll(mut self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<T> {
        let Some(work) = &mut self.work else {
            return Poll::Pending;
        };
        let output = ready!(work.as_mut().poll(context));
        self.work = None;
        Poll::Ready(output)
    }
}

impl<T> Drop for Finish<T> {
    fn drop(&mut self) {
        if let Some(work) = self.work.take() {
            (self.runtime).spawn_boxed(Box::pin(async { drop(work.await) }));
        }
    }
}
