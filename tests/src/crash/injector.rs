//! A layer that delays, fails or drops the requests to another disk.

use std::cell::{Cell, RefCell};
use std::ops::Range;
use std::rc::Rc;
use std::time::Duration;

use quod_block::{DeviceFlags, Disk, Driver, Error, Extent, Info, Pool, Report};
use quod_block::{Request, Result, Sector, Transfer};

use crate::Rng;

/// What a call to the disk is for.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Kind {
    /// Reading.
    Read,
    /// Writing, of zeroes too.
    Write,
    /// Discarding.
    Trim,
    /// Flushing.
    Flush,
}

/// One call to the disk.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Call {
    /// What it is for.
    pub kind: Kind,
    /// The bytes of the disk that it concerns.
    pub bytes: Range<u64>,
}

/// What becomes of a call.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Verdict {
    /// It takes effect and completes after random delays of some microseconds.
    Proceed,
    /// It takes effect only after this long.
    Stall(Duration),
    /// It takes effect at once, and completes after this long.
    Linger(Duration),
    /// It fails with no effect.
    Fail,
    /// It takes effect, and is reported as failed.
    FailAfterwards,
    /// It is reported as done, with no effect.
    Ignore,
}

type Judge = Box<dyn FnMut(&Call) -> Verdict>;

/// The layer. Its calls complete out of order, the same way for the same seed.
pub struct FaultInjector {
    lower: Disk,
    info: Cell<Info>,
    rng: RefCell<Rng>,
    judge: RefCell<Judge>,
    calls: RefCell<Vec<Call>>,
}

impl FaultInjector {
    /// A layer with blocks of `block_size` bytes over `lower`, whose blocks are 512 bytes.
    pub fn new(lower: Disk, block_size: u32, seed: u64) -> Rc<Self> {
        let mut info = Info::new(block_size, lower.info().size() / u64::from(block_size));
        info.flags = lower.info().flags - DeviceFlags::NATIVE_FORCE_ACCESS;
        Rc::new(Self {
            lower,
            info: Cell::new(info),
            rng: RefCell::new(Rng::with_seed(seed)),
            judge: RefCell::new(Box::new(|_| Verdict::Proceed)),
            calls: RefCell::default(),
        })
    }

    /// A new connection to it.
    pub fn disk(self: &Rc<Self>) -> Disk {
        Disk::new(self.lower.runtime(), self.clone())
    }

    /// Lets `judge` decide what becomes of every later call.
    pub fn intercept(&self, judge: impl FnMut(&Call) -> Verdict + 'static) {
        *self.judge.borrow_mut() = Box::new(judge);
    }

    /// Shows only the first `bytes` of the disk below, as if it had been resized.
    pub fn set_size(&self, bytes: u64) {
        let mut info = self.info.get();
        info.block_count = bytes / u64::from(info.block_size);
        self.info.set(info);
    }

    /// Says that writes were lost, as a disk does whose backend has gone away.
    pub fn report_loss(&self) {
        let mut info = self.info.get();
        info.losses += 1;
        self.info.set(info);
    }

    /// The calls since the last time this was asked, in the order they began.
    pub fn take_calls(&self) -> Vec<Call> {
        self.calls.take()
    }

    fn short_delay(&self) -> Duration {
        let mut rng = self.rng.borrow_mut();
        // Mostly quick, and now and then slow enough for many others to overtake.
        let most = if rng.u8(..8) == 0 { 400 } else { 20 };
        Duration::from_micros(rng.u64(..most))
    }

    async fn pass(
        &self,
        kind: Kind,
        extent: Extent,
        request: impl FnOnce(Sector, u64) -> Request,
    ) -> Result {
        let info = self.info.get();
        let bytes = info.bytes(extent.start.0)..info.bytes(extent.end().0);
        let request = request(Sector(bytes.start / 512), (bytes.end - bytes.start) / 512);
        let call = Call { kind, bytes };
        let verdict = self.judge.borrow_mut()(&call);
        self.calls.borrow_mut().push(call);

        let (before, after) = match verdict {
            Verdict::Stall(time) => (time, Duration::ZERO),
            Verdict::Linger(time) => (Duration::ZERO, time),
            _ => (self.short_delay(), self.short_delay()),
        };
        self.lower.runtime().sleep(before).await;
        if !matches!(verdict, Verdict::Fail | Verdict::Ignore) {
            self.lower.queue(request).await?;
        }
        self.lower.runtime().sleep(after).await;
        match verdict {
            Verdict::Fail | Verdict::FailAfterwards => {
                Err(Error::driver(std::io::Error::other("injected I/O error")))
            }
            _ => Ok(()),
        }
    }
}

impl Driver for FaultInjector {
    fn info(&self) -> Info {
        self.info.get()
    }

    fn pool(&self) -> Pool {
        self.lower.pool()
    }

    async fn read(&self, transfer: Transfer) -> Result {
        let request =
            |start, blocks| Request::read(start, blocks, &transfer.buffer, transfer.offset);
        self.pass(Kind::Read, transfer.extent, request).await
    }

    async fn write(&self, transfer: Transfer) -> Result {
        let request =
            |start, blocks| Request::write(start, blocks, &transfer.buffer, transfer.offset);
        self.pass(Kind::Write, transfer.extent, request).await
    }

    async fn flush(&self) -> Result {
        self.pass(Kind::Flush, Extent::default(), |_, _| Request::flush())
            .await
    }

    async fn trim(&self, extent: Extent, _secure: bool) -> Result {
        self.pass(Kind::Trim, extent, Request::trim).await
    }

    async fn zero(&self, extent: Extent) -> Result {
        self.pass(Kind::Write, extent, Request::zero).await
    }

    fn inspect(&self, report: &mut Report) {
        report.add("driver", "injector");
    }
}
