//! The limits that a caller can put on a disk.

use quod_frontend::Timeouts;
use quod_xen::blkif::MAX_INDIRECT_SEGMENTS;

/// The most that a disk asks of its backend. It gets less where the backend offers less.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Options {
    /// Each ring has up to two to this power of pages, with 32 slots a page; 4 at the most. The
    /// default is 2: larger rings are slower to connect and spend the domain's xenstore quota.
    pub max_ring_order: u32,
    /// How many rings, up to 16.
    pub max_queues: usize,
    /// Pages in one request, up to 4096. With 11 or fewer, no request is indirect.
    pub max_segments: usize,
    /// Whether pages may stay granted between requests.
    pub persistent: bool,
    /// How long the backend may take.
    pub timeouts: Timeouts,
}

impl Default for Options {
    fn default() -> Self {
        Self {
            max_ring_order: 2,
            max_queues: 4,
            max_segments: MAX_INDIRECT_SEGMENTS,
            persistent: true,
            timeouts: Timeouts::default(),
        }
    }
}
