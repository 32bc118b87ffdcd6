//! Faults that other frontends have shipped.

use std::time::Duration;

use quod_blkfront::Options;
use quod_block::{ByteOffset, Error, Flags, Request, Sector};
use quod_tests::fake::Host;
use quod_tests::fake::blkback::{Blkback, FLUSH, Personality, Verdict};
use quod_tests::{Rng, assert_fails, random_bytes};

use crate::rig::{Rig, SIZE, XVDA, contents};

#[test]
fn capacity_is_counted_in_512_bytes_whatever_the_sector_size() {
    const HUGE: u64 = 20 << 40;
    for sector_size in [512, 2048, 4096] {
        Host::run(async |host| {
            let rig = Rig::xvda(host, Personality::blkback().with_sector_size(sector_size)).await;
            assert_eq!(rig.disk.info().block_count, SIZE / u64::from(sector_size));
            rig.back.resize(HUGE);
            host.settle().await;
            rig.disk
                .write_at(ByteOffset(HUGE - 4096), &[1; 4096])
                .await
                .unwrap();
            assert_eq!(rig.back.medium.read(HUGE - 4096, 4096), [1; 4096]);
            let past = rig.disk.write_at(ByteOffset(HUGE), &[1]).await;
            assert!(matches!(past, Err(Error::OutOfRange { size: HUGE, .. })));
            rig.assert_lawful();
        });
    }
}

/// The backend also refuses any segment that runs past its page.
#[test]
fn a_transfer_at_any_offset_in_a_buffer_leaves_its_neighbours_alone() {
    for (personality, block) in [
        (Personality::blkback(), 512),
        (Personality::qdisk(), 512),
        (Personality::blkback(), 4096),
    ] {
        Host::run(async |host| {
            let rig = Rig::xvda(host, personality.with_sector_size(block as u32)).await;
            for offset in [1, 511, 512, 3584, 4095, 4097] {
                for length in [block, 4096, 11 * 4096, 12 * 4096 + block, 256 * 4096] {
                    let (blocks, end) = ((length / block) as u64, offset + length);
                    let data = random_bytes(end as u64, end + 100);
                    let buffer = rig.buffer_of(&data).await;
                    rig.disk
                        .queue(Request::write(Sector(0), blocks, &buffer, offset))
                        .await
                        .unwrap();
                    assert!(rig.back.medium.read(0, length) == data[offset..end]);

                    buffer.fill(0, buffer.size(), 0xee);
                    rig.disk
                        .queue(Request::read(Sector(0), blocks, &buffer, offset))
                        .await
                        .unwrap();
                    let expected = [&vec![0xee; offset], &data[offset..end], &[0xee; 100]].concat();
                    assert!(contents(&buffer) == expected, "{length} bytes at {offset}");
                }
            }
            rig.assert_lawful();
        });
    }
}

#[test]
fn a_split_request_waits_for_all_its_pieces_and_fails_if_any_does() {
    for failing in [None, Some(0), Some(2), Some(4)] {
        Host::run(async |host| {
            let rig = Rig::xvda(host, Personality::qdisk()).await;
            let data = random_bytes(1, 5 * 11 * 4096);
            rig.back.medium.write(0, &data);
            rig.back
                .on_request(move |request| match request.sector / 88 {
                    piece if Some(piece) == failing => Verdict::Fail(-1),
                    piece => Verdict::Delay(Duration::from_millis(10 - piece)),
                });
            let buffer = rig.disk.buffer(data.len()).await.unwrap();
            let outcome = rig
                .disk
                .queue(Request::read(Sector(0), 5 * 88, &buffer, 0))
                .await;
            let at_completion = contents(&buffer);
            host.settle().await;
            assert!(contents(&buffer) == at_completion, "a piece landed late");
            match failing {
                None => assert!(outcome.is_ok() && at_completion == data),
                Some(piece) => assert_fails(outcome, &format!("read at sector {}", piece * 88)),
            }
            rig.back.on_request(|_| Verdict::Serve);
            rig.round_trip(4096).await;
        });
    }
}

#[test]
fn a_failed_flush_is_never_reported_as_durable() {
    for status in [-1, 1, i16::MIN] {
        Host::run(async |host| {
            let rig = Rig::xvda(host, Personality::blkback()).await;
            rig.back.on_request(move |request| {
                if request.operation == FLUSH {
                    Verdict::Fail(status)
                } else {
                    Verdict::Serve
                }
            });
            let write = Request::write(Sector(0), 1, &rig.buffer_of(&[1; 512]).await, 0);
            assert_fails(
                rig.disk.queue(write.with(Flags::FORCE_ACCESS)).await,
                "failed a flush",
            );
            assert_fails(rig.disk.flush().await, "failed a flush");
            assert_fails(rig.front.connection().close().await, "failed a flush");
        });
    }
}

#[test]
fn a_response_that_comes_again_does_not_complete_the_next_request_in_its_slot() {
    Host::run(async |host| {
        let rig = Rig::xvda(host, Personality::blkback()).await;
        let mut first = None;
        rig.back
            .on_response(move |response| vec![*first.get_or_insert(response)]);
        rig.write_block(1).await.unwrap();
        assert_fails(rig.write_block(2).await, "already answered");
    });
}

/// A lost wake-up would be mended by a timer, so it shows as time.
#[test]
fn no_wake_up_is_lost_whatever_the_depth_and_timing() {
    for seed in 0..20 {
        Host::run(async |host| {
            let rig = Rig::new(host, XVDA, Personality::blkback(), Options::default())
                .connected()
                .await;
            let buffer = rig.disk.buffer(512).await.unwrap();
            rig.back.reorder(seed);
            let reader = |task| {
                let (disk, buffer, mut rng) = (
                    rig.disk.clone(),
                    buffer.clone(),
                    Rng::with_seed(seed * 100 + task),
                );
                host.runtime.spawn(async move {
                    for _ in 0..rng.u8(1..20) {
                        disk.runtime().sleep(Blkback::LATENCY * rng.u32(..4)).await;
                        disk.queue(Request::read(Sector(0), 1, &buffer, 0))
                            .await
                            .unwrap();
                    }
                })
            };
            for reader in (0..=seed * 4).map(reader).collect::<Vec<_>>() {
                reader.await;
            }
            let slowest = rig.disk.stats().read.max_latency;
            assert!(
                slowest < Duration::from_millis(5),
                "seed {seed}: {slowest:?}"
            );
        });
    }
}

#[test]
fn one_slow_request_does_not_hold_back_the_responses_to_others() {
    Host::run(async |host| {
        let rig = Rig::xvda(host, Personality::blkback()).await;
        rig.back.on_request(|request| {
            if request.sector == 0 {
                Verdict::Serve
            } else {
                Verdict::Hold
            }
        });
        let start = host.runtime.now();
        rig.queue_writes(&[1; 32 * 4096])
            .await
            .remove(0)
            .await
            .unwrap();
        assert!(host.runtime.now() - start < Duration::from_millis(100));
    });
}
