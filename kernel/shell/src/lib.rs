//! The commands of the stock appliance: from the command line, from a script, or typed.
//!
//! It knows the machine only as a [`Machine`], so it also runs on a host, over any disks.

#![no_std]
#![forbid(unsafe_code)]

extern crate alloc;

mod commands;
mod completion;
mod editor;
mod error;
mod listing;
mod machine;
mod names;
mod pattern;
mod progress;
mod session;
mod shell;
pub mod syntax;
mod terminal;
pub mod text;

pub use machine::Machine;
pub use session::Stopper;
pub use shell::{Exit, Shell};
