//! `quod run`: boots an appliance in the lab or on this machine's Xen, with files as its disks.

mod args;
mod console;
mod debugger;
mod demo;
mod on_xl;
mod session;
mod working_copy;

use std::process::ExitCode;

use anyhow::Result;

pub use self::args::Args;
use self::session::Session;
use crate::project::Project;

/// Runs the guest, and returns its status.
pub fn main(mut args: Args) -> Result<ExitCode> {
    args.check()?;
    if args.is_on_xl() {
        return on_xl::main(args);
    }
    let project = match args.kernel {
        // The project only gets the logs, so none is needed.
        Some(_) => Project::around().ok().flatten(),
        None => args.choice.project()?,
    };
    let project = project.map_or_else(Project::stock, Ok)?;
    let is_stock = args.kernel.is_none() && args.choice.is_stock(&project);
    let commands = args.commands.join(" ");
    let has_job = !commands.is_empty() || args.script.is_some();
    let has_disks = args.attachments().next().is_some();
    if !has_job && !has_disks {
        args.disks.push(demo::disk(&project)?);
    }
    let is_demo = is_stock && !has_job && !has_disks && !args.shell && !args.gdb;
    args.shell |= is_stock && !has_job && !is_demo;

    let session = Session::open(&project, &args)?;
    let outcome = match is_demo {
        true => demo::show(|commands| session.boot(Some(commands))),
        false => session.boot(Some(&*commands).filter(|text| !text.is_empty())),
    };
    match outcome {
        Ok(outcome) => {
            if outcome.console.contains("disk grow") && outcome.status != Some(0) {
                session.suggest_room(&project);
            }
            session.close()?;
            Ok(ExitCode::from(outcome.status.unwrap_or(0)))
        }
        Err(error) => {
            session.close_after_failure(args.keep_disks);
            Err(error)
        }
    }
}
