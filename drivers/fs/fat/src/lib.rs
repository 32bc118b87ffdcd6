//! FAT12, FAT16, FAT32 and exFAT, as a [`Driver`](quod_fs_driver::Driver) for `quod-fs`, on the
//! codecs of `hadris-fat-raw`.
//!
//! Metadata is read and changed under one lock, in the attempts that `attempt.rs` explains. File
//! data is read outside that lock, so the reads of different files overlap.
//!
//! The cargo features `fat` and `exfat` choose the families.
#![no_std]
#![deny(missing_debug_implementations)]
#![forbid(unsafe_code)]

extern crate alloc;

mod allocation;
mod attempt;
mod case;
mod chain;
mod commit;
mod content;
mod directory;
mod driver;
mod entry_sets;
mod format;
mod geometry;
mod index;
mod inode;
mod mount;
mod names;
mod pages;
mod run;
mod short_entries;
mod short_name;
mod transfer;
mod volume;

pub use driver::mount;
pub use format::format;
