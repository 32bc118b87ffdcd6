//! What the user sees on standard error meanwhile: progress, notes, and what was not kept.

use std::collections::BTreeMap;
use std::io::{IsTerminal, stderr};
use std::time::{Duration, Instant};

use super::size::Size;

/// A worker cannot fill a log with more notes than this.
const MAX_NOTES: u32 = 1000;

/// The course of one action. Dropping it says what was not kept.
pub(super) struct Meter {
    entries: u64,
    bytes: u64,
    /// How far the worker says that it has read, and of how much. It is never added to, since it
    /// may be any number.
    reported: Option<(u64, u64)>,
    /// How often progress is shown: a terminal gets one line that counts up, a log a few lines.
    period: Duration,
    on_terminal: bool,
    last_shown: Instant,
    is_showing: bool,
    notes: u32,
    /// For how many entries each thing could not be kept.
    losses: BTreeMap<&'static str, u64>,
}

impl Meter {
    pub fn new() -> Self {
        let on_terminal = stderr().is_terminal();
        Self {
            entries: 0,
            bytes: 0,
            reported: None,
            period: Duration::from_secs(if on_terminal { 1 } else { 20 }),
            on_terminal,
            last_shown: Instant::now(),
            is_showing: false,
            notes: 0,
            losses: BTreeMap::new(),
        }
    }

    /// Counts work that a copy has done.
    pub fn advance(&mut self, entries: u64, bytes: usize) {
        self.entries += entries;
        self.bytes += bytes as u64;
        if self.last_shown.elapsed() < self.period {
            return;
        }
        let line = match (self.reported, self.entries, Size(self.bytes)) {
            (Some((done, total)), ..) => format!("Read {} of {}", Size(done), Size(total)),
            (None, 0, Size(0)) => return,
            (None, 0, done) => format!("Copied {done}"),
            (None, entries, done) => format!("Copied {entries} entries, {done}"),
        };
        match self.on_terminal {
            true => eprint!("\r\x1b[K{line}"),
            false => eprintln!("{line}"),
        }
        (self.last_shown, self.is_showing) = (Instant::now(), self.on_terminal);
    }

    /// Notes how far the reading of a whole image has got.
    pub fn reach(&mut self, done: u64, total: u64) {
        self.reported = Some((done, total));
        self.advance(0, 0);
    }

    /// Prints a line, which must be escaped already.
    pub fn note(&mut self, text: &str) {
        self.clear();
        match self.notes {
            ..MAX_NOTES => eprintln!("note: {text}"),
            MAX_NOTES => eprintln!("note: there are more notes, which are not shown"),
            _ => return,
        }
        self.notes += 1;
    }

    /// Notes that one entry's copy lacks `what`.
    pub fn lose(&mut self, what: &'static str) {
        *self.losses.entry(what).or_default() += 1;
    }

    /// Takes the line of progress away, so that something else can be printed.
    pub fn clear(&mut self) {
        if std::mem::take(&mut self.is_showing) {
            eprint!("\r\x1b[K");
        }
    }
}

impl Drop for Meter {
    fn drop(&mut self) {
        self.clear();
        for (what, count) in &self.losses {
            let entries = self.entries;
            eprintln!("warning: not kept, for {count} of {entries} entries: {what}");
        }
    }
}
