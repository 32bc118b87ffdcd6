//! A hostile frontend reaches no memory, other disk or stale byte, and holds up nobody.

use std::cell::Cell;
use std::time::Duration;

use quod_blkfront::Options;
use quod_block::ByteOffset;
use quod_runtime::yield_now;
use quod_tests::crash::{Kind, Verdict};
use quod_tests::fake::blkfront::{
    FLUSH, Liar, READ, WRITE, attach, discard, indirect, list, request,
};
use quod_xen::{Access, State};

use crate::rig::{Rig, SIZE, XVDA, XVDB, content, read};

const NO_GRANT: u32 = 9999;

#[test]
fn a_bad_request_fails_without_reaching_the_disk() {
    Rig::run_both_ways(async |rig| {
        let (_, injector) = rig.add("disk", 4096);
        let liar = rig.liar(XVDA, "disk", true).await;
        let (_, page) = liar.page(&[], Access::ReadWrite);
        let (whole, end) = ((page, 0, 7), SIZE / 512);
        let listed = |segments: &[_]| [liar.page(&list(segments), Access::ReadWrite).1];
        let mut twelve = request(WRITE, 0, &[whole; 11]);
        twelve[1] = 12;
        for (request, status) in [
            (request(WRITE, 0, &[]), -1),
            (twelve, -1),
            (request(READ, 0, &[(page, 0, 15)]), -1),
            (request(WRITE, 0, &[(page, 7, 0), whole]), -1),
            (request(WRITE, 0, &[(page, 255, 255)]), -1),
            (request(WRITE, 1, &[whole]), -1),
            (request(WRITE, 0, &[(page, 0, 6)]), -1),
            (request(WRITE, end, &[whole]), -1),
            (request(READ, end - 8, &[whole; 2]), -1),
            (request(READ, u64::MAX - 7, &[whole; 2]), -1),
            (request(WRITE, 1 << 55, &[whole]), -1),
            // A later copy that succeeds must not hide the one that failed.
            (request(WRITE, 0, &[whole, (NO_GRANT, 0, 7), whole]), -1),
            (indirect(WRITE, 0, 0, &listed(&[whole])), -1),
            (indirect(WRITE, 0, 65, &listed(&[whole; 65])), -1),
            (indirect(WRITE, 0, u16::MAX, &listed(&[whole])), -1),
            (indirect(WRITE, 0, 1, &[NO_GRANT]), -1),
            (indirect(WRITE, 0, 1, &listed(&[(page, 0, 15)])), -1),
            (indirect(6, 0, 1, &listed(&[whole])), -1),
            (discard(0, 0, 0), -1),
            (discard(0, 4, 8), -1),
            (discard(0, 8, u64::MAX - 7), -1),
            (discard(1, 0, 8), -2),
            (request(2, 0, &[whole]), -2),
            (request(255, 0, &[whole]), -2),
        ] {
            assert_eq!(liar.ask(&request).await, status, "{request:?}");
            assert_eq!(injector.take_calls(), [], "{request:?}");
        }
        assert_eq!(liar.ask(&request(WRITE, 0, &[whole])).await, 0);
    });
}

#[test]
fn a_flush_with_data_past_the_end_is_answered_once_the_flush_is_over() {
    Rig::run(async |rig| {
        let (_, injector) = rig.add("disk", 512);
        let liar = rig.liar(XVDA, "disk", true).await;
        let segment = [(liar.page(&[], Access::ReadOnly).1, 0, 7)];
        injector.intercept(|_| Verdict::Stall(Duration::from_millis(10)));
        liar.send(&request(FLUSH, SIZE / 512, &segment));
        rig.host.runtime.sleep(Duration::from_millis(20)).await;
        assert_eq!(liar.responses()[0][10..12], (-5i16).to_le_bytes());
    });
}

#[test]
fn a_reader_changes_nothing_whatever_it_says_in_xenstore() {
    Rig::run(async |rig| {
        let ((_, injector), (_, other)) = (rig.add("disk", 512), rig.add("other", 512));
        let liar = Liar::new(attach(&rig.host, XVDA, "disk", false), 1, false);
        liar.bus.write_frontend("mode", "w");
        liar.bus.write_frontend("params", "other");
        assert_eq!(liar.connect().await, State::Connected);
        let segment = [(liar.page(&[], Access::ReadWrite).1, 0, 7)];
        assert_eq!(liar.ask(&request(WRITE, 0, &segment)).await, -1);
        assert_eq!(liar.ask(&request(FLUSH, 0, &segment)).await, -5);
        assert_eq!(liar.ask(&discard(0, 0, 8)).await, -1);
        assert_eq!(liar.ask(&request(FLUSH, 0, &[])).await, 0);
        assert_eq!(injector.take_calls(), []);
        // The handle in a request names no disk.
        let mut read = request(READ, 0, &segment);
        read[2] = 16;
        assert_eq!(liar.ask(&read).await, 0);
        assert_eq!(
            (injector.take_calls().len(), other.take_calls().len()),
            (1, 0)
        );
    });
}

#[test]
fn a_discard_that_the_toolstack_forbids_is_refused() {
    Rig::run(async |rig| {
        let (_, injector) = rig.add("disk", 512);
        let liar = Liar::new(attach(&rig.host, XVDA, "disk", true), 1, false);
        liar.bus.write("discard-enable", 0);
        assert_eq!(liar.connect().await, State::Connected);
        assert_eq!(liar.bus.read::<u8>("feature-discard"), None);
        assert_eq!(liar.ask(&discard(0, 0, 8)).await, -2);
        assert_eq!(injector.take_calls(), []);
    });
}

#[test]
fn what_another_guest_left_in_a_buffer_goes_nowhere() {
    Rig::run_both_ways(async |rig| {
        let (ram, injector) = rig.add("disk", 512);
        let liar = rig.liar(XVDA, "disk", true).await;
        let soil = async || ram.buffer(8192).await.unwrap().fill(0, 8192, b'S');
        let (page, reference) = liar.page(&[], Access::ReadWrite);

        soil().await;
        let half_granted = [(reference, 0, 7), (NO_GRANT, 0, 7)];
        assert_eq!(liar.ask(&request(WRITE, 0, &half_granted)).await, -1);
        assert!(read(&ram, 0, 8192).await == [0; 8192]);

        soil().await;
        assert_eq!(liar.ask(&request(READ, 0, &[(reference, 1, 1)])).await, 0);
        soil().await;
        injector.intercept(|_| Verdict::Fail);
        assert_eq!(liar.ask(&request(READ, 0, &[(reference, 0, 7)])).await, -1);
        assert!(content(&page) == [0; 4096]);

        injector.intercept(|_| Verdict::Proceed);
        let (_, read_only) = liar.page(&[], Access::ReadOnly);
        assert_eq!(liar.ask(&request(READ, 0, &[(read_only, 0, 7)])).await, -1);
    });
}

#[test]
fn a_request_and_its_list_are_read_once() {
    Rig::run_both_ways(async |rig| {
        let (ram, injector) = rig.add("disk", 512);
        ram.write_at(ByteOffset(0), &[7; 4096]).await.unwrap();
        let liar = rig.liar(XVDA, "disk", true).await;
        let (page, reference) = liar.page(&[], Access::ReadWrite);
        let (segments, listed) = liar.page(&list(&[(reference, 0, 0)]), Access::ReadWrite);
        injector.intercept(|_| Verdict::Stall(Duration::from_secs(2)));
        liar.send(&indirect(READ, 0, 1, &[listed]));
        rig.wait(1).await;
        segments.write(0, &list(&[(reference, 0, 7)]));
        liar.shared.fill(64, 112, 0xff);
        rig.wait(2).await;
        assert_eq!(liar.responses()[0][8..12], [READ, 0, 0, 0]);
        assert!(content(&page)[..] == [&[7; 512][..], &[0; 3584]].concat());
    });
}

#[test]
fn an_impossible_index_ends_the_connection_until_the_frontend_starts_again() {
    for index in [33, u32::MAX, 1 << 31] {
        Rig::run(async |rig| {
            rig.add("disk", 512);
            let liar = rig.liar(XVDA, "disk", true).await;
            liar.shared.write(0, &u32::to_le_bytes(index));
            liar.channel.notify();
            rig.wait(2).await;
            assert_eq!(liar.bus.state(), State::Closed);
            assert_eq!(rig.host.hypervisor.mappings(), 0);
            let error: String = liar.bus.read("error").unwrap();
            assert!(error.contains("on a ring with room for 32"), "{error}");

            assert_eq!(liar.set_state(State::Initialising).await, State::InitWait);
            let liar = Liar::new(liar.bus, 1, false);
            assert_eq!(liar.connect().await, State::Connected);
            assert_eq!(liar.bus.read::<String>("error"), None);
        });
    }
}

#[test]
fn a_bad_key_is_named_and_leaves_nothing_mapped() {
    for (key, value, complaint) in [
        ("protocol", "arm-abi\x1b[2J", "an x86 protocol"),
        ("ring-page-order", "5", "an order that was offered"),
        ("ring-page-order", "2", "ring-ref2 is missing"),
        ("num-ring-pages", "0", "a power of two"),
        ("num-ring-pages", "32", "a power of two"),
        ("multi-queue-num-queues", "0", "a number of queues"),
        (
            "multi-queue-num-queues",
            "99999999999",
            "a number of queues",
        ),
        (
            "multi-queue-num-queues",
            "2",
            "queue-0/ring-ref0 is missing",
        ),
        ("ring-ref1", "9999", "cannot map a granted page"),
        ("ring-ref1", "-1", "not a number"),
        ("feature-persistent", "yes", "not a number"),
        (
            "event-channel",
            "4294967295",
            "cannot bind an event channel",
        ),
    ] {
        Rig::run(async |rig| {
            rig.add("disk", 512);
            let liar = Liar::new(attach(&rig.host, XVDA, "disk", true), 2, false);
            liar.bus.write_frontend(key, value);
            assert_eq!(liar.connect().await, State::Closed);
            let error: String = liar.bus.read("error").unwrap();
            assert!(
                error.contains(complaint) && !error.contains('\x1b'),
                "{error}"
            );
            let hypervisor = &rig.host.hypervisor;
            assert_eq!((hypervisor.mappings(), hypervisor.open_ports()), (0, 1));
        });
    }
}

#[test]
fn a_flood_takes_only_its_share() {
    Rig::run(async |rig| {
        let (ram, injector) = rig.add("base", 512);
        let (_, honest) = rig
            .frontend((XVDB, "base", false), Options::default())
            .await;
        let liar = Liar::new(attach(&rig.host, XVDA, "base", false), 16, false);
        assert_eq!(liar.connect().await, State::Connected);
        let segment = (liar.page(&[], Access::ReadWrite).1, 0, 7);
        let (_, listed) = liar.page(&list(&[segment; 64]), Access::ReadOnly);
        // Its reads never end, it fills its ring with them, and it sends an event in every turn.
        injector.intercept(|call| match (call.kind, call.bytes.start) {
            (Kind::Read, 0) => Verdict::Stall(Duration::from_secs(1000)),
            _ => Verdict::Proceed,
        });
        while liar.send(&indirect(READ, 0, 64, &[listed])) {}
        for _ in 0..1000 {
            liar.channel.notify();
            yield_now().await;
        }
        let held = ram.pool().page_count() * 4096;
        assert!(
            (3 << 20..=(4 << 20) + (256 << 10)).contains(&held),
            "{held}"
        );

        let began = rig.host.runtime.now();
        read(honest.disk(), 1 << 20, 1 << 20).await;
        assert!(rig.host.runtime.now() - began < Duration::from_millis(100));
    });
}

#[test]
fn a_ring_that_is_never_empty_lets_other_tasks_run() {
    Rig::run(async |rig| {
        rig.add("disk", 512);
        let liar = Liar::new(attach(&rig.host, XVDA, "disk", true), 16, false);
        assert_eq!(liar.connect().await, State::Connected);
        for _ in 0..100 {
            while liar.send(&request(255, 0, &[])) {}
            yield_now().await;
            assert!(liar.responses().len() <= 256);
        }
        assert!(rig.server.devices()[0].counts.failures >= 90 * 256);
    });
}

/// Counts each thread's messages.
struct Console;

thread_local!(static LINES: Cell<u32> = const { Cell::new(0) });

impl log::Log for Console {
    fn enabled(&self, _: &log::Metadata<'_>) -> bool {
        true
    }

    fn log(&self, _: &log::Record<'_>) {
        LINES.set(LINES.get() + 1);
    }

    fn flush(&self) {}
}

#[test]
fn errors_on_demand_do_not_flood_the_console() {
    log::set_logger(&Console).unwrap();
    log::set_max_level(log::LevelFilter::Warn);
    Rig::run(async |rig| {
        let (_, injector) = rig.add("disk", 512);
        let liar = rig.liar(XVDA, "disk", true).await;
        let segment = [(liar.page(&[], Access::ReadWrite).1, 0, 7)];
        injector.intercept(|call| match call.kind {
            Kind::Write => Verdict::Fail,
            _ => Verdict::Proceed,
        });
        // Each request takes a second.
        for _ in 0..8 {
            assert_eq!(liar.ask(&request(WRITE, 0, &segment)).await, -1);
            assert_eq!(liar.ask(&request(READ, 0, &segment)).await, 0);
        }
        assert_eq!(LINES.get(), 2);
    });
}
