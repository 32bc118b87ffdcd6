//! Filesystem images that outside tools make and judge, and a disk to mount them from.

pub mod damage;
mod disk;
mod image;
mod workload;

pub use disk::{Access, FileDisk, ROUND_TRIP};
pub use image::{Image, Tree};
pub use workload::Workload;
