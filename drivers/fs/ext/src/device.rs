//! The disk, in blocks of the filesystem, with a record of the transfers that are under way.

use alloc::boxed::Box;
use alloc::collections::VecDeque;
use alloc::rc::Rc;
use alloc::vec::Vec;
use core::cell::{Cell, OnceCell, RefCell};

use quod_block::runtime::Signal;
use quod_block::{Buffer, ByteOffset, DeviceFlags, Disk, Extent, Request, Sector};

use crate::arithmetic::Arithmetic;
use crate::format::geometry::Run;
use crate::format::journal_block::{ESCAPED_START, Tag};
use crate::{Error, Result};

const DISCARDS_AT_ONCE: usize = 32;

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Direction {
    Read,
    Write,
}

/// A read or a write. It runs to its end whether or not anybody waits for it.
pub struct Transfer {
    pub run: Run,
    direction: Direction,
    outcome: OnceCell<quod_block::Result>,
}

impl Transfer {
    pub fn is_done(&self) -> bool {
        self.outcome.get().is_some()
    }

    pub fn has_failed(&self) -> bool {
        matches!(self.outcome.get(), Some(Err(_)))
    }
}

/// A block's content in the journal. Copies are ordered by their block, and then the newest first.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub struct LoggedCopy {
    /// The block that it stands for.
    pub home: u64,
    /// How many blocks the log can have after it.
    pub later: u32,
    /// The transaction that it belongs to.
    pub sequence: u32,
    /// Where the copy lies.
    pub block: u64,
    pub tag: Tag,
}

pub struct Device {
    pub disk: Disk,
    pub block_size: usize,
    /// How a read-only mount sees a journal that it may not replay. The copies are in order.
    pub overlay: OnceCell<Vec<LoggedCopy>>,
    under_way: RefCell<Vec<Rc<Transfer>>>,
    finished: Signal,
    /// The first write or flush that failed. Nothing is written after it.
    failure: OnceCell<quod_block::Error>,
    /// While there are writes to flush, how many losses the disk had counted before the first.
    losses_before_writes: Cell<Option<u64>>,
}

impl Device {
    pub fn new(disk: &Disk, block_size: usize) -> Rc<Self> {
        Rc::new(Self {
            disk: disk.clone(),
            block_size,
            overlay: OnceCell::new(),
            under_way: RefCell::default(),
            finished: Signal::new(),
            failure: OnceCell::new(),
            losses_before_writes: Cell::new(None),
        })
    }

    /// The size of `blocks` blocks in bytes.
    pub fn bytes(&self, blocks: u64) -> usize {
        (blocks as usize).times(self.block_size)
    }

    /// Fails once any write has.
    pub fn check(&self) -> Result {
        match self.failure.get() {
            Some(cause) => Err(Error::WriteFailed(cause.clone())),
            None => Ok(()),
        }
    }

    /// Ends all writing, because of `cause`.
    pub fn fail(&self, cause: quod_block::Error) {
        _ = self.failure.set(cause);
    }

    /// Starts to move `run` to or from `buffer`, from its byte `at` on.
    pub fn start(
        self: &Rc<Self>,
        direction: Direction,
        run: Run,
        buffer: &Buffer,
        at: usize,
    ) -> Rc<Transfer> {
        let outcome = OnceCell::new();
        let transfer = Rc::new(Transfer {
            run,
            direction,
            outcome,
        });
        self.under_way.borrow_mut().push(transfer.clone());
        let (device, buffer, own) = (self.clone(), buffer.clone(), transfer.clone());
        self.disk.runtime().spawn_boxed(Box::pin(async move {
            let (offset, length) = (device.offset(run.start), device.bytes(run.count));
            let outcome = match direction {
                Direction::Read => device.read(run, &buffer, at).await,
                Direction::Write => device.write(offset, &buffer, at, length).await,
            };
            _ = own.outcome.set(outcome);
            (device.under_way.borrow_mut()).retain(|other| !other.is_done());
            device.finished.notify();
        }));
        transfer
    }

    fn offset(&self, block: u64) -> ByteOffset {
        ByteOffset(self.bytes(block) as u64)
    }

    async fn read(&self, run: Run, buffer: &Buffer, at: usize) -> quod_block::Result {
        let overlay = self.overlay.get().map_or(&[][..], Vec::as_slice);
        let first = overlay.partition_point(|copy| copy.home < run.start);
        let mut copies = overlay.get(first..).unwrap_or_default().iter();
        let (mut from, mut at_copy, mut escaped) = (run, at, false);
        loop {
            let (offset, length) = (self.offset(from.start), self.bytes(from.count));
            self.disk.read_into(offset, buffer, at_copy, length).await?;
            if escaped {
                buffer.write(at_copy, &ESCAPED_START);
            }
            let Some(copy) = copies.next().filter(|copy| copy.home < run.end()) else {
                return Ok(());
            };
            (from, escaped) = (Run::new(copy.block, 1), copy.tag.escaped);
            at_copy = at.plus(self.bytes(copy.home.minus(run.start)));
        }
    }

    /// Writes `length` bytes. A failure is also kept for [`check`](Self::check).
    pub async fn write(
        &self,
        offset: ByteOffset,
        buffer: &Buffer,
        at: usize,
        length: usize,
    ) -> quod_block::Result {
        if let Some(cause) = self.failure.get() {
            return Err(cause.clone());
        }
        if self.losses_before_writes.get().is_none() {
            self.losses_before_writes.set(Some(self.disk.info().losses));
        }
        let outcome = self.disk.write_from(offset, buffer, at, length).await;
        outcome.inspect_err(|cause| self.fail(cause.clone()))
    }

    /// A write to any part of `run` that is under way. Of several, it is the one that starts first.
    pub fn write_within(&self, run: Run) -> Option<Rc<Transfer>> {
        let under_way = self.under_way.borrow();
        let writes = (under_way.iter()).filter(|transfer| {
            transfer.direction == Direction::Write && transfer.run.overlaps(run)
        });
        writes.min_by_key(|transfer| transfer.run.start).cloned()
    }

    pub async fn wait(&self, transfer: &Transfer) -> Result {
        self.finished.wait_until(|| transfer.is_done()).await;
        match (transfer.outcome.get(), transfer.direction) {
            (Some(Err(cause)), Direction::Read) => Err(Error::Disk(cause.clone())),
            _ => self.check(),
        }
    }

    /// Waits for every transfer that has been started so far.
    pub async fn settle(&self) -> Result {
        let started = self.under_way.borrow().clone();
        let all_done = || started.iter().all(|transfer| transfer.is_done());
        self.finished.wait_until(all_done).await;
        self.check()
    }

    /// Makes every write that has been started durable.
    pub async fn flush(&self) -> Result {
        self.settle().await?;
        if let Some(losses) = self.losses_before_writes.take() {
            let outcome = self.disk.flush().await;
            if let Err(cause) = outcome.and_then(|()| self.disk.info().no_loss_since(losses)) {
                self.fail(cause);
            }
        }
        self.check()
    }

    /// Makes sure that a thin disk has room for `run`.
    pub async fn reserve(&self, run: Run) -> Result {
        let sector = u64::from(self.disk.info().block_size);
        let start = self.offset(run.start).0.over(sector);
        let end = self.offset(run.end()).0.over_up(sector);
        let extent = Extent::new(Sector(start), end.minus(start));
        Ok(self.disk.reserve(extent).await?)
    }

    /// Tells the disk that `runs` are free. That is only advice, so a failure is no error.
    pub async fn discard(&self, runs: &mut dyn Iterator<Item = Run>) {
        let info = self.disk.info();
        if !info.flags.contains(DeviceFlags::TRIM) {
            return;
        }
        let sector = u64::from(info.block_size);
        let mut queued = VecDeque::new();
        let mut extents = runs.filter_map(|run| {
            let start = self.offset(run.start).0.over_up(sector);
            let end = self.offset(run.end()).0.over(sector);
            info.trimmable(Extent::new(Sector(start), end.minus(start)))
        });
        loop {
            for extent in extents.by_ref().take(DISCARDS_AT_ONCE.minus(queued.len())) {
                queued.push_back(self.disk.queue(Request::trim(extent.start, extent.blocks)));
            }
            let Some(oldest) = queued.pop_front() else {
                return;
            };
            _ = oldest.await;
        }
    }
}
