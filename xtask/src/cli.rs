//! The command line: one verb for each module.

use std::process::ExitCode;

use anyhow::Result;
use clap::Parser;

use crate::{
    backtrace, bench, build, check_install, disk, fuzz, image, keep, new, run, soak, test, tool,
};

/// Builds Quod appliances and runs them on an emulated Xen host.
#[derive(Parser)]
#[command(name = "quod", version)]
enum Verb {
    /// Make the crate of a new appliance
    New(new::Args),
    /// Build the appliance as a kernel for Xen
    Build(build::Choice),
    /// Boot the appliance on an emulated Xen host; with no arguments, show a demo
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
    /// Run Quod's tests: on this machine, then on Xen
    Test(test::Args),
    /// Measure Quod beside Linux (in Quod's own checkout)
    Bench(bench::Args),
    /// Run verified I/O under hot plug, migration and I/O errors (in Quod's own checkout)
    Soak(soak::Args),
    /// Fuzz Quod's parsers and state machines (in Quod's own checkout)
    Fuzz(fuzz::Args),
    /// Install this tool from git and from packages, and try each (in Quod's own checkout)
    CheckInstall(check_install::Args),
}

fn dispatch(verb: Verb) -> Result<ExitCode> {
    match verb {
        Verb::New(args) => new::main(args),
        Verb::Build(args) => build::main(args),
        Verb::Run(args) => run::main(args),
        Verb::Backtrace(args) => backtrace::main(args),
        Verb::Disk(args) => disk::main(args),
        Verb::Image(args) => image::main(args),
        Verb::Tool(args) => tool::main(args),
        Verb::Keep => keep::main(),
        Verb::Test(args) => test::main(args),
        Verb::Bench(args) => bench::main(args),
        Verb::Soak(args) => soak::main(args),
        Verb::Fuzz(args) => fuzz::main(args),
        Verb::CheckInstall(args) => check_install::main(args),
    }
}

/// Runs the verb that this process's arguments name.
pub fn main() -> ExitCode {
    dispatch(Verb::parse()).unwrap_or_else(|error| {
        eprintln!("error: {error:#}");
        ExitCode::FAILURE
    })
}
