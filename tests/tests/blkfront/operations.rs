//! Flushes, barriers and discards.

use quod_block::{DeviceFlags, Flags, Request, Sector};
use quod_tests::assert_fails;
use quod_tests::fake::Host;
use quod_tests::fake::blkback::{BARRIER, Discard, FLUSH, Personality, Verdict, WRITE};
use quod_tests::random_bytes;

use crate::rig::Rig;

#[test]
fn a_flush_uses_the_best_means_and_covers_writes_still_in_flight() {
    for (personality, means) in [
        (Personality::blkback(), Some(FLUSH)),
        (Personality::legacy(), Some(BARRIER)),
        (Personality::minimal(), None),
    ] {
        Host::run(async |host| {
            let rig = Rig::xvda(host, personality).await;
            rig.back.reorder(2);
            let data = random_bytes(2, 100 * 4096);
            let _writes = rig.queue_writes(&data).await;
            rig.disk.flush().await.unwrap();
            assert!(rig.back.medium.read_durable(0, data.len()) == data);
            assert_eq!(rig.operations()[100..], *means.as_slice());

            let write = Request::write(Sector(0), 1, &rig.buffer_of(&[9; 512]).await, 0);
            rig.disk
                .queue(write.with(Flags::FORCE_ACCESS))
                .await
                .unwrap();
            assert_eq!(rig.back.medium.read_durable(0, 512), [9; 512]);
        });
    }
}

#[test]
fn barriers_hold_across_queues() {
    Host::run(async |host| {
        let rig = Rig::xvda(host, Personality::blkback()).await;
        rig.back.reorder(3);
        let _before = rig.queue_writes(&[1; 150 * 4096]).await;
        let fence = Request::write(Sector(9000), 1, &rig.buffer_of(&[2; 512]).await, 0);
        let _fence = rig
            .disk
            .queue(fence.with(Flags::BARRIER_BEFORE | Flags::BARRIER_AFTER));
        let _after = rig.queue_writes(&[3; 150 * 4096]).await;
        rig.disk.drain().await;
        let requests = rig.back.take_requests();
        assert!(requests[..150].iter().any(|request| request.queue > 0));
        assert_eq!(
            (
                requests[150].sector,
                requests[150].in_flight,
                requests[151].in_flight
            ),
            (9000, 0, 0)
        );
        assert!(rig.back.medium.read(0, 150 * 4096) == [3; 150 * 4096]);
    });
}

#[test]
fn a_flush_that_becomes_unsupported_falls_back_to_a_barrier_and_then_fails() {
    Host::run(async |host| {
        let rig = Rig::xvda(host, Personality::blkback()).await;
        rig.back.on_request(|request| {
            if request.operation == FLUSH {
                Verdict::Fail(-2)
            } else {
                Verdict::Serve
            }
        });
        for (byte, operations) in [(1, &[WRITE, FLUSH, BARRIER][..]), (2, &[WRITE, BARRIER])] {
            rig.write_block(byte).await.unwrap();
            rig.disk.flush().await.unwrap();
            assert_eq!(
                (&*rig.operations(), rig.back.medium.read_durable(0, 1)[0]),
                (operations, byte)
            );
        }
        rig.write_block(3).await.unwrap();
        rig.back.on_request(|_| Verdict::Fail(-2));
        assert_fails(rig.disk.flush().await, "no longer supports flushes");
    });
}

fn with_discard(granularity: u32, alignment: u32, secure: bool) -> Personality {
    Personality {
        discard: Some(Discard {
            granularity,
            alignment,
            secure,
        }),
        ..Personality::blkback()
    }
}

#[test]
fn a_discard_shrinks_to_whole_units_in_512_byte_sectors() {
    for (personality, start, blocks, expected) in [
        (with_discard(8192, 1024, false), 0, 40, vec![(2, 32)]),
        (with_discard(8192, 1024, false), 3, 30, vec![]),
        (with_discard(0, 0, false), 3, 1, vec![(3, 1)]),
        (
            with_discard(8192, 0, false).with_sector_size(4096),
            1,
            4,
            vec![(16, 16)],
        ),
    ] {
        Host::run(async |host| {
            let rig = Rig::xvda(host, personality).await;
            rig.disk
                .queue(Request::trim(Sector(start), blocks))
                .await
                .unwrap();
            let sent: Vec<_> = rig
                .back
                .take_requests()
                .iter()
                .map(|r| (r.sector, r.sectors))
                .collect();
            assert_eq!(sent, expected);
            rig.assert_lawful();
        });
    }
}

#[test]
fn a_secure_discard_is_done_in_full_or_refused() {
    for secure in [false, true] {
        Host::run(async |host| {
            let rig = Rig::xvda(host, with_discard(4096, 0, secure)).await;
            assert_fails(
                rig.disk.queue(Request::secure_trim(Sector(1), 16)).await,
                "secure discard",
            );
            assert_eq!(
                rig.disk
                    .queue(Request::secure_trim(Sector(8), 16))
                    .await
                    .is_ok(),
                secure
            );
            let sent: Vec<_> = rig
                .back
                .take_requests()
                .iter()
                .map(|request| request.secure)
                .collect();
            assert_eq!(sent, if secure { vec![true] } else { vec![] });
        });
    }
}

#[test]
fn a_discard_that_becomes_unsupported_is_offered_no_more() {
    Host::run(async |host| {
        let rig = Rig::xvda(host, Personality::blkback()).await;
        rig.back.on_request(|_| Verdict::Fail(-2));
        assert_fails(
            rig.disk.queue(Request::trim(Sector(0), 8)).await,
            "does not support discard",
        );
        assert!(!rig.disk.info().flags.contains(DeviceFlags::TRIM));
    });
}
