//! The `quod` command, with one module for each verb.
//!
//! The public modules are for the tests, and for the development tasks in `xtask/chores`.

mod backtrace;
pub mod build;
mod cli;
pub mod disk;
mod draft;
mod image;
mod keep;
mod new;
mod pack;
pub mod project;
mod run;
mod source;
mod sparse;
mod stock;
mod terminal;
mod tool;
pub mod xl;

pub use cli::{command, main, main_with};
pub use quod_lab as lab;
pub use quod_lab::process;
