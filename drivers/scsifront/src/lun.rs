//! The handle through which clients use a logical unit.

use alloc::rc::Rc;
use core::cell::Cell;
use core::future::pending;
use core::pin::pin;
use core::time::Duration;

use futures_util::future::{Either, join, select};
use quod_block::Disk;
use quod_frontend::{Connection, Data, Direction, Link};
use quod_runtime::{PAGE_SIZE, Task, yield_now};

use crate::driver::{Connect, ScsiDisk};
use crate::scsi::{Cdb, HostStatus, Inquiry};
use crate::unit::{Phase, Unit};
use crate::{Address, Error};

/// How long a reset waits for the unit's commands to end by themselves.
const RESET_GRACE: Duration = Duration::from_secs(5);

/// The data of a command.
#[derive(Debug)]
pub enum Payload<'a> {
    /// It moves none.
    None,
    /// The device fills the front of this.
    FromDevice(&'a mut [u8]),
    /// The device gets this.
    ToDevice(&'a [u8]),
}

/// A logical unit of a [`Scsifront`](crate::Scsifront). Clones share it, and compare equal.
#[derive(Clone)]
pub struct Lun {
    connection: Rc<Connection>,
    unit: Rc<Unit>,
    disk: Disk,
}

impl PartialEq for Lun {
    fn eq(&self, other: &Self) -> bool {
        self.is(&other.unit)
    }
}

impl Lun {
    pub(crate) fn new(connection: &Rc<Connection>, connect: Connect, unit: Rc<Unit>) -> Self {
        let driver = ScsiDisk {
            connection: connection.clone(),
            connect,
            unit: unit.clone(),
        };
        Self {
            disk: Disk::new(&unit.runtime, Rc::new(driver)),
            connection: connection.clone(),
            unit,
        }
    }

    pub(crate) fn is(&self, unit: &Rc<Unit>) -> bool {
        Rc::ptr_eq(&self.unit, unit)
    }

    /// Where it is.
    pub fn address(&self) -> Address {
        self.unit.address()
    }

    /// What it says it is, if it answered.
    pub fn inquiry(&self) -> Option<Inquiry> {
        self.unit.inquiry.borrow().clone()
    }

    /// Its block interface, which stays valid across every reconnection.
    pub fn disk(&self) -> &Disk {
        &self.disk
    }

    /// Why it does not serve as a disk, if it does not. It may still take commands.
    pub fn check(&self) -> Result<(), Error> {
        self.unit.check()
    }

    /// Whether dom0 wants the unit back, or has taken it. The kernel should then write out what it
    /// holds for the unit and [`close`](Self::close) it, which dom0 waits for.
    pub fn is_leaving(&self) -> bool {
        self.unit.phase() != Phase::Present
    }

    /// Sends any command, once, and says how many bytes of `payload` it moved.
    ///
    /// Nothing is retried, so a unit attention is an error here, and the command is not ordered
    /// against the disk's requests. If the future is dropped, the command may still run.
    pub async fn execute(&self, cdb: Cdb, payload: Payload<'_>) -> Result<usize, Error> {
        self.execute_or_abort(cdb, payload, pending()).await
    }

    /// [`execute`](Self::execute)s a command, and asks the backend to abort it when `abort_signal`
    /// ends. The result is the command's own if the abort came too late, and otherwise
    /// [`HostStatus::Aborted`].
    ///
    /// This is a last resort: Linux's backend never answers a command that it has aborted, and
    /// then never finishes closing.
    pub async fn execute_or_abort(
        &self,
        cdb: Cdb,
        payload: Payload<'_>,
        abort_signal: impl Future<Output = ()>,
    ) -> Result<usize, Error> {
        let link = self.connection.enter().await?;
        let _admitted = self.unit.admit().await;
        self.unit.check_reachable()?;
        let sent = Cell::new(None);
        let command = pin!(self.send(&link, cdb, payload, &sent));
        // Yielding once lets the command reach the ring, if it has room, before it is aborted.
        let abort_signal = pin!(join(abort_signal, yield_now()));
        let command = match select(command, abort_signal).await {
            Either::Left((outcome, _)) => return outcome,
            Either::Right((_, command)) => command,
        };
        let Some(id) = sent.get() else {
            return Err(Error::Host(cdb, HostStatus::Aborted));
        };
        // If the abort fails, so has the link, and with it the command.
        join(command, self.unit.nexus.abort(&link, id)).await.0
    }

    async fn send(
        &self,
        link: &Link,
        cdb: Cdb,
        payload: Payload<'_>,
        sent: &Cell<Option<u64>>,
    ) -> Result<usize, Error> {
        let (length, direction) = match &payload {
            Payload::None => (0, Direction::FromDevice),
            Payload::FromDevice(bytes) => (bytes.len(), Direction::FromDevice),
            Payload::ToDevice(bytes) => (bytes.len(), Direction::ToDevice),
        };
        if direction == Direction::ToDevice && cdb.only_reads() {
            return Err(Error::WrongDirection(cdb));
        }
        let most = link.max_segments() * PAGE_SIZE;
        let buffer = match length {
            0 => None,
            _ if length > most => return Err(Error::TooLong(most)),
            _ => Some(link.pool().take(length).await?),
        };
        match (&buffer, &payload) {
            (Some(buffer), Payload::ToDevice(bytes)) => buffer.write(0, bytes),
            (Some(buffer), _) => buffer.fill(0, length, 0),
            (None, _) => {}
        }
        let data = buffer.as_ref().map(|buffer| Data::whole(buffer, direction));
        let outcome = self
            .unit
            .nexus
            .command(link, cdb, data.as_ref(), sent)
            .await;
        let moved = outcome.inspect_err(|error| self.unit.learn_from(link, error))?;
        match (buffer, payload) {
            (Some(buffer), Payload::FromDevice(bytes)) => buffer.read(0, &mut bytes[..moved]),
            (Some(_), _) => self.unit.note_change(),
            (None, _) => {}
        }
        Ok(moved)
    }

    /// Resets the unit. Its commands get five seconds to end first, since Linux's backend does not
    /// recover from aborting one; the disk then sends its own again.
    ///
    /// If the future is dropped, the reset may still happen, and the commands that it ends time out.
    pub async fn reset(&self) -> Result<(), Error> {
        let link = self.connection.enter().await?;
        let unit = &*self.unit;
        let quiet = async {
            let alone = unit.exclude().await;
            link.drain_started_with(unit).await;
            alone
        };
        let _alone = unit.runtime.timeout(RESET_GRACE, quiet).await;
        unit.check_reachable()?;
        unit.nexus.reset(&link, unit).await
    }

    /// Finishes the disk's requests, flushes, and gives the unit up for good. It closes even if it
    /// returns the flush's error, and whether or not the result is awaited.
    #[must_use = "it goes on by itself, but only awaiting it tells when and how it ended"]
    pub fn close(&self) -> Task<Result<(), Error>> {
        let Self {
            connection,
            unit,
            disk,
        } = self.clone();
        self.unit.runtime.spawn(async move {
            disk.drain().await;
            let reachable = unit.check_reachable();
            unit.advance(Phase::Unreachable);
            // Requests may have come while the earlier ones were ending.
            disk.drain().await;
            drop(unit.exclude().await);
            let flushed = match (unit.durability.is_dirty(), reachable) {
                (false, _) => Ok(()),
                (true, Err(error)) => Err(error),
                (true, Ok(())) => connection
                    .with_link(async |link| unit.synchronize(link).await)
                    .await
                    .map_err(Error::from),
            };
            unit.advance(Phase::Closed);
            if let Ok(link) = connection.enter().await {
                link.ask_for_review();
            }
            flushed.and(unit.take_loss())
        })
    }
}
