//! Each feature of the protocol, and what happens without it.

use quod_blkfront::Options;
use quod_block::{ByteOffset, DeviceFlags, Error, Request, Sector, conformance};
use quod_tests::fake::Host;
use quod_tests::fake::blkback::{Personality, RingScheme, Verdict, WRITE};
use quod_tests::random_bytes;
use quod_xen::{DomainId, State};

use crate::rig::{Rig, XVDA, assert_nothing_held, options};

fn conforms(personality: Personality, options: Options, trusted: bool) {
    Host::run(async |host| {
        let rig = Rig::new(host, XVDA, personality, options);
        rig.back.bus.write_frontend("trusted", u8::from(trusted));
        rig.back.reorder(1);
        let rig = rig.connected().await;
        conformance::run(&rig.disk)
            .await
            .unwrap_or_else(|failure| panic!("{failure}"));
        rig.front.connection().close().await.unwrap();
        rig.assert_lawful();
        assert_nothing_held(host);
    });
}

macro_rules! conformance {
    ($($name:ident: $personality:expr;)*) => {$(
        #[test]
        fn $name() {
            conforms($personality, Options::default(), true);
        }
    )*};
}

conformance! {
    conforms_on_blkback: Personality::blkback();
    conforms_on_2048_byte_sectors: Personality::blkback().with_sector_size(2048);
    conforms_on_4kn: Personality::blkback().with_sector_size(4096);
    conforms_on_a_cdrom: Personality { info: 5, ..Personality::blkback().with_sector_size(2048) };
    conforms_on_qdisk: Personality::qdisk();
    conforms_on_4kn_qdisk: Personality { discard: None, ..Personality::qdisk().with_sector_size(4096) };
    conforms_on_emulated_qdisk: Personality::emulated();
    conforms_on_netbsd: Personality::netbsd();
    conforms_on_freebsd: Personality::freebsd();
    conforms_on_tapdisk: Personality::tapdisk();
    conforms_on_a_legacy_backend: Personality::legacy();
    conforms_on_a_backend_without_features: Personality::minimal();
    conforms_in_a_driver_domain: Personality { domain: DomainId(7), ..Personality::blkback() };
    conforms_when_init_wait_is_skipped: Personality { skips_init_wait: true, ..Personality::minimal() };
}

#[test]
fn conforms_with_per_request_grants_and_an_untrusted_backend() {
    conforms(
        Personality::blkback(),
        options(|o| o.persistent = false),
        true,
    );
    conforms(Personality::blkback(), Options::default(), false);
}

#[test]
fn a_ring_is_as_large_as_both_ends_allow_under_either_scheme() {
    for (ring, cap, pages) in [
        (RingScheme::Order(4), 4, 16),
        (RingScheme::Order(9), 9, 16),
        (RingScheme::Order(1), 4, 2),
        (RingScheme::Order(4), 0, 1),
        (RingScheme::Count(8), 4, 8),
        (RingScheme::Count(8), 1, 2),
        (RingScheme::Count(1), 4, 1),
        (RingScheme::Single, 4, 1),
    ] {
        Host::run(async |host| {
            let personality = Personality {
                ring,
                ..Personality::minimal()
            };
            let rig = Rig::new(host, XVDA, personality, options(|o| o.max_ring_order = cap))
                .connected()
                .await;
            assert_eq!(
                (rig.back.queues()[0].ring.pages(), rig.inspect("ring-pages")),
                (pages, pages)
            );
            let keys = rig.back.bus.frontend_keys();
            assert_eq!(keys.contains(&"ring-ref".into()), pages == 1, "{keys:?}");
            assert_eq!(keys.contains(&"ring-ref0".into()), pages > 1, "{keys:?}");

            let data = random_bytes(0, (32 * pages + 5) * 4096);
            for write in rig.queue_writes(&data).await {
                write.await.unwrap();
            }
            let deepest = rig
                .back
                .take_requests()
                .iter()
                .map(|request| request.in_flight + 1)
                .max();
            assert_eq!(deepest, Some(32 * pages), "{ring:?}");
            assert!(rig.back.medium.read(0, data.len()) == data);
        });
    }
}

#[test]
fn a_deep_load_uses_every_queue_that_both_ends_allow() {
    for (offered, cap, queues) in [
        (Some(4), 8, 4),
        (Some(4), 2, 2),
        (Some(4), 1, 1),
        (None, 4, 1),
    ] {
        Host::run(async |host| {
            let personality = Personality {
                max_queues: offered,
                ..Personality::blkback()
            };
            let rig = Rig::new(host, XVDA, personality, options(|o| o.max_queues = cap))
                .connected()
                .await;
            for write in rig.queue_writes(&[7; 200 * 4096]).await {
                write.await.unwrap();
            }
            let used = rig
                .back
                .take_requests()
                .iter()
                .map(|request| request.queue + 1)
                .max();
            assert_eq!((used, rig.inspect("queues")), (Some(queues), queues));
        });
    }
}

#[test]
fn requests_are_indirect_above_eleven_segments_and_up_to_eight_pages_of_them() {
    for (offered, cap, pages, expected) in [
        (Some(256), 4096, 11, vec![11]),
        (Some(256), 4096, 12, vec![12]),
        (Some(256), 4096, 257, vec![256, 1]),
        (Some(256), 32, 40, vec![32, 8]),
        (Some(256), 11, 12, vec![11, 1]),
        (Some(256), 1, 2, vec![1, 1]),
        (Some(5000), 5000, 4097, vec![4096, 1]),
        (None, 4096, 23, vec![11, 11, 1]),
    ] {
        Host::run(async |host| {
            let personality = Personality {
                max_indirect: offered,
                ..Personality::blkback()
            };
            let rig = Rig::new(host, XVDA, personality, options(|o| o.max_segments = cap))
                .connected()
                .await;
            rig.round_trip(pages * 4096).await;
            let requests = rig.back.take_requests();
            assert!(
                requests
                    .iter()
                    .all(|request| request.indirect == (request.grants.len() > 11))
            );
            let writes = requests.iter().filter(|request| request.operation == WRITE);
            assert_eq!(
                writes.map(|write| write.grants.len()).collect::<Vec<_>>(),
                expected
            );
        });
    }
}

#[test]
fn a_backend_that_withdraws_indirect_requests_gets_direct_ones() {
    Host::run(async |host| {
        let rig = Rig::xvda(host, Personality::blkback()).await;
        rig.back.on_request(|request| {
            if request.indirect {
                Verdict::Fail(-2)
            } else {
                Verdict::Serve
            }
        });
        rig.round_trip(1 << 20).await;
        assert_eq!(rig.inspect::<u32>("max-segments"), 11);
    });
}

#[test]
fn grants_persist_only_if_both_ends_want_that() {
    for (personality, wanted, persistent) in [
        (Personality::blkback(), true, true),
        (Personality::blkback(), false, false),
        (Personality::qdisk(), true, false),
    ] {
        Host::run(async |host| {
            let rig = Rig::new(host, XVDA, personality, options(|o| o.persistent = wanted))
                .connected()
                .await;
            let rings = host.hypervisor.grants().len();
            for _ in 0..3 {
                rig.round_trip(8 * 4096).await;
            }
            assert_eq!(rig.inspect::<bool>("persistent"), persistent);
            assert_eq!(
                host.hypervisor.grants().len() - rings,
                if persistent { 8 } else { 0 }
            );
        });
    }
}

#[test]
fn a_per_request_grant_for_a_write_is_read_only() {
    Host::run(async |host| {
        let rig = Rig::xvda(host, Personality::qdisk()).await;
        rig.back.on_request(|_| Verdict::Hold);
        let _writes = rig.queue_writes(&[1; 4096]).await;
        host.settle().await;
        let grant = rig.back.take_requests()[0].grants[0];
        assert!(
            rig.back.bus.map(grant, false).is_some() && rig.back.bus.map(grant, true).is_none()
        );
    });
}

#[test]
fn an_untrusted_backend_sees_only_the_bytes_that_are_written() {
    Host::run(async |host| {
        let rig = Rig::new(
            host,
            XVDA,
            Personality {
                max_indirect: Some(1024),
                ..Personality::blkback()
            },
            Options::default(),
        );
        rig.back.bus.write_frontend("trusted", 0);
        let rig = rig.connected().await;
        let buffer = rig.buffer_of(&[0x5e; 4096]).await;
        buffer.fill(512, 512, 1);
        rig.disk
            .queue(Request::write(Sector(0), 1, &buffer, 512))
            .await
            .unwrap();
        for grant in host.hypervisor.grants() {
            let mut page = [0; 4096];
            rig.back.bus.map(grant, false).unwrap().read(0, &mut page);
            assert!(!page.windows(8).any(|bytes| bytes == [0x5e; 8]));
        }
        assert_eq!(rig.back.medium.read(0, 512), [1; 512]);
        rig.round_trip(4 << 20).await;
    });
}

#[test]
fn running_out_of_grants_is_back_pressure() {
    Host::run_with_grant_frames(1, async |host| {
        let rigs = [
            Rig::xvda(host, Personality::blkback()).await,
            Rig::xvdb(host).await,
        ];
        let data = random_bytes(1, 4 << 20);
        let mut writes = Vec::new();
        for rig in &rigs {
            writes.push(rig.disk.queue(Request::write(
                Sector(0),
                8192,
                &rig.buffer_of(&data).await,
                0,
            )));
        }
        for (write, rig) in writes.into_iter().zip(&rigs) {
            write.await.unwrap();
            assert!(rig.back.medium.read(0, data.len()) == data);
        }
    });
}

#[test]
fn a_disk_falls_back_to_one_small_ring_when_the_xenstore_quota_is_nearly_spent() {
    Host::run(async |host| {
        (0..980).for_each(|node| host.store.write(&format!("data/{node}"), ""));
        let rig = Rig::xvda(host, Personality::blkback()).await;
        assert_eq!((rig.inspect("queues"), rig.inspect("ring-pages")), (1, 1));
        rig.round_trip(4096).await;
    });
}

#[test]
fn the_kind_of_disk_shows_in_its_flags() {
    let (read_only, removable) = (DeviceFlags::READ_ONLY, DeviceFlags::REMOVABLE);
    for (info, flags) in [(2, removable), (4, read_only), (5, read_only | removable)] {
        Host::run(async |host| {
            let rig = Rig::xvda(
                host,
                Personality {
                    info,
                    ..Personality::blkback()
                },
            )
            .await;
            assert_eq!(rig.disk.info().flags & (read_only | removable), flags);
            let refused = matches!(rig.write_block(1).await, Err(Error::ReadOnly));
            assert_eq!(refused, flags.contains(read_only));
            rig.disk.flush().await.unwrap();
            rig.assert_lawful();
        });
    }
}

#[test]
fn part_of_a_large_sector_can_be_written_and_the_physical_size_is_reported() {
    Host::run(async |host| {
        let personality = Personality {
            physical_sector_size: Some(16384),
            ..Personality::blkback().with_sector_size(4096)
        };
        let rig = Rig::xvda(host, personality).await;
        assert_eq!(rig.disk.info().physical_block_size, 16384);
        rig.write_block(1).await.unwrap();
        rig.disk.write_at(ByteOffset(512), &[2; 512]).await.unwrap();
        assert_eq!(
            rig.back.medium.read(0, 2048),
            [[1; 512], [2; 512], [1; 512], [1; 512]].concat()
        );
        rig.assert_lawful();
    });
}

#[test]
fn more_disks_connect_at_once_than_the_xenstore_quota_has_large_rings_for() {
    Host::run(async |host| {
        let attach = |index: u32| {
            Rig::new(
                host,
                1 << 28 | index << 8,
                Personality::blkback(),
                Options::default(),
            )
        };
        let rigs: Vec<_> = (0..60).map(attach).collect();
        let handshakes: Vec<_> = rigs
            .iter()
            .map(|rig| rig.front.connection().connect())
            .collect();
        for (handshake, rig) in handshakes.into_iter().zip(&rigs) {
            handshake.await.unwrap();
            assert_eq!(rig.back.bus.frontend_state(), State::Connected);
            rig.round_trip(4096).await;
        }
        assert_eq!(rigs[39].front.name(), "xvdan");
    });
}
