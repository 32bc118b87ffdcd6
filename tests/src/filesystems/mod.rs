//! Filesystem images that outside tools make and judge, and a disk to mount them from.

pub mod damage;
mod disk;
mod heap;
mod image;

pub use disk::{Access, FileDisk, ROUND_TRIP};
pub use heap::{LimitedHeap, with_heap};
pub use image::{Image, Tree};
