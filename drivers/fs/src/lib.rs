//! Files on a [`Disk`](quod_block::Disk): FAT12, FAT16, FAT32, exFAT, ext2, ext3 and ext4, and
//! read-only XFS and ISO 9660, behind one async API, whose calls are named as in `std::fs`.
//!
//! - Calls that follow a path take effect one at a time, in order. Reads and writes of open files
//!   run beside them and beside each other.
//! - Any future may be dropped. A change to a name still runs to its end. A write may stop early,
//!   and keeps the part that it had written.
//! - A call that waits for its disk holds up nothing on any other filesystem.
//!
//! ```
//! use quod_block::{RamDisk, runtime::Runtime};
//! use quod_fs::{FileSystem, MkfsOptions, NewFileSystem, Options};
//!
//! // Another kernel brings its own runtime and disk.
//! let runtime = Runtime::simulated();
//! let disk = RamDisk::create(&runtime, 512, 8192)?;
//! let options = Options::default();
//! runtime.run(async {
//!     MkfsOptions::new(NewFileSystem::Fat).make(&disk, options.now()).await?;
//!     let files = FileSystem::mount(&disk, &options).await?;
//!     files.write("/greeting.txt", b"hello").await?;
//!     assert_eq!(files.read("/greeting.txt").await?, b"hello");
//!     files.unmount().await
//! })?;
//! # Ok::<(), Box<dyn std::error::Error>>(())
//! ```
//!
//! The cargo features `fat`, `exfat`, `ext4`, `xfs` and `iso9660` choose the formats.
//! [`Options::driver`] adds one of the appliance's own.
#![no_std]
#![deny(missing_debug_implementations)]
#![forbid(unsafe_code)]

extern crate alloc;

mod attributes;
mod error;
mod file;
mod filesystem;
mod finish;
mod formats;
mod mkfs;
mod mount;
mod names;
mod options;
mod path;
mod path_like;
mod probe;
mod read_dir;
mod replace;
mod stack;
mod stream;
pub mod tar;
mod tree;
mod walk;

pub use embedded_io_async as io;
pub use error::PathError;
pub use file::{File, FileDisk};
pub use filesystem::FileSystem;
pub use formats::{Mounter, NewFileSystem};
pub use mkfs::{Made, MkfsOptions};
#[expect(deprecated)]
pub use mkfs::{mkfs, mkfs_with};
pub use options::{OpenOptions, Options};
pub use path_like::PathLike;
pub use probe::probe;
pub use quod_fs_driver as driver;
#[doc(inline)]
pub use quod_fs_driver::{
    Capability, Contents, Entry, Error, FileType, Identity, Kind, MAX_PATH, Metadata, ReadOnly,
    Result, SetMetadata, Space, Special, Timestamp,
};
pub use read_dir::ReadDir;
pub use replace::ReplaceError;
#[cfg(feature = "std")]
#[expect(deprecated)]
pub use stack::HostStacks;
#[expect(deprecated)]
pub use stack::{Body, Coroutine, Stacks, Suspend};
pub use stream::Stream;
#[expect(deprecated)]
pub use tree::CopyOptions;
pub use tree::{
    Copied, HardLinks, Member, MemberKind, NewFile, Progress, Report, Restorer, TreeOptions,
    Warning,
};
pub use walk::{Walk, WalkEntry};
