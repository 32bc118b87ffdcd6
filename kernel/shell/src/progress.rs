//! A status line for a long command.

use alloc::format;
use core::{cell::Cell, time::Duration};

use quod_runtime::Instant;

use super::{Shell, error::Result, text::Size};

const INTERVAL: Duration = Duration::from_millis(500);
const ERASE_REST: &str = "\x1b[K\r";

/// It appears once a command has run for a moment, only at the prompt, and is erased on drop.
pub struct Progress<'a> {
    shell: &'a Shell,
    total: u64,
    done: Cell<u64>,
    started: Instant,
    shown: Cell<Option<Instant>>,
}

impl<'a> Progress<'a> {
    pub fn new(shell: &'a Shell, total: u64) -> Self {
        Self {
            shell,
            total,
            done: Cell::new(0),
            started: shell.storage.runtime().now(),
            shown: Cell::new(None),
        }
    }

    /// Counts `bytes` as done, and fails if the command should give up.
    pub fn advance(&self, bytes: u64) -> Result {
        self.done.update(|done| done + bytes);
        let now = self.shell.storage.runtime().recent();
        let due = now >= self.shown.get().unwrap_or(self.started) + INTERVAL;
        if due && self.shell.terminal.is_interactive() {
            self.shown.set(Some(now));
            self.draw(now - self.started);
        }
        self.shell.terminal.check()
    }

    fn draw(&self, elapsed: Duration) {
        let done = u128::from(self.done.get());
        let percent = done * 100 / u128::from(self.total.max(1));
        let rate = Size(u64::try_from(done * 1000 / elapsed.as_millis()).unwrap_or(u64::MAX));
        let (done, total) = (Size(self.done.get()), Size(self.total));
        let line = format!("{done} of {total} ({percent}%), {rate}/s{ERASE_REST}");
        self.shell.terminal.write(&line);
    }
}

impl Drop for Progress<'_> {
    fn drop(&mut self) {
        if self.shown.get().is_some() {
            self.shell.terminal.write(ERASE_REST);
        }
    }
}
