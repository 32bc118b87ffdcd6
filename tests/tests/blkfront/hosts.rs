//! The backends of hosts that the lab cannot run, on fakes that behave as their sources do.

use std::time::Duration;

use quod_blkfront::Options;
use quod_block::{ByteOffset, DeviceFlags};
use quod_tests::assert_fails;
use quod_tests::fake::Host;
use quod_tests::fake::blkback::{BARRIER, FLUSH, Personality, READ, Verdict, WRITE};
use quod_xen::State;

use crate::rig::{Rig, SIZE, XVDA, assert_nothing_held, options};

const MINUTE: Duration = Duration::from_secs(60);
const READ_ONLY: u32 = 4;

#[test]
fn a_stall_of_nine_minutes_is_sat_out() {
    Host::run(async |host| {
        let rig = Rig::xvda(host, Personality::tapdisk()).await;
        rig.back.pause(true);
        let writes = rig.queue_writes(&[7; 400 * 4096]).await;
        host.runtime.sleep(9 * MINUTE).await;
        assert_eq!(rig.inspect::<String>("state"), "connected");
        rig.back.pause(false);
        for write in writes {
            write.await.unwrap();
        }
        assert!(rig.back.medium.read(0, 400 * 4096) == [7; 400 * 4096]);
        rig.disk.flush().await.unwrap();
    });
}

#[test]
fn a_stall_fails_the_disk_at_the_limit_and_never_before() {
    for limit in [Duration::from_secs(1), MINUTE, 10 * MINUTE, 60 * MINUTE] {
        Host::run(async |host| {
            let options = options(|options| options.timeouts.request = limit);
            let rig = Rig::new(host, XVDA, Personality::tapdisk(), options);
            let rig = rig.connected().await;
            rig.back.pause(true);
            let start = host.runtime.now();
            assert_fails(rig.write_block(1).await, "unanswered");
            let late = (host.runtime.now() - start).checked_sub(limit);
            assert!(late.is_some_and(|late| late <= MINUTE / 6), "{late:?}");
        });
    }
}

#[test]
fn on_tapdisk_a_flush_is_a_barrier_which_leaves_the_cache_as_it_is() {
    Host::run(async |host| {
        let rig = Rig::xvda(host, Personality::tapdisk()).await;
        rig.write_block(1).await.unwrap();
        rig.disk.flush().await.unwrap();
        assert_eq!(rig.operations(), [WRITE, BARRIER]);
        assert_eq!(rig.back.medium.read_durable(0, 1), [0]);
        assert_eq!(rig.inspect::<String>("flush"), "ordering only");
    });
}

#[test]
fn tapdisk_may_read_large_sectors_but_not_write_them() {
    Host::run(async |host| {
        let large = Personality::tapdisk().with_sector_size(4096);
        let rig = Rig::new(host, XVDA, large, Options::default());
        assert_fails(rig.disk.rebind().await, "tapdisk writes it in other units");
        assert!(rig.write_block(1).await.is_err());
        assert!(rig.operations().is_empty());
    });
    Host::run(async |host| {
        let mut large = Personality::tapdisk().with_sector_size(4096);
        large.info = READ_ONLY;
        let rig = Rig::xvda(host, large).await;
        rig.back.medium.write(SIZE - 4096, &[9; 4096]);
        let mut byte = [0];
        rig.disk
            .read_at(ByteOffset(SIZE - 1), &mut byte)
            .await
            .unwrap();
        assert_eq!(byte, [9]);
    });
}

#[test]
fn netbsd_is_connected_to_at_any_point_of_its_start_and_survives_a_rebind() {
    for connected_already in [true, false] {
        Host::run(async |host| {
            let rig = Rig::new(host, XVDA, Personality::netbsd(), Options::default());
            if connected_already {
                host.settle().await;
                assert_eq!(rig.back.bus.state(), State::Connected);
            } else {
                // Its hotplug script has yet to run.
                rig.back.pause(true);
                rig.back.bus.set_state(State::InitWait);
            }
            let connecting = rig.front.connection().connect();
            host.settle().await;
            rig.back.pause(false);
            connecting.await.unwrap();
            rig.round_trip(1 << 20).await;

            rig.disk.rebind().await.unwrap();
            assert_eq!(
                rig.back.medium.read_durable(8192, 512),
                rig.back.medium.read(8192, 512)
            );
            rig.round_trip(1 << 20).await;

            rig.front.connection().close().await.unwrap();
            assert_eq!(rig.back.bus.state(), State::Closed);
            assert_nothing_held(host);
        });
    }
}

#[test]
fn netbsd_is_not_told_closed_after_a_handshake_that_may_be_tried_again() {
    Host::run(async |host| {
        let rig = Rig::new(host, XVDA, Personality::netbsd(), Options::default());
        host.settle().await;
        rig.back.bus.lie("max-ring-page-order", Some("what"));
        assert_fails(rig.disk.rebind().await, "max-ring-page-order");
        rig.back.bus.lie("max-ring-page-order", None);
        rig.connected().await.round_trip(4096).await;
    });
}

#[test]
fn a_netbsd_disk_that_was_given_up_says_how_to_get_it_back() {
    Host::run(async |host| {
        let rig = Rig::xvda(host, Personality::netbsd()).await;
        rig.back.on_response(|_| vec![]);
        assert_fails(rig.write_block(1).await, "unanswered");
        assert_fails(
            rig.disk.rebind().await,
            "detach the disk and attach it again",
        );
    });
}

#[test]
fn only_netbsds_first_flush_may_say_that_there_is_no_cache() {
    let refuse_flushes = |rig: &Rig| {
        rig.back.on_request(|request| match request.operation {
            FLUSH => Verdict::Fail(-2),
            _ => Verdict::Serve,
        })
    };
    Host::run(async |host| {
        let rig = Rig::xvda(host, Personality::netbsd()).await;
        refuse_flushes(&rig);
        for _ in 0..2 {
            rig.write_block(1).await.unwrap();
            rig.disk.flush().await.unwrap();
        }
        assert_eq!(rig.operations(), [WRITE, FLUSH, WRITE]);
        assert_eq!(rig.inspect::<String>("flush"), "none");
        rig.front.connection().close().await.unwrap();
    });
    Host::run(async |host| {
        let rig = Rig::xvda(host, Personality::netbsd()).await;
        rig.write_block(1).await.unwrap();
        rig.disk.flush().await.unwrap();
        refuse_flushes(&rig);
        rig.write_block(2).await.unwrap();
        assert_fails(rig.disk.flush().await, "no longer supports flushes");
    });
}

#[test]
fn freebsds_large_sectors_are_refused_before_2024_and_served_since() {
    for size in [1024, 2048, 4096] {
        let old = Personality::freebsd().with_sector_size(size);
        Host::run(async |host| {
            let rig = Rig::new(host, XVDA, old.clone(), Options::default());
            assert_fails(rig.disk.rebind().await, "like FreeBSD before 2024");
            assert!(rig.write_block(1).await.is_err());
            assert_eq!(rig.operations(), [READ]);
            assert_nothing_held(host);
        });
        Host::run(async |host| {
            let new = Personality {
                logical_units: false,
                ..old.clone()
            };
            let rig = Rig::xvda(host, new).await;
            assert_eq!(rig.disk.info().size(), SIZE);
            rig.disk
                .write_at(ByteOffset(SIZE - 4096), &[1; 4096])
                .await
                .unwrap();
            assert_eq!(rig.back.medium.read(SIZE - 4096, 4096), [1; 4096]);
        });
        Host::run(async |host| {
            let rig = Rig::new(host, XVDA, old.clone(), Options::default());
            rig.back.on_request(|_| Verdict::Fail(-1));
            assert_fails(
                rig.disk.rebind().await,
                "would show the backend's units has failed",
            );
        });
    }
}

#[test]
fn an_odd_physical_sector_size_gives_the_power_of_two_that_divides_it() {
    for (published, expected) in [(48 << 10, 16 << 10), (12 << 10, 4096), (1000, 512)] {
        Host::run(async |host| {
            let mut personality = Personality::blkback();
            personality.physical_sector_size = Some(published);
            let rig = Rig::xvda(host, personality).await;
            assert_eq!(rig.disk.info().physical_block_size, expected);
            rig.round_trip(64 << 10).await;
        });
    }
}

#[test]
fn a_discard_unit_of_part_of_a_sector_costs_only_discard() {
    for (key, value) in [("discard-granularity", "513"), ("discard-alignment", "1")] {
        Host::run(async |host| {
            let rig = Rig::new(host, XVDA, Personality::blkback(), Options::default());
            rig.back.bus.lie(key, Some(value));
            let rig = rig.connected().await;
            assert!(!rig.disk.info().flags.contains(DeviceFlags::TRIM));
            rig.round_trip(4096).await;
        });
    }
}
