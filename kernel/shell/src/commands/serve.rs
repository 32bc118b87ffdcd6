//! `serve`, and what `lsblk` and `stats` show of it.

use alloc::{
    format,
    string::{String, ToString},
    vec,
};
use core::future::pending;

use quod_blkback::Options;

use crate::{
    Shell,
    error::{Error, Result, Usage},
    syntax::Arguments,
};

pub async fn serve(shell: &Shell, mut arguments: Arguments) -> Result {
    let mut options = Options::default();
    if let Some(word) = arguments.option("--segments")? {
        options.max_segments = match Arguments::to_size("--segments", word.clone())? {
            count @ 11..=4096 => count as usize,
            _ => return Err(Usage::invalid("--segments", word, "from 11 to 4096")),
        };
    }
    arguments.finish()?;
    shell.machine.serve(options).map_err(Error::Serving)?;
    if shell.terminal.is_interactive() {
        shell.print(format_args!("serving in the background"));
        return Ok(());
    }
    shell.print(format_args!("serving until shutdown"));
    match shell.terminal.interruptible(pending()).await {
        // A shutdown request is the normal end of serving, so it is not an error.
        Err(Error::Stopped) => Ok(()),
        outcome => outcome,
    }
}

/// Prints a table of the served disks and the guests that use them, if there are any.
pub fn print_users(shell: &Shell) {
    let mut rows = vec![["SERVED", "DOMAIN", "AS", "MODE", "STATE"].map(String::from)];
    for served in shell.machine.served() {
        let (target, state) = (
            served.target,
            format!("{:?}", served.state).to_ascii_lowercase(),
        );
        rows.push([
            target.name,
            target.domain.to_string(),
            target.device,
            if target.writable { "rw" } else { "ro" }.into(),
            (served.error).map_or(state.clone(), |error| format!("{state}: {error}")),
        ]);
    }
    if rows.len() > 1 {
        shell.print(format_args!(""));
        shell.print_table(&rows, &[1]);
    }
}

/// Prints what each served guest has asked for.
pub fn print_counts(shell: &Shell) {
    let heading = [
        "SERVED", "DOMAIN", "READS", "READ", "WRITES", "WRITTEN", "FLUSHES", "DISCARDS", "FAILURES",
    ];
    let mut rows = vec![heading.map(String::from)];
    for served in shell.machine.served() {
        let counts = served.counts;
        rows.push([
            served.target.name,
            served.target.domain.to_string(),
            counts.reads.to_string(),
            counts.bytes_read.to_string(),
            counts.writes.to_string(),
            counts.bytes_written.to_string(),
            counts.flushes.to_string(),
            counts.discards.to_string(),
            counts.failures.to_string(),
        ]);
    }
    shell.print_table(&rows, &[1, 2, 3, 4, 5, 6, 7, 8]);
}
