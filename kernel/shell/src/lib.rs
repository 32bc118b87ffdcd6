//! The commands of the stock appliance: from the command line, from a script, or typed.
//!
//! It knows the machine only as a [`Machine`], so it also runs on a host, over RAM disks.

#![no_std]
#![forbid(unsafe_code)]

extern crate alloc;

mod commands;
mod completion;
mod editor;
mod error;
mod progress;
pub mod syntax;
mod terminal;
pub mod text;

use alloc::{rc::Rc, string::String};
use core::{
    cell::Cell,
    task::{Context, Poll},
    time::Duration,
};

use quod_runtime::Counters;
use quod_storage::Storage;

use editor::{Editor, Event};
use error::{Error, Result};
use syntax::{Statements, decode_script};
use terminal::Terminal;

/// What a [`Shell`] needs besides its disks.
pub trait Machine {
    /// Writes all of `bytes` to the console. A line ends with a bare `\n`.
    fn write(&self, bytes: &[u8]);

    /// Reads at least one byte from the console. Zero means that there will be no more.
    fn poll_read(&self, context: &mut Context<'_>, buffer: &mut [u8]) -> Poll<usize>;

    /// The counters as they are now.
    fn counters(&self) -> Counters;

    /// The time since the kernel was entered.
    fn uptime(&self) -> Duration;

    /// The pvSCSI units that are connected.
    #[cfg(feature = "pvscsi")]
    fn scsi_units(&self) -> alloc::vec::Vec<quod_scsifront::Lun> {
        alloc::vec::Vec::new()
    }
}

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
    storage: Storage,
    machine: Rc<dyn Machine>,
    terminal: Rc<Terminal>,
    /// Set by `poweroff` and `reboot`.
    exit: Cell<Option<Exit>>,
    /// How many commands are running inside one another.
    depth: Cell<usize>,
}

/// Ends a [`Shell`] from another task.
#[derive(Clone)]
pub struct Stopper(Rc<Terminal>);

impl Stopper {
    /// Interrupts the running command as Ctrl-C does, and makes [`Shell::run`] return.
    pub fn stop(&self) {
        self.0.stop();
    }
}

impl Shell {
    /// A shell over `storage`, on the console of `machine`.
    pub fn new(storage: Storage, machine: Rc<dyn Machine>) -> Self {
        Self {
            storage,
            terminal: Rc::new(Terminal::new(machine.clone())),
            machine,
            exit: Cell::new(None),
            depth: Cell::new(0),
        }
    }

    /// A handle that ends it.
    pub fn stopper(&self) -> Stopper {
        Stopper(self.terminal.clone())
    }

    /// Runs `commands`, or else `script`, up to the first failure. With neither, it prompts.
    ///
    /// Dropping the future abandons a command half-way; a [`Stopper`] ends it in good order.
    pub async fn run(&self, commands: Option<&str>, script: Option<&[u8]>) -> Exit {
        let _listening = self.terminal.listen(self.storage.runtime());
        let outcome = match (commands, script) {
            (Some(commands), _) => self.run_commands(commands).await,
            (None, Some(script)) => self.run_script(script).await,
            (None, None) => {
                self.converse().await;
                Ok(())
            }
        };
        let exit = self.exit.take().unwrap_or(Exit::Success);
        if self.report(outcome) {
            exit
        } else {
            Exit::Failure
        }
    }

    async fn run_commands(&self, commands: &str) -> Result {
        for line in commands.lines() {
            self.run_line(line).await?;
        }
        Ok(())
    }

    async fn run_script(&self, script: &[u8]) -> Result {
        for (index, line) in decode_script(script)?.lines().enumerate() {
            let outcome = self.run_line(line).await;
            outcome.map_err(|error| Error::OnLine(index + 1, error.into()))?;
        }
        Ok(())
    }

    async fn run_line(&self, line: &str) -> Result {
        for words in Statements::new(line) {
            if self.exit.get().is_some() {
                break;
            }
            commands::run(self, &words?).await?;
        }
        Ok(())
    }

    async fn converse(&self) {
        self.terminal.set_interactive();
        let version = env!("CARGO_PKG_VERSION");
        self.print(format_args!(
            "Quod {version}. Type `help` for the commands, `poweroff` to leave."
        ));
        let mut editor = Editor::default();
        while self.exit.get().is_none()
            && let Some(line) = self.read_line(&mut editor).await
        {
            let outcome = match line {
                Ok(line) => self.run_line(&line).await,
                Err(error) => Err(error),
            };
            self.report(outcome);
            self.terminal.forget_interrupt();
        }
        self.terminal.start_line();
    }

    /// `None` once there will be no more input.
    async fn read_line(&self, editor: &mut Editor) -> Option<Result<String>> {
        loop {
            // Pasted text is drawn once, not at each key.
            if !self.terminal.has_input() {
                editor.draw();
                self.terminal.write(&editor.take_output());
            }
            let line = match editor.push(self.terminal.read().await?) {
                Some(Event::Line(line)) => Ok(line),
                Some(Event::TooLong) => Err(Error::LineTooLong),
                Some(Event::Complete(before)) => {
                    completion::complete(self, editor, &before).await;
                    continue;
                }
                None => continue,
            };
            self.terminal.write(&editor.take_output());
            return Some(line);
        }
    }

    /// Prints the error, if there is one, and says whether all was well.
    fn report(&self, outcome: Result) -> bool {
        let printed = outcome.map_err(|error| self.print(format_args!("error: {error}")));
        printed.is_ok()
    }

    /// Prints one line, with control characters escaped.
    fn print(&self, line: core::fmt::Arguments<'_>) {
        self.terminal.start_line();
        let mut line = text::escape(&alloc::fmt::format(line));
        line.push('\n');
        self.terminal.write(&line);
    }
}
