//! Files on a [`Disk`](quod_block::Disk): FAT12, FAT16, FAT32, exFAT, ext2, ext3 and ext4 behind
//! one async API.
//!
//! The formats come from blocking libraries. Each mount runs its library in one task, on a stack of
//! its own that the kernel supplies through [`Stacks`], above a bounded cache that reads ahead and
//! writes behind. A call hands that task a job and waits for the answer, so:
//!
//! - jobs on one filesystem take effect one at a time, in order. Most calls are one job, but those
//!   that move a whole file or more than one chunk are several, and others can come between them;
//! - any future may be dropped: its job still runs to the end, and only the answer is lost;
//! - a call that waits for its disk holds up nothing but later calls on the same filesystem.
//!
//! ```
//! use std::rc::Rc;
//! use quod_block::{RamDisk, runtime::Runtime};
//! use quod_fs::{FileSystem, HostStacks, NewFileSystem, Options};
//!
//! // Another kernel brings its own runtime, disk and `Stacks`.
//! let runtime = Runtime::simulated();
//! let disk = RamDisk::create(&runtime, 512, 8192)?;
//! let options = Options::new(Rc::new(HostStacks));
//! runtime.run(async {
//!     quod_fs::mkfs(&disk, NewFileSystem::Fat, &options).await?;
//!     let files = FileSystem::mount(&disk, &options).await?;
//!     files.write("/greeting.txt", b"hello").await?;
//!     assert_eq!(files.read("/greeting.txt").await?, b"hello");
//!     files.unmount().await
//! })?;
//! # Ok::<(), Box<dyn std::error::Error>>(())
//! ```
//!
//! The cargo features `fat`, `exfat` and `ext4` choose the formats. `std` adds `HostStacks`.
#![no_std]
#![deny(missing_debug_implementations)]
#![forbid(unsafe_code)]
// With no format at all, every mount is refused, and what would serve one is left without a caller.
#![cfg_attr(
    not(any(feature = "fat", feature = "exfat", feature = "ext4")),
    expect(unused)
)]

extern crate alloc;

mod cache;
mod engine;
mod error;
#[cfg(feature = "ext4")]
mod ext;
#[cfg(any(feature = "fat", feature = "exfat"))]
mod fat;
mod file;
mod filesystem;
mod memory;
mod metadata;
mod mkfs;
mod options;
mod probe;
mod reply;
mod server;
mod stack;
mod volume;

pub use error::{Error, ReadOnly, Result};
pub use file::File;
pub use filesystem::FileSystem;
pub use metadata::{Entry, FileType, Metadata, Space, Timestamp};
pub use mkfs::{NewFileSystem, mkfs};
pub use options::Options;
pub use probe::{Contents, Kind, probe};
#[cfg(feature = "std")]
pub use stack::HostStacks;
pub use stack::{Body, Coroutine, Stacks, Suspend};

/// The longest path, in bytes.
pub const MAX_PATH: usize = 4096;
