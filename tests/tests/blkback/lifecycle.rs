//! What the toolstack does to a served disk.

use std::time::Duration;

use futures_util::future::join;
use quod_blkfront::Options;
use quod_block::ByteOffset;
use quod_tests::crash::{Kind, Verdict};
use quod_tests::fake::blkfront::{FLUSH, Liar, READ, WRITE, attach, request};
use quod_xen::{Access, State};

use crate::rig::{Rig, XVDA, XVDB, read};

#[test]
fn a_detach_flushes_closes_and_then_removes_the_directory() {
    Rig::run(async |rig| {
        let (_, injector) = rig.add("disk", 512);
        let front = rig.liar(XVDA, "disk", true).await;
        front.bus.write("online", 0);
        front.bus.set_state(State::Closing);
        // The frontend keeps its disk for as long as it takes to close.
        rig.wait(60).await;
        let segment = [(front.page(&[], Access::ReadOnly).1, 0, 7)];
        assert_eq!(front.ask(&request(WRITE, 0, &segment)).await, 0);

        front.bus.write_frontend("state", State::Closed as u32);
        rig.host.runtime.sleep(Duration::from_millis(900)).await;
        assert_eq!(front.bus.state(), State::Closed);
        assert_eq!(injector.take_calls().last().unwrap().kind, Kind::Flush);
        rig.wait(1).await;
        assert_eq!(front.bus.read::<String>("params"), None);
        rig.assert_nothing_held(1);
        assert_eq!(
            rig.host.store.usage()[1],
            1,
            "only the server's own watch is left"
        );
    });
}

#[test]
fn a_closed_device_is_detached_by_its_online_key_alone() {
    Rig::run(async |rig| {
        rig.add("disk", 512);
        let front = rig.liar(XVDA, "disk", true).await;
        assert_eq!(front.set_state(State::Closed).await, State::Closed);
        front.bus.write("online", 0);
        rig.wait(2).await;
        assert_eq!(front.bus.read::<String>("params"), None);
        rig.assert_nothing_held(1);
    });
}

/// On `Closing`, Linux stops its queues, and sends what they hold only after an event. It may say
/// `Closed` before that, or wait for those requests first.
#[test]
fn a_closing_frontend_gets_the_event_that_starts_its_queues_again() {
    for is_closed_first in [false, true] {
        Rig::run(async |rig| {
            rig.add("disk", 512);
            let front = rig.liar(XVDA, "disk", true).await;
            let linux = async {
                let (host, bus) = (&rig.host, &front.bus);
                (host.store.wait_until(|| bus.state() == State::Closing)).await;
                if is_closed_first {
                    bus.write_frontend("state", State::Closed as u32);
                }
                front.channel.wait().await;
                let segment = [(front.page(&[], Access::ReadWrite).1, 0, 7)];
                assert_eq!(front.ask(&request(READ, 0, &segment)).await, 0);
                bus.write_frontend("state", State::Closed as u32);
            };
            let both = join(linux, rig.server.close());
            let closed = rig.host.runtime.timeout(Duration::from_secs(2), both);
            closed.await.unwrap();
        });
    }
}

#[test]
fn a_device_that_vanishes_or_is_replaced_leaves_nothing() {
    Rig::run(async |rig| {
        let ((_, injector), (second, _)) = (rig.add("first", 512), rig.add("second", 512));
        let front = rig.liar(XVDA, "first", true).await;
        injector.intercept(|_| Verdict::Stall(Duration::from_secs(20)));
        front.send(&request(FLUSH, 0, &[]));
        rig.wait(1).await;
        front.bus.remove();
        rig.wait(6).await;
        assert_eq!(
            rig.host.hypervisor.mappings(),
            0,
            "a stalled disk keeps no domain"
        );
        rig.wait(60).await;
        rig.assert_nothing_held(1);

        injector.intercept(|_| Verdict::Proceed);
        rig.liar(XVDA, "first", true).await.bus.remove();
        let (_, front) = rig
            .frontend((XVDA, "second", true), Options::default())
            .await;
        front
            .disk()
            .write_at(ByteOffset(0), &[2; 512])
            .await
            .unwrap();
        assert_eq!(read(&second, 0, 512).await, [2; 512]);
    });
}

#[test]
fn a_frontend_connects_again_and_again() {
    Rig::run(async |rig| {
        rig.add("disk", 512);
        let (_, front) = rig.frontend((XVDA, "disk", true), Options::default()).await;
        let hypervisor = &rig.host.hypervisor;
        read(front.disk(), 0, 512).await;
        let held = (hypervisor.mappings(), hypervisor.open_ports());
        for turn in 0..10 {
            front
                .disk()
                .write_at(ByteOffset(0), &[turn; 512])
                .await
                .unwrap();
            front.disk().rebind().await.unwrap();
            assert_eq!(read(front.disk(), 0, 512).await, [turn; 512]);
        }
        assert_eq!((hypervisor.mappings(), hypervisor.open_ports()), held);
    });
}

#[test]
fn a_bad_target_says_why_and_a_slow_one_is_offered_in_time() {
    Rig::run(async |rig| {
        rig.add("slow", 512);
        let bad = attach(&rig.host, XVDA, "missing", true);
        let slow = Liar::new(attach(&rig.host, XVDB, "slow", true), 1, false);
        rig.wait(6).await;
        assert_eq!(bad.state(), State::Closing);
        assert_eq!(bad.read::<String>("error").unwrap(), "no such disk");
        assert_eq!(slow.connect().await, State::InitWait);
        rig.wait(60).await;
        assert_eq!(slow.bus.state(), State::Connected);
        assert!(bad.detach().await);
    });
}

#[test]
fn a_second_writer_waits_for_the_first_and_inherits_its_failed_flush() {
    Rig::run(async |rig| {
        let (_, injector) = rig.add("disk", 512);
        let old = rig.liar(XVDA, "disk", true).await;
        let new = Liar::new(attach(&rig.host, XVDB, "disk", true), 1, false);
        assert_eq!(new.connect().await, State::InitWait);
        rig.wait(60).await;
        assert_eq!(new.bus.state(), State::InitWait);
        assert!(new.bus.read::<String>("error").unwrap().contains("writer"));

        injector.intercept(|_| Verdict::Fail);
        assert_eq!(old.ask(&request(FLUSH, 0, &[])).await, -5);
        injector.intercept(|_| Verdict::Proceed);
        old.bus.remove();
        rig.wait(1).await;
        assert_eq!(new.bus.state(), State::Connected);
        assert_eq!(new.ask(&request(FLUSH, 0, &[])).await, -5);
    });
}

#[test]
fn closing_answers_everything_even_if_the_frontend_ignores_it() {
    Rig::run(async |rig| {
        let (_, injector) = rig.add("disk", 512);
        let liar = rig.liar(XVDA, "disk", true).await;
        let segment = [(liar.page(&[], Access::ReadOnly).1, 0, 7)];
        injector.intercept(|call| match call.bytes.start {
            4096 => Verdict::Stall(Duration::from_secs(7)),
            8192 => Verdict::Stall(Duration::from_secs(30)),
            _ => Verdict::Proceed,
        });
        liar.send(&request(WRITE, 8, &segment));
        liar.send(&request(WRITE, 16, &segment));
        rig.server.close().await;
        let statuses = Vec::from_iter(liar.responses().iter().map(|response| response[10] as i8));
        assert_eq!(statuses, [0, -1]);
        assert_eq!(liar.bus.state(), State::Closed);
        rig.assert_nothing_held(1);
    });
}
