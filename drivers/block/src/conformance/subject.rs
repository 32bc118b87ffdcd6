//! The disk under test, and data that shows where it was meant to be.

use alloc::vec;
use alloc::vec::Vec;
use core::cell::Cell;
use core::ops::Range;

use super::{Fault, Outcome};
use crate::{Buffer, ByteOffset, Disk, Info, Request, Sector};

/// Patterns are made and compared this many bytes at a time, to spare a small heap.
const STEP: usize = 16 << 10;

/// A value for every byte of a disk, so that misplaced and stale data both show.
#[derive(Clone, Copy)]
pub(super) struct Pattern(u64);

impl Pattern {
    pub(super) const ZEROES: Self = Self(0);

    pub(super) fn bytes(self, range: Range<u64>) -> Vec<u8> {
        let mut bytes = Vec::with_capacity((range.end - range.start) as usize + 16);
        for word in range.start / 8..range.end.div_ceil(8) {
            bytes.extend_from_slice(&(word + 1).wrapping_mul(self.0).to_le_bytes());
        }
        bytes.drain(..(range.start % 8) as usize);
        bytes.truncate((range.end - range.start) as usize);
        bytes
    }

    /// Puts the bytes of `range` into `buffer` at `offset`.
    pub(super) fn put(self, range: Range<u64>, buffer: &Buffer, offset: usize) {
        for step in steps(range.clone()) {
            buffer.write(
                offset + (step.start - range.start) as usize,
                &self.bytes(step),
            );
        }
    }

    /// Checks that `buffer` has the bytes of `range` at `offset`.
    pub(super) fn expect_in(self, range: Range<u64>, buffer: &Buffer, offset: usize) -> Outcome {
        for step in steps(range.clone()) {
            let mut found = vec![0; (step.end - step.start) as usize];
            buffer.read(offset + (step.start - range.start) as usize, &mut found);
            self.expect(step.start, &found)?;
        }
        Ok(())
    }

    /// Checks that `found` is what belongs at byte `start`.
    pub(super) fn expect(self, start: u64, found: &[u8]) -> Outcome {
        let wanted = self.bytes(start..start + found.len() as u64);
        if wanted == found {
            return Ok(());
        }
        let same = wanted.iter().zip(found).take_while(|(a, b)| a == b).count();
        Err(Fault::Data(start + same as u64))
    }
}

fn steps(range: Range<u64>) -> impl Iterator<Item = Range<u64>> {
    let end = range.end;
    range
        .step_by(STEP)
        .map(move |start| start..end.min(start + STEP as u64))
}

/// Its methods take ranges of blocks.
pub(super) struct Subject {
    pub(super) disk: Disk,
    pub(super) info: Info,
    patterns: Cell<u64>,
}

impl Subject {
    pub(super) fn new(disk: &Disk) -> Self {
        Self {
            disk: disk.clone(),
            info: disk.info(),
            patterns: Cell::new(0),
        }
    }

    /// A pattern unlike any before it.
    pub(super) fn pattern(&self) -> Pattern {
        self.patterns.update(|count| count + 1);
        Pattern((2 * self.patterns.get() + 1).wrapping_mul(0x9e37_79b9_7f4a_7c15))
    }

    /// The bytes in `blocks` blocks.
    pub(super) fn length(&self, blocks: u64) -> usize {
        self.info.bytes(blocks) as usize
    }

    /// The blocks in `bytes` bytes, or all that there are.
    pub(super) fn blocks_in(&self, bytes: u64) -> u64 {
        (bytes / u64::from(self.info.block_size)).min(self.info.block_count)
    }

    pub(super) fn bytes(&self, blocks: Range<u64>) -> Range<u64> {
        self.info.bytes(blocks.start)..self.info.bytes(blocks.end)
    }

    pub(super) async fn buffer(&self, blocks: u64) -> Outcome<Buffer> {
        Ok(self.disk.buffer(self.length(blocks)).await?)
    }

    /// A request that would write `pattern`, with a buffer of its own.
    pub(super) async fn write(&self, blocks: Range<u64>, pattern: Pattern) -> Outcome<Request> {
        let count = blocks.end - blocks.start;
        let buffer = self.buffer(count).await?;
        pattern.put(self.bytes(blocks.clone()), &buffer, 0);
        Ok(Request::write(Sector(blocks.start), count, &buffer, 0))
    }

    /// Writes a new pattern, and returns it.
    pub(super) async fn paint(&self, blocks: Range<u64>) -> Outcome<Pattern> {
        let pattern = self.pattern();
        self.disk.queue(self.write(blocks, pattern).await?).await?;
        Ok(pattern)
    }

    pub(super) async fn expect(&self, blocks: Range<u64>, pattern: Pattern) -> Outcome {
        self.expect_bytes(self.bytes(blocks), pattern).await
    }

    pub(super) async fn expect_bytes(&self, range: Range<u64>, pattern: Pattern) -> Outcome {
        let length = (range.end - range.start) as usize;
        let buffer = self.disk.buffer(length).await?;
        // A read that does nothing must not pass for one of zeroes.
        buffer.fill(0, length, 0xa5);
        self.disk
            .read_into(ByteOffset(range.start), &buffer, 0, length)
            .await?;
        pattern.expect_in(range, &buffer, 0)
    }
}
