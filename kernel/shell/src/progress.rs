//! A status line for a long command.

use alloc::{format, string::String};
use core::{cell::Cell, time::Duration};

use quod_runtime::Instant;

use crate::{error::Result, shell::Shell, text::Size};

const INTERVAL: Duration = Duration::from_millis(500);
/// In a log every report stays, so they are rarer.
const LOG_INTERVAL: Duration = Duration::from_secs(10);
const ERASE_REST: &str = "\x1b[K\r";

/// At the prompt, a line that appears once a command has run for a moment and is erased on drop.
/// Work on a tree also reports to the log of a script.
pub struct Progress<'a> {
    shell: &'a Shell,
    /// `None` for a tree, whose size is not known in advance.
    total: Option<u64>,
    done: Cell<u64>,
    entries: Cell<u64>,
    started: Instant,
    reported: Cell<Instant>,
    on_screen: Cell<bool>,
}

impl<'a> Progress<'a> {
    pub fn new(shell: &'a Shell, total: u64) -> Self {
        let mut progress = Self::of_tree(shell);
        progress.total = Some(total);
        progress
    }

    pub fn of_tree(shell: &'a Shell) -> Self {
        let started = shell.storage.runtime().now();
        Self {
            shell,
            total: None,
            done: Cell::new(0),
            entries: Cell::new(0),
            started,
            reported: Cell::new(started),
            on_screen: Cell::new(false),
        }
    }

    /// Counts `bytes` as done, and fails if the command should give up.
    pub fn advance(&self, bytes: u64) -> Result {
        self.advance_tree(0, bytes)
    }

    /// Counts `entries` and `bytes` as done, and fails if the command should give up.
    pub fn advance_tree(&self, entries: u64, bytes: u64) -> Result {
        self.entries.update(|done| done + entries);
        self.done.update(|done| done + bytes);
        let (terminal, now) = (&self.shell.terminal, self.shell.storage.runtime().recent());
        if terminal.is_interactive() && now >= self.reported.get() + INTERVAL {
            terminal.write(&(self.report(now) + ERASE_REST));
            self.on_screen.set(true);
        } else if self.total.is_none() && now >= self.reported.get() + LOG_INTERVAL {
            self.shell.print(format_args!("{}", self.report(now)));
        }
        terminal.check()
    }

    /// Clears the line, so that something else can be printed there.
    pub fn erase(&self) {
        if self.on_screen.take() {
            self.shell.terminal.write(ERASE_REST);
        }
    }

    fn report(&self, now: Instant) -> String {
        self.reported.set(now);
        let (done, elapsed) = (u128::from(self.done.get()), now - self.started);
        let rate = Size(u64::try_from(done * 1000 / elapsed.as_millis()).unwrap_or(u64::MAX));
        let size = Size(self.done.get());
        match self.total {
            Some(total) => {
                let percent = done * 100 / u128::from(total.max(1));
                format!("{size} of {} ({percent}%), {rate}/s", Size(total))
            }
            None => format!("{} entries, {size}, {rate}/s", self.entries.get()),
        }
    }
}

impl Drop for Progress<'_> {
    fn drop(&mut self) {
        self.erase();
    }
}
