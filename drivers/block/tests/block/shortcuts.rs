//! The ways past the workers: `Driver::map` and `Driver::start`.

use std::cell::{Cell, RefCell};
use std::rc::Rc;

use quod_block::runtime::Runtime;
use quod_block::{
    Access, ByteOffset, Completion, DeviceFlags, Disk, Driver, Error, Extent, Flags, InFlight,
    Info, Pool, Remap, Request, Result, Sector, Transfer,
};

use crate::manual::{Injected, Manual, is_injected};

/// A layer that maps everything 1024 bytes further on, and notes the transfers that reach it.
struct Linear {
    lower: Disk,
    unmapped: Cell<u32>,
}

impl Linear {
    fn over(lower: &Disk) -> (Rc<Self>, Disk) {
        let driver = Rc::new(Self {
            lower: lower.clone(),
            unmapped: Cell::new(0),
        });
        (driver.clone(), Disk::new(lower.runtime(), driver))
    }
}

impl Driver for Linear {
    fn info(&self) -> Info {
        Info::new(512, 8192)
    }

    fn pool(&self) -> Pool {
        self.lower.pool()
    }

    fn map(&self, extent: Extent, _access: Access) -> Option<Remap<'_>> {
        let offset = ByteOffset(1024 + extent.start.0 * 512);
        Some(Remap::new(&self.lower, offset))
    }

    async fn read(&self, transfer: Transfer) -> Result {
        self.write(transfer).await
    }

    async fn write(&self, _transfer: Transfer) -> Result {
        self.unmapped.update(|count| count + 1);
        Ok(())
    }

    async fn flush(&self) -> Result {
        Ok(())
    }
}

fn write(manual: &Manual, disk: &Disk, start: u64, blocks: u64) -> Completion {
    disk.queue(Request::write(Sector(start), blocks, &manual.buffer, 0))
}

#[test]
fn a_mapped_request_takes_no_task_above_and_counts_in_every_layer() {
    let manual = Manual::new();
    let middle = Linear::over(&manual.disk).1;
    let top = Linear::over(&middle).1;
    let (long, short) = (write(&manual, &top, 0, 12), write(&manual, &top, 20, 1));
    assert_eq!(manual.held(), ["write 4+8", "write 12+4", "write 24+1"]);
    // A worker for each piece, and the task that will end them.
    assert_eq!(manual.runtime.task_count(), 3 + 1);
    assert_eq!(top.inspect().get("unfinished-requests"), Some("2"));

    manual.complete("write 4+8");
    manual.fail("write 12+4");
    manual.complete("write 24+1");
    assert!(is_injected(&manual.runtime.run(long)));
    manual.runtime.run(short).unwrap();
    for disk in [&top, &middle, &manual.disk] {
        let stats = disk.stats().write;
        assert_eq!((stats.count, stats.bytes, stats.failures), (2, 13 * 512, 1));
        assert_eq!(disk.inspect().get("unfinished-requests"), Some("0"));
    }
}

#[test]
fn a_barrier_above_waits_for_a_mapped_request_and_holds_back_the_next() {
    let manual = Manual::new();
    let (driver, top) = Linear::over(&manual.disk);
    drop(write(&manual, &top, 0, 1));
    let (flush, later) = (top.flush(), write(&manual, &top, 8, 1));
    assert_eq!(manual.held(), ["write 2+1"]);
    assert!(!flush.is_done() && !later.is_done());
    manual.complete("write 2+1");
    assert!(flush.is_done() && later.is_done());
    assert_eq!(driver.unmapped.get(), 1);
}

#[test]
fn a_barrier_below_holds_back_a_mapped_request() {
    let manual = Manual::new();
    let top = Linear::over(&manual.disk).1;
    let _requests = (manual.disk.flush(), write(&manual, &top, 0, 1));
    assert_eq!(manual.held(), ["flush"]);
    manual.complete("flush");
    assert_eq!(manual.held(), ["write 2+1"]);
}

#[test]
fn what_the_disk_below_would_not_take_as_it_is_goes_to_the_driver() {
    let unmapped = |adjust: fn(&mut Info), start, blocks, flags| {
        let manual = Manual::with(adjust);
        let (driver, top) = Linear::over(&manual.disk);
        let request = Request::write(Sector(start), blocks, &manual.buffer, 0);
        drop(top.queue(request.with(flags)));
        assert_eq!(manual.held().len() as u32, 1 - driver.unmapped.get());
        driver.unmapped.get() == 1
    };
    let (large, none) = (|info: &mut Info| info.block_size = 4096, Flags::empty());
    assert!(!unmapped(large, 6, 8, none));
    assert!(unmapped(large, 0, 8, none) && unmapped(large, 6, 7, none));
    assert!(!unmapped(|_| {}, 4093, 1, none) && unmapped(|_| {}, 4093, 2, none));
    assert!(unmapped(
        |info| info.flags = DeviceFlags::READ_ONLY,
        0,
        1,
        none
    ));
    assert!(unmapped(|_| {}, 0, 1, Flags::FORCE_ACCESS));
}

#[test]
fn a_mapped_request_outlives_every_handle_and_then_leaves_nothing() {
    let runtime = Runtime::simulated();
    let (device, bottom) = Immediate::create(&runtime);
    let (driver, top) = Linear::over(&bottom);
    let buffer = runtime.run(top.buffer(512)).unwrap();
    drop(top.queue(Request::read(Sector(0), 1, &buffer, 0)));
    drop((top, bottom));
    assert_eq!(Rc::strong_count(&driver), 2);
    let driver = Rc::downgrade(&{ driver });
    device.started.take().remove(0).complete(Ok(()));
    assert!(driver.upgrade().is_none() && buffer.is_unique());
    assert_eq!(Rc::strong_count(&device), 1);
}

/// A device that takes the requests that it is offered while it has room, and
/// reads and writes at once otherwise.
struct Immediate {
    pool: Pool,
    started: RefCell<Vec<InFlight>>,
    room: Cell<usize>,
    by_worker: Cell<u32>,
}

impl Immediate {
    fn create(runtime: &Runtime) -> (Rc<Self>, Disk) {
        let driver = Rc::new(Self {
            pool: Pool::new(runtime),
            started: RefCell::default(),
            room: Cell::new(usize::MAX),
            by_worker: Cell::new(0),
        });
        (driver.clone(), Disk::new(runtime, driver))
    }
}

impl Driver for Immediate {
    fn info(&self) -> Info {
        Info::new(512, 64)
    }

    fn pool(&self) -> Pool {
        self.pool.clone()
    }

    fn start(&self, _transfer: &Transfer, _access: Access, request: InFlight) {
        if self.started.borrow().len() < self.room.get() {
            self.started.borrow_mut().push(request);
        } else {
            request.postpone();
        }
    }

    async fn read(&self, transfer: Transfer) -> Result {
        self.write(transfer).await
    }

    async fn write(&self, _transfer: Transfer) -> Result {
        self.by_worker.update(|count| count + 1);
        Ok(())
    }

    async fn flush(&self) -> Result {
        Ok(())
    }
}

#[test]
fn a_started_request_takes_no_task_unless_the_driver_gives_it_back() {
    let runtime = Runtime::simulated();
    let (device, disk) = Immediate::create(&runtime);
    let buffer = runtime.run(disk.buffer(512)).unwrap();
    let [failed, requeued] = [0, 1].map(|at| disk.queue(Request::read(Sector(at), 1, &buffer, 0)));
    let flush = disk.flush();
    drop(disk);
    let mut started = device.started.take();
    started.remove(0).complete(Err(Error::driver(Injected)));
    assert!(is_injected(&runtime.run(failed)));
    assert!(runtime.task_count() == 0 && !flush.is_done());

    drop(started);
    runtime.run(flush).unwrap();
    assert!(requeued.is_done() && device.by_worker.get() == 1);
    runtime.turn();
    assert_eq!(runtime.task_count(), 0);
}

#[test]
fn a_postponed_request_starts_when_an_earlier_one_ends_and_barriers_wait_for_it() {
    let runtime = Runtime::simulated();
    let (device, disk) = Immediate::create(&runtime);
    let buffer = runtime.run(disk.buffer(512)).unwrap();
    device.room.set(10);
    let read = |at| disk.queue(Request::read(Sector(at), 1, &buffer, 0));
    let (reads, flush) = (Vec::from_iter((0..30).map(read)), disk.flush());
    for (index, read) in reads.iter().enumerate() {
        runtime.turn();
        assert!(!read.is_done() && !flush.is_done());
        assert_eq!(device.started.borrow().len(), (30 - index).min(10));
        let oldest = device.started.borrow_mut().remove(0);
        oldest.complete(Ok(()));
        assert!(read.is_done());
    }
    runtime.run(flush).unwrap();
    assert_eq!(device.by_worker.get(), 0);
}

#[test]
fn postponed_requests_go_to_workers_when_few_are_left_to_wait_for() {
    let runtime = Runtime::simulated();
    let (device, disk) = Immediate::create(&runtime);
    let buffer = runtime.run(disk.buffer(512)).unwrap();
    device.room.set(10);
    let read = |at| disk.queue(Request::read(Sector(at), 1, &buffer, 0));
    let reads = Vec::from_iter((0..30).map(read));
    // Another disk fills the device from now on, and three of these never end.
    device.room.set(0);
    let mut started = device.started.take();
    (started.drain(3..)).for_each(|request| request.complete(Ok(())));
    for read in reads.into_iter().skip(3) {
        runtime.run(read).unwrap();
    }
    assert_eq!(device.by_worker.get(), 20);
}
