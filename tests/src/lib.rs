//! What Quod's tests share: outside tools, scratch folders, seeded randomness and the fakes.

pub mod crash;
pub mod fake;
pub mod filesystems;
mod heap;
pub mod images;
pub mod lvm;
pub mod readme;
mod support;

pub use heap::Heap;
pub use support::{Rng, Run, TempDir, assert_fails, load, random_bytes, temp_dir, tool, tool_tree};
