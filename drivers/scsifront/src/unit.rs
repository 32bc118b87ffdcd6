//! What is known of one logical unit, and how its commands are retried.

use core::cell::{Cell, RefCell};
use core::time::Duration;

use quod_block::Info;
use quod_frontend::{Data, Direction, Durability, Link, ResponseHandler, SentTransfer};
use quod_runtime::{Permit, Runtime, Semaphore};

use crate::requests::{Nexus, is_plain_success, transfer_cdb, verdict_on};
use crate::scsi::{Cdb, HostStatus, Inquiry, Mode, Sense, SenseKey, Status};
use crate::{Address, Error};

pub(crate) type LinkResult = Result<(), quod_frontend::Error>;

/// How often a task sends a command again. The pauses double from the first, to ten seconds in all.
const RETRIES: u32 = 10;
const FIRST_PAUSE: Duration = Duration::from_millis(10);
/// The pause once those are used up, for a device that has stalled.
const STALL_PAUSE: Duration = Duration::from_secs(5);

/// How far a unit is on its way out. It only moves forwards.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum Phase {
    Present,
    /// dom0 wants it back, and serves it until it is closed.
    Recalled,
    /// It takes no new command: the backend has dropped it, or it is being closed.
    Unreachable,
    Closed,
}

/// What a probe found out about a disk.
#[derive(Clone, Copy)]
pub(crate) struct Medium {
    pub(crate) info: Info,
    pub(crate) mode: Mode,
    pub(crate) max_unmap: u32,
}

pub(crate) struct Unit {
    pub(crate) nexus: Nexus,
    pub(crate) runtime: Runtime,
    pub(crate) inquiry: RefCell<Option<Inquiry>>,
    pub(crate) medium: Cell<Medium>,
    /// Why it cannot serve as a disk.
    pub(crate) defect: RefCell<Option<Error>>,
    /// The device has said that something changed, so it needs another probe.
    pub(crate) stale: Cell<bool>,
    pub(crate) durability: Durability,
    /// A cached write failed after it was acknowledged. The next flush must fail too.
    deferred: Cell<Option<Sense>>,
    pub(crate) retries: Cell<u64>,
    /// How long a disk may go on saying that it is busy.
    stall_limit: Duration,
    /// The present stall has had its warning.
    stalled: Cell<bool>,
    phase: Cell<Phase>,
    /// Each client's command holds a unit of this, if a task waits for it.
    gate: Semaphore,
}

impl Unit {
    pub(crate) fn new(runtime: &Runtime, address: Address, stall_limit: Duration) -> Self {
        Self {
            nexus: Nexus::new(address),
            runtime: runtime.clone(),
            inquiry: RefCell::default(),
            medium: Cell::new(Medium {
                info: Info::new(512, 0),
                mode: Mode::default(),
                max_unmap: 0,
            }),
            defect: RefCell::default(),
            stale: Cell::new(true),
            durability: Durability::default(),
            deferred: Cell::new(None),
            retries: Cell::new(0),
            stall_limit,
            stalled: Cell::new(false),
            phase: Cell::new(Phase::Present),
            gate: Semaphore::new(usize::MAX),
        }
    }

    pub(crate) fn address(&self) -> Address {
        self.nexus.address
    }

    pub(crate) fn phase(&self) -> Phase {
        self.phase.get()
    }

    /// Moves on to `phase`, and says whether that is a change.
    pub(crate) fn advance(&self, phase: Phase) -> bool {
        self.phase.replace(self.phase().max(phase)) < phase
    }

    pub(crate) fn check_reachable(&self) -> Result<(), Error> {
        match self.phase() {
            Phase::Present | Phase::Recalled => Ok(()),
            _ => Err(Error::Detached(self.address())),
        }
    }

    /// Fails unless the unit serves as a disk.
    pub(crate) fn check(&self) -> Result<(), Error> {
        self.check_reachable()?;
        self.defect.borrow().clone().map_or(Ok(()), Err)
    }

    /// Lets a client's command in. Check the unit afterwards, as it may have changed meanwhile.
    pub(crate) async fn admit(&self) -> Permit<'_> {
        self.gate.acquire(1).await
    }

    /// Whether a client's command could be let in now, and would pass the [check](Self::check).
    #[inline]
    pub(crate) fn is_open(&self) -> bool {
        self.phase() <= Phase::Recalled
            && self.defect.borrow().is_none()
            && self.gate.try_acquire(1).is_some()
    }

    /// Holds new commands back, and waits for the end of those that tasks wait for.
    pub(crate) async fn exclude(&self) -> Permit<'_> {
        self.gate.acquire(usize::MAX).await
    }

    /// Notes a change that the device may hold in its cache.
    pub(crate) fn note_change(&self) {
        if self.medium.get().mode.write_cache != Some(false) {
            self.durability.wrote();
        }
    }

    /// Fails, once, with the reason that the device gave for losing a change.
    pub(crate) fn take_loss(&self) -> Result<(), Error> {
        let failed = |sense| Err(Error::Sense(Cdb::synchronize_cache(), sense));
        self.deferred.take().map_or(Ok(()), failed)
    }

    /// Takes in what a failure says about the unit, beyond the one command.
    pub(crate) fn learn_from(&self, link: &Link, error: &Error) {
        match error.sense() {
            Some(sense) if sense.deferred && sense.key != SenseKey::RecoveredError => {
                self.durability.note_loss();
                self.deferred.set(Some(sense));
            }
            Some(sense) if sense.announces_change() && !self.stale.replace(true) => {
                link.ask_for_review()
            }
            _ => {}
        }
    }

    /// Runs a client's command that is safe to repeat, until it ends in a way that waiting cannot
    /// mend. A device that says it is busy has as long as one that says nothing.
    pub(crate) fn run(
        &self,
        link: &Link,
        cdb: Cdb,
        data: Option<&Data<'_>>,
    ) -> impl Future<Output = Result<usize, Error>> {
        self.run_within(self.stall_limit, link, cdb, data)
    }

    /// Like [`run`](Self::run), but a busy device gets only the usual retries, or `stall_limit` if
    /// that is longer.
    pub(crate) async fn run_within(
        &self,
        stall_limit: Duration,
        link: &Link,
        cdb: Cdb,
        data: Option<&Data<'_>>,
    ) -> Result<usize, Error> {
        let (mut attempt, mut waited) = (0, Duration::ZERO);
        loop {
            let error = match self.nexus.command(link, cdb, data, &Cell::new(None)).await {
                Ok(moved) => {
                    self.stalled.set(false);
                    return Ok(moved);
                }
                Err(error) => error,
            };
            self.learn_from(link, &error);
            let pause = match (remedy(&error), attempt) {
                (Some(Remedy::Repeat), ..RETRIES) => Duration::ZERO,
                (Some(Remedy::Pause | Remedy::Stall), ..RETRIES) => FIRST_PAUSE * (1 << attempt),
                (Some(Remedy::Stall), _) if waited < stall_limit => STALL_PAUSE,
                _ => return Err(error),
            };
            if attempt == RETRIES && !self.stalled.replace(true) {
                log::warn!(
                    "pvSCSI unit {}: {error}; trying for up to {} s (request-timeout)",
                    self.address(),
                    stall_limit.as_secs()
                );
            }
            if !pause.is_zero() {
                self.runtime.sleep(pause).await;
                self.check_reachable()?;
            }
            waited += pause;
            attempt += 1;
            self.retries.update(|retries| retries + 1);
        }
    }

    /// Reads an unusual response to a transfer that no task waits for. If another try may help,
    /// the transfer is requeued, and so comes to [`run`](Self::run).
    #[cold]
    fn judge(&self, link: &Link, sent: &SentTransfer, response: &[u8]) -> LinkResult {
        let cdb = transfer_cdb(sent.extent, sent.direction, false);
        let length = self.medium.get().info.bytes(sent.extent.blocks) as usize;
        let error = match verdict_on(cdb, response, length) {
            Ok(moved) if moved == length => return Ok(()),
            Ok(moved) => Error::Short(cdb, length - moved),
            Err(error) => error,
        };
        self.learn_from(link, &error);
        if remedy(&error).is_none() {
            return Err(error.into());
        }
        self.retries.update(|retries| retries + 1);
        Err(quod_frontend::Error::Interrupted)
    }

    /// Writes out the device's cache.
    pub(crate) async fn synchronize(&self, link: &Link) -> LinkResult {
        let cached = self.medium.get().mode.write_cache == Some(true);
        let synchronize = async {
            match self.run(link, Cdb::synchronize_cache(), None).await {
                // A device that reports no write cache need not know the command.
                Err(error) if error.is_illegal_request() && !cached => Ok(()),
                outcome => Ok(outcome.map(drop)?),
            }
        };
        self.durability.flushing(synchronize).await
    }
}

impl ResponseHandler for Unit {
    fn outcome(&self, link: &Link, sent: &SentTransfer, response: &[u8]) -> LinkResult {
        if !is_plain_success(response) {
            self.judge(link, sent, response)?;
        }
        self.stalled.set(false);
        if sent.direction == Direction::ToDevice {
            self.note_change();
        }
        Ok(())
    }
}

enum Remedy {
    /// Send it again at once.
    Repeat,
    /// Send it again after a pause.
    Pause,
    /// The device is busy, as it may be for minutes during a failover.
    Stall,
}

fn remedy(error: &Error) -> Option<Remedy> {
    match error {
        Error::Sense(_, sense) => match sense.key {
            SenseKey::UnitAttention | SenseKey::RecoveredError => Some(Remedy::Repeat),
            SenseKey::AbortedCommand => Some(Remedy::Pause),
            SenseKey::NotReady if sense.code == Sense::BECOMING_READY => Some(Remedy::Stall),
            _ => None,
        },
        Error::Status(_, Status::Busy | Status::TaskSetFull) | Error::Host(_, HostStatus::Busy) => {
            Some(Remedy::Stall)
        }
        Error::Status(_, Status::TaskAborted)
        | Error::Host(_, HostStatus::Reset | HostStatus::Aborted) => Some(Remedy::Pause),
        _ => None,
    }
}
