//! What a driver is told when it mounts a volume.

use alloc::rc::Rc;
use core::time::Duration;

use crate::{ReadOnly, Timestamp};

/// How to mount a volume. The default is read-write, with 1 MiB of cache and no clock.
#[derive(Clone)]
#[non_exhaustive]
pub struct Settings {
    /// Why every byte of the disk must stay as it is, if so.
    pub read_only: Option<ReadOnly>,
    /// Whether to show the disk as it is, read-only, without replaying its journal or log.
    pub no_recovery: bool,
    /// The most memory that the volume may hold of what it has read or is to write.
    pub cache_bytes: usize,
    /// The wall clock, as the time since the start of 1970 in UTC.
    pub clock: Option<Rc<dyn Fn() -> Duration>>,
}

impl Default for Settings {
    fn default() -> Self {
        Self {
            read_only: None,
            no_recovery: false,
            cache_bytes: 1 << 20,
            clock: None,
        }
    }
}

impl Settings {
    /// The time for new dates, within the years that every format can store.
    pub fn now(&self) -> Duration {
        const START_OF_1980: Duration = Duration::from_secs(315_532_800);
        const START_OF_2106: Duration = Duration::from_secs(4_291_747_200);
        let now = self.clock.as_ref().map_or(Duration::ZERO, |clock| clock());
        now.clamp(START_OF_1980, START_OF_2106)
    }

    /// [`now`](Self::now), as a file's date.
    pub fn timestamp(&self) -> Timestamp {
        let now = self.now();
        Timestamp::new(now.as_secs().cast_signed(), now.subsec_nanos())
    }
}

quod_block::runtime::debug_by_name!(Settings);
