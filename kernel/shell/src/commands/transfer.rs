//! Copying the content of one file or device to another.
//!
//! The data goes from disk to disk in I/O buffers and is not copied in memory. Several requests
//! are in flight at once, and what the source knows to be zero is not read.

use core::{cell::Cell, ops::Range};

use quod_block::{Buffer, DeviceFlags};
use quod_runtime::{Mutex, Signal, yield_now};

use super::{
    raw::{LONG_STEP, zero_range},
    stream::{Endpoint, LANES, chunk_size, run_lanes},
};
use crate::{error::Result, progress::Progress, shell::Shell};

/// Parts start at multiples of the largest block size. Two that shared a block of the target would
/// each read it, change their half and write it back, and one change would be lost.
const ALIGNMENT: u64 = 4096;

/// Copies all of `source` to the start of `target`, which must be empty if it is a file.
/// `has_holes` says whether such a file's filesystem can leave a range unwritten.
pub async fn transfer(
    shell: &Shell,
    source: &Endpoint,
    target: &Endpoint,
    has_holes: bool,
) -> Result {
    let (size, chunk) = (source.size().await?, chunk_size(shell) as u64);
    let (hole_step, finds_zeroes) = match target {
        Endpoint::File(..) => (
            has_holes.then_some(u64::MAX),
            has_holes && matches!(source, Endpoint::Device(_)),
        ),
        Endpoint::Device(device) => {
            let is_native = device
                .disk()
                .info()
                .flags
                .contains(DeviceFlags::NATIVE_ZERO);
            (
                Some(if is_native { LONG_STEP } else { 4 * chunk }),
                is_native,
            )
        }
    };
    let transfer = Transfer {
        source,
        target,
        size,
        chunk,
        hole_step,
        finds_zeroes,
        remaining: Mutex::new(Part::default()),
        written_to: Cell::new(0),
        failed: Cell::new(false),
        changed: Signal::new(),
        progress: Progress::new(shell, size),
    };
    let lanes = (0..LANES).map(async |_| {
        let outcome = transfer.lane().await;
        transfer.failed.update(|failed| failed || outcome.is_err());
        transfer.changed.notify();
        outcome
    });
    run_lanes(lanes).await?;
    // A file that ends in a hole has not got its length from the writes.
    target.extend_to(size).await
}

#[derive(Default)]
struct Part {
    range: Range<u64>,
    is_hole: bool,
}

struct Transfer<'a> {
    source: &'a Endpoint,
    target: &'a Endpoint,
    size: u64,
    chunk: u64,
    /// The longest hole to make at once, or `None` if holes are to be written as data.
    hole_step: Option<u64>,
    /// Whether it is worth looking for zeroes in the data.
    finds_zeroes: bool,
    /// What no lane has yet taken of the current run of data or hole.
    remaining: Mutex<Part>,
    /// Every write before this offset has been started.
    written_to: Cell<u64>,
    /// After a failure or a Ctrl-C no more is started, but what is in flight ends.
    failed: Cell<bool>,
    changed: Signal,
    progress: Progress<'a>,
}

impl Transfer<'_> {
    async fn lane(&self) -> Result {
        let mut kept: Option<Buffer> = None;
        while let Some(Part { range, is_hole }) = self.next_part().await? {
            let (start, length) = (range.start, range.end - range.start);
            let mut data = None;
            if !is_hole {
                let buffer = match kept.take() {
                    Some(buffer) => buffer,
                    None => {
                        self.source
                            .buffer(self.chunk.min(self.size) as usize)
                            .await?
                    }
                };
                let buffer = &*kept.insert(buffer);
                self.source
                    .read_into(start, buffer, length as usize)
                    .await?;
                let is_zero = self.finds_zeroes && buffer.is_zero(0, length as usize);
                data = (!is_zero).then_some(buffer);
            }
            if !self.take_turn(&range).await {
                break;
            }
            match (data, self.target) {
                (Some(buffer), _) => {
                    self.target
                        .write_from(start, buffer, length as usize)
                        .await?
                }
                (None, Endpoint::Device(device)) => zero_range(device, range).await?,
                // Skipping a hole does no I/O, so yield to let the console task see a Ctrl-C.
                (None, Endpoint::File(..)) => yield_now().await,
            }
            self.progress.advance(length)?;
        }
        Ok(())
    }

    /// Waits until the writes before `range` have been started, and says whether to go on. A write
    /// that came early would scatter a file or an image, and make FAT fill the gap with zeroes.
    async fn take_turn(&self, range: &Range<u64>) -> bool {
        let is_due = || self.failed.get() || self.written_to.get() == range.start;
        self.changed.wait_until(is_due).await;
        self.written_to.set(range.end);
        self.changed.notify();
        !self.failed.get()
    }

    async fn next_part(&self) -> Result<Option<Part>> {
        let mut run = self.remaining.lock().await;
        let start = run.range.start;
        if self.failed.get() || start >= self.size {
            return Ok(None);
        }
        if run.range.is_empty() {
            *run = self.run_at(start).await?;
        }
        let step = self.hole_step.filter(|_| run.is_hole).unwrap_or(self.chunk);
        let limit = (start - start % step).saturating_add(step).min(self.size);
        // The source may describe data in pieces that are smaller than a request should be.
        while !run.is_hole && run.range.end < limit {
            match self.run_at(run.range.end).await? {
                next if next.is_hole => break,
                next => run.range.end = next.range.end,
            }
        }
        run.range.start = run.range.end.min(limit);
        Ok(Some(Part {
            range: start..run.range.start,
            is_hole: run.is_hole,
        }))
    }

    /// The data or hole at `start`. It is never empty, and a hole is trimmed to [`ALIGNMENT`].
    async fn run_at(&self, start: u64) -> Result<Part> {
        let (end, is_hole) = match self.hole_step {
            Some(_) => self.source.run_at(start, self.size).await?,
            None => (self.size, false),
        };
        let (end, is_hole) = match end - end % ALIGNMENT {
            _ if end >= self.size => (self.size, is_hole),
            aligned if is_hole && aligned > start => (aligned, true),
            _ => (
                end.max(start + 1)
                    .next_multiple_of(ALIGNMENT)
                    .min(self.size),
                false,
            ),
        };
        let range = start..end;
        Ok(Part { range, is_hole })
    }
}
