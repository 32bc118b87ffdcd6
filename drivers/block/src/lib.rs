//! One block interface for every layer of a storage stack.
//!
//! Clients hold a [`Disk`]. Behind it stands a [`Driver`], which only moves blocks: range checks,
//! splitting, barriers, force-access and statistics are the `Disk`'s work, so they are the same
//! for a Xen disk, an image, a partition and a [`RamDisk`], and those stack in any order.
//!
//! ```
//! use quod_block::runtime::Runtime;
//! use quod_block::{ByteOffset, Error, Flags, RamDisk, Request, Sector};
//!
//! let runtime = Runtime::simulated(); // a kernel brings its own clock: `Runtime::new(clock)`
//! let disk = RamDisk::create(&runtime, 512, 2048)?;
//! runtime.run(async {
//!     // Any offset and any slice, at the price of a copy.
//!     disk.write_at(ByteOffset(3), b"quod").await?;
//!
//!     // Whole blocks in the disk's own buffers, with no copy and no allocation.
//!     let buffer = disk.buffer(4096).await?;
//!     let read = disk.queue(Request::read(Sector(0), 8, &buffer, 0));
//!     let write = disk.queue(Request::write(Sector(8), 8, &buffer, 0).with(Flags::BARRIER_BEFORE));
//!     read.await?;
//!     write.await?;
//!     disk.flush().await?;
//!
//!     let mut word = [0; 4];
//!     disk.read_at(ByteOffset(4096 + 3), &mut word).await?;
//!     assert_eq!(&word, b"quod");
//!     Ok::<(), Error>(())
//! })?;
//! # Ok::<(), Error>(())
//! ```
#![no_std]
#![deny(missing_debug_implementations)]
#![forbid(unsafe_code)]

extern crate alloc;

mod buffer;
mod bytes;
#[cfg(feature = "conformance")]
pub mod conformance;
mod disk;
mod driver;
mod error;
mod format;
mod info;
pub mod partition;
mod pool;
mod queue;
mod ram;
mod report;
mod request;
mod schedule;
pub mod session;
mod signature;
mod staging;
mod stats;
mod thin;
mod worker;

pub use buffer::{Buffer, Span};
pub use disk::{BufferId, Disk};
pub use driver::{Driver, InFlight, Remap, Transfer};
pub use error::{Error, Result};
pub use info::{Access, ByteOffset, DeviceFlags, Extent, Info, Sector};
pub use pool::{Page, Peer, Pool, Sharer};
pub use queue::Completion;
pub use quod_runtime as runtime;
pub use ram::RamDisk;
pub use report::Report;
pub use request::{Flags, Request};
pub use signature::{Format, Signature};
pub use stats::{OperationStats, Stats};
pub use thin::Allocation;

quod_runtime::debug_by_name!(Pool, Completion, InFlight, RamDisk);
