//! qcow2 and VHD disk images on any [`Disk`](quod_block::Disk): read, and written anew in one pass.
//!
//! An [`Image`] turns the disk that holds it into another disk, with 512-byte blocks. To change
//! its content, use that disk as the backing disk of a QED image.
//!
//! The image is not trusted. Tables are read a page at a time through a cache of a fixed size, each
//! entry is checked when it is used, and a compressed cluster never expands beyond one cluster.
//!
//! ```
//! use quod_block::{ByteOffset, Disk, Format};
//! use quod_images::{OpenOptions, Result};
//!
//! async fn first_sector(disk: &Disk) -> Result<[u8; 512]> {
//!     let probe = quod_images::probe(disk, Format::Qcow2).await?;
//!     let image = probe.open(&OpenOptions::default())?;
//!     let mut sector = [0; 512];
//!     image.disk().read_at(ByteOffset(0), &mut sector).await?;
//!     Ok(sector)
//! }
//! ```
//!
//! The features `qcow2`, `zstd` and `vhd` choose what is built in. The rest is refused by name.
//! The feature `write` adds `Writer`, which makes new images.
#![no_std]
#![deny(missing_debug_implementations)]
#![forbid(unsafe_code)]

extern crate alloc;

mod cache;
mod decompress;
mod end;
mod error;
mod header;
mod image;
mod layout;
mod qcow2;
mod reader;
mod run;
mod vhd;
#[cfg(feature = "write")]
mod writer;

pub use error::{Error, Result};
pub use header::{Backing, Header};
pub use image::{Image, OpenOptions, Probe, probe};
#[cfg(feature = "write")]
pub use writer::{NewFormat, Writer};
