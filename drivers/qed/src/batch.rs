//! Several requests to the disks below, addressed in bytes and in flight together.

use alloc::boxed::Box;
use core::ops::Range;

use arrayvec::ArrayVec;
use quod_block::{Buffer, ByteOffset, Completion, DeviceFlags, Disk, Extent, Request, Sector};

use crate::error::Result;

const WIDTH: usize = 8;
/// The most zeroes in one write: a table of the default size.
const ZEROES_BYTES: usize = 256 << 10;

/// The blocks that `bytes` are, if they are whole blocks.
fn whole_blocks(disk: &Disk, bytes: &Range<u64>) -> Option<Extent> {
    let bits = disk.info().block_size.ilog2();
    let start = Sector(bytes.start >> bits);
    ((bytes.start | bytes.end).trailing_zeros() >= bits)
        .then(|| Extent::new(start, (bytes.end - bytes.start) >> bits))
}

/// The whole units within `bytes`. If there are none, an empty range within `bytes`.
pub(crate) fn inner_units(bytes: &Range<u64>, unit: u64) -> Range<u64> {
    let start = bytes.start.next_multiple_of(unit).min(bytes.end);
    start..(bytes.end - bytes.end % unit).max(start)
}

pub(crate) fn length(bytes: &Range<u64>) -> usize {
    (bytes.end - bytes.start) as usize
}

/// Adding a request waits only if the batch is full or the request is not whole blocks. Errors
/// are kept for [`Self::finish`], so that nobody returns while a request is still in flight.
pub(crate) struct Batch {
    /// Oldest first.
    pending: ArrayVec<Completion, WIDTH>,
    result: quod_block::Result,
}

impl Batch {
    pub fn new() -> Self {
        Self {
            pending: ArrayVec::new(),
            result: Ok(()),
        }
    }

    fn note(&mut self, result: quod_block::Result) {
        if result.is_err() && self.result.is_ok() {
            self.result = result;
        }
    }

    async fn push(&mut self, completion: Completion) {
        if self.pending.is_full() {
            let oldest = self.pending.remove(0);
            self.note(oldest.await);
        }
        self.pending.push(completion);
    }

    /// Reads `bytes` of `disk` into `buffer`, from its byte `at` on.
    pub async fn read(&mut self, disk: &Disk, bytes: Range<u64>, buffer: &Buffer, at: usize) {
        if let Some(Extent { start, blocks }) = whole_blocks(disk, &bytes) {
            self.push(disk.queue(Request::read(start, blocks, buffer, at)))
                .await;
        } else {
            let staged = disk.read_into(ByteOffset(bytes.start), buffer, at, length(&bytes));
            self.note(Box::pin(staged).await);
        }
    }

    /// Writes `bytes` of `disk` from `buffer`. Blocks that are written in part are read first, so
    /// the caller must keep other writers away from them.
    pub async fn write(&mut self, disk: &Disk, bytes: Range<u64>, buffer: &Buffer, at: usize) {
        if let Some(Extent { start, blocks }) = whole_blocks(disk, &bytes) {
            self.push(disk.queue(Request::write(start, blocks, buffer, at)))
                .await;
        } else {
            let staged = disk.write_from(ByteOffset(bytes.start), buffer, at, length(&bytes));
            self.note(Box::pin(staged).await);
        }
    }

    /// Like [`Self::write`], with zeroes.
    pub async fn zero(&mut self, disk: &Disk, bytes: Range<u64>) {
        let inner = inner_units(&bytes, disk.info().block_size.into());
        if let Some(extent) = whole_blocks(disk, &inner).filter(|extent| extent.blocks > 0) {
            self.push(disk.queue(Request::zero(extent.start, extent.blocks)))
                .await;
        }
        for edge in [bytes.start..inner.start, inner.end..bytes.end] {
            if !edge.is_empty() {
                let zeroes = alloc::vec![0; length(&edge)];
                self.note(Box::pin(disk.write_at(ByteOffset(edge.start), &zeroes)).await);
            }
        }
    }

    /// [`Self::zero`] for whole blocks, which needs no page of the pool if there is a `spare` buffer
    /// of zeroes. The block layer would take its zeroes from the pool, and fail without any.
    pub async fn zero_with(&mut self, disk: &Disk, bytes: Range<u64>, spare: Option<&Buffer>) {
        let is_native = disk.info().flags.contains(DeviceFlags::NATIVE_ZERO);
        let Some(spare) = spare.filter(|_| !is_native) else {
            return self.zero(disk, bytes).await;
        };
        let pooled = disk.pool().try_take(length(&bytes).min(ZEROES_BYTES));
        let pooled = pooled.inspect(|buffer| buffer.fill(0, buffer.size(), 0));
        let zeroes = pooled.as_ref().unwrap_or(spare);
        for start in bytes.clone().step_by(zeroes.size()) {
            let end = bytes.end.min(start + zeroes.size() as u64);
            self.write(disk, start..end, zeroes, 0).await;
        }
    }

    /// Discards as much of `bytes`, which are whole blocks, as the disk can free.
    pub async fn trim(&mut self, disk: &Disk, bytes: Range<u64>) {
        let extent = whole_blocks(disk, &bytes).and_then(|extent| disk.info().trimmable(extent));
        if let Some(Extent { start, blocks }) = extent {
            self.push(disk.queue(Request::trim(start, blocks))).await;
        }
    }

    /// Waits for every request, and fails if any has failed since the last call.
    pub async fn finish(&mut self) -> Result {
        // The newest is likely to end last, so waiting for it first takes the fewest wake-ups.
        while let Some(completion) = self.pending.pop() {
            self.note(completion.await);
        }
        Ok(core::mem::replace(&mut self.result, Ok(()))?)
    }
}
