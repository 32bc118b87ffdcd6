//! Copying a range of one file to another, with several reads and writes in flight.

use alloc::boxed::Box;
use alloc::vec::Vec;
use core::cell::Cell;
use core::future::poll_fn;
use core::ops::Range;
use core::task::Poll;

use quod_block::Buffer;
use quod_block::runtime::{PAGE_SIZE, Signal, yield_now};
use quod_fs_driver::{Error, Node, Sink, Source, memory};

use crate::mount::Mount;

/// Up to this length, a copy goes through the caches, which join it to its neighbours.
const SMALL: u64 = 64 << 10;
/// How many buffers are in use at once.
const BUFFERS: usize = 6;
/// With this, they stay within blkback's cache of persistent grants.
const LARGEST_BUFFER: usize = 512 << 10;

/// A file, and the mount that it is on.
pub type Side<'a> = (&'a Mount, &'a Node);
/// An error, and whether it was the target's.
type Result<T = ()> = core::result::Result<T, (Error, bool)>;

fn reading(error: Error) -> (Error, bool) {
    (error, false)
}

fn writing(error: Error) -> (Error, bool) {
    (error, true)
}

struct Pipeline<'a> {
    from: Side<'a>,
    to: Side<'a>,
    holes_from: u64,
    /// Where the next read starts.
    next_read: Cell<u64>,
    /// Where the next write starts. They start in order, so that a file grows only at its end.
    next_write: Cell<u64>,
    /// Where the copy ends, which is sooner if the source proves shorter.
    end: Cell<u64>,
    turn: Signal,
}

/// Copies `range` to the same place, and says where the copy ended. From `holes_from` on, whole
/// buffers of zeroes are left out, so the caller may have to set the length.
pub async fn copy_range(
    from: Side<'_>,
    to: Side<'_>,
    range: Range<u64>,
    holes_from: u64,
) -> Result<u64> {
    let _changing = to.0.change().map_err(writing)?;
    let len = range.end - range.start;
    if len <= SMALL {
        return Box::pin(copy_small(from, to, range, holes_from)).await;
    }
    let pool = from.0.disk().map_err(reading)?.pool();
    let size = (1 << (from.0.cache_bytes / 8).ilog2()).min(LARGEST_BUFFER);
    let size = size.min(
        usize::try_from(len)
            .unwrap_or(size)
            .next_multiple_of(PAGE_SIZE),
    );
    let first = pool.take_up_to(size, PAGE_SIZE).await;
    let first = first.map_err(|error| reading(error.into()))?;
    let size = first.size();
    let pipeline = Pipeline {
        from,
        to,
        holes_from,
        next_read: range.start.into(),
        next_write: range.start.into(),
        end: range.end.into(),
        turn: Signal::new(),
    };
    let count = len.div_ceil(size as u64).min(BUFFERS as u64);
    let others = (1..count).map_while(|_| pool.try_take(size).ok());
    let mut workers: Vec<_> = (core::iter::once(first).chain(others))
        .map(|buffer| Box::pin(pipeline.work(buffer)))
        .collect();
    poll_fn(|context| {
        let mut outcome = Ok(());
        workers.retain_mut(|worker| {
            let Poll::Ready(result) = worker.as_mut().poll(context) else {
                return true;
            };
            outcome = core::mem::replace(&mut outcome, Ok(())).and(result);
            false
        });
        match outcome {
            Ok(()) if !workers.is_empty() => Poll::Pending,
            outcome => Poll::Ready(outcome),
        }
    })
    .await?;
    Ok(pipeline.end.get())
}

async fn copy_small(
    from: Side<'_>,
    to: Side<'_>,
    range: Range<u64>,
    holes_from: u64,
) -> Result<u64> {
    yield_now().await;
    let bytes = memory::zeroes(range.end - range.start, "file data in transit");
    let (mut bytes, driver) = (bytes.map_err(reading)?, from.0.driver().map_err(reading)?);
    let read = driver
        .read(from.1, range.start, Sink::Slice(&mut bytes))
        .await;
    let bytes = &bytes[..read.map_err(reading)?];
    let is_hole = range.start >= holes_from && bytes.iter().all(|&byte| byte == 0);
    if !bytes.is_empty() && !is_hole {
        let driver = to.0.driver().map_err(writing)?;
        let written = driver.write(to.1, range.start, Source::Slice(bytes)).await;
        written.map_err(writing)?;
    }
    Ok(range.start + bytes.len() as u64)
}

impl Pipeline<'_> {
    async fn work(&self, buffer: Buffer) -> Result {
        let (source, target) = (self.from.0.driver(), self.to.0.driver());
        let (source, target) = (source.map_err(reading)?, target.map_err(writing)?);
        while let (at, end) = (self.next_read.get(), self.end.get())
            && at < end
        {
            let wanted = (end - at).min(buffer.size() as u64);
            self.next_read.set(at + wanted);
            let read = source
                .read(self.from.1, at, Sink::Buffer(&buffer, 0, wanted as usize))
                .await;
            self.turn.wait_until(|| self.next_write.get() == at).await;
            let len = read.map_err(reading)?;
            // The others run only once this one waits, by when it has its place in the target's queue.
            self.next_write.set(at + wanted);
            self.turn.notify();
            if at >= self.end.get() {
                break;
            } else if (len as u64) < wanted {
                self.end.set(at + len as u64);
            }
            if len == 0 || at >= self.holes_from && buffer.is_zero(0, len) {
                yield_now().await;
            } else {
                let written = target
                    .write(self.to.1, at, Source::Buffer(&buffer, 0, len))
                    .await;
                written.map_err(writing)?;
            }
        }
        Ok(())
    }
}
