//! The conformance suite on RAM disks, and proof that it notices a faulty driver.

use std::cell::RefCell;
use std::rc::Rc;
use std::time::Duration;

use quod_block::runtime::Runtime;
use quod_block::{
    ByteOffset, DeviceFlags, Disk, Driver, Extent, Info, Pool, RamDisk, Report, Request, Result,
    Sector, Transfer, conformance,
};

#[derive(Clone, Copy, Debug, PartialEq)]
enum Quirk {
    None,
    ReadOnly,
    OneBlockTooMany,
    RoundsBufferOffsets,
    LosesLongWrites,
    TrimsTooFar,
}

/// A device with no optional ability, that moves little at once and answers out of order.
struct Plain {
    store: Disk,
    quirk: Quirk,
}

impl Plain {
    fn disk(runtime: &Runtime, quirk: Quirk) -> Disk {
        let store = RamDisk::create(runtime, 512, 1024).unwrap();
        Disk::new(runtime, Rc::new(Self { store, quirk }))
    }

    async fn pass(&self, request: Request, extent: Extent) -> Result {
        let delay = Duration::from_millis(extent.start.0 * 7 % 5 + extent.blocks);
        self.store.runtime().sleep(delay).await;
        self.store.queue(request).await
    }

    fn offset(&self, transfer: &Transfer) -> usize {
        match self.quirk {
            Quirk::RoundsBufferOffsets => transfer.offset / 512 * 512,
            _ => transfer.offset,
        }
    }
}

impl Driver for Plain {
    fn info(&self) -> Info {
        let mut info = Info::new(512, 1024 + u64::from(self.quirk == Quirk::OneBlockTooMany));
        info.max_transfer = Some(44 << 10);
        info.flags
            .set(DeviceFlags::READ_ONLY, self.quirk == Quirk::ReadOnly);
        info.flags
            .set(DeviceFlags::TRIM, self.quirk == Quirk::TrimsTooFar);
        info
    }

    fn pool(&self) -> Pool {
        self.store.pool()
    }

    async fn read(&self, transfer: Transfer) -> Result {
        let (extent, offset) = (transfer.extent, self.offset(&transfer));
        self.pass(
            Request::read(extent.start, extent.blocks, &transfer.buffer, offset),
            extent,
        )
        .await
    }

    async fn write(&self, transfer: Transfer) -> Result {
        let (extent, offset) = (transfer.extent, self.offset(&transfer));
        if self.quirk == Quirk::LosesLongWrites && extent.blocks > 64 {
            return Ok(());
        }
        self.pass(
            Request::write(extent.start, extent.blocks, &transfer.buffer, offset),
            extent,
        )
        .await
    }

    async fn flush(&self) -> Result {
        Ok(())
    }

    async fn trim(&self, extent: Extent, _secure: bool) -> Result {
        self.pass(Request::trim(Sector(0), extent.blocks), extent)
            .await
    }

    fn inspect(&self, report: &mut Report) {
        report.add("driver", "plain");
    }
}

/// The first driver that anybody writes: only the required methods, and none of them waits.
struct Minimal {
    bytes: RefCell<Vec<u8>>,
    pool: Pool,
}

impl Driver for Minimal {
    fn info(&self) -> Info {
        Info::new(512, self.bytes.borrow().len() as u64 / 512)
    }

    fn pool(&self) -> Pool {
        self.pool.clone()
    }

    async fn read(&self, transfer: Transfer) -> Result {
        let start = transfer.extent.start.0 as usize * 512;
        let bytes = &self.bytes.borrow()[start..][..transfer.length];
        transfer.buffer.write(transfer.offset, bytes);
        Ok(())
    }

    async fn write(&self, transfer: Transfer) -> Result {
        let start = transfer.extent.start.0 as usize * 512;
        let bytes = &mut self.bytes.borrow_mut()[start..][..transfer.length];
        transfer.buffer.read(transfer.offset, bytes);
        Ok(())
    }

    async fn flush(&self) -> Result {
        Ok(())
    }
}

#[test]
fn a_driver_with_only_its_required_methods_conforms() {
    for size in [256 << 10, 2 << 20] {
        let runtime = Runtime::simulated();
        let driver = Minimal {
            bytes: RefCell::new(vec![0; size]),
            pool: Pool::new(&runtime),
        };
        let disk = Disk::new(&runtime, Rc::new(driver));
        runtime.run(conformance::run(&disk)).unwrap();
    }
}

#[test]
fn ram_disks_conform() {
    for block_size in [512, 2048, 4096] {
        let runtime = Runtime::simulated();
        let disk = RamDisk::create(&runtime, block_size, 1 << 40).unwrap();
        runtime.run(conformance::run(&disk)).unwrap();
    }
}

#[test]
fn the_interface_makes_up_for_a_plain_driver() {
    for quirk in [Quirk::None, Quirk::ReadOnly] {
        let runtime = Runtime::simulated();
        runtime
            .run(conformance::run(&Plain::disk(&runtime, quirk)))
            .unwrap();
    }
}

#[test]
fn format_zeroes_a_device_that_cannot_trim() {
    let runtime = Runtime::simulated();
    let (disk, mut found) = (Plain::disk(&runtime, Quirk::None), vec![1; 512 << 10]);
    runtime.run(disk.write_at(ByteOffset(0), &found)).unwrap();
    runtime.run(disk.format()).unwrap();
    runtime
        .run(disk.read_at(ByteOffset(0), &mut found))
        .unwrap();
    assert!(found == vec![0; found.len()]);
}

#[test]
fn faulty_drivers_are_caught() {
    for (quirk, check) in [
        (Quirk::OneBlockTooMany, "reads_agree"),
        (Quirk::RoundsBufferOffsets, "odd_buffer_offsets"),
        (Quirk::LosesLongWrites, "long_transfers"),
        (Quirk::TrimsTooFar, "trimming"),
    ] {
        let runtime = Runtime::simulated();
        let failure = runtime
            .run(conformance::run(&Plain::disk(&runtime, quirk)))
            .unwrap_err();
        assert_eq!(failure.check, check, "{quirk:?}: {failure}");
    }
}
