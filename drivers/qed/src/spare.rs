//! I/O pages that a writable image sets aside when it is opened.
//!
//! A write that a filesystem has accepted must reach the disk even while the pool has no page to
//! give. So each step that needs pages tries the pool first, and otherwise takes its turn at a
//! spare buffer, which is smaller and therefore slower.

use core::ops::Deref;

use quod_block::runtime::{Mutex, MutexGuard};
use quod_block::{Buffer, Pool};

use crate::cache::SLICE_BYTES;
use crate::error::Result;

/// How many changed slices a commit writes at once when the pool is empty.
pub(crate) const SPARE_COPIES: usize = 4;

pub(crate) struct Spare {
    /// For a commit's copies of the changed slices. Commits take turns already.
    pub copies: Buffer,
    /// Never changed, so any number of writes may use it at once.
    pub zeroes: Buffer,
    /// For loading a slice, or merging part of a cluster.
    stage: Mutex<Buffer>,
}

impl Spare {
    pub async fn take_from(pool: &Pool) -> Result<Self> {
        let zeroes = pool.take(SLICE_BYTES).await?;
        zeroes.fill(0, SLICE_BYTES, 0);
        Ok(Self {
            copies: pool.take(SPARE_COPIES * SLICE_BYTES).await?,
            zeroes,
            stage: Mutex::new(pool.take(SLICE_BYTES).await?),
        })
    }
}

/// A buffer to use for a moment.
pub(crate) enum Stage<'a> {
    Pooled(Buffer),
    Spare(MutexGuard<'a, Buffer>),
}

impl<'a> Stage<'a> {
    /// A buffer of `size` bytes, a multiple of a slice, or failing that of one slice.
    pub async fn take(pool: &Pool, size: usize, spare: Option<&'a Spare>) -> Result<Self> {
        Ok(match (pool.try_take(size), spare) {
            (Ok(buffer), _) => Self::Pooled(buffer),
            (Err(_), Some(spare)) => Self::Spare(spare.stage.lock().await),
            (Err(_), None) => Self::Pooled(pool.take(SLICE_BYTES).await?),
        })
    }
}

impl Deref for Stage<'_> {
    type Target = Buffer;

    fn deref(&self) -> &Buffer {
        match self {
            Self::Pooled(buffer) => buffer,
            Self::Spare(buffer) => buffer,
        }
    }
}
