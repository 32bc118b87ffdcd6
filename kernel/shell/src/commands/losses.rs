//! Telling the user what a filesystem could not keep of a tree.

use alloc::vec::Vec;

use quod_fs::{Capability, Copied};
use quod_storage::path::display;

use crate::{
    error::{Error, Result},
    shell::Shell,
};

#[derive(Default)]
pub struct Losses {
    /// For each thing that was not kept, how many entries had it.
    counts: Vec<(Capability, u64)>,
    /// Entries that are missing altogether.
    left_out: u64,
}

impl Losses {
    pub fn add(&mut self, what: Capability, entries: u64) {
        match self.counts.iter_mut().find(|(known, _)| *known == what) {
            Some((_, count)) => *count += entries,
            None => self.counts.push((what, entries)),
        }
    }

    pub fn add_copy(&mut self, copied: &Copied) {
        for (what, entries) in copied.losses() {
            self.add(what, entries);
        }
        self.left_out += copied.skipped;
    }

    pub fn ignore(&mut self, what: Capability) {
        self.counts.retain(|(known, _)| *known != what);
    }

    pub fn leave_out(&mut self, shell: &Shell, path: &[u8], what: Capability) {
        Self::print_left_out(shell, path, what);
        self.add(what, 1);
        self.left_out += 1;
    }

    pub fn print_left_out(shell: &Shell, path: &[u8], what: Capability) {
        let path = display(path);
        shell.print(format_args!(
            "warning: {path} is left out: the target cannot keep {what}"
        ));
    }

    /// Prints a warning for each kind of loss in `target`, and fails if whole entries are missing.
    pub fn report(self, shell: &Shell, target: &[u8]) -> Result {
        let target = display(target);
        for (what, count) in self.counts {
            let entries = if count == 1 { "entry" } else { "entries" };
            shell.print(format_args!(
                "warning: {target} cannot keep {what} ({count} {entries})"
            ));
        }
        match self.left_out {
            0 => Ok(()),
            count => Err(Error::LeftOut(target, count)),
        }
    }
}
