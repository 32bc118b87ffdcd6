//! LVM2's linear and striped logical volumes, each of which opens as a [`Disk`](quod_block::Disk).
//!
//! The metadata is only read, and is not trusted. A volume only changes the address of a request.
//!
//! ```
//! use quod_block::Disk;
//! use quod_lvm::{Group, PhysicalVolume, Result};
//!
//! async fn root(partition: &Disk) -> Result<Option<Disk>> {
//!     let Some(home) = PhysicalVolume::read(partition).await? else {
//!         return Ok(None);
//!     };
//!     let group = Group::assemble(&home, &[], &[]).await?;
//!     let root = group.volumes().iter().find(|volume| volume.name() == "root");
//!     root.map(|volume| volume.open()).transpose()
//! }
//! ```
#![no_std]
#![forbid(unsafe_code)]
#![deny(
    missing_debug_implementations,
    clippy::arithmetic_side_effects,
    clippy::expect_used,
    clippy::indexing_slicing,
    clippy::panic,
    clippy::unwrap_used
)]

extern crate alloc;

mod error;
mod group;
mod label;
mod mapper;
mod metadata;
mod segment;
mod text;
mod volume;

pub use error::{Error, MAX_DISKS, MAX_METADATA_BYTES, MAX_VOLUMES, Result};
pub use group::Group;
pub use label::PhysicalVolume;
pub use volume::{Volume, mapper_name};
