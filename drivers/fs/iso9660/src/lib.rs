//! Reads ISO 9660 (ECMA-119), with Rock Ridge, Joliet and files of several extents.
//!
//! This is a [`Driver`](quod_fs_driver::Driver) for `quod-fs`. A volume can describe its files in
//! three ways. Like Linux, the driver takes Rock Ridge if it is there, then Joliet, and then the
//! plain names, in lower case and without their version.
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

mod date;
mod directory;
mod directory_record;
mod driver;
mod file;
mod rock_ridge;
mod volume;
mod volume_descriptor;

pub use driver::mount;
