//! Quod's host tooling: one module for each verb of the `quod` tool, and the lab that they share.
//!
//! The public modules are those that tests are written with.

mod backtrace;
mod bench;
pub mod build;
mod check_install;
mod cli;
pub mod disk;
mod draft;
mod fuzz;
mod image;
mod keep;
pub mod lab;
mod new;
mod pack;
pub mod process;
mod progress;
pub mod project;
mod run;
mod soak;
mod source;
mod sparse;
mod stock;
mod test;
mod tool;

pub use cli::main;
