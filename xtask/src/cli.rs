//! The command line: one verb for each module.

use std::env;
use std::os::unix::process::CommandExt;
use std::process::ExitCode;

use anyhow::Result;
use clap::error::ErrorKind;
use clap::{CommandFactory, Parser, Subcommand};

use crate::project::{Project, cargo};
use crate::{backtrace, build, disk, image, keep, new, run, tool, xl};

/// Builds Quod appliances, runs them on Xen, and works on disk images.
#[derive(Parser)]
#[command(name = "quod", bin_name = "quod", version)]
enum Verb<More: Subcommand> {
    /// Make the crate of a new appliance
    New(new::Args),
    /// Build the appliance as a kernel for Xen
    Build(build::Choice),
    /// Boot the appliance on Xen, emulated or with --host xl; with no arguments, show a demo
    Run(run::Args),
    /// Turn the backtrace in a guest's console log into functions and lines
    Backtrace(backtrace::Args),
    /// List, read, write, make and check disk images in files
    Disk(disk::Args),
    /// Write a bundle (kernel, disk, xl configuration) for a Xen host with no Rust
    Image(image::Args),
    /// Run a program from the lab's Debian tree, such as qemu-img or fsck.fat
    Tool(tool::Args),
    /// Keep the Intel host booted for `--host intel`, until interrupted
    Keep,
    /// Clear the domain of this name if its run is killed. Each run starts this for itself
    #[command(hide = true)]
    XlGuard { name: String },
    #[command(flatten)]
    More(More),
}

#[derive(Subcommand)]
enum NoMore {}

/// The verbs and their arguments, from which the manual and the completions are made.
pub fn command() -> clap::Command {
    Verb::<NoMore>::command()
}

/// Runs the verb that this process's arguments name.
pub fn main() -> ExitCode {
    let in_checkout = || Project::around().is_ok_and(|found| found.is_some_and(|it| it.is_quod()));
    // Within Quod's checkout, an unknown verb may be a development task such as `test`, which only
    // `cargo xtask` has.
    if let Err(refusal) = Verb::<NoMore>::try_parse()
        && refusal.kind() == ErrorKind::InvalidSubcommand
        && in_checkout()
    {
        let error = cargo().arg("xtask").args(env::args_os().skip(1)).exec();
        eprintln!("error: cannot run cargo: {error}");
        return ExitCode::FAILURE;
    }
    main_with(|none: NoMore| match none {})
}

/// Like [`main`], for a program that has more verbs, which `more` carries out.
pub fn main_with<More: Subcommand>(more: impl FnOnce(More) -> Result<ExitCode>) -> ExitCode {
    let result = match Verb::parse() {
        Verb::New(args) => new::main(args),
        Verb::Build(args) => build::main(args),
        Verb::Run(args) => run::main(args),
        Verb::Backtrace(args) => backtrace::main(args),
        Verb::Disk(args) => disk::main(args),
        Verb::Image(args) => image::main(args),
        Verb::Tool(args) => tool::main(args),
        Verb::Keep => keep::main(),
        Verb::XlGuard { name } => xl::guard(&name).map(|()| ExitCode::SUCCESS),
        Verb::More(verb) => more(verb),
    };
    result.unwrap_or_else(|error| {
        eprintln!("error: {error:#}");
        ExitCode::FAILURE
    })
}
