//! What a request costs, and that a connection leaves nothing behind.

use std::alloc::Layout;
use std::time::Duration;

use quod_blkfront::{Blkfront, Options};
use quod_block::{Error, Request, Sector};
use quod_runtime::{PAGE_SIZE, Pause};
use quod_tests::fake::Host;
use quod_tests::fake::blkback::{Personality, Verdict};
use quod_tests::{Heap, load};

use crate::rig::{Rig, XVDA, assert_nothing_held};

#[global_allocator]
static ALLOCATOR: Heap = Heap;

#[test]
fn a_request_on_a_registered_buffer_allocates_and_copies_nothing() {
    for (personality, size) in [
        (Personality::blkback(), 4096),
        (Personality::blkback(), 65536),
        (Personality::qdisk(), 65536),
    ] {
        Host::run(async |host| {
            let rig = Rig::xvda(host, personality).await;
            let buffer = rig.disk.buffer(size).await.unwrap();
            // A new connection reads the backend's state once more, which allocates.
            host.settle().await;
            // Tables of slots, timers and waiters grow to what the load needs, and stay.
            for _ in 0..2 {
                load(&rig.disk, &buffer, 320).await;
            }
            let costs = || (Heap::guest_allocations(), rig.disk.pool().bytes_copied());
            let before = costs();
            load(&rig.disk, &buffer, 320).await;
            assert_eq!(costs(), before, "with {size} bytes");
        });
    }
}

#[test]
fn a_read_or_write_that_finds_room_takes_no_task() {
    for size in [4096, 65536] {
        Host::run(async |host| {
            let rig = Rig::xvda(host, Personality::blkback()).await;
            host.settle().await;
            let tasks = host.runtime.task_count();
            load(&rig.disk, &rig.disk.buffer(size).await.unwrap(), 100).await;
            assert_eq!(host.runtime.task_count(), tasks);
        });
    }
}

#[test]
fn at_depth_32_there_is_under_one_notification_and_one_event_for_ten_requests() {
    Host::run(async |host| {
        let rig = Rig::xvda(host, Personality::blkback()).await;
        load(&rig.disk, &rig.disk.buffer(4096).await.unwrap(), 2000).await;
        let counts: [u32; 2] = [rig.inspect("notifications"), rig.inspect("events")];
        assert!(counts.iter().all(|&count| count < 200), "{counts:?}");
    });
}

#[test]
fn a_guest_that_polls_gets_no_event_and_one_that_halts_does() {
    Host::run(async |host| {
        let rig = Rig::xvda(host, Personality::blkback()).await;
        let (runtime, buffer) = (&host.runtime, rig.disk.buffer(4096).await.unwrap());
        // A new ring asks for an event at its first response.
        rig.round_trip(4096).await;
        rig.back.on_request(|_| Verdict::Hold);
        for halts in [false, true] {
            host.settle().await;
            let events: u32 = rig.inspect("events");
            let read = rig.disk.queue(Request::read(Sector(0), 8, &buffer, 0));
            while runtime.turn_unarmed() == Pause::Busy {}
            assert!(runtime.has_pollers() && !runtime.pollers_have_work());
            assert!(!(halts && runtime.arm_pollers()));
            rig.back.release();
            while runtime.turn_unarmed() == Pause::Busy {}
            assert!(read.is_done() && !runtime.has_pollers());
            assert_eq!(rig.inspect::<u32>("events"), events + u32::from(halts));
        }
    });
}

#[test]
fn a_wait_for_memory_outlasts_the_stall_that_holds_it() {
    Host::run(async |host| {
        let rig = Rig::xvda(host, Personality::blkback()).await;
        let pool = rig.disk.pool();
        let only_page = pool.take(PAGE_SIZE).await.unwrap();
        Heap::refuse(Layout::from_size_align(PAGE_SIZE, PAGE_SIZE).ok());
        let without_a_stall = pool.take(PAGE_SIZE).await;

        rig.back
            .on_request(|_| Verdict::Delay(Duration::from_secs(60)));
        drop(rig.disk.queue(Request::read(Sector(0), 8, &only_page, 0)));
        drop(only_page);
        let with_a_stall = pool.take(PAGE_SIZE).await;
        Heap::refuse(None);
        assert!(matches!(without_a_stall, Err(Error::OutOfMemory)));
        with_a_stall.unwrap();
    });
}

#[test]
fn an_idle_disk_sets_no_timer() {
    Host::run(async |host| {
        let rig = Rig::xvda(host, Personality::blkback()).await;
        load(&rig.disk, &rig.disk.buffer(4096).await.unwrap(), 100).await;
        host.settle().await;
        assert!(matches!(host.runtime.turn(), Pause::Forever));
    });
}

#[test]
fn a_hundred_connects_and_closes_leak_no_keys_grants_ports_tasks_or_memory() {
    Host::run(async |host| {
        let back = Rig::new(host, XVDA, Personality::blkback(), Options::default()).back;
        let mut usage = Vec::with_capacity(100);
        for _ in 0..100 {
            let front = Blkfront::new(&host.xen, &XVDA.to_string(), Options::default()).unwrap();
            let rig = Rig {
                back: back.clone(),
                disk: front.disk().clone(),
                front,
            }
            .connected()
            .await;
            rig.round_trip(64 << 10).await;
            rig.front.connection().close().await.unwrap();
            drop(rig);
            back.take_requests();
            host.settle().await;
            assert_nothing_held(host);
            host.hypervisor.forget_frames();
            usage.push((
                host.store.usage(),
                host.runtime.task_count(),
                Heap::live_bytes(),
            ));
        }
        let ((store, tasks, bytes), last) = (usage[9], usage[99]);
        assert_eq!((store, tasks), (last.0, last.1));
        // The numbers in xenstore differ in length.
        assert!(last.2 - bytes < 32, "{bytes} bytes grew to {}", last.2);
    });
}
