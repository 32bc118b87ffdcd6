//! The worker, which parses disks on behalf of the `quod` tool.
//!
//! The tool never looks inside a disk itself. It starts a worker somewhere that can do no harm, in
//! a sandboxed process or in a Xen guest, and talks to it over one byte stream by the [`protocol`].
//! Either place is a [`Host`], and runs the same [`serve`].

#![no_std]
#![forbid(unsafe_code)]

extern crate alloc;

mod content;
#[cfg(feature = "create")]
mod create;
mod error;
mod get;
mod host;
mod images;
mod link;
mod mount;
pub mod protocol;
mod put;
mod serve;
mod shell;
mod source;
mod worker;

pub use host::{Host, Reader};
pub use images::check_qed;
pub use serve::serve;
pub use source::open_source;
