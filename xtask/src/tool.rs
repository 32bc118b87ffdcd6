//! `quod tool`: runs a program from the lab's tree on this machine.

use std::ffi::OsString;
use std::os::unix::process::CommandExt;
use std::process::ExitCode;

use anyhow::{Context, Result};

use crate::lab::Tree;

/// The arguments of `quod tool`.
#[derive(clap::Args)]
pub struct Args {
    /// The program's name
    program: String,
    /// Its arguments
    #[arg(trailing_var_arg = true, allow_hyphen_values = true)]
    arguments: Vec<OsString>,
}

/// Replaces this process with the program.
pub fn main(args: Args) -> Result<ExitCode> {
    let mut command = Tree::tools()?.tool(&args.program)?;
    Err(command.args(args.arguments).exec()).context(format!("cannot run {}", args.program))
}
