//! Futures on the heap.

use alloc::boxed::Box;
use core::pin::Pin;

/// A future of any type, on the heap.
///
/// The code of an `async fn` is compiled again in each crate that awaits it, and its state is part
/// of each caller's. So a long one that is seldom called returns this instead, and is marked
/// `#[inline(never)]`: then a kernel has one copy of it.
pub type Boxed<'a, T = ()> = Pin<Box<dyn Future<Output = T> + 'a>>;
