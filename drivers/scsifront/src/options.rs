//! The limits that a caller can put on a host.

use quod_frontend::Timeouts;

/// The most pages in a command, whatever the backend offers.
pub(crate) const MAX_SEGMENTS: usize = 1024;

/// The most that a host asks of its backend. It gets less where the backend offers less.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Options {
    /// Pages in one command, up to 1024. With 26 or fewer, no command uses a granted list.
    pub max_segments: usize,
    /// How long the backend may take.
    pub timeouts: Timeouts,
}

impl Default for Options {
    fn default() -> Self {
        Self {
            max_segments: MAX_SEGMENTS,
            timeouts: Timeouts::default(),
        }
    }
}
