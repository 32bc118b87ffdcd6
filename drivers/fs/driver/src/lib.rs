//! The interface between Quod's file API and a filesystem format, and what all formats share.
//!
//! A format implements [`Driver`], which knows files and names but no paths. `quod-fs` adds paths,
//! open files and trees, so those work alike on every format.
#![no_std]
#![deny(missing_debug_implementations)]
#![forbid(unsafe_code)]

extern crate alloc;

pub mod arithmetic;
mod cache;
mod data;
mod driver;
mod error;
mod kind;
pub mod memory;
mod metadata;
mod node;
mod settings;
mod timestamp;

pub use cache::{Attempt, Cache, Io, Room, Stall};
pub use data::{Sink, Source};
pub use driver::{Attributes, Call, Driver, ready};
pub use error::{Error, MAX_PATH, ReadOnly, Result};
pub use kind::{Capability, Contents, Kind};
pub use metadata::{Entry, FileType, Identity, Metadata, SetMetadata, Space, Special};
pub use node::{Cursor, New, Node, Place};
pub use settings::Settings;
pub use timestamp::Timestamp;
