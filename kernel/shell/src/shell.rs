//! What every command works with, and finding the command that some words name.

use alloc::{boxed::Box, rc::Rc, string::String, vec::Vec};
use core::cell::{Cell, RefCell};

use futures_util::future::{FutureExt, LocalBoxFuture};
use quod_runtime::yield_now;
use quod_storage::{Access, Device, Storage};

use crate::{
    error::{Error, Result, Usage},
    machine::Machine,
    syntax::{Arguments, Word},
    terminal::Terminal,
    text::{self, Size},
};

/// `time`, `try` and `repeat` recurse, and the stack is small.
const MAX_DEPTH: usize = 8;

/// How a [`Shell`] ended. Closing the disks is left to its caller.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Exit {
    /// Every command succeeded, or the user left.
    Success,
    /// A command failed, and its `error:` line has been printed.
    Failure,
    /// The `reboot` command ran.
    Reboot,
}

/// A command interpreter.
pub struct Shell {
    pub(crate) storage: Storage,
    pub(crate) machine: Rc<dyn Machine>,
    pub(crate) terminal: Rc<Terminal>,
    pub(crate) commands: &'static [Command],
    /// The current directory, once there has been a `cd`.
    pub(crate) directory: RefCell<Option<Vec<u8>>>,
    /// Set by the commands that end the shell.
    pub(crate) exit: Cell<Option<Exit>>,
    /// How many commands are running inside one another.
    depth: Cell<usize>,
}

pub(crate) struct Command {
    pub name: &'static str,
    pub usage: &'static str,
    /// One short line, and then any details.
    pub help: &'static str,
    pub run: for<'a> fn(&'a Shell, Arguments) -> LocalBoxFuture<'a, Result>,
}

impl Shell {
    pub(crate) fn with_commands(
        storage: Storage,
        machine: Rc<dyn Machine>,
        commands: &'static [Command],
    ) -> Self {
        Self {
            storage,
            terminal: Rc::new(Terminal::new(machine.clone())),
            machine,
            commands,
            directory: RefCell::new(None),
            exit: Cell::new(None),
            depth: Cell::new(0),
        }
    }

    /// Runs the command that `words` spell.
    pub(crate) async fn execute(&self, words: &[Word]) -> Result {
        self.checkpoint().await?;
        let (command, arguments) = self.find_command(words)?;
        if matches!(arguments, [only] if only.text == "--help") && command.name != "echo" {
            self.print_help(command);
            return Ok(());
        }
        let depth = self.depth.get();
        if depth == MAX_DEPTH {
            return Err(Error::NestedTooDeep(MAX_DEPTH));
        }
        self.depth.set(depth + 1);
        let outcome = (command.run)(self, Arguments::new(arguments)).await;
        self.depth.set(depth);
        // If the command used a file as a device, commit and close it, so that the next command
        // sees all its data and may use it as a file.
        let closed = self.storage.close_idle_files().await;
        let outcome = outcome.and(closed.map_err(Error::from));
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
    pub(crate) fn command_names(&self) -> impl Iterator<Item = &'static str> + use<> {
        let commands = self.commands.iter();
        commands.filter_map(|command| command.name.split(' ').next())
    }

    /// The command that `words` start with, and the words after its name.
    fn find_command<'a>(&self, words: &'a [Word]) -> Result<(&'static Command, &'a [Word])> {
        let first = &words.first().ok_or(Usage::Missing("COMMAND"))?.text;
        let texts = || words.iter().map(|word| word.text.as_str());
        for command in self.commands {
            let name = command.name.split(' ');
            let length = name.clone().count();
            if name.eq(texts().take(length)) {
                return Ok((command, &words[length..]));
            }
        }
        if let Some(family) = self.command_names().find(|name| name == first) {
            let name = Vec::from_iter(texts().take(2)).join(" ");
            return Err(Error::UnknownSubcommand(name, family));
        }
        Err(Error::UnknownCommand(first.clone()))
    }

    /// Gives the other tasks a turn, and fails if one of them has seen Ctrl-C or a shutdown
    /// request. A loop whose work may never have to wait calls this in each round.
    pub(crate) async fn checkpoint(&self) -> Result {
        yield_now().await;
        self.terminal.check()
    }

    /// Runs a storage call, and drops it on Ctrl-C. Any of them may wait long for a disk.
    pub(crate) fn interruptible<T>(
        &self,
        call: impl Future<Output = quod_storage::Result<T>>,
    ) -> impl Future<Output = Result<T>> {
        (self.terminal.interruptible(call)).map(|outcome| Ok(outcome??))
    }

    pub(crate) async fn device(&self, name: &str, access: Access) -> Result<Device> {
        self.interruptible(self.storage.open_device(&self.device_name(name), access))
            .await
    }

    /// Refuses a command whose buffers would leave the rest of the guest without memory.
    pub(crate) fn ensure_memory(&self, bytes: u64) -> Result {
        if bytes > self.machine.counters().memory_free / 4 * 3 {
            return Err(Error::NoMemory(Size(bytes)));
        }
        Ok(())
    }

    /// Prints one line, with control characters escaped.
    pub(crate) fn print(&self, line: core::fmt::Arguments<'_>) {
        self.terminal.start_line();
        let mut line = text::escape(&alloc::fmt::format(line));
        line.push('\n');
        self.terminal.write(&line);
    }

    pub(crate) fn print_table<const N: usize>(&self, rows: &[[String; N]], numeric: &[usize]) {
        for line in text::table(rows, numeric) {
            self.print(format_args!("{line}"));
        }
    }

    pub(crate) fn print_help(&self, command: &Command) {
        let space = if command.usage.is_empty() { "" } else { " " };
        let Command { name, usage, .. } = command;
        self.print(format_args!("usage: {name}{space}{usage}"));
        for line in command.help.lines() {
            self.print(format_args!("  {line}"));
        }
    }
}
