//! Files on a [`Disk`](quod_block::Disk): FAT12, FAT16, FAT32, exFAT, ext2, ext3 and ext4 behind
//! one async API, whose calls are named as in `std::fs`.
//!
//! - Calls that follow a path take effect one at a time, in order. Reads and writes of open files
//!   run beside them and beside each other.
//! - Any future may be dropped. A change to a name still runs to its end. A write may stop early,
//!   and keeps the part that it had written.
//! - A call that waits for its disk holds up nothing on any other filesystem.
//!
//! ```
//! use quod_block::{RamDisk, runtime::Runtime};
//! use quod_fs::{FileSystem, NewFileSystem, Options};
//!
//! // Another kernel brings its own runtime and disk.
//! let runtime = Runtime::simulated();
//! let disk = RamDisk::create(&runtime, 512, 8192)?;
//! let options = Options::default();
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
//! The cargo features `fat`, `exfat` and `ext4` choose the formats.
#![no_std]
#![deny(missing_debug_implementations)]
#![forbid(unsafe_code)]
// With no format at all, every mount is refused, and what would serve one is left without a caller.
#![cfg_attr(
    not(any(feature = "fat", feature = "exfat", feature = "ext4")),
    expect(unused)
)]

extern crate alloc;

mod attributes;
mod data;
mod engine;
mod error;
#[cfg(feature = "ext4")]
mod ext;
#[cfg(any(feature = "fat", feature = "exfat"))]
mod fat;
mod file;
mod filesystem;
mod finish;
mod kind;
mod memory;
mod metadata;
mod mkfs;
mod mount;
mod names;
mod node;
mod options;
mod path;
mod probe;
mod read_dir;
mod stack;
mod stream;
mod timestamp;
mod tree;
mod walk;

pub use embedded_io_async as io;
pub use error::{Error, MAX_PATH, PathError, ReadOnly, Result};
pub use file::File;
pub use filesystem::FileSystem;
pub use kind::{Capability, Contents, Kind};
pub use metadata::{Entry, FileType, Metadata, SetMetadata, Space, Special};
pub use mkfs::{Made, MkfsOptions, NewFileSystem, mkfs, mkfs_with};
pub use options::{OpenOptions, Options};
pub use probe::probe;
pub use read_dir::ReadDir;
#[cfg(feature = "std")]
#[expect(deprecated)]
pub use stack::HostStacks;
#[expect(deprecated)]
pub use stack::{Body, Coroutine, Stacks, Suspend};
pub use stream::Stream;
pub use timestamp::Timestamp;
pub use tree::{Copied, CopyOptions, Progress};
pub use walk::{Walk, WalkEntry};
