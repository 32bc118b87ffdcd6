//! A backend that breaks the protocol, and devices that talk nonsense.

use std::rc::Rc;
use std::time::Duration;

use futures_util::future::join_all;
use quod_block::{Request, Sector};
use quod_scsifront::{Options, Scsifront};
use quod_tests::assert_fails;
use quod_tests::fake::Host;
use quod_tests::fake::scsiback::{Response, Scsiback, Target, Verdict};

use crate::rig::{FIRST, Rig, SECOND, SIZE, connect};

/// Tells a lie with more requests waiting than the ring holds. The host must fail with `cause`,
/// every request must end, and another host must carry on.
fn catches(cause: &str, lie: impl AsyncFnOnce(&Rig)) {
    Rig::run(async |rig| {
        let other = Rig::attach(&rig.host, 1, Target::new(SIZE), None).await;
        let buffer = rig.disk.buffer(4096).await.unwrap();
        rig.back.on_request(|_| Verdict::Hold);
        let reads = [(); 40].map(|()| rig.disk.queue(Request::read(Sector(0), 8, &buffer, 0)));
        rig.host.settle().await;
        lie(rig).await;
        let mut results = join_all(reads).await;
        // Where an answer comes again, its first coming was true.
        assert!(results.iter().filter(|result| result.is_ok()).count() <= 1);
        assert_fails(results.pop().unwrap(), cause);
        assert_fails(rig.read().await, cause);
        other.write(1).await.unwrap();
        assert_eq!(other.read().await.unwrap(), 1);
    });
}

fn catches_forgery(cause: &str, forger: impl FnMut(Response) -> Vec<Response> + 'static) {
    catches(cause, async |rig| {
        rig.back.on_response(forger);
        rig.back.release();
    });
}

#[test]
fn an_unknown_id() {
    catches_forgery("unknown or already answered", |response| {
        vec![Response {
            id: response.id ^ 0x8000,
            ..response
        }]
    });
}

#[test]
fn a_repeated_id() {
    let mut first = None;
    catches_forgery("unknown or already answered", move |response| {
        vec![first.get_or_insert(response).clone()]
    });
}

#[test]
fn more_responses_than_requests() {
    catches_forgery("responses to 16 requests", |response| vec![response; 17]);
}

#[test]
fn a_wild_producer_index() {
    catches("responses to 16 requests", async |rig| {
        let ring = rig.back.ring().unwrap();
        ring.shared.skew_producer(1 << 30);
        ring.channel.notify();
    });
}

#[test]
fn an_event_storm() {
    catches("event storm", async |rig| {
        let ring = rig.back.ring().unwrap();
        for _ in 0..2000 {
            ring.channel.notify();
            rig.host.runtime.sleep(Duration::from_micros(10)).await;
        }
    });
}

#[test]
fn silence() {
    catches("unanswered", async |_| {});
}

#[test]
fn a_vanished_backend() {
    catches("the backend closed", async |rig| rig.back.bus.vanish());
}

#[test]
fn a_grant_kept_mapped() {
    catches("kept a grant mapped", async |rig| {
        let grants = rig.host.hypervisor.grants();
        let kept: Vec<_> = grants
            .iter()
            .filter_map(|grant| rig.back.bus.map(*grant, true))
            .collect();
        rig.back.release();
        rig.host.settle().await;
        assert!(rig.host.xen.grants().quarantined() > 0);
        drop(kept);
    });
}

#[test]
fn an_answer_of_the_wrong_kind() {
    Rig::run(async |rig| {
        rig.answer(1, Response::status(0x2002));
        assert_fails(rig.read().await, "READ failed");
        rig.back.on_response(|response| {
            vec![Response {
                result: 0,
                ..response
            }]
        });
        assert_fails(rig.lun.reset().await, "failed to reset");
    });
}

#[test]
fn absurd_keys_fail_the_handshake_by_name() {
    for (key, value, cause) in [
        ("feature-sg-grant", Some("-1"), "feature-sg-grant is \"-1\""),
        ("state", Some("99"), "not a xenbus state"),
        (
            "state",
            Some("2"),
            "timed out waiting for the backend of device/vscsi/0",
        ),
        ("state", Some("5"), "refused"),
        (
            "vscsi-devs/a-very-long-name-that-goes-on-for-more-than-sixty-four-characters/state",
            Some("3"),
            "impossible name",
        ),
    ] {
        Host::run(async |host| {
            let back = Scsiback::attach(host, 0, None, &[(FIRST, &Rc::new(Target::new(SIZE)))]);
            back.bus.lie(key, value);
            let front = Scsifront::new(&host.xen, "0", Options::default()).unwrap();
            assert_fails(front.connection().connect().await, cause);
            assert_eq!(host.hypervisor.open_ports(), 0);
        });
    }
}

#[test]
fn an_absurd_unit_is_left_out() {
    for (key, value) in [
        ("v-dev", None),
        ("v-dev", Some("0:0:0:65536")),
        ("v-dev", Some("0:0:0:0:0")),
        ("state", Some("x")),
    ] {
        Host::run(async |host| {
            let target = Rc::new(Target::new(SIZE));
            let back = Scsiback::attach(host, 0, None, &[(FIRST, &target), (SECOND, &target)]);
            back.bus.lie(&format!("vscsi-devs/dev-0-0-0/{key}"), value);
            let luns = connect(host, 0).await.luns();
            assert_eq!(
                luns.iter().map(|lun| lun.address().lun).collect::<Vec<_>>(),
                [300]
            );
        });
    }
}

#[test]
fn absurd_replies_stop_only_that_unit() {
    let capacity = |last: u64, block: u32| [&last.to_be_bytes()[..], &block.to_be_bytes()].concat();
    for (opcode, reply, cause) in [
        (0x12, vec![], "reply to INQUIRY is malformed"),
        (0x9e, capacity(99, 0), "blocks of 0 bytes"),
        (0x9e, capacity(99, 520), "blocks of 520 bytes"),
        (
            0x9e,
            capacity(u64::MAX - 1, 512),
            "reply to READ CAPACITY is malformed",
        ),
    ] {
        Host::run(async |host| {
            let target = Rc::new(Target::new(SIZE));
            let back = Scsiback::attach(host, 0, None, &[(FIRST, &target), (SECOND, &target)]);
            back.on_request(
                move |request| match (request.place, request.cdb[0] == opcode) {
                    (FIRST, true) => Verdict::Reply(reply.clone()),
                    _ => Verdict::PROMPT,
                },
            );
            let luns = connect(host, 0).await.luns();
            assert_fails(luns[0].check(), cause);
            luns[1].check().unwrap();
        });
    }
}
