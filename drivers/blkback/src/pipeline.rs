//! Carrying out one frontend's requests.
//!
//! Each pass answers the requests that the disk has finished, and starts those that have arrived.
//! It batches its grant copies into at most three hypercalls: for the data of reads, for indirect
//! segment lists, and for the data of writes. No request ever waits for the frontend, so one that
//! stalls holds no memory.

use alloc::boxed::Box;
use alloc::format;
use alloc::vec::Vec;
use core::future::poll_fn;
use core::mem;
use core::ops::Range;
use core::pin::Pin;
use core::task::{self, Poll};
use core::time::Duration;

use futures_util::FutureExt;
use quod_block::Error::{OutOfRange, Unsupported, ZeroLength};
use quod_block::{Access, Buffer, Completion, Flags, Request};
use quod_runtime::{Boxed, PAGE_SIZE};
use quod_xen::{CopyDirection, Error, GrantCopy, GrantRef};
use zerocopy::IntoBytes;

use crate::Counts;
use crate::command::{Command, Transfer, bytes_of, whole_blocks};
use crate::context::{Context, Medium, Record};
use crate::copier::Copier;
use crate::rings::{Outcome, Rings, Ticket};

/// The most requests that one frontend has in flight, and that one pass takes from it.
const MAX_REQUESTS: usize = 256;
/// What a request may cost in the layers below, besides its buffer.
const OVERHEAD: usize = 2 * PAGE_SIZE;
/// The least time between two errors of one disk on the console. A guest can cause them at will, as
/// by filling the filesystem, and printing is slow enough to hold up all the other guests.
const QUIET: Duration = Duration::from_secs(10);

/// A read or write that has its buffer.
struct Staged {
    ticket: Ticket,
    transfer: Transfer,
    buffer: Buffer,
    /// Which of [`Pipeline::copies`] are its own.
    copies: Range<usize>,
}

/// A request that the disk is working on.
struct Running {
    work: Work,
    completion: Completion,
    /// The flush that precedes a durable write.
    preflush: Option<Completion>,
}

impl Running {
    /// Checks both completions, because a write that the disk refuses completes at once, before the
    /// flush that precedes it.
    fn is_done(&self) -> bool {
        self.completion.is_done() && self.preflush.as_ref().is_none_or(Completion::is_done)
    }
}

enum Work {
    Transfer(Staged),
    Flush(Ticket),
    Discard(Ticket),
}

/// A read or write for which there was no memory.
struct Waiting {
    ticket: Ticket,
    transfer: Transfer,
    buffer: Boxed<'static, quod_block::Result<Buffer>>,
}

pub struct Pipeline<'a> {
    context: &'a Context,
    record: &'a Record,
    medium: Medium<'a>,
    copier: &'a Copier<'a>,
    rings: &'a Rings,
    waiting: Option<Waiting>,
    staged: Vec<Staged>,
    running: Vec<Running>,
    copies: Vec<GrantCopy>,
    /// The bytes of buffers in `staged` and `running`.
    buffered: usize,
}

impl<'a> Pipeline<'a> {
    pub fn new(
        context: &'a Context,
        record: &'a Record,
        medium: Medium<'a>,
        copier: &'a Copier<'a>,
        rings: &'a Rings,
    ) -> Self {
        context.connected.update(|count| count + 1);
        Self {
            context,
            record,
            medium,
            copier,
            rings,
            waiting: None,
            staged: Vec::new(),
            running: Vec::new(),
            copies: Vec::new(),
            buffered: 0,
        }
    }

    /// Serves requests until the frontend breaks a ring. Dropping the future only pauses that.
    pub async fn run(&mut self) -> Error {
        poll_fn(|task| self.pass(task).map_or_else(Poll::Ready, |_| Poll::Pending)).await
    }

    /// Serves requests until none is left.
    pub async fn drain(&mut self) {
        poll_fn(|task| match self.pass(task) {
            Ok(true) => Poll::Pending,
            Ok(false) | Err(_) => Poll::Ready(()),
        })
        .await;
    }

    /// Does one bounded round of work, so that other tasks get their turn. Says whether any request
    /// is still unanswered.
    fn pass(&mut self, task: &mut task::Context<'_>) -> Result<bool, Error> {
        self.finish();
        let older = self.running.len();
        self.admit(task)?;
        self.fetch_segments();
        self.start_transfers();
        self.rings.publish();

        // Polling a new completion registers this task's waker with it. The older ones already have
        // the waker.
        let mut again = false;
        for running in &mut self.running[older..] {
            again |= Pin::new(&mut running.completion).poll(task).is_ready();
            if let Some(preflush) = &mut running.preflush {
                again |= Pin::new(preflush).poll(task).is_ready();
            }
        }
        again |= self.has_room() && self.rings.poll_requests(task);
        if again {
            task.waker().wake_by_ref();
        }
        Ok(again || !self.running.is_empty() || self.waiting.is_some())
    }

    fn has_room(&self) -> bool {
        let requests = self.running.len() + self.staged.len();
        let share = self.context.options.memory / self.context.connected.get();
        self.waiting.is_none()
            && requests < MAX_REQUESTS
            && self.buffered + requests * OVERHEAD <= share
    }

    /// Takes requests from the rings, as far as this frontend's share of the memory goes.
    fn admit(&mut self, task: &mut task::Context<'_>) -> Result<(), Error> {
        for _ in 0..MAX_REQUESTS {
            self.poll_waiting(task);
            if !self.has_room() {
                break;
            }
            let Some((ticket, request)) = self.rings.take()? else {
                break;
            };
            match Command::decode(&request, self.context.options.max_segments) {
                Command::Transfer(it)
                    if it.access == Access::Read || self.medium.takes_writes() =>
                {
                    self.find_buffer(ticket, it);
                }
                // A reader has nothing to flush, and would only hold up the disk's other readers.
                Command::Flush if self.medium.lease.is_none() => {
                    self.done(ticket, |it| it.flushes += 1)
                }
                Command::Flush if self.medium.takes_writes() => {
                    self.start(Work::Flush(ticket), Request::flush(), None);
                }
                Command::Discard { .. } if !self.medium.configuration.discard => {
                    self.refuse(ticket, Outcome::Unsupported);
                }
                Command::Discard {
                    sector,
                    sectors,
                    secure,
                } if self.medium.takes_writes() => {
                    match whole_blocks(&self.medium.disk.info(), sector, sectors) {
                        Some(extent) => {
                            let trim = [Request::trim, Request::secure_trim][usize::from(secure)];
                            let request = trim(extent.start, extent.blocks);
                            self.start(Work::Discard(ticket), request, None);
                        }
                        None => self.refuse(ticket, Outcome::Failed),
                    }
                }
                Command::Unsupported => self.refuse(ticket, Outcome::Unsupported),
                _ => self.refuse(ticket, Outcome::Failed),
            }
        }
        self.poll_waiting(task);
        Ok(())
    }

    fn find_buffer(&mut self, ticket: Ticket, transfer: Transfer) {
        let (pool, size) = (self.medium.disk.pool(), transfer.capacity());
        match pool.try_take(size) {
            Ok(buffer) => self.stage(ticket, transfer, buffer),
            Err(_) => {
                self.waiting = Some(Waiting {
                    ticket,
                    transfer,
                    buffer: Box::pin(async move { pool.take(size).await }),
                });
            }
        }
    }

    fn poll_waiting(&mut self, task: &mut task::Context<'_>) {
        if let Some(mut waiting) = self.waiting.take() {
            match waiting.buffer.as_mut().poll(task) {
                Poll::Pending => self.waiting = Some(waiting),
                Poll::Ready(Ok(buffer)) => self.stage(waiting.ticket, waiting.transfer, buffer),
                Poll::Ready(Err(error)) => self.fail(waiting.ticket, &error),
            }
        }
    }

    fn stage(&mut self, ticket: Ticket, transfer: Transfer, buffer: Buffer) {
        self.buffered += buffer.size();
        self.staged.push(Staged {
            ticket,
            transfer,
            buffer,
            copies: 0..0,
        });
    }

    /// Reads each indirect request's list of segments, once. The list passes through the request's
    /// data buffer, which is still unused.
    fn fetch_segments(&mut self) {
        for staged in &mut self.staged {
            let first = self.copies.len();
            if let Some(pages) = &staged.transfer.indirect_pages {
                let length = staged.transfer.segments.as_bytes().len();
                for (&page, start) in pages.iter().zip((0..length).step_by(PAGE_SIZE)) {
                    let theirs = (GrantRef(page), 0..PAGE_SIZE.min(length - start));
                    let ours = (&staged.buffer, start);
                    (self.copier).start(CopyDirection::In, theirs, ours, &mut self.copies);
                }
            }
            staged.copies = first..self.copies.len();
        }
        self.copy_staged(CopyDirection::In);
        for staged in &mut self.staged {
            if staged.transfer.indirect_pages.is_some() {
                (staged.buffer).read(0, staged.transfer.segments.as_mut_bytes());
            }
        }
    }

    /// Checks the staged transfers, copies in the data of the writes, and queues them all.
    fn start_transfers(&mut self) {
        let info = self.medium.disk.info();
        self.refuse_staged(|_, staged| staged.transfer.extent(&info).is_none());
        for staged in &mut self.staged {
            staged.copies = 0..0;
            if staged.transfer.access == Access::Write {
                staged.copy_data(self.copier, CopyDirection::In, &mut self.copies);
            }
        }
        self.copy_staged(CopyDirection::In);

        let mut batch = mem::take(&mut self.staged);
        for staged in batch.drain(..) {
            let transfer = &staged.transfer;
            let extent = transfer.extent(&info).expect("it was checked above");
            let make = match transfer.access {
                Access::Read => Request::read,
                Access::Write => Request::write,
            };
            let mut request = make(extent.start, extent.blocks, &staged.buffer, 0);
            let preflush = transfer.durable.then(|| self.medium.disk.flush());
            if transfer.durable {
                request = request.with(Flags::FORCE_ACCESS);
            }
            self.start(Work::Transfer(staged), request, preflush);
        }
        self.staged = batch;
    }

    fn start(&mut self, work: Work, request: Request, preflush: Option<Completion>) {
        self.running.push(Running {
            completion: self.medium.disk.queue(request),
            work,
            preflush,
        });
    }

    /// Makes the batch of grant copies, and refuses each staged transfer of which any failed: its
    /// buffer may hold another guest's data.
    fn copy_staged(&mut self, direction: CopyDirection) {
        if self.copies.is_empty() {
            return;
        }
        self.copier.finish(direction, &mut self.copies);
        let failed = |copies: &[GrantCopy], staged: &Staged| {
            (copies[staged.copies.clone()].iter()).any(|copy| !copy.succeeded)
        };
        self.refuse_staged(failed);
        self.copies.clear();
    }

    fn refuse_staged(&mut self, is_bad: impl Fn(&[GrantCopy], &Staged) -> bool) {
        let mut batch = mem::take(&mut self.staged);
        let bad = Vec::from_iter(batch.extract_if(.., |staged| is_bad(&self.copies, staged)));
        self.staged = batch;
        if !bad.is_empty() {
            // The pool reuses a page only if nothing else refers to it, and the copies do.
            self.copies.clear();
        }
        for staged in bad {
            self.buffered -= staged.buffer.size();
            self.refuse(staged.ticket, Outcome::Failed);
        }
    }

    /// Answers the requests that the disk has completed, and copies out the data of the reads.
    fn finish(&mut self) {
        let mut running = mem::take(&mut self.running);
        for finished in running.extract_if(.., |it| it.is_done()) {
            let result_of = |it: Completion| it.now_or_never().expect("it has completed");
            let preflush = finished.preflush.map_or(Ok(()), result_of);
            if let Err(error) = &preflush {
                self.stop_writing(error);
            }
            self.conclude(finished.work, preflush.and(result_of(finished.completion)));
        }
        self.running = running;

        self.copy_staged(CopyDirection::Out);
        let mut reads = mem::take(&mut self.staged);
        for read in reads.drain(..) {
            self.buffered -= read.buffer.size();
            let bytes = read.transfer.bytes();
            self.done(read.ticket, |counts| {
                counts.reads += 1;
                counts.bytes_read += bytes;
            });
        }
        self.staged = reads;
    }

    /// Answers a completed request, or stages a read that succeeded for its copies.
    fn conclude(&mut self, work: Work, result: quod_block::Result) {
        let (ticket, flushes, bytes) = match work {
            Work::Transfer(mut read) if read.transfer.access == Access::Read && result.is_ok() => {
                read.copy_data(self.copier, CopyDirection::Out, &mut self.copies);
                return self.staged.push(read);
            }
            Work::Transfer(staged) => {
                self.buffered -= staged.buffer.size();
                let transfer = &staged.transfer;
                (staged.ticket, transfer.durable, transfer.bytes())
            }
            Work::Flush(ticket) => (ticket, true, 0),
            Work::Discard(ticket) => (ticket, false, 0),
        };
        // A disk reports a loss to one flush only, which may have been another user's.
        let result = match result {
            Ok(()) if flushes => self.medium.disk.info().no_loss_since(self.medium.losses),
            result => result,
        };
        match result {
            // The frontend asked for what the disk does not have, which is not worth a message.
            Err(Unsupported(_)) if !flushes => self.refuse(ticket, Outcome::Unsupported),
            Err(OutOfRange { .. } | ZeroLength) if !flushes => self.refuse(ticket, Outcome::Failed),
            Err(error) => {
                if flushes {
                    self.stop_writing(&error);
                }
                self.fail(ticket, &error);
            }
            // A flush failed while this request was under way, so it may have been lost too.
            Ok(()) if !self.medium.takes_writes() => self.refuse(ticket, Outcome::Failed),
            Ok(()) => {
                self.done(ticket, |counts| {
                    counts.flushes += u64::from(flushes);
                    counts.writes += u64::from(bytes > 0);
                    counts.discards += u64::from(bytes == 0 && !flushes);
                    counts.bytes_written += bytes;
                });
            }
        }
    }

    #[cold]
    fn stop_writing(&self, error: &quod_block::Error) {
        if let Some(lease) = self.medium.lease.filter(|_| self.medium.takes_writes()) {
            let reason = format!("takes no more writes, since a flush failed: {error}");
            log::error!("{}: {reason}", self.record.name());
            self.record.error.replace(Some(reason));
            lease.flush_failed.set(true);
        }
    }

    /// Answers a request that the disk failed.
    #[cold]
    fn fail(&self, ticket: Ticket, error: &quod_block::Error) {
        let now = self.context.xen.runtime().now();
        if now >= self.record.quiet_until.get() {
            self.record.quiet_until.set(now + QUIET);
            log::warn!("{}: {error}", self.record.name());
        }
        self.refuse(ticket, Outcome::Failed);
    }

    fn refuse(&self, ticket: Ticket, outcome: Outcome) {
        self.count(|counts| counts.failures += 1);
        self.rings.answer(ticket, outcome);
    }

    fn done(&self, ticket: Ticket, count: impl FnOnce(&mut Counts)) {
        self.count(count);
        self.rings.answer(ticket, Outcome::Done);
    }

    fn count(&self, change: impl FnOnce(&mut Counts)) {
        let mut counts = self.record.counts.get();
        change(&mut counts);
        self.record.counts.set(counts);
    }
}

/// Fails the unanswered requests, since Linux would wait for them for ever.
impl Drop for Pipeline<'_> {
    fn drop(&mut self) {
        self.rings.fail_all();
        self.context.connected.update(|count| count - 1);
    }
}

impl Staged {
    /// Starts the copies between its segments and its buffer, where the data lies end to end.
    fn copy_data(&mut self, copier: &Copier, direction: CopyDirection, batch: &mut Vec<GrantCopy>) {
        let (first, mut offset) = (batch.len(), 0);
        for segment in &self.transfer.segments {
            let bytes = bytes_of(segment);
            let theirs = (GrantRef(segment.gref), bytes.clone());
            copier.start(direction, theirs, (&self.buffer, offset), batch);
            offset += bytes.len();
        }
        self.copies = first..batch.len();
    }
}
