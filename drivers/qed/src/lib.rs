//! QED disk images on any [`Disk`](quod_block::Disk), in exactly QEMU's format.
//!
//! An [`Image`] turns the disk that holds it into another disk, with 512-byte blocks. The free
//! space of the disk below is not zero, and only a file has an end to append at. So the image
//! allocates from a map of free clusters, and keeps new mappings in memory until a flush. No
//! pointer reaches the disk before what it points to is durable: a power cut loses nothing that
//! was flushed, and never shows stale bytes.
//!
//! ```
//! use quod_block::runtime::Runtime;
//! use quod_block::{ByteOffset, RamDisk};
//! use quod_qed::{CreateOptions, Image, OpenOptions};
//!
//! let runtime = Runtime::simulated(); // a kernel brings its own clock, and its own disks
//! let disk = RamDisk::create(&runtime, 4096, 1024)?;
//! runtime.run(async {
//!     quod_qed::create(&disk, &CreateOptions::new(1 << 40)).await?;
//!
//!     let image = Image::open(&disk, &OpenOptions::default()).await?;
//!     image.disk().write_at(ByteOffset(1 << 39), b"half way").await?;
//!     image.close().await?;
//!
//!     let report = quod_qed::check(&disk).await?;
//!     assert!(report.is_sound());
//!     assert_eq!(report.data_clusters, 1);
//!     Ok::<(), quod_qed::Error>(())
//! })?;
//! # Ok::<(), quod_qed::Error>(())
//! ```
#![no_std]
#![deny(missing_debug_implementations)]
#![forbid(unsafe_code)]

extern crate alloc;

mod batch;
mod cache;
mod check;
mod create;
mod engine;
mod error;
mod free_map;
mod geometry;
mod header;
mod image;
mod locks;
mod options;
mod pack;
mod probe;
mod reservations;
mod spare;
mod walk;

pub use check::{CheckReport, check, repair};
pub use create::{CreateOptions, create};
pub use error::{Error, Fault, Found, HeaderError, Owner, Problem, Result};
pub use header::{Backing, Header};
pub use image::Image;
pub use options::OpenOptions;
pub use pack::pack;
pub use probe::{Probe, probe};
