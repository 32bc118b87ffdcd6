//! `tar c` and `tar x`.
//!
//! Archives are written in the POSIX pax format, with GNU tar's records for extended attributes
//! and sparse files. The ustar, GNU and V7 formats are read too.

mod create;
mod decode;
mod encode;
mod extract;
mod format;
mod reader;
mod writer;

pub use create::create;
pub use extract::extract;
