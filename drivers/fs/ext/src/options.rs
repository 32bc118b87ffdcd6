//! The caller's choices for a mount.

use alloc::rc::Rc;
use core::fmt;
use core::time::Duration;

/// How to mount a filesystem.
#[derive(Clone)]
#[non_exhaustive]
pub struct Options {
    /// Whether to leave every byte of the disk as it is.
    pub read_only: bool,
    /// The memory for caches, half for metadata and half for file data. Less than 512 KiB counts as
    /// 512 KiB.
    pub cache_bytes: usize,
    /// The wall clock, as the time since the start of 1970 in UTC.
    pub clock: Rc<dyn Fn() -> Duration>,
    /// Whether to show the disk as it is, without replaying its journal. It is then read-only.
    pub no_recovery: bool,
}

impl Options {
    /// Read-write, with 1 MiB of cache.
    pub fn new(clock: Rc<dyn Fn() -> Duration>) -> Self {
        Self {
            read_only: false,
            cache_bytes: 1 << 20,
            clock,
            no_recovery: false,
        }
    }

    /// The size of the metadata cache. A larger one would only make transactions longer.
    pub(crate) fn metadata_bytes(&self) -> usize {
        (self.cache_bytes / 2).clamp(256 << 10, 8 << 20)
    }

    /// The size of the buffers for file data. More would not keep a disk any busier.
    pub(crate) fn data_bytes(&self) -> usize {
        (self.cache_bytes / 2).clamp(256 << 10, 4 << 20)
    }
}

impl fmt::Debug for Options {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        out.debug_struct("Options")
            .field("read_only", &self.read_only)
            .field("cache_bytes", &self.cache_bytes)
            .finish_non_exhaustive()
    }
}
