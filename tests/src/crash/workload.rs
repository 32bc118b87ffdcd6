//! Random concurrent requests, entered in a ledger.

use std::cell::{Cell, RefCell};
use std::ops::Range;

use futures_util::future::join_all;
use quod_block::{Disk, Error, Flags, Request, Sector};

use super::ledger::read;
use super::{Cut, Ledger, Tag};
use crate::Rng;

const EVERY_SECTOR: Range<u64> = 0..u64::MAX;

/// Clients that read, write, zero, trim and flush. They share clusters and blocks, but no two use
/// one sector at once, so what a sector must hold is never in doubt.
pub struct Workload {
    /// What they did.
    pub ledger: RefCell<Ledger>,
    /// The errors of the requests that failed.
    pub errors: RefCell<Vec<Error>>,
    /// Whether some writes are force-access, which makes commits overlap other requests.
    pub force_access: bool,
    /// Whether the image may be too full to act on a trim.
    pub may_fill: bool,
    rng: RefCell<Rng>,
    busy: RefCell<Vec<Range<u64>>>,
    writes: Cell<u32>,
}

impl Workload {
    /// Clients for the windows of `ledger`.
    pub fn new(ledger: Ledger, seed: u64) -> Self {
        let mut rng = Rng::with_seed(seed);
        Self {
            ledger: RefCell::new(ledger),
            errors: RefCell::default(),
            force_access: true,
            may_fill: false,
            writes: Cell::new(rng.u32(1 << 8..1 << 23)),
            rng: RefCell::new(rng),
            busy: RefCell::default(),
        }
    }

    /// Runs `clients` clients for `steps` steps each. Fails if a read sees something wrong.
    pub async fn run(
        &self,
        disk: &Disk,
        now: &dyn Fn() -> Cut,
        clients: usize,
        steps: usize,
    ) -> Result<(), String> {
        self.busy.take();
        let client = async || {
            for _ in 0..steps {
                self.step(disk, now).await?;
            }
            Ok(())
        };
        join_all((0..clients).map(|_| client()))
            .await
            .into_iter()
            .collect()
    }

    /// Flushes, and enters that in the ledger.
    pub async fn flush(&self, disk: &Disk, now: &dyn Fn() -> Cut) {
        let acknowledged = self.ledger.borrow().acknowledged(&EVERY_SECTOR);
        if self.succeeded(disk.flush().await).is_some() {
            self.ledger.borrow_mut().flushed(acknowledged, now());
        }
    }

    fn succeeded<T>(&self, result: Result<T, Error>) -> Option<T> {
        result
            .map_err(|error| self.errors.borrow_mut().push(error))
            .ok()
    }

    fn random(&self, below: u64) -> u64 {
        self.rng.borrow_mut().u64(..below)
    }

    async fn step(&self, disk: &Disk, now: &dyn Fn() -> Cut) -> Result<(), String> {
        let choice = self.random(20);
        let sectors = match choice {
            0..2 => {
                self.flush(disk, now).await;
                return Ok(());
            }
            2..5 => whole_clusters(self.pick_sectors(disk), disk),
            _ => self.pick_sectors(disk),
        };
        let overlaps = |other: &Range<u64>| other.start < sectors.end && sectors.start < other.end;
        if self.busy.borrow().iter().any(overlaps) {
            return Ok(());
        }
        self.busy.borrow_mut().push(sectors.clone());
        match choice {
            2..4 => self.clear(disk, now, &sectors, true).await,
            4..7 => self.clear(disk, now, &sectors, false).await,
            7..10 => {
                if let Some(bytes) = self.succeeded(read(disk, &sectors).await) {
                    self.ledger.borrow().judge(sectors.start, &bytes, None)?;
                }
            }
            _ => {
                self.write(disk, now, &sectors, choice == 10 && self.force_access)
                    .await;
                // A second write is in place, and so takes another path through an image.
                if choice >= 15 {
                    self.write(disk, now, &sectors, false).await;
                }
            }
        }
        self.busy.borrow_mut().retain(|other| *other != sectors);
        Ok(())
    }

    /// A few sectors, a long stretch, or whole clusters, within one window.
    fn pick_sectors(&self, disk: &Disk) -> Range<u64> {
        let ledger = self.ledger.borrow();
        let window = &ledger.windows()[self.random(ledger.windows().len() as u64) as usize];
        let start = window.start + self.random(window.end - window.start);
        let sectors = match self.random(3) {
            0 => start..start + 1 + self.random(3),
            1 => start..start + 1 + self.random(window.end - start),
            _ => whole_clusters(start..start + 1 + self.random(window.end - start) / 2, disk),
        };
        sectors.start.max(window.start)..sectors.end.min(window.end)
    }

    async fn clear(&self, disk: &Disk, now: &dyn Fn() -> Cut, sectors: &Range<u64>, trim: bool) {
        self.ledger
            .borrow_mut()
            .queued(sectors, now(), |_| Tag::ZERO);
        let request = if trim { Request::trim } else { Request::zero };
        let result = disk
            .queue(request(Sector(sectors.start), sectors.end - sectors.start))
            .await;
        if self.succeeded(result).is_some() && !(trim && self.may_fill) {
            self.ledger.borrow_mut().done(sectors);
        }
    }

    async fn write(&self, disk: &Disk, now: &dyn Fn() -> Cut, sectors: &Range<u64>, forced: bool) {
        self.writes.update(|writes| writes + 1);
        let number = self.writes.get();
        let (blocks, at) = (sectors.end - sectors.start, self.random(3) as usize * 512);
        let buffer = disk.pool().try_take(at + blocks as usize * 512).unwrap();
        for (index, sector) in sectors.clone().enumerate() {
            buffer.write(at + index * 512, &Tag::of(number, sector).bytes());
        }
        self.ledger
            .borrow_mut()
            .queued(sectors, now(), |sector| Tag::of(number, sector));
        let flags = if forced {
            Flags::FORCE_ACCESS
        } else {
            Flags::empty()
        };
        let request = Request::write(Sector(sectors.start), blocks, &buffer, at).with(flags);
        if self.succeeded(disk.queue(request).await).is_some() {
            let mut ledger = self.ledger.borrow_mut();
            ledger.done(sectors);
            if forced {
                let acknowledged = ledger.acknowledged(sectors);
                ledger.flushed(acknowledged, now());
            }
        }
    }
}

/// The clusters that `sectors` touch.
fn whole_clusters(sectors: Range<u64>, disk: &Disk) -> Range<u64> {
    let info = disk.info();
    let cluster = u64::from(info.trim_granularity) / 512;
    sectors.start - sectors.start % cluster
        ..sectors.end.next_multiple_of(cluster).min(info.block_count)
}
