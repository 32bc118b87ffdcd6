//! What a mount needs from its kernel, and the caller's choices.

use alloc::rc::Rc;
use core::fmt;
use core::time::Duration;

use crate::Stacks;

/// How to mount or make a filesystem. Make one, and clone it for each use.
#[derive(Clone)]
pub struct Options {
    pub(crate) stacks: Rc<dyn Stacks>,
    pub(crate) read_only: bool,
    pub(crate) cache_bytes: usize,
    pub(crate) clock: Option<Rc<dyn Fn() -> Duration>>,
    #[cfg(any(feature = "fat", feature = "exfat"))]
    pub(crate) fat_clock: crate::fat::ClockHome,
}

impl Options {
    /// Read-write, with 1 MiB of cache and no clock.
    pub fn new(stacks: Rc<dyn Stacks>) -> Self {
        Self {
            stacks,
            read_only: false,
            cache_bytes: 1 << 20,
            clock: None,
            #[cfg(any(feature = "fat", feature = "exfat"))]
            fat_clock: Default::default(),
        }
    }

    /// Whether to leave every byte of the disk as it is.
    #[must_use]
    pub fn read_only(mut self, read_only: bool) -> Self {
        self.read_only = read_only;
        self
    }

    /// The most that each mount holds of its disk's buffers, which it takes as it needs them. Less
    /// than 512 KiB counts as 512 KiB.
    #[must_use]
    pub fn cache_bytes(mut self, bytes: usize) -> Self {
        self.cache_bytes = bytes.max(crate::cache::MIN_BYTES);
        self
    }

    /// The wall clock, as the time since the start of 1970 in UTC. Without one, files are dated
    /// 1980-01-01, the first day that every format can store.
    #[must_use]
    pub fn clock(mut self, clock: Rc<dyn Fn() -> Duration>) -> Self {
        self.clock = Some(clock);
        self
    }

    /// The time for new dates, within the years that every format can store.
    pub(crate) fn now(&self) -> Duration {
        const START_OF_1980: Duration = Duration::from_secs(315_532_800);
        const START_OF_2106: Duration = Duration::from_secs(4_291_747_200);
        let now = self.clock.as_ref().map_or(Duration::ZERO, |clock| clock());
        now.clamp(START_OF_1980, START_OF_2106)
    }

    /// How much file data one job moves.
    pub(crate) fn chunk_bytes(&self) -> usize {
        1 << (self.cache_bytes / 4).min(1 << 20).ilog2()
    }
}

impl fmt::Debug for Options {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Options")
            .field("read_only", &self.read_only)
            .field("cache_bytes", &self.cache_bytes)
            .finish_non_exhaustive()
    }
}
