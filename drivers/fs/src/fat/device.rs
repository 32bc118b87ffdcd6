//! The cache and the wall clock, as hadris wants them.

use alloc::boxed::Box;
use alloc::rc::Rc;
use core::cell::OnceCell;
use core::convert::Infallible;
use core::sync::atomic::{AtomicU64, Ordering};

use hadris_fs::{DateTime, ErrorKind, FsResult, NoClock};
use hadris_storage::sync::BlockDevice;
use hadris_storage::{BlockIndex, BlockSize};

use crate::Options;
use crate::cache::Cache;

/// The cache takes any offset, so the library is shown the blocks that suit every volume.
const BLOCK_BYTES: u32 = 512;

pub(super) struct Device<'a>(pub &'a Cache<'a>);

/// The cache keeps the real error, which the library could not carry.
fn outcome(result: crate::Result<()>) -> FsResult<(), Infallible> {
    result.map_err(|_| ErrorKind::Io.into())
}

fn offset(block: BlockIndex) -> u64 {
    block.get().saturating_mul(BLOCK_BYTES.into())
}

impl hadris_io::ErrorType for Device<'_> {
    type Error = Infallible;
}

impl BlockDevice for Device<'_> {
    fn block_size(&self) -> BlockSize {
        const { BlockSize::new(BLOCK_BYTES).unwrap() }
    }

    fn block_count(&self) -> u64 {
        self.0.size() / u64::from(BLOCK_BYTES)
    }

    fn writable(&self) -> bool {
        true
    }

    fn read_blocks(&mut self, first: BlockIndex, into: &mut [u8]) -> FsResult<(), Infallible> {
        outcome(self.0.read(offset(first), into))
    }

    fn write_blocks(&mut self, first: BlockIndex, bytes: &[u8]) -> FsResult<(), Infallible> {
        outcome(self.0.write(offset(first), bytes))
    }

    fn flush(&mut self) -> FsResult<(), Infallible> {
        outcome(self.0.flush())
    }
}

/// The time of the current change, in seconds.
pub(super) struct Clock(AtomicU64);

impl Clock {
    pub fn set(&self, options: &Options) {
        self.0.store(options.now().as_secs(), Ordering::Relaxed);
    }
}

impl hadris_fs::Clock for Clock {
    fn now(&self) -> DateTime {
        let seconds = self.0.load(Ordering::Relaxed).cast_signed();
        DateTime::from_unix_seconds(seconds).unwrap_or(NoClock::TIME)
    }
}

/// The library wants a clock that lives for ever. So eight bytes are leaked, once for an `Options`
/// and all its clones, however often they mount.
#[derive(Clone, Default)]
pub(crate) struct ClockHome(Rc<OnceCell<&'static Clock>>);

impl ClockHome {
    pub(super) fn get(&self) -> &'static Clock {
        (self.0).get_or_init(|| Box::leak(Box::new(Clock(AtomicU64::new(0)))))
    }
}
