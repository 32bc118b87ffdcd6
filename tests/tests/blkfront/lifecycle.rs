//! Closing, detaching, reconnecting and moving to a new domain.

use std::time::Duration;

use quod_blkfront::{Blkfront, Options};
use quod_block::{ByteOffset, Flags, Request, Sector};
use quod_tests::assert_fails;
use quod_tests::fake::Host;
use quod_tests::fake::blkback::{Blkback, Personality, Verdict, WRITE};
use quod_tests::random_bytes;
use quod_xen::{Resumed, State};

use crate::rig::{Rig, XVDA, assert_nothing_held, contents, options};

async fn migrate(host: &Host, rig: &mut Rig, to: Personality) -> Result<(), quod_frontend::Error> {
    rig.front.connection().suspend().await;
    rig.back = host
        .migrate(|| Blkback::attach(host, XVDA, to, &rig.back.medium))
        .await;
    rig.front.connection().resume(Resumed::NewDomain).await
}

#[test]
fn closing_finishes_and_flushes_what_is_in_flight() {
    Host::run(async |host| {
        let rig = Rig::xvda(host, Personality::blkback()).await;
        rig.back
            .on_request(|_| Verdict::Delay(Duration::from_secs(2)));
        let writes = rig.queue_writes(&[1; 20 * 4096]).await;
        host.settle().await;
        rig.front.connection().close().await.unwrap();
        for write in writes {
            write.await.unwrap();
        }
        assert!(rig.back.medium.read_durable(0, 20 * 4096) == [1; 20 * 4096]);
        assert_eq!(
            [rig.back.bus.frontend_state(), rig.back.bus.state()],
            [State::Closed; 2]
        );
        assert_fails(rig.write_block(2).await, "closed or detached");
        assert_nothing_held(host);
    });
}

#[test]
fn a_detach_leaves_time_to_write_everything_out() {
    Host::run(async |host| {
        let rig = Rig::xvda(host, Personality::blkback()).await;
        let back = rig.back.clone();
        let toolstack = host.runtime.spawn(async move { back.bus.detach().await });
        rig.front.connection().detach_requested().await;
        rig.write_block(1).await.unwrap();
        rig.front.connection().close().await.unwrap();
        assert!(toolstack.await);
        assert_eq!(rig.back.medium.read_durable(0, 1), [1]);
        assert_eq!(host.store.directory("device/vbd"), [""; 0]);
        assert_nothing_held(host);
    });
}

#[test]
fn a_detach_in_mid_handshake_is_not_kept_waiting() {
    Host::run(async |host| {
        let rig = Rig::new(host, XVDA, Personality::blkback(), Options::default());
        host.settle().await;
        let back = rig.back.clone();
        let toolstack = host.runtime.spawn(async move { back.bus.detach().await });
        assert!(rig.disk.rebind().await.is_err());
        assert!(toolstack.await);
    });
}

#[test]
fn a_backend_that_closes_or_vanishes_fails_requests_at_once() {
    let endings: [fn(&Blkback); 3] = [
        Blkback::close,
        |back| back.bus.vanish(),
        |back| back.bus.remove(),
    ];
    for end in endings {
        Host::run(async |host| {
            let rig = Rig::xvda(host, Personality::blkback()).await;
            rig.back.on_request(|_| Verdict::Hold);
            let write = rig.queue_writes(&[1; 4096]).await.remove(0);
            host.settle().await;
            end(&rig.back);
            let outcome = host
                .runtime
                .timeout(Duration::from_secs(1), write)
                .await
                .unwrap();
            assert_fails(outcome, "backend closed the connection");
        });
    }
}

#[test]
fn after_a_rebind_the_first_flush_owns_up_to_writes_that_may_be_lost() {
    Host::run(async |host| {
        let rig = Rig::xvda(host, Personality::blkback()).await;
        rig.write_block(1).await.unwrap();
        rig.back.close();
        host.settle().await;
        rig.disk.rebind().await.unwrap();
        assert_fails(rig.disk.flush().await, "may have been lost");
        rig.round_trip(4096).await;
        rig.disk.flush().await.unwrap();
    });
}

#[test]
fn closing_after_the_backend_has_gone_owns_up_to_unflushed_writes() {
    for flushed in [false, true] {
        Host::run(async |host| {
            let rig = Rig::xvda(host, Personality::blkback()).await;
            rig.write_block(1).await.unwrap();
            if flushed {
                rig.disk.flush().await.unwrap();
            }
            rig.back.close();
            host.settle().await;
            match rig.front.connection().close().await {
                closed if flushed => closed.unwrap(),
                closed => assert_fails(closed, "may have been lost"),
            }
        });
    }
}

#[test]
fn a_rebind_fails_while_the_backend_is_stuck_and_works_once_it_is_not() {
    Host::run(async |host| {
        let rig = Rig::xvda(host, Personality::blkback()).await;
        rig.back.pause(true);
        for _ in 0..2 {
            assert_fails(rig.disk.rebind().await, "it is Connected");
        }
        rig.back.pause(false);
        rig.connected().await.round_trip(4096).await;
    });
}

#[test]
fn blkback_refuses_a_rebind_until_its_old_requests_have_ended() {
    Host::run(async |host| {
        let rig = Rig::xvda(host, Personality::blkback()).await;
        rig.back.on_request(|_| Verdict::Hold);
        assert_fails(rig.write_block(1).await, "unanswered");
        assert_fails(rig.disk.rebind().await, "refused to connect");
        rig.back.on_request(|_| Verdict::Serve);
        rig.back.release();
        rig.connected().await.round_trip(4096).await;
    });
}

#[test]
fn limits_that_qemu_writes_after_its_state_are_not_missed() {
    Host::run(async |host| {
        let rig = Rig::new(host, XVDA, Personality::qdisk(), Options::default());
        rig.back.pause(true);
        rig.back.bus.set_state(State::InitWait);
        let connected = rig.front.connection().connect();
        host.runtime.sleep(Duration::from_millis(100)).await;
        rig.back.pause(false);
        connected.await.unwrap();
        assert_eq!(rig.inspect::<u32>("ring-pages"), 4);
    });
}

#[test]
fn a_frontend_takes_over_from_an_earlier_one_with_other_rings() {
    Host::run(async |host| {
        let Rig { back, front, disk } = Rig::xvda(host, Personality::blkback()).await;
        drop((front, disk));
        host.settle().await;
        let smallest = options(|o| (o.max_ring_order, o.max_queues) = (0, 1));
        let front = Blkfront::new(&host.xen, &XVDA.to_string(), smallest).unwrap();
        let rig = Rig {
            back,
            disk: front.disk().clone(),
            front,
        }
        .connected()
        .await;
        rig.round_trip(4096).await;
        let keys = rig.back.bus.frontend_keys();
        assert!(
            !keys
                .iter()
                .any(|key| key.contains("queue") || key.contains("page")),
            "{keys:?}"
        );
    });
}

#[test]
fn dropping_completions_and_buffers_cancels_nothing() {
    Host::run(async |host| {
        let rig = Rig::xvda(host, Personality::qdisk()).await;
        rig.back
            .on_request(|_| Verdict::Delay(Duration::from_millis(10)));
        let data = random_bytes(1, 200 * 4096);
        drop(rig.queue_writes(&data).await);
        let impatient = host
            .runtime
            .timeout(Duration::from_millis(1), rig.disk.flush());
        assert!(impatient.await.is_err());
        let _scribble = rig.buffer_of(&vec![0xff; data.len()]).await;
        let Rig { back, front, disk } = rig;
        drop((front, disk));
        host.settle().await;
        assert!(back.medium.read_durable(0, data.len()) == data);
    });
}

#[test]
fn a_move_to_smaller_limits_keeps_requests_buffers_and_barriers() {
    for stalled in [false, true] {
        Host::run(async |host| {
            let mut rig = Rig::xvda(host, Personality::blkback()).await;
            let (old, new) = (random_bytes(1, 2 << 20), random_bytes(2, 2 << 20));
            let buffers = [rig.buffer_of(&old).await, rig.buffer_of(&new).await];
            rig.back.on_request(move |request| match request.operation {
                WRITE if stalled => Verdict::Hold,
                _ => Verdict::Delay(Duration::from_secs(2)),
            });
            let write = |buffer| {
                rig.disk
                    .queue(Request::write(Sector(0), 4096, buffer, 0).with(Flags::BARRIER_BEFORE))
            };
            let writes = buffers.each_ref().map(write);
            host.settle().await;

            migrate(host, &mut rig, Personality::emulated())
                .await
                .unwrap();
            for write in writes {
                write.await.unwrap();
            }
            rig.disk.flush().await.unwrap();
            assert!(rig.back.medium.read_durable(0, new.len()) == new);
            rig.disk
                .queue(Request::read(Sector(0), 4096, &buffers[0], 0))
                .await
                .unwrap();
            assert!(contents(&buffers[0]) == new);
            assert_eq!(
                (rig.inspect("max-segments"), rig.inspect("persistent")),
                (11, false)
            );

            migrate(host, &mut rig, Personality::blkback())
                .await
                .unwrap();
            rig.round_trip(1 << 20).await;
            assert_eq!(
                (rig.inspect("max-segments"), rig.inspect("persistent")),
                (256, true)
            );
        });
    }
}

#[test]
fn a_remapped_write_survives_a_move_and_holds_back_the_flush_above() {
    for stalled in [false, true] {
        Host::run(async |host| {
            let mut rig = Rig::xvda(host, Personality::blkback()).await;
            let shape = quod_qed::CreateOptions::new(1 << 20);
            quod_qed::create(&rig.disk, &shape).await.unwrap();
            let image = quod_qed::Image::open(&rig.disk, &Default::default())
                .await
                .unwrap();
            let (disk, data) = (image.disk(), random_bytes(1, 64 << 10));
            disk.write_at(ByteOffset(0), &[1; 64 << 10]).await.unwrap();
            disk.flush().await.unwrap();
            let buffer = rig.buffer_of(&data).await;
            rig.back.on_request(move |request| match request.operation {
                WRITE if stalled => Verdict::Hold,
                _ => Verdict::Delay(Duration::from_secs(2)),
            });
            let counts = |rig: &Rig| [disk, &rig.disk].map(|disk| disk.take_stats().write.count);
            counts(&rig);
            rig.operations();

            // Nobody waits for it, and it is too long for one request of the next backend.
            drop(disk.queue(Request::write(Sector(0), 128, &buffer, 0)));
            let flush = disk.flush();
            host.settle().await;
            assert_eq!(disk.inspect().get("remapped-requests"), Some("1"));
            assert_eq!(rig.operations(), [WRITE]);

            migrate(host, &mut rig, Personality::emulated())
                .await
                .unwrap();
            flush.await.unwrap();
            let sent_again = rig.operations().into_iter().filter(|&it| it == WRITE);
            assert_eq!(sent_again.count(), if stalled { 2 } else { 0 });
            assert_eq!(counts(&rig), [1, 1]);
            let durable = rig.back.medium.read_durable(0, 1 << 20);
            assert!(durable.chunks(data.len()).any(|cluster| cluster == data));
        });
    }
}

#[test]
fn a_suspend_flushes_and_a_cancelled_one_sends_nothing_twice() {
    Host::run(async |host| {
        let rig = Rig::xvda(host, Personality::blkback()).await;
        rig.write_block(1).await.unwrap();
        rig.front.connection().suspend().await;
        assert_eq!(rig.back.medium.read_durable(0, 1), [1]);
        rig.operations();
        let held = rig.queue_writes(&[2; 4096]).await.remove(0);
        host.settle().await;
        assert_eq!(rig.operations(), [0; 0]);
        rig.front
            .connection()
            .resume(Resumed::Cancelled)
            .await
            .unwrap();
        held.await.unwrap();
        assert_eq!(rig.operations(), [WRITE]);
    });
}

#[test]
fn a_move_to_another_sector_size_fails_the_disk() {
    Host::run(async |host| {
        let mut rig = Rig::xvda(host, Personality::blkback()).await;
        let moved = migrate(
            host,
            &mut rig,
            Personality::blkback().with_sector_size(4096),
        )
        .await;
        assert_fails(moved, "from 512 to 4096");
        assert_fails(rig.write_block(1).await, "from 512 to 4096");
    });
}

#[test]
fn a_flush_that_fails_during_a_cancelled_suspend_is_not_forgotten() {
    Host::run(async |host| {
        let rig = Rig::xvda(host, Personality::blkback()).await;
        rig.write_block(1).await.unwrap();
        rig.back.on_request(|_| Verdict::Fail(-1));
        rig.front.connection().suspend().await;
        rig.back.on_request(|_| Verdict::Serve);
        let resumed = rig.front.connection().resume(Resumed::Cancelled);
        resumed.await.unwrap();
        assert_fails(rig.disk.flush().await, "may have been lost");
        rig.disk.flush().await.unwrap();
    });
}

#[test]
fn an_image_hears_of_lost_writes_although_another_client_flushed_first() {
    Host::run(async |host| {
        let rig = Rig::xvda(host, Personality::blkback()).await;
        let shape = quod_qed::CreateOptions::new(1 << 20);
        quod_qed::create(&rig.disk, &shape).await.unwrap();
        let image = quod_qed::Image::open(&rig.disk, &Default::default())
            .await
            .unwrap();
        image
            .disk()
            .write_at(ByteOffset(0), &[1; 512])
            .await
            .unwrap();
        rig.back.close();
        host.settle().await;
        rig.disk.rebind().await.unwrap();
        assert_fails(rig.disk.flush().await, "may have been lost");
        assert_fails(image.disk().flush().await, "may have been lost");
    });
}

#[test]
fn a_disk_swapped_behind_our_back_is_a_detach_and_no_rebind_reaches_the_new_one() {
    Host::run(async |host| {
        let old = Rig::xvda(host, Personality::blkback()).await;
        host.settle().await;
        old.back.pause(true);
        old.back.bus.remove();
        let new = Rig::new(host, XVDA, Personality::blkback(), Options::default());
        old.front.connection().detach_requested().await;
        assert_fails(old.disk.rebind().await, "closed or detached");
        old.front.connection().close().await.unwrap();
        assert_eq!(new.back.bus.frontend_state(), State::Initialising);
    });
}

#[test]
fn an_idle_disk_gives_up_its_pages_when_another_runs_short() {
    Host::run(async |host| {
        let rig = Rig::xvda(host, Personality::qdisk()).await;
        rig.round_trip(128 << 10).await;
        host.settle().await;
        assert!(rig.disk.pool().page_count() >= 32);
        host.runtime.report_shortage();
        host.settle().await;
        assert_eq!(rig.disk.pool().page_count(), 0);
    });
}
