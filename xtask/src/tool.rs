//! `quod tool`: runs a program from the lab's tree on this machine.

use std::ffi::OsString;
use std::os::unix::process::CommandExt;
use std::process::ExitCode;

use anyhow::{Context, Result};

use crate::lab::Tree;

/// The arguments of `quod tool`.
#[derive(clap::Args)]
pub struct Args {
    /// The program's name, and then its arguments
    #[arg(required = true, trailing_var_arg = true, value_name = "PROGRAM")]
    words: Vec<OsString>,
}

/// Replaces this process with the program.
pub fn main(args: Args) -> Result<ExitCode> {
    let (program, arguments) = args.words.split_first().context("name a program")?;
    let program = program.to_string_lossy();
    let mut command = Tree::tools()?.tool(&program)?;
    Err(command.args(arguments).exec()).context(format!("cannot run {program}"))
}
