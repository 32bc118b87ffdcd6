//! Any command, abort and reset.

use std::future::ready;
use std::time::Duration;

use quod_block::{Request, Sector};
use quod_scsifront::scsi::{Cdb, DeviceKind, HostStatus, SenseKey};
use quod_scsifront::{Error, Payload};
use quod_tests::assert_fails;
use quod_tests::fake::scsiback::{ABORT, COMMAND, RESET, Target, Verdict};

use crate::rig::{Rig, SIZE};

const MINUTES: Duration = Duration::from_secs(600);

fn actions(rig: &Rig) -> Vec<u8> {
    rig.back
        .take_requests()
        .iter()
        .map(|request| request.action)
        .collect()
}

async fn abort_a_held_command(rig: &Rig) -> Result<usize, Error> {
    rig.back.on_request(|_| Verdict::Hold);
    let (mut block, second) = ([0; 512], rig.host.runtime.sleep(Duration::from_secs(1)));
    let outcome = rig
        .lun
        .execute_or_abort(
            Cdb::read(0, 1, false),
            Payload::FromDevice(&mut block),
            second,
        )
        .await;
    rig.back.on_request(|_| Verdict::PROMPT);
    outcome
}

#[test]
fn data_moves_either_way_or_not_at_all() {
    Rig::run(async |rig| {
        let (lun, mut reply) = (&rig.lun, [0xff; 100]);
        assert_eq!(
            lun.execute(Cdb::test_unit_ready(), Payload::None)
                .await
                .unwrap(),
            0
        );
        assert_eq!(
            lun.execute(Cdb::inquiry(100), Payload::FromDevice(&mut reply))
                .await
                .unwrap(),
            36
        );
        assert_eq!((&reply[8..12], reply[36]), (&b"FAKE"[..], 0xff));
        assert_eq!(
            lun.execute(Cdb::write(0, 8, false), Payload::ToDevice(&[9; 4096]))
                .await
                .unwrap(),
            4096
        );
        assert_eq!(rig.read().await.unwrap(), 9);

        let long = vec![0; (512 << 10) + 1];
        assert_fails(
            lun.execute(Cdb::write(0, 1, false), Payload::ToDevice(&long))
                .await,
            "at most 524288",
        );
        let unknown = lun
            .execute(Cdb::new(&[0xc0; 12]).unwrap(), Payload::None)
            .await;
        assert_eq!(
            unknown.unwrap_err().sense().unwrap().key,
            SenseKey::IllegalRequest
        );
    });
}

#[test]
fn a_unit_that_is_no_disk_still_takes_commands() {
    Rig::run_on(
        Target {
            kind: 1,
            ..Target::new(SIZE)
        },
        None,
        async |rig| {
            assert_fails(rig.lun.check(), "0:0:0:0 is not a disk");
            assert_eq!(rig.lun.inquiry().unwrap().kind, DeviceKind::Other(1));
            rig.lun
                .execute(Cdb::test_unit_ready(), Payload::None)
                .await
                .unwrap();
        },
    );
}

#[test]
fn an_aborted_command_ends_although_it_is_never_answered() {
    Rig::run(async |rig| {
        assert!(matches!(
            abort_a_held_command(rig).await,
            Err(Error::Host(_, HostStatus::Aborted))
        ));
        assert_eq!(actions(rig), [COMMAND, ABORT]);
        rig.host.runtime.sleep(MINUTES).await;

        let buffer = rig.disk.buffer(512).await.unwrap();
        for read in [(); 40].map(|()| rig.disk.queue(Request::read(Sector(0), 1, &buffer, 0))) {
            read.await.unwrap();
        }
    });
}

#[test]
fn a_ring_lost_to_aborts_fails_instead_of_hanging() {
    Rig::run(async |rig| {
        for _ in 0..8 {
            abort_a_held_command(rig).await.unwrap_err();
        }
        assert_fails(rig.read().await, "half of the ring");
    });
}

#[test]
fn an_abort_that_comes_too_late_leaves_the_result() {
    Rig::run(async |rig| {
        let write = rig.lun.execute_or_abort(
            Cdb::write(0, 8, false),
            Payload::ToDevice(&[3; 4096]),
            ready(()),
        );
        assert_eq!(write.await.unwrap(), 4096);
        assert_eq!(actions(rig), [COMMAND, ABORT]);
    });
}

#[test]
fn an_answer_after_a_successful_abort_is_no_lie() {
    Rig::run(async |rig| {
        rig.back
            .on_request(|_| Verdict::Serve(Duration::from_secs(2)));
        rig.back.on_response(|mut response| {
            response.result = if response.result == 0x2003 {
                0x2002
            } else {
                response.result
            };
            vec![response]
        });
        for _ in 0..20 {
            let ready = rig
                .lun
                .execute_or_abort(Cdb::test_unit_ready(), Payload::None, ready(()));
            assert_fails(ready.await, "aborted");
            rig.read().await.unwrap();
        }
    });
}

#[test]
fn a_reset_waits_for_commands_and_the_disk_repeats_those_it_ends() {
    for (verdict, expected) in [
        (
            Verdict::Serve(Duration::from_secs(3)),
            &[COMMAND, RESET][..],
        ),
        (Verdict::Hold, &[COMMAND, RESET, COMMAND]),
    ] {
        Rig::run(async |rig| {
            let mut first = Some(verdict);
            rig.back
                .on_request(move |_| first.take().unwrap_or(Verdict::PROMPT));
            let buffer = rig.disk.buffer(4096).await.unwrap();
            buffer.fill(0, 4096, 6);
            let write = rig.disk.queue(Request::write(Sector(0), 8, &buffer, 0));
            rig.host.settle().await;
            rig.lun.reset().await.unwrap();
            write.await.unwrap();
            assert_eq!(actions(rig).get(..expected.len()), Some(expected));
            assert_eq!(rig.read().await.unwrap(), 6);
        });
    }
}

#[test]
fn a_command_that_reads_is_never_given_data_to_send() {
    Rig::run(async |rig| {
        for cdb in [Cdb::read(0, 1, false), Cdb::inquiry(512)] {
            let sent = rig.lun.execute(cdb, Payload::ToDevice(&[9; 512])).await;
            assert_fails(sent, "takes data from the device");
        }
        assert!(rig.opcodes().is_empty());
    });
}
