//! Reading.

use core::ops::Range;

use quod_block::Buffer;

use super::Engine;
use super::tables::{Mapping, Run};
use crate::batch::{Batch, length};
use crate::error::Result;

impl Engine {
    /// Reads `bytes` of the image into `buffer`, from its byte `at` on.
    pub(super) async fn read_bytes(
        &self,
        mut bytes: Range<u64>,
        buffer: &Buffer,
        mut at: usize,
    ) -> Result {
        let _epoch = self.epochs.enter();
        let mut batch = Batch::new();
        let mut result = Ok(());
        while !bytes.is_empty() && result.is_ok() {
            match self.lookup(bytes.clone()).await {
                Ok(run) => {
                    self.read_run(&mut batch, &run, buffer, at).await;
                    at += length(&run.bytes);
                    bytes.start = run.bytes.end;
                }
                Err(error) => result = Err(error),
            }
        }
        batch.finish().await.and(result)
    }

    pub(super) async fn read_run(&self, batch: &mut Batch, run: &Run, buffer: &Buffer, at: usize) {
        let (disk, stored) = match run.mapping {
            Mapping::Data(offset) => (Some(&self.lower), run.placed_at(offset)),
            _ => (self.backing.as_ref(), self.backed_part(run)),
        };
        let filled = length(&stored);
        if filled < length(&run.bytes) {
            buffer.fill(at + filled, length(&run.bytes) - filled, 0);
        }
        if let Some(disk) = disk.filter(|_| filled > 0) {
            batch.read(disk, stored, buffer, at).await;
        }
    }

    /// The start of `run` that comes from the backing disk. It may be empty.
    pub(super) fn backed_part(&self, run: &Run) -> Range<u64> {
        let Range { start, end } = run.bytes;
        match run.mapping {
            Mapping::Unallocated => start..self.backing_bytes.clamp(start, end),
            _ => start..start,
        }
    }

    /// Whether `run` is known to be zeroes without reading it.
    pub(super) fn is_blank(&self, run: &Run) -> bool {
        !matches!(run.mapping, Mapping::Data(_)) && self.backed_part(run).is_empty()
    }
}
