//! The block interface on top of a connection.

use alloc::rc::Rc;

use quod_block::{Access, Driver, Error, Extent, InFlight, Info, Pool, Report, Result, Transfer};
use quod_frontend::{Connection, Direction, Link};

use crate::backend::Backend;
use crate::kind::Kind;
use crate::properties::Flushing;

/// blkback discards synchronously, so a longer one could hold up its ring past the deadline.
const MAX_DISCARD_BYTES: u64 = 1 << 30;

pub(crate) struct BlkDriver {
    pub(crate) connection: Rc<Connection>,
    pub(crate) backend: Rc<Backend>,
}

impl BlkDriver {
    async fn transfer(&self, transfer: &Transfer, direction: Direction) -> Result {
        let moved = self
            .connection
            .transfer(transfer, direction, async |link, extent, data| {
                self.backend.read_or_write(link, extent, data).await
            });
        Ok(moved.await?)
    }
}

impl Driver for BlkDriver {
    fn info(&self) -> Info {
        let mut info = self.backend.properties.get().info;
        info.losses = self.backend.durability.losses();
        info
    }

    fn pool(&self) -> Pool {
        self.connection.pool().clone()
    }

    fn start(&self, transfer: &Transfer, access: Access, request: InFlight) {
        if let Some((link, data)) = self.connection.try_transfer(transfer, access.into()) {
            self.backend.start(&link, transfer.extent, data, request);
        }
    }

    async fn read(&self, transfer: Transfer) -> Result {
        self.transfer(&transfer, Direction::FromDevice).await
    }

    async fn write(&self, transfer: Transfer) -> Result {
        self.transfer(&transfer, Direction::ToDevice).await
    }

    async fn flush(&self) -> Result {
        let flush = async |link: &Link| self.backend.flush(link).await;
        Ok(self.connection.with_link(flush).await?)
    }

    async fn trim(&self, extent: Extent, secure: bool) -> Result {
        let info = self.info();
        let whole_units = info.trimmable(extent);
        if secure && whole_units != Some(extent) {
            return Err(Error::Unsupported(
                "secure discard of part of a discard unit",
            ));
        }
        let unit = u64::from(info.trim_granularity);
        let step = MAX_DISCARD_BYTES.next_multiple_of(unit) / u64::from(info.block_size);
        let mut rest = whole_units.unwrap_or_default();
        while rest.blocks > 0 {
            let part = rest.take_front(step);
            self.connection
                .with_link(async |link| self.backend.discard(link, part, secure).await)
                .await?;
        }
        Ok(())
    }

    async fn rebind(&self) -> Result {
        Ok(self.connection.connect().await?)
    }

    fn inspect(&self, report: &mut Report) {
        let properties = self.backend.properties.get();
        report.add("driver", "blkfront");
        report.add("cdrom", properties.cdrom);
        let flushing = match properties.flushing {
            Flushing::Unneeded => "none",
            Flushing::Flush { .. } | Flushing::Untried => "flush",
            // tapdisk's barrier waits for earlier requests, and flushes no cache.
            Flushing::Barrier if properties.kind == Kind::Tapdisk => "ordering only",
            Flushing::Barrier => "barrier",
            Flushing::Withdrawn => "withdrawn",
        };
        report.add("flush", flushing);
        self.connection.inspect(report);
    }
}
