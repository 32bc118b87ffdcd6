//! A unikernel for Xen whose subject is storage.

#![no_std]

extern crate alloc;

pub mod cmdline;
mod counters;
#[cfg(feature = "shell")]
pub mod shell;
pub mod storage;

pub use counters::Counters;
pub use quod_block as block;
pub use quod_fs as fs;
pub use quod_qed as qed;
