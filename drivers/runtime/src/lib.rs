//! What every Quod driver needs from the kernel around it: tasks, time and shareable pages.
//!
//! A [`Runtime`] is an executor for one CPU. It has no global state and asks its host only for a
//! [`Clock`], so it runs on bare metal, inside another kernel's loop, and in host tests.
//!
//! ```
//! use core::time::Duration;
//! use quod_runtime::Runtime;
//!
//! // A kernel would use `Runtime::new(its_clock)` and `block_on(main, halt)`, or call `turn`.
//! let runtime = Runtime::simulated();
//! let nap = runtime.sleep(Duration::from_secs(60));
//! let answer = runtime.spawn(async move {
//!     nap.await;
//!     42
//! });
//! assert_eq!(runtime.run(answer), 42);
//! assert_eq!(runtime.now().as_nanos(), 60_000_000_000);
//! ```
#![no_std]
#![deny(missing_debug_implementations)]

extern crate alloc;

mod boxed;
mod counters;
mod crc32c;
mod executor;
mod pages;
mod poller;
mod semaphore;
mod signal;
mod sleep;
mod time;

pub use boxed::Boxed;
pub use counters::Counters;
pub use crc32c::hardware_crc32c;
pub use executor::{Pause, Runtime, Task, yield_now};
pub use pages::{OutOfMemory, PAGE_SIZE, Pages, Word};
pub use poller::Poller;
pub use semaphore::{Mutex, MutexGuard, Permit, Semaphore};
pub use signal::Signal;
pub use sleep::Sleep;
pub use time::{Clock, Instant, TimedOut};

/// Implements `Debug`, as the bare name, for handles whose insides would say nothing useful.
#[doc(hidden)]
#[macro_export]
macro_rules! debug_by_name {
    ($($name:ident $(<$($parameter:tt),+>)?),+ $(,)?) => {$(
        impl$(<$($parameter),+>)? ::core::fmt::Debug for $name$(<$($parameter),+>)? {
            fn fmt(&self, out: &mut ::core::fmt::Formatter<'_>) -> ::core::fmt::Result {
                out.debug_struct(stringify!($name)).finish_non_exhaustive()
            }
        }
    )+};
}

debug_by_name!(
    Runtime,
    Task<T>,
    Sleep,
    Signal,
    Semaphore,
    Permit<'a>,
    Mutex<T>,
    MutexGuard<'a, T>
);
