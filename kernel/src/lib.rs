//! A unikernel for Xen whose subject is storage.
//!
//! An appliance is a crate that depends on this one, names an async function in [`entry!`], and is
//! built with `quod build`:
//!
//! ```no_run
//! #![no_std]
//! #![no_main]
//!
//! quod::entry!(main);
//!
//! async fn main(system: quod::System) -> quod::Result {
//!     system.sleep(core::time::Duration::from_secs(1)).await;
//!     quod::println!("up for {:?}", system.uptime());
//!     Ok(())
//! }
//! ```
//!
//! When `main` returns, the kernel unmounts and closes everything, prints `quod: exit 0`, or the
//! error and `quod: exit 1`, writes that number to the xenstore key `data/quod/exit`, and powers
//! off. The module [`testing`] runs such a `main` in `cargo test`.
//!
//! The Cargo features `pvscsi`, `fat`, `exfat`, `ext4`, `xfs`, `iso9660`, `lvm`, `qcow2`, `zstd`,
//! `gzip`, `vhd`, `convert`, `file-disks`, `serve`, `shell` and `worker` are on by default, and
//! each can be left out to make the kernel smaller.

#![no_std]

extern crate alloc;
#[cfg(not(panic = "abort"))]
extern crate std;

mod backtrace;
mod balloon;
pub mod cmdline;
mod console;
mod cpu;
mod devices;
mod domain;
mod exceptions;
mod fatal;
#[doc(hidden)]
pub mod guest;
mod idle;
mod lifecycle;
mod memory;
pub mod options;
mod power;
mod result;
#[cfg(feature = "serve")]
mod service;
mod stream;
mod supervisor;
mod system;
mod tally;
#[cfg(not(panic = "abort"))]
pub mod testing;
mod xen;

// A test has the standard macros in scope. If ours were different ones, a test that also imported
// them with `use super::*` would find the name ambiguous.
#[cfg(not(any(panic = "abort", doc)))]
pub use std::{print, println};

pub use embedded_io_async as io;
pub use log;
#[cfg(feature = "serve")]
pub use quod_blkback as blkback;
pub use quod_block as block;
pub use quod_fs as fs;
pub use quod_images as images;
#[cfg(feature = "lvm")]
pub use quod_lvm as lvm;
pub use quod_qed as qed;
pub use quod_runtime as runtime;
pub use quod_runtime::Counters;
#[cfg(feature = "pvscsi")]
pub use quod_scsifront as scsifront;
#[cfg(feature = "shell")]
pub use quod_shell as shell;
pub use quod_storage as storage;
pub use quod_storage::{Access, Storage};
pub use quod_xen::VchanError as StreamError;
pub use result::Result;
pub use stream::Stream;
pub use system::System;
