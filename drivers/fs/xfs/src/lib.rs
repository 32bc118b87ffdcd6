//! Reads XFS, versions 4 and 5.
//!
//! This is a [`Driver`](quod_fs_driver::Driver) for `quod-fs`. It never writes to the disk: a log
//! that was left dirty is replayed in memory. The format is that of *XFS Algorithms & Data
//! Structures*, whose names for things are used here.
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

mod attributes;
mod block;
mod block_cache;
mod bytes;
mod checksum;
mod directory;
mod driver;
mod extent;
mod file;
mod fork;
mod hash_tree;
mod inode;
mod log;
mod overlay;
mod superblock;
mod volume;

pub use driver::mount;
