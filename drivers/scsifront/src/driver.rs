//! The block interface on top of a logical unit.

use alloc::boxed::Box;
use alloc::rc::Rc;

use quod_block::{
    Access, DeviceFlags, Driver, Extent, InFlight, Info, Pool, Report, Result, Transfer,
};
use quod_frontend::{Connection, Data, Direction, Link};
use quod_runtime::Task;

use crate::Error;
use crate::probe::probe;
use crate::requests::transfer_cdb;
use crate::scsi::Cdb;
use crate::unit::{LinkResult, Unit};

/// [`Connection::connect`]. To call it by name would compile the whole handshake here once more.
pub(crate) type Connect = fn(&Rc<Connection>) -> Task<LinkResult>;

pub(crate) struct ScsiDisk {
    pub(crate) connection: Rc<Connection>,
    pub(crate) connect: Connect,
    pub(crate) unit: Rc<Unit>,
}

impl ScsiDisk {
    async fn transfer(&self, transfer: &Transfer, direction: Direction) -> Result {
        let send = async |link: &Link, extent, data: Data<'_>| {
            self.move_blocks(link, extent, data, transfer.force_access)
                .await
        };
        Ok(self.connection.transfer(transfer, direction, send).await?)
    }

    /// Takes one command, unless the device's limits or abilities have shrunk since the request
    /// was queued.
    async fn move_blocks(
        &self,
        link: &Link,
        mut rest: Extent,
        mut data: Data<'_>,
        forced: bool,
    ) -> LinkResult {
        let unit = &*self.unit;
        let _admitted = unit.admit().await;
        unit.check()?;
        let medium = unit.medium.get();
        let most = medium.info.max_transfer.unwrap_or(u32::MAX) / medium.info.block_size;
        let native = forced && medium.mode.force_unit_access;
        while rest.blocks > 0 {
            let part = rest.take_front(most.into());
            data.length = medium.info.bytes(part.blocks) as usize;
            let cdb = transfer_cdb(part, data.direction, native);
            let moved = unit.run(link, cdb, Some(&data)).await?;
            if moved < data.length {
                return Err(Error::Short(cdb, data.length - moved).into());
            }
            data.offset += moved;
        }
        if data.direction == Direction::ToDevice && !native {
            unit.note_change();
        }
        if forced && !native {
            Box::pin(unit.synchronize(link)).await?;
        }
        Ok(())
    }

    /// Unmaps as much of the front of `rest` as one command may, and returns what is left.
    async fn unmap(&self, link: &Link, mut rest: Extent) -> Result<Extent, quod_frontend::Error> {
        let unit = &*self.unit;
        let _admitted = unit.admit().await;
        unit.check()?;
        let mut medium = unit.medium.get();
        let unsupported = quod_block::Error::Unsupported("discard");
        if !medium.info.flags.contains(DeviceFlags::TRIM) {
            return Err(unsupported.into());
        }
        let part = rest.take_front(medium.max_unmap.into());
        let (cdb, list) = Cdb::unmap(part.start.0, part.blocks as u32);
        let buffer = link.pool().take(list.len()).await?;
        buffer.write(0, &list);
        match unit
            .run(link, cdb, Some(&Data::whole(&buffer, Direction::ToDevice)))
            .await
        {
            Err(error) if error.is_illegal_request() => {
                medium = unit.medium.get();
                medium.info.flags.remove(DeviceFlags::TRIM);
                unit.medium.set(medium);
                Err(unsupported.into())
            }
            Err(error) => Err(error.into()),
            Ok(_) => {
                unit.note_change();
                Ok(rest)
            }
        }
    }
}

impl Driver for ScsiDisk {
    fn info(&self) -> Info {
        let mut info = self.unit.medium.get().info;
        info.losses = self.unit.durability.losses();
        info
    }

    fn pool(&self) -> Pool {
        self.connection.pool().clone()
    }

    fn start(&self, transfer: &Transfer, access: Access, request: InFlight) {
        let unit = &self.unit;
        let most = unit.medium.get().info.max_transfer.unwrap_or(u32::MAX);
        if unit.is_open()
            && transfer.length <= most as usize
            && let Some((link, data)) = self.connection.try_transfer(transfer, access.into())
        {
            (unit.nexus).start(&link, (transfer.extent, data), unit.clone(), request);
        }
    }

    async fn read(&self, transfer: Transfer) -> Result {
        self.transfer(&transfer, Direction::FromDevice).await
    }

    async fn write(&self, transfer: Transfer) -> Result {
        self.transfer(&transfer, Direction::ToDevice).await
    }

    async fn flush(&self) -> Result {
        let unit = &*self.unit;
        let synchronize = async |link: &Link| {
            let _admitted = unit.admit().await;
            unit.check()?;
            match self.info().is_read_only() && !unit.durability.is_dirty() {
                true => Ok(()),
                false => unit.synchronize(link).await,
            }
        };
        self.connection.with_link(synchronize).await?;
        Ok(unit.take_loss()?)
    }

    async fn trim(&self, extent: Extent, _secure: bool) -> Result {
        let mut rest = self.info().trimmable(extent).unwrap_or_default();
        while rest.blocks > 0 {
            rest = self
                .connection
                .with_link(async |link| self.unmap(link, rest).await)
                .await?;
        }
        Ok(())
    }

    /// Leaves a working connection alone, as the host's other units share it.
    async fn rebind(&self) -> Result {
        self.unit.check_reachable()?;
        if self.connection.enter().await.is_ok() {
            self.connection
                .with_link(async |link| probe(&self.unit, link).await)
                .await?;
        } else {
            (self.connect)(&self.connection).await?;
        }
        Ok(self.unit.check()?)
    }

    fn inspect(&self, report: &mut Report) {
        let mode = self.unit.medium.get().mode;
        report.add("driver", "scsifront");
        report.add("address", self.unit.address());
        if let Some(inquiry) = &*self.unit.inquiry.borrow() {
            report.add("vendor", &inquiry.vendor);
            report.add("product", &inquiry.product);
        }
        match mode.write_cache {
            Some(enabled) => report.add("write-cache", enabled),
            None => report.add("write-cache", "unknown"),
        }
        report.add("force-unit-access", mode.force_unit_access);
        report.add("retries", self.unit.retries.get());
        self.connection.inspect(report);
    }
}
