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

extern crate alloc;

mod executor;
mod pages;
mod semaphore;
mod signal;
mod time;

pub use executor::{Pause, Runtime, Task, yield_now};
pub use pages::{OutOfMemory, PAGE_SIZE, Pages};
pub use semaphore::{Mutex, MutexGuard, Permit, Semaphore};
pub use signal::Signal;
pub use time::{Clock, Instant, Sleep, TimedOut};
