//! Finding out what a unit is, in two round trips.
//!
//! A busy unit gets only the usual retries here, since the host's other units wait for its probe.

use alloc::boxed::Box;
use alloc::vec;
use core::time::Duration;

use futures_util::future::{join, join4};
use quod_block::{DeviceFlags, Info};
use quod_frontend::{Data, Direction, Link};
use quod_runtime::PAGE_SIZE;

use crate::Error;
use crate::scsi::{BlockLimits, Capacity, Cdb, DeviceKind, Inquiry, Mode, Provisioning};
use crate::unit::{Medium, Unit};

/// The lengths of the replies that are asked for. Old devices fail an INQUIRY for over 36 bytes.
const INQUIRY_LENGTH: u16 = 36;
const PAGE_LENGTH: u8 = 64;
const CAPACITY_10_LENGTH: usize = 8;
const CAPACITY_16_LENGTH: u32 = 32;

/// The edition of the standard from which a disk is asked for the newer commands and pages.
const SPC_3: u8 = 5;
/// LIO offers force-unit-access without keeping its promise: it drops the bit for a block device
/// that lacks it, and for a file it reports success even if the sync fails.
const LINUX_TARGET: &str = "LIO-ORG";
/// An UNMAP of more bytes could outlast its deadline.
const MAX_UNMAP_BYTES: u32 = 1 << 30;

/// Probes `unit`. Only a failure of the link is an error; a failure of the unit is stored as
/// its `defect`.
pub(crate) async fn probe(unit: &Unit, link: &Link) -> Result<(), quod_frontend::Error> {
    // The unit stays marked as stale meanwhile, so that a unit attention which the probe itself
    // receives does not start another probe.
    unit.stale.set(true);
    let outcome = Probe { unit, link }.medium().await;
    unit.stale.set(false);
    let old = unit.medium.get().info;
    let defect = match outcome {
        Err(Error::Connection(error)) => return Err(error),
        Ok(Medium { info, .. }) if old.block_count > 0 && info.block_size != old.block_size => {
            Some(Error::BlockSizeChanged {
                old: old.block_size,
                new: info.block_size,
            })
        }
        Ok(medium) => {
            unit.medium.set(medium);
            None
        }
        Err(error) => Some(error),
    };
    unit.defect.replace(defect);
    Ok(())
}

struct Probe<'a> {
    unit: &'a Unit,
    link: &'a Link,
}

impl Probe<'_> {
    async fn medium(&self) -> Result<Medium, Error> {
        let standard = Cdb::inquiry(INQUIRY_LENGTH);
        let (inquiry, ready) = join(
            self.ask(standard, INQUIRY_LENGTH.into(), Inquiry::parse),
            self.unit
                .run_within(Duration::ZERO, self.link, Cdb::test_unit_ready(), None),
        )
        .await;
        let inquiry = inquiry?.ok_or(Error::Malformed(standard))?;
        self.unit.inquiry.replace(Some(inquiry.clone()));
        if !matches!(inquiry.kind, DeviceKind::Disk | DeviceKind::CdRom) {
            return Err(Error::NotADisk(self.unit.address()));
        }
        ready?;

        let modern = inquiry.kind == DeviceKind::Disk && inquiry.version >= SPC_3;
        let (capacity, mode, limits, provisioning) = join4(
            self.capacity(modern),
            self.mode(),
            self.page(modern, BlockLimits::PAGE, BlockLimits::parse),
            self.page(modern, Provisioning::PAGE, Provisioning::parse),
        )
        .await;
        let (capacity, limits) = (capacity?, limits?.unwrap_or_default());
        let unmap = capacity.thin && provisioning?.is_none_or(|page| page.unmap);
        let max_unmap = limits.max_unmap.filter(|_| unmap).unwrap_or(0);
        let mut mode = mode?;
        mode.force_unit_access &= inquiry.vendor != LINUX_TARGET;
        self.describe(&inquiry, capacity, mode, limits, max_unmap)
    }

    fn describe(
        &self,
        inquiry: &Inquiry,
        capacity: Capacity,
        mode: Mode,
        limits: BlockLimits,
        max_unmap: u32,
    ) -> Result<Medium, Error> {
        let block = capacity.block_size;
        if !matches!(block, 512 | 1024 | 2048 | 4096) {
            return Err(Error::BlockSize(block));
        }
        if capacity.blocks.checked_mul(block.into()).is_none() {
            return Err(Error::Malformed(Cdb::read_capacity_16(CAPACITY_16_LENGTH)));
        }
        let mut info = Info::new(block, capacity.blocks);
        info.physical_block_size = block * capacity.blocks_per_physical;
        let carried = (self.link.max_segments() * PAGE_SIZE) as u32 / block;
        info.max_transfer = Some(
            limits
                .max_transfer
                .map_or(carried, |most| most.min(carried))
                * block,
        );

        let max_unmap = max_unmap.min(MAX_UNMAP_BYTES / block);
        let granularity = limits.unmap_granularity.unwrap_or(1).min(max_unmap).max(1);
        info.trim_granularity = granularity * block;
        info.trim_alignment = limits.unmap_alignment % granularity * block;

        let read_only = mode.write_protected || inquiry.kind == DeviceKind::CdRom;
        info.flags.set(DeviceFlags::READ_ONLY, read_only);
        info.flags.set(DeviceFlags::REMOVABLE, inquiry.removable);
        info.flags
            .set(DeviceFlags::TRIM, max_unmap > 0 && !read_only);
        info.flags
            .set(DeviceFlags::NATIVE_FORCE_ACCESS, mode.force_unit_access);
        Ok(Medium {
            info,
            mode,
            max_unmap: max_unmap / granularity * granularity,
        })
    }

    async fn capacity(&self, modern: bool) -> Result<Capacity, Error> {
        let (short, long) = (
            Cdb::read_capacity_10(),
            Cdb::read_capacity_16(CAPACITY_16_LENGTH),
        );
        let short = (short, CAPACITY_10_LENGTH, Capacity::parse_10 as Parser<_>);
        let long = (
            long,
            CAPACITY_16_LENGTH as usize,
            Capacity::parse_16 as Parser<_>,
        );
        let order = if modern { [long, short] } else { [short, long] };
        self.ask_in_turn(order)
            .await?
            .ok_or(Error::Malformed(order[0].0))
    }

    /// A device with no mode data is taken to be writable, and to have a cache.
    async fn mode(&self) -> Result<Mode, Error> {
        let (page, length) = (Mode::CACHING_PAGE, usize::from(PAGE_LENGTH));
        let short = (
            Cdb::mode_sense_6(page, PAGE_LENGTH),
            length,
            Mode::parse_6 as Parser<_>,
        );
        let long = (
            Cdb::mode_sense_10(page, PAGE_LENGTH.into()),
            length,
            Mode::parse_10 as Parser<_>,
        );
        Ok(self.ask_in_turn([short, long]).await?.unwrap_or_default())
    }

    async fn page<T>(&self, wanted: bool, code: u8, parse: Parser<T>) -> Result<Option<T>, Error> {
        match wanted {
            true => {
                self.ask(
                    Cdb::vital_product_data(code, PAGE_LENGTH.into()),
                    PAGE_LENGTH.into(),
                    parse,
                )
                .await
            }
            false => Ok(None),
        }
    }

    async fn ask_in_turn<T>(
        &self,
        forms: [(Cdb, usize, Parser<T>); 2],
    ) -> Result<Option<T>, Error> {
        for (cdb, length, parse) in forms {
            if let Some(answer) = self.ask(cdb, length, parse).await? {
                return Ok(Some(answer));
            }
        }
        Ok(None)
    }

    /// `None` means that the device does not support the command, or that `parse` found no answer.
    async fn ask<T>(&self, cdb: Cdb, length: usize, parse: Parser<T>) -> Result<Option<T>, Error> {
        let mut reply = vec![0; length];
        match Box::pin(self.fetch(cdb, &mut reply)).await {
            Ok(moved) => Ok(parse(&reply[..moved])),
            Err(error) if error.is_illegal_request() => Ok(None),
            Err(error) => Err(error),
        }
    }

    async fn fetch(&self, cdb: Cdb, reply: &mut [u8]) -> Result<usize, Error> {
        let buffer = self.link.pool().take(reply.len()).await?;
        // Not every backend reports a residual, so what it leaves untouched must be harmless.
        buffer.fill(0, reply.len(), 0);
        let moved = self
            .unit
            .run_within(
                Duration::ZERO,
                self.link,
                cdb,
                Some(&Data::whole(&buffer, Direction::FromDevice)),
            )
            .await?;
        buffer.read(0, reply);
        Ok(moved)
    }
}

type Parser<T> = fn(&[u8]) -> Option<T>;
