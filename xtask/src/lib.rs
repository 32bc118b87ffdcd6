//! Quod's host tooling: one module for each verb of the `quod` tool, and the lab that they share.

pub mod bench;
pub mod build;
pub mod disk;
pub mod fuzz;
pub mod image;
pub mod lab;
pub mod new;
mod pack;
pub mod process;
mod progress;
pub mod project;
pub mod run;
pub mod soak;
pub mod test;
pub mod tool;
