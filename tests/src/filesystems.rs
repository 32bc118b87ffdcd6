//! Filesystem images that outside tools make and judge, and a disk to mount them from.

pub mod conformance;
pub mod damage;
mod disk;
mod image;
pub mod odd_ext;
pub mod power;
mod template;
mod workload;
pub mod xfs_log;

pub use disk::{Access, FileDisk, ROUND_TRIP};
pub use image::{Image, Tree, assert_same, tree};
pub use template::Template;
pub use workload::Workload;
