//! Writing: in place where a cluster exists, and through [`super::allocate`] where none does.

use alloc::boxed::Box;
use core::ops::Range;

use quod_block::{Buffer, Disk};

use super::Engine;
use super::tables::Mapping;
use crate::batch::{Batch, length};
use crate::error::{Error, Result};
use crate::geometry::SECTOR_BYTES;

/// New content for some bytes of the image.
pub(super) struct Payload<'a> {
    pub bytes: Range<u64>,
    /// A buffer and where in it the content starts, or `None` for zeroes.
    pub data: Option<(&'a Buffer, usize)>,
}

impl Payload<'_> {
    /// No new content at all.
    pub const NONE: Self = Self {
        bytes: 0..0,
        data: None,
    };

    fn skipped(&self, part: &Range<u64>) -> usize {
        (part.start - self.bytes.start) as usize
    }

    /// The part that falls within `bytes`; if none does, an empty range within them.
    pub fn within(&self, bytes: &Range<u64>) -> Range<u64> {
        let clamp = |offset: u64| offset.clamp(bytes.start, bytes.end);
        clamp(self.bytes.start)..clamp(self.bytes.end)
    }

    /// Writes `part` of the payload to `disk` at `offset`.
    pub async fn write(&self, batch: &mut Batch, part: &Range<u64>, disk: &Disk, offset: u64) {
        let target = offset..offset + (part.end - part.start);
        match self.data {
            Some((buffer, at)) => {
                batch
                    .write(disk, target, buffer, at + self.skipped(part))
                    .await
            }
            None => Box::pin(batch.zero(disk, target)).await,
        }
    }

    /// Copies `part` of the payload to `target`, from its byte `to` on.
    pub fn copy(&self, part: &Range<u64>, target: &Buffer, to: usize) {
        match self.data {
            Some((buffer, at)) => {
                target.copy_from(to, buffer, at + self.skipped(part), length(part))
            }
            None => target.fill(to, length(part), 0),
        }
    }
}

impl Engine {
    pub(super) async fn store(&self, payload: &Payload<'_>) -> Result {
        let block = u64::from(self.lower.info().block_size);
        let Range { start, end } = payload.bytes;
        let _blocks = match block > SECTOR_BYTES {
            true => Some(
                self.block_locks
                    .lock(start / block..end.div_ceil(block))
                    .await,
            ),
            false => None,
        };
        loop {
            let reclaimed = self.commits.reclaimed();
            match self.try_store(payload).await {
                Err(Error::Full) => Box::pin(self.find_room(reclaimed)).await?,
                result => return result,
            }
        }
    }

    async fn try_store(&self, payload: &Payload<'_>) -> Result {
        let _epoch = self.epochs.enter();
        let mut batch = Batch::new();
        let result = self.store_runs(&mut batch, payload).await;
        batch.finish().await.and(result)
    }

    async fn store_runs(&self, batch: &mut Batch, payload: &Payload<'_>) -> Result {
        let mut rest = payload.bytes.clone();
        while !rest.is_empty() {
            let run = self.lookup(rest.clone()).await?;
            rest.start = match run.mapping {
                Mapping::Data(offset) => {
                    payload.write(batch, &run.bytes, &self.lower, offset).await;
                    run.bytes.end
                }
                _ if payload.data.is_none() && self.is_blank(&run) => run.bytes.end,
                _ => self.allocate(batch, payload, run).await?,
            };
        }
        Ok(())
    }
}
