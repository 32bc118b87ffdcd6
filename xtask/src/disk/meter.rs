//! What `get` and `put` share: progress, stopping on Ctrl-C, and a count of what was not kept.

use std::collections::BTreeMap;
use std::io::{IsTerminal, stderr};
use std::os::unix::fs::MetadataExt;
use std::path::Path;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::{Duration, Instant};

use anyhow::{Result, ensure};

use super::size::Size;

static INTERRUPTED: AtomicBool = AtomicBool::new(false);

/// From now on, a signal to end this process only makes [`Meter::advance`] fail, so that the copy
/// can remove its unfinished file and unmount.
pub(super) fn catch_interruptions() {
    extern "C" fn note(_: libc::c_int) {
        INTERRUPTED.store(true, Ordering::Relaxed);
    }
    for signal in [libc::SIGINT, libc::SIGTERM, libc::SIGHUP] {
        // SAFETY: the handler only stores to an atomic.
        unsafe { libc::signal(signal, note as *const () as libc::sighandler_t) };
    }
}

/// The course of one copy.
pub(super) struct Meter {
    /// The device and inode of the image's own file.
    image: Option<(u64, u64)>,
    entries: u64,
    bytes: u64,
    /// How often progress is shown: a terminal gets one line that counts up, a log a few lines.
    period: Duration,
    on_terminal: bool,
    last_shown: Instant,
    is_showing: bool,
    /// For how many entries each thing could not be kept.
    losses: BTreeMap<&'static str, u64>,
}

impl Meter {
    /// For a copy into or out of the file `image`.
    pub fn new(image: &Path) -> Self {
        let on_terminal = stderr().is_terminal();
        Self {
            image: image.metadata().ok().map(|file| (file.dev(), file.ino())),
            entries: 0,
            bytes: 0,
            period: Duration::from_secs(if on_terminal { 1 } else { 20 }),
            on_terminal,
            last_shown: Instant::now(),
            is_showing: false,
            losses: BTreeMap::new(),
        }
    }

    /// Whether this file of the host is the image, which must be neither copied nor replaced.
    pub fn is_the_image(&self, device: u64, inode: u64) -> bool {
        self.image == Some((device, inode))
    }

    /// Counts work that was done, and fails if the user wants no more.
    pub fn advance(&mut self, entries: u64, bytes: usize) -> Result<()> {
        self.entries += entries;
        self.bytes += bytes as u64;
        if self.last_shown.elapsed() >= self.period {
            let line = format!("Copied {} entries, {}", self.entries, Size(self.bytes));
            match self.on_terminal {
                true => eprint!("\r\x1b[K{line}"),
                false => eprintln!("{line}"),
            }
            (self.last_shown, self.is_showing) = (Instant::now(), self.on_terminal);
        }
        ensure!(!INTERRUPTED.load(Ordering::Relaxed), "interrupted");
        Ok(())
    }

    /// Notes that one entry's copy lacks `what`.
    pub fn lose(&mut self, what: &'static str) {
        *self.losses.entry(what).or_default() += 1;
    }

    /// Says what was not kept, and passes `outcome` on.
    pub fn finish(self, outcome: Result<()>) -> Result<()> {
        if self.is_showing {
            eprint!("\r\x1b[K");
        }
        for (what, count) in self.losses {
            eprintln!(
                "warning: not kept, for {count} of {} entries: {what}",
                self.entries
            );
        }
        outcome
    }
}
