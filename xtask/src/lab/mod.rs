//! A Xen host for machines that have none: Debian's Xen and Linux under QEMU's emulation.

mod cache;
mod mmdebstrap;
mod tree;

pub use tree::{Suite, Tree};
