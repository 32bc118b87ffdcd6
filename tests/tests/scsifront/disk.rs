//! The disk on top of a unit.

use std::cell::Cell;
use std::time::Duration;

use futures_util::future::join_all;
use quod_block::{ByteOffset, DeviceFlags, Flags, Request, Sector, conformance};
use quod_tests::Rng;
use quod_tests::assert_fails;
use quod_tests::fake::scsiback::{Response, Scsiback, Target, Verdict};

use crate::rig::{READ, Rig, SIZE, SYNCHRONIZE_CACHE, WRITE};

#[test]
fn every_kind_of_disk_conforms() {
    let plain = || Target::new(SIZE);
    let ancient = Target {
        ancient: true,
        force_unit_access: false,
        max_unmap: 0,
        ..plain()
    };
    for (target, sg_grant) in [
        (Target::new(3 << 40), Scsiback::SG_GRANT),
        (
            Target {
                block_size: Cell::new(4096),
                max_transfer: 0,
                ..plain()
            },
            Some(65535),
        ),
        (
            Target {
                max_transfer: 40,
                max_unmap: 7,
                write_cache: false,
                ..plain()
            },
            Scsiback::SG_GRANT,
        ),
        (
            Target {
                write_protected: true,
                ..plain()
            },
            Scsiback::SG_GRANT,
        ),
        (
            Target {
                kind: 5,
                block_size: Cell::new(2048),
                write_protected: true,
                ..plain()
            },
            None,
        ),
        (ancient, None),
    ] {
        Rig::run_on(target, sg_grant, async |rig| {
            let mut rng = Rng::with_seed(1);
            rig.back
                .on_request(move |_| Verdict::Serve(Duration::from_micros(rng.u64(..1000))));
            assert_eq!(rig.disk.info().size(), rig.target.medium.size());
            assert_eq!(rig.disk.info().is_read_only(), rig.target.write_protected);
            conformance::run(&rig.disk).await.unwrap();
        });
    }
}

#[test]
fn segments_are_listed_only_when_they_do_not_fit() {
    Rig::run_on(Target::new(SIZE), Some(600), async |rig| {
        let buffer = rig.disk.buffer(601 * 4096).await.unwrap();
        for pages in [26, 27, 601] {
            rig.disk
                .queue(Request::read(Sector(0), pages * 8, &buffer, 0))
                .await
                .unwrap();
        }
        let requests = rig.back.take_requests();
        let shapes: Vec<_> = requests
            .iter()
            .map(|request| (request.length / 4096, request.listed))
            .collect();
        assert_eq!(shapes, [(26, false), (27, true), (600, true), (1, false)]);
    });
}

#[test]
fn blocks_beyond_two_tebibytes_take_the_long_commands() {
    Rig::run_on(Target::new(3 << 40), None, async |rig| {
        let offset = (2 << 40) - 512;
        rig.disk
            .write_at(ByteOffset(offset), &[7; 1024])
            .await
            .unwrap();
        assert_eq!(rig.opcodes(), [0x8a]);
        assert_eq!(rig.target.medium.read(offset, 1024), [7; 1024]);
    });
}

#[test]
fn forced_writes_and_flushes_reach_the_medium() {
    for (vendor, force_unit_access, expected) in [
        ("FAKE    ", true, &[WRITE][..]),
        ("FAKE    ", false, &[WRITE, SYNCHRONIZE_CACHE]),
        ("LIO-ORG ", true, &[WRITE, SYNCHRONIZE_CACHE]),
    ] {
        Rig::run_on(
            Target {
                vendor,
                force_unit_access,
                ..Target::new(SIZE)
            },
            None,
            async |rig| {
                let buffer = rig.disk.buffer(512).await.unwrap();
                buffer.fill(0, 512, 1);
                rig.disk
                    .queue(Request::write(Sector(0), 1, &buffer, 0).with(Flags::FORCE_ACCESS))
                    .await
                    .unwrap();
                assert_eq!((rig.durable(), &rig.opcodes()[..]), (1, expected));

                rig.write(2).await.unwrap();
                rig.answer(1, Response::sense(3, 0x0c, 0));
                assert_fails(
                    rig.disk.flush().await,
                    "SYNCHRONIZE CACHE failed: medium error: write error",
                );
                assert_eq!(rig.durable(), 1);
                rig.disk.flush().await.unwrap();
                assert_eq!(rig.durable(), 2);
            },
        );
    }
}

#[test]
fn only_a_device_without_a_cache_may_refuse_to_flush() {
    for write_cache in [false, true] {
        Rig::run_on(
            Target {
                write_cache,
                ..Target::new(SIZE)
            },
            None,
            async |rig| {
                rig.answer(1, Response::sense(5, 0x20, 0));
                assert_eq!(rig.disk.flush().await.is_err(), write_cache);
            },
        );
    }
}

#[test]
fn a_cached_write_that_fails_later_fails_the_next_flush() {
    Rig::run(async |rig| {
        let mut deferred = Response::sense(3, 0x0c, 0);
        deferred.sense[0] = 0x71;
        rig.answer(1, deferred);
        assert_fails(rig.read().await, "deferred medium error");
        assert_fails(rig.disk.flush().await, "deferred medium error");
        rig.disk.flush().await.unwrap();
    });
}

#[test]
fn trims_keep_to_the_limit_and_stop_when_refused() {
    Rig::run(async |rig| {
        rig.disk
            .queue(Request::trim(Sector(1), 2 * 8192 + 1))
            .await
            .unwrap();
        assert_eq!(rig.opcodes(), [0x42; 3]);
        rig.answer(1, Response::sense(5, 0x20, 0));
        assert_fails(
            rig.disk.queue(Request::trim(Sector(0), 1)).await,
            "does not support discard",
        );
        assert!(!rig.disk.info().flags.contains(DeviceFlags::TRIM));
    });
}

#[test]
fn passing_troubles_are_retried_but_not_for_ever() {
    // A busy device has until the request time-out, which takes 129 retries.
    for (response, cause, retries, seconds) in [
        (Response::sense(6, 0x2f, 0), "unit attention", 11, 0),
        (Response::sense(0x0b, 0, 0), "aborted", 11, 10),
        (Response::sense(2, 0x04, 1), "becoming ready", 129, 600),
        (Response::status(0x08), "the device is busy", 129, 600),
        (Response::status(0x28), "queue is full", 129, 600),
        (Response::status(2 << 16), "the backend is busy", 129, 600),
    ] {
        Rig::run(async |rig| {
            rig.answer(retries, response.clone());
            rig.write(5).await.unwrap();
            assert_eq!(rig.opcodes(), vec![WRITE; retries + 1]);

            let start = rig.host.runtime.now();
            rig.answer(retries + 1, response);
            assert_fails(rig.read().await, cause);
            assert_eq!((rig.host.runtime.now() - start).as_secs(), seconds);
            assert_eq!(rig.read().await.unwrap(), 5);
        });
    }
}

#[test]
fn a_load_deeper_than_the_ring_takes_no_task() {
    Rig::run(async |rig| {
        let buffer = rig.disk.buffer(100 * 512).await.unwrap();
        (0..100).for_each(|block| buffer.fill(block * 512, 512, block as u8));
        let tasks = rig.host.runtime.task_count();
        let write = |block| Request::write(Sector(block), 1, &buffer, block as usize * 512);
        let writes = Vec::from_iter((0..100).map(|block| rig.disk.queue(write(block))));
        assert!(join_all(writes).await.iter().all(Result::is_ok));
        assert_eq!(rig.host.runtime.task_count(), tasks);

        let mut bytes = vec![0; 100 * 512];
        rig.disk.read_at(ByteOffset(0), &mut bytes).await.unwrap();
        assert!(
            (0..)
                .zip(bytes.chunks(512))
                .all(|(block, it)| it == [block; 512])
        );
    });
}

#[test]
fn lasting_failures_are_named_at_once() {
    let short = |residual| Response {
        residual,
        ..Response::default()
    };
    let descriptor = Response {
        sense: vec![0x72, 7, 0x27, 7, 0, 0, 0, 0],
        ..Response::status(2)
    };
    for (response, cause) in [
        (
            Response::sense(3, 0x11, 0),
            "READ failed: medium error: unrecovered read error",
        ),
        (descriptor, "data protect: out of space"),
        (
            Response {
                sense: vec![0xff; 255],
                ..Response::status(2)
            },
            "without sense data",
        ),
        (Response::status(0x18), "reserved"),
        (Response::status(1 << 16), "no such device"),
        (Response::status(4 << 24), "could not run"),
        (short(512), "READ stopped 512 bytes short"),
        (short(u32::MAX), "READ stopped 4096 bytes short"),
    ] {
        Rig::run(async |rig| {
            rig.answer(1, response);
            assert_fails(rig.read().await, cause);
            assert_eq!(rig.opcodes(), [READ]);
            rig.read().await.unwrap();
        });
    }
}

#[test]
fn a_new_size_is_noticed_but_a_new_block_size_stops_the_disk() {
    Rig::run(async |rig| {
        rig.target.resize(2 * SIZE);
        rig.read().await.unwrap();
        rig.host.settle().await;
        assert_eq!(rig.disk.info().size(), 2 * SIZE);

        rig.target.block_size.set(4096);
        assert_fails(rig.disk.rebind().await, "changed from 512 to 4096");
        assert_fails(rig.write(1).await, "changed from 512 to 4096");
    });
}

#[test]
fn forced_writes_share_flushes_and_none_vouches_for_what_another_lost() {
    let target = Target {
        force_unit_access: false,
        ..Target::new(SIZE)
    };
    Rig::run_on(target, None, async |rig| {
        let buffer = rig.disk.buffer(512).await.unwrap();
        let eight_writes = || {
            let write = |block| Request::write(Sector(block), 1, &buffer, 0);
            join_all((0..8).map(|block| rig.disk.queue(write(block).with(Flags::FORCE_ACCESS))))
        };
        assert!(eight_writes().await.iter().all(Result::is_ok));
        let opcodes = rig.opcodes();
        assert!((9..=10).contains(&opcodes.len()), "{opcodes:x?}");

        // As on Linux, only the first flush hears that the writes failed.
        let mut failure = Some(Verdict::Answer(Response::sense(3, 0x0c, 0)));
        rig.back.on_request(move |request| {
            let is_flush = request.cdb[0] == SYNCHRONIZE_CACHE;
            failure.take_if(|_| is_flush).unwrap_or(Verdict::PROMPT)
        });
        assert!(eight_writes().await.iter().all(Result::is_err));
    });
}
