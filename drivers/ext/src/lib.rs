//! Asynchronous ext2, ext3 and ext4 on a [`Disk`](quod_block::Disk).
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

pub mod arithmetic;
mod error;
pub mod format;
mod metadata;
mod mkfs;

pub use error::{Error, ReadOnly, Result};
pub use metadata::{
    Access, DeviceNumber, DirEntry, FileType, Ino, Metadata, NewFile, Region, SetMetadata, Space,
    Timestamp,
};
pub use mkfs::{Identity, MKFS_SIZES, mkfs};
