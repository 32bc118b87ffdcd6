//! A slow disk that can be made to misbehave.

use std::cell::Cell;
use std::rc::Rc;
use std::time::Duration;

use quod_block::{DeviceFlags, Disk, Driver, Error, Info, Pool, Request, Result, Transfer};

use crate::rig::Rig;

/// Faults in data strike once, at the request with this number.
const VICTIM: u64 = 150;

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Fault {
    #[default]
    None,
    LostWrite,
    MisplacedWrite,
    /// The last sector of a write is not written.
    TornWrite,
    FlippedBit,
    /// A read succeeds and moves no data.
    EmptyRead,
    ReadOnly,
    /// Everything fails until a rebind.
    Dead,
}

pub struct Faulty {
    medium: Disk,
    pub fault: Cell<Fault>,
    pub delay: Cell<Duration>,
    /// Writes since the last flush.
    pub unflushed: Cell<u64>,
    /// How often a rebind has found writes unflushed.
    losses: Cell<u64>,
    pub most_in_flight: Cell<u64>,
    in_flight: Cell<u64>,
    reads: Cell<u64>,
    writes: Cell<u64>,
}

impl Faulty {
    pub fn attach(rig: &Rig, name: &str, medium: Disk) -> Rc<Self> {
        let driver = Rc::new(Self {
            medium,
            fault: Cell::default(),
            delay: Cell::new(Duration::from_millis(10)),
            unflushed: Cell::new(0),
            losses: Cell::new(0),
            most_in_flight: Cell::new(0),
            in_flight: Cell::new(0),
            reads: Cell::new(0),
            writes: Cell::new(0),
        });
        rig.storage
            .attach(name, Disk::new(&rig.runtime, driver.clone()))
            .unwrap();
        driver
    }

    async fn travel(&self) -> Result {
        self.in_flight.update(|count| count + 1);
        self.most_in_flight
            .update(|most| most.max(self.in_flight.get()));
        self.medium.runtime().sleep(self.delay.get()).await;
        self.in_flight.update(|count| count - 1);
        match self.fault.get() {
            Fault::Dead => Err(Error::driver(std::io::Error::other("the backend died"))),
            _ => Ok(()),
        }
    }

    fn strike(&self, counter: &Cell<u64>) -> Fault {
        let number = counter.replace(counter.get() + 1);
        if number == VICTIM {
            self.fault.get()
        } else {
            Fault::None
        }
    }
}

impl Driver for Faulty {
    fn info(&self) -> Info {
        let mut info = Info::new(512, self.medium.info().block_count);
        info.flags
            .set(DeviceFlags::READ_ONLY, self.fault.get() == Fault::ReadOnly);
        info.losses = self.losses.get();
        info
    }

    fn pool(&self) -> Pool {
        self.medium.pool()
    }

    async fn read(&self, transfer: Transfer) -> Result {
        self.travel().await?;
        if self.strike(&self.reads) == Fault::EmptyRead {
            return Ok(());
        }
        let Transfer {
            extent,
            buffer,
            offset,
            ..
        } = transfer;
        self.medium
            .queue(Request::read(extent.start, extent.blocks, &buffer, offset))
            .await
    }

    async fn write(&self, transfer: Transfer) -> Result {
        self.travel().await?;
        self.unflushed.update(|count| count + 1);
        let Transfer {
            mut extent,
            buffer,
            offset,
            ..
        } = transfer;
        match self.strike(&self.writes) {
            Fault::LostWrite => return Ok(()),
            Fault::MisplacedWrite => extent.start.0 ^= extent.blocks,
            Fault::TornWrite => extent.blocks -= 1,
            Fault::FlippedBit => {
                let mut byte = [0];
                buffer.read(offset + 1000, &mut byte);
                buffer.write(offset + 1000, &[byte[0] ^ 1]);
            }
            _ => {}
        }
        self.medium
            .queue(Request::write(extent.start, extent.blocks, &buffer, offset))
            .await
    }

    async fn flush(&self) -> Result {
        let covered = self.unflushed.get();
        self.travel().await?;
        self.unflushed.update(|count| count.saturating_sub(covered));
        Ok(())
    }

    async fn rebind(&self) -> Result {
        if self.fault.take() == Fault::Dead && self.unflushed.take() > 0 {
            self.losses.update(|losses| losses + 1);
        }
        Ok(())
    }
}
