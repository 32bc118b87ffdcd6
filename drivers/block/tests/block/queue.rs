//! Ordering, splitting, force-access and statistics.

use std::time::Duration;

use quod_block::runtime::{Pause, Runtime};
use quod_block::{Completion, DeviceFlags, Flags, RamDisk, Request, Sector};

use crate::manual::{Manual, is_injected};

fn write(manual: &Manual, start: u64, blocks: u64, flags: Flags) -> Completion {
    let request = Request::write(Sector(start), blocks, &manual.buffer, 0);
    manual.disk.queue(request.with(flags))
}

const PLAIN: Flags = Flags::empty();

#[test]
fn a_split_request_completes_with_its_slowest_piece() {
    let manual = Manual::new();
    let long = write(&manual, 0, 20, PLAIN);
    assert_eq!(manual.held(), ["write 0+8", "write 8+8", "write 16+4"]);
    manual.complete("write 16+4");
    manual.complete("write 0+8");
    assert!(!long.is_done());
    manual.complete("write 8+8");
    manual.runtime.run(long).unwrap();
}

#[test]
fn one_failed_piece_fails_the_request_but_only_once_the_rest_are_back() {
    let manual = Manual::new();
    let (long, other) = (write(&manual, 0, 16, PLAIN), write(&manual, 99, 1, PLAIN));
    manual.fail("write 0+8");
    assert!(!long.is_done(), "the device still has the buffer");
    manual.complete("write 8+8");
    manual.complete("write 99+1");
    assert!(is_injected(&manual.runtime.run(long)));
    manual.runtime.run(other).unwrap();
}

#[test]
fn a_failure_withholds_the_pieces_that_have_not_started() {
    let manual = Manual::new();
    let (huge, next) = (
        write(&manual, 0, 4000, PLAIN),
        write(&manual, 4090, 1, PLAIN),
    );
    let started = manual.held();
    assert!(started.len() < 500);
    manual.fail(&started[3]);
    for call in manual.held() {
        manual.complete(&call);
    }
    assert!(manual.held().is_empty());
    assert!(is_injected(&manual.runtime.run(huge)));
    manual.runtime.run(next).unwrap();
}

#[test]
fn barriers_hold_across_split_requests() {
    for (first, second) in [
        (Flags::BARRIER_AFTER, PLAIN),
        (PLAIN, Flags::BARRIER_BEFORE),
    ] {
        let manual = Manual::new();
        let _writes = [write(&manual, 0, 16, first), write(&manual, 32, 16, second)];
        manual.complete("write 8+8");
        assert_eq!(manual.held(), ["write 0+8"]);
        manual.complete("write 0+8");
        assert_eq!(manual.held(), ["write 32+8", "write 40+8"]);
    }
}

#[test]
fn each_barrier_faces_only_one_way() {
    let manual = Manual::new();
    let _writes = [
        write(&manual, 0, 1, Flags::BARRIER_BEFORE),
        write(&manual, 1, 1, Flags::BARRIER_AFTER),
        write(&manual, 2, 1, PLAIN),
    ];
    assert_eq!(manual.held(), ["write 0+1", "write 1+1"]);
    manual.fail("write 1+1");
    assert_eq!(manual.held(), ["write 0+1", "write 2+1"]);
}

#[test]
fn a_flush_stands_alone_and_reports_its_failure() {
    let manual = Manual::new();
    drop(write(&manual, 0, 1, PLAIN));
    let (flush, _later) = (manual.disk.flush(), write(&manual, 1, 1, PLAIN));
    assert_eq!(
        manual.held(),
        ["write 0+1"],
        "a dropped completion still counts"
    );
    manual.complete("write 0+1");
    assert_eq!(manual.held(), ["flush"]);
    manual.fail("flush");
    assert!(is_injected(&manual.runtime.run(flush)));
    assert_eq!(manual.held(), ["write 1+1"]);
}

#[test]
fn one_flush_after_the_last_piece_stands_in_for_force_access() {
    let manual = Manual::new();
    let forced = write(&manual, 0, 16, Flags::FORCE_ACCESS);
    manual.complete("write 8+8");
    assert_eq!(manual.held(), ["write 0+8"]);
    manual.complete("write 0+8");
    assert!(!forced.is_done());
    manual.fail("flush");
    assert!(is_injected(&manual.runtime.run(forced)));
}

#[test]
fn native_force_access_covers_every_piece_but_not_a_trim() {
    let manual =
        Manual::with(|info| info.flags = DeviceFlags::NATIVE_FORCE_ACCESS | DeviceFlags::TRIM);
    let forced = write(&manual, 0, 9, Flags::FORCE_ACCESS);
    manual.complete("write 0+8 forced");
    manual.complete("write 8+1 forced");
    manual.runtime.run(forced).unwrap();

    let _trim = manual
        .disk
        .queue(Request::trim(Sector(0), 99).with(Flags::FORCE_ACCESS));
    manual.complete("trim 0+99");
    assert_eq!(manual.held(), ["flush"]);
}

#[test]
fn statistics_count_requests_not_pieces() {
    let manual = Manual::new();
    let _writes = [
        write(&manual, 0, 16, Flags::BARRIER_BEFORE),
        write(&manual, 16, 1, PLAIN),
    ];
    manual.complete("write 16+1");
    manual
        .runtime
        .run(manual.runtime.sleep(Duration::from_millis(6)));
    manual.complete("write 0+8");
    manual.fail("write 8+8");

    let stats = manual.disk.take_stats();
    assert_eq!(
        (stats.write.count, stats.write.bytes, stats.write.failures),
        (2, 17 * 512, 1)
    );
    assert_eq!(stats.write.max_latency, Duration::from_millis(6));
    assert_eq!(stats.write.mean_latency(), Duration::from_millis(3));
    assert_eq!((stats.barrier_before.count, stats.total().count), (1, 2));
    assert_eq!(manual.disk.stats().total().count, 0);
}

#[test]
fn idle_workers_end_and_leave_no_timer() {
    let runtime = Runtime::simulated();
    let disk = RamDisk::create(&runtime, 512, 64).unwrap();
    let buffer = runtime.run(disk.buffer(512)).unwrap();
    for _ in 0..2 {
        let write = |_| disk.queue(Request::write(Sector(0), 1, &buffer, 0));
        let writes = Vec::from_iter((0..300).map(write));
        assert!(runtime.task_count() > 256);
        (writes.into_iter()).for_each(|write| runtime.run(write).unwrap());
        runtime.run(runtime.sleep(Duration::from_secs(31)));
        assert_eq!((runtime.task_count(), runtime.turn()), (0, Pause::Forever));
    }
}

#[test]
fn requests_outlive_their_disk_and_then_leave_nothing() {
    let runtime = Runtime::simulated();
    let disk = RamDisk::create(&runtime, 512, 64).unwrap();
    let buffer = runtime.run(disk.buffer(512)).unwrap();
    drop(disk.queue(Request::write(Sector(0), 1, &buffer, 0)));
    let flush = disk.flush();
    drop(disk);
    runtime.run(flush).unwrap();
    runtime.run(runtime.sleep(Duration::from_secs(1)));
    assert!(buffer.is_unique());
    assert_eq!(runtime.task_count(), 0);
}
