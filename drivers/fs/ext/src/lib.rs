//! Asynchronous ext2, ext3 and ext4 on a [`Disk`](quod_block::Disk).
//!
//! Files are named by inode number. For paths, and for FAT as well, use `quod-fs`.
//!
//! ```
//! use std::{rc::Rc, time::Duration};
//!
//! use quod_block::{RamDisk, runtime::Runtime};
//! use quod_ext::{Access, FileSystem, Identity, Ino, NewFile, Options, mkfs};
//!
//! let (runtime, now) = (Runtime::simulated(), Duration::from_secs(1_700_000_000));
//! let disk = RamDisk::create(&runtime, 512, 16 << 10)?;
//! runtime.run(async {
//!     mkfs(&disk, &Identity { label: b"notes", seed: 7, now }).await?;
//!     let files = FileSystem::mount(&disk, &Options::new(Rc::new(move || now))).await?;
//!     let access = Access { mode: 0o644, uid: 0, gid: 0 };
//!     let file = files.create(Ino::ROOT, b"hello", NewFile::File, access).await?;
//!     files.write(file, 0, b"world").await?;
//!     assert_eq!(files.metadata(file).await?.len, 5);
//!     files.unmount().await
//! })?;
//! # Ok::<(), quod_ext::Error>(())
//! ```
//!
//! To read the source, start with `step.rs`, which explains how the logic in `volume/` gets by
//! without waiting, and `engine.rs`, which waits for it. `format/` has the on-disk structures.
#![no_std]
#![forbid(unsafe_code)]
#![deny(
    clippy::arithmetic_side_effects,
    clippy::expect_used,
    clippy::indexing_slicing,
    clippy::panic,
    clippy::unwrap_used
)]

extern crate alloc;

mod arithmetic;
mod cache;
mod commit;
mod device;
mod driver;
mod engine;
mod error;
mod filesystem;
mod format;
mod journal;
mod journal_log;
mod listing;
mod locating;
mod memory;
mod metadata;
mod mkfs;
mod mount;
mod options;
mod outbox;
mod reading;
mod replay;
mod role;
mod room;
mod state;
mod step;
mod volume;
mod writing;

pub use driver::{format, mount};
pub use error::{Error, ReadOnly, Result};
pub use filesystem::FileSystem;
pub use metadata::{
    Access, DeviceNumber, DirEntry, FileType, Ino, Metadata, NewFile, Region, SetMetadata, Space,
    Timestamp,
};
pub use mkfs::{Identity, MKFS_SIZES, mkfs};
pub use options::Options;
pub use volume::DirCursor;
