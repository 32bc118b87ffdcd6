//! The disk, in blocks of the filesystem, with a record of the transfers that are under way.

use alloc::boxed::Box;
use alloc::rc::Rc;
use alloc::vec::Vec;
use core::cell::{Cell, OnceCell, RefCell};
use core::ops::Range;

use quod_block::runtime::Signal;
use quod_block::{Buffer, ByteOffset, Disk, Extent, Sector};
use quod_fs_driver::{Cache, Io, Room, Source};

use crate::arithmetic::{Assured, Exact};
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
    direction: Direction,
    outcome: OnceCell<quod_block::Result>,
}

impl Transfer {
    pub fn is_done(&self) -> bool {
        self.outcome.get().is_some()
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
    /// The cache for file data. Its read-ahead may pick up metadata blocks, which then go stale.
    /// They are never used, because a block that is new to a file is first written whole.
    pub data: Cache,
    /// The journal's copies, in order, if it is not replayed on the disk. Reads take them in place
    /// of the blocks that they stand for.
    pub overlay: OnceCell<Vec<LoggedCopy>>,
    under_way: RefCell<Vec<Rc<Transfer>>>,
    finished: Signal,
    /// The disk's count of lost writes just before the first unflushed write, or `None` if there is
    /// nothing to flush.
    losses_before_writes: Cell<Option<u64>>,
}

impl Device {
    pub fn new(disk: &Disk, block_size: usize, data_bytes: usize) -> Rc<Self> {
        Rc::new(Self {
            disk: disk.clone(),
            block_size,
            overlay: OnceCell::new(),
            under_way: RefCell::default(),
            finished: Signal::new(),
            data: Cache::with_blocks(disk, data_bytes, block_size as u32),
            losses_before_writes: Cell::new(None),
        })
    }

    /// The size of `blocks` blocks in bytes.
    pub fn bytes(&self, blocks: u64) -> usize {
        (blocks as usize).times(self.block_size)
    }

    /// Fails once any write has.
    pub fn check(&self) -> Result {
        match self.data.failure() {
            Some(cause) => Err(Error::WriteFailed(cause.clone())),
            None => Ok(()),
        }
    }

    /// Ends all writing, because of `cause`.
    pub fn fail(&self, cause: quod_block::Error) {
        self.data.fail(cause);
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
        let transfer = Rc::new(Transfer { direction, outcome });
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

    /// The bytes of the disk that `run` is.
    pub fn place(&self, run: Run) -> Range<u64> {
        self.offset(run.start).0..self.offset(run.end()).0
    }

    /// Where the newest content of the front of `run` lies, and whether that is a copy in the
    /// journal whose first bytes are escaped.
    pub fn newest(&self, run: Run) -> (Run, bool) {
        let overlay = self.overlay.get().map_or(&[][..], Vec::as_slice);
        match overlay.get(overlay.partition_point(|copy| copy.home < run.start)) {
            Some(copy) if copy.home == run.start => (Run::new(copy.block, 1), copy.tag.escaped),
            Some(copy) if copy.home < run.end() => {
                (Run::new(run.start, copy.home.minus(run.start)), false)
            }
            _ => (run, false),
        }
    }

    async fn read(&self, run: Run, buffer: &Buffer, at: usize) -> quod_block::Result {
        let overlay = self.overlay.get().map_or(&[][..], Vec::as_slice);
        let first = overlay.partition_point(|copy| copy.home < run.start);
        let mut copies = overlay.get(first..).assured().iter();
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
        if let Some(cause) = self.data.failure() {
            return Err(cause.clone());
        }
        self.note_write();
        let outcome = self.disk.write_from(offset, buffer, at, length).await;
        outcome.inspect_err(|cause| self.fail(cause.clone()))
    }

    /// Writes file data, as [`Cache::fill`] does.
    pub fn write_data(&self, room: Room, source: Source, io: &Rc<Io>) {
        self.note_write();
        self.data.fill(room, source, io);
    }

    /// Makes the next [`flush`](Self::flush) reach the disk.
    pub fn note_write(&self) {
        if self.losses_before_writes.get().is_none() {
            self.losses_before_writes.set(Some(self.disk.info().losses));
        }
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
        _ = self.data.until(|| self.data.await_writes()).await;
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
        let data = &self.data;
        for run in runs {
            if data.discard(self.place(run)) {
                _ = data.until(|| data.await_discards(DISCARDS_AT_ONCE)).await;
            }
        }
        _ = data.until(|| data.await_discards(0)).await;
    }
}
