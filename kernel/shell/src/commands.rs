//! Finding a command and running it.

mod bench;
mod control;
mod copy;
mod devices;
mod files;
mod help;
mod lsblk;
mod mounts;
mod qed;
mod raw;
#[cfg(feature = "pvscsi")]
mod scsi;
mod stream;
mod table;

use alloc::{boxed::Box, string::String};

use quod_runtime::yield_now;

pub(super) use bench::Mismatch;
use quod_storage::{Access, Device};
use table::{COMMANDS, Command};

use super::{
    Shell,
    error::{Error, Result, Usage},
    syntax::Arguments,
};

/// `time`, `try` and `repeat` recurse, and the stack is small.
const MAX_DEPTH: usize = 8;

/// Runs the command that `words` spell.
pub(super) async fn run(shell: &Shell, words: &[String]) -> Result {
    // Lets a Ctrl-C or a shutdown request in, even between commands that never wait.
    yield_now().await;
    shell.terminal.check()?;
    let (command, arguments) = find(words)?;
    if matches!(arguments, [only] if only == "--help") && command.name != "echo" {
        help::describe(shell, command);
        return Ok(());
    }
    let depth = shell.depth.get();
    if depth == MAX_DEPTH {
        return Err(Error::NestedTooDeep(MAX_DEPTH));
    }
    shell.depth.set(depth + 1);
    let outcome = (command.run)(shell, Arguments::new(arguments)).await;
    shell.depth.set(depth);
    outcome.map_err(|error| {
        let error = match error {
            Error::Usage(usage) => Error::Misused(usage, command.name, command.usage),
            Error::InCommand(..) => return error,
            other => other,
        };
        Error::InCommand(command.name, Box::new(error))
    })
}

/// The first word of every command.
pub(super) fn names() -> impl Iterator<Item = &'static str> {
    COMMANDS
        .iter()
        .filter_map(|command| command.name.split(' ').next())
}

/// The command that `words` start with, and the words after its name.
fn find(words: &[String]) -> Result<(&'static Command, &[String])> {
    let first = words.first().ok_or(Usage::Missing("COMMAND"))?;
    for command in COMMANDS {
        let name = command.name.split(' ');
        if let Some((start, rest)) = words.split_at_checked(name.clone().count())
            && name.eq(start)
        {
            return Ok((command, rest));
        }
    }
    if let Some(family) = names().find(|name| name == first) {
        let name = words[..words.len().min(2)].join(" ");
        return Err(Error::UnknownSubcommand(name, family));
    }
    Err(Error::UnknownCommand(first.clone()))
}

impl Shell {
    /// Runs a storage call that Ctrl-C may abandon: any may have to wait for a disk to connect.
    async fn attend<T>(&self, call: impl Future<Output = quod_storage::Result<T>>) -> Result<T> {
        Ok(self.terminal.interruptible(call).await??)
    }

    async fn device(&self, name: &str, access: Access) -> Result<Device> {
        self.attend(self.storage.open_device(name, access)).await
    }

    /// Refuses a command whose buffers would leave the rest of the guest without memory.
    fn ensure_memory(&self, bytes: u64) -> Result {
        if bytes > self.machine.counters().memory_free / 4 * 3 {
            return Err(Error::NoMemory(super::text::Size(bytes)));
        }
        Ok(())
    }

    fn print_table<const N: usize>(&self, rows: &[[String; N]], numeric: &[usize]) {
        for line in super::text::table(rows, numeric) {
            self.print(format_args!("{line}"));
        }
    }
}
