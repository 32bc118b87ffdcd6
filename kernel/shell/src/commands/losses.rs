//! Reporting the progress of a tree copy, and what the target filesystem could not keep.

use alloc::vec::Vec;
use core::ops::ControlFlow;

use quod_fs::{Capability, Copied, Report, Warning};
use quod_storage::path::{display, join};

use crate::{
    error::{Error, Result},
    progress::Progress,
    shell::Shell,
};

/// Shows a restorer's progress, and names each member below `top` that it leaves out.
pub fn observer<'a>(
    shell: &'a Shell,
    progress: &'a Progress<'a>,
    top: &'a [u8],
    counts_bytes: bool,
) -> impl FnMut(&quod_fs::Progress<'_>) -> ControlFlow<()> + 'a {
    let mut counted = Copied::default();
    move |step| {
        if let Some(what) = step.skipped {
            progress.erase();
            let path = display(&join(top, step.path));
            shell.print(format_args!(
                "warning: {path} is left out: the target cannot keep {what}"
            ));
        }
        let earlier = core::mem::replace(&mut counted, *step.copied);
        let bytes = u64::from(counts_bytes) * (counted.bytes - earlier.bytes);
        // An interruption is ignored here, because the caller watches for one itself.
        _ = progress.advance_tree(counted.entries - earlier.entries, bytes);
        ControlFlow::Continue(())
    }
}

#[derive(Default)]
pub struct Losses {
    /// For each thing that was not kept, how many entries had it.
    counts: Vec<(Capability, u64)>,
    /// Entries that are missing altogether.
    left_out: u64,
    /// Each warning, with the full path of the entry that it is about.
    warnings: Vec<(Vec<u8>, Warning)>,
    more_warnings: u64,
}

impl Losses {
    /// Adds the report of the tree that went to `top`.
    pub fn add(&mut self, report: Report, top: &[u8]) {
        for (what, entries) in report.copied.losses() {
            match self.counts.iter_mut().find(|(known, _)| *known == what) {
                Some((_, count)) => *count += entries,
                None => self.counts.push((what, entries)),
            }
        }
        self.left_out += report.copied.skipped;
        self.more_warnings += report.more_warnings;
        let warnings = report.warnings.into_iter();
        (self.warnings).extend(warnings.map(|(path, warning)| (join(top, &path), warning)));
    }

    pub fn ignore(&mut self, what: Capability) {
        self.counts.retain(|(known, _)| *known != what);
    }

    /// Prints the warnings and each kind of loss in `target`, and fails if whole entries are
    /// missing.
    pub fn report(self, shell: &Shell, target: &[u8]) -> Result {
        for (path, warning) in &self.warnings {
            shell.print(format_args!("warning: {}: {warning}", display(path)));
        }
        if self.more_warnings > 0 {
            shell.print(format_args!("warning: and {} more", self.more_warnings));
        }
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
