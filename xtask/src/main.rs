//! The `quod` tool, which is also `cargo xtask`.

use std::process::ExitCode;

use anyhow::Result;
use clap::Parser;
use quod_xtask::{build, disk, fuzz, run, test, tool};

/// Builds Quod appliances and runs them on an emulated Xen host.
#[derive(Parser)]
#[command(name = "quod", version)]
enum Verb {
    /// Build the appliance as a kernel for Xen
    Build(build::Args),
    /// Make, check, grow and shrink QED images in files
    Disk(disk::Args),
    /// Fuzz Quod's parsers and state machines (in Quod's own checkout)
    Fuzz(fuzz::Args),
    /// Boot the appliance on an emulated Xen host; with no arguments, show a demo
    Run(run::Args),
    /// Run Quod's tests: on this machine, then on Xen
    Test(test::Args),
    /// Run a program from the lab's Debian tree, such as qemu-img or fsck.fat
    Tool(tool::Args),
}

fn dispatch(verb: Verb) -> Result<ExitCode> {
    match verb {
        Verb::Build(args) => build::main(args),
        Verb::Disk(args) => disk::main(args),
        Verb::Fuzz(args) => fuzz::main(args),
        Verb::Run(args) => run::main(args),
        Verb::Test(args) => test::main(args),
        Verb::Tool(args) => tool::main(args),
    }
}

fn main() -> ExitCode {
    dispatch(Verb::parse()).unwrap_or_else(|error| {
        eprintln!("error: {error:#}");
        ExitCode::FAILURE
    })
}
