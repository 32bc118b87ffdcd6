//! A backend that lies: its disk fails by name, and nothing else suffers.

use std::time::Duration;

use futures_util::future::join_all;
use quod_blkfront::{Blkfront, Options};
use quod_block::{Request, Sector};
use quod_runtime::{Pause, yield_now};
use quod_tests::assert_fails;
use quod_tests::fake::Host;
use quod_tests::fake::blkback::{Personality, READ, Response, Verdict};

use crate::rig::{Rig, XVDA, assert_nothing_held, contents};

const REPEATED: &str = "already answered";

/// Tells `lie` with more writes queued than the rings hold.
fn survives(personality: Personality, complaint: &str, lie: impl FnOnce(&Host, &Rig)) {
    Host::run(async |host| {
        let (rig, bystander) = (Rig::xvda(host, personality).await, Rig::xvdb(host).await);
        lie(host, &rig);
        let writes = rig.queue_writes(&vec![1; 600 * 4096]).await;
        bystander.round_trip(64 << 10).await;
        let mut results = join_all(writes).await;
        // Where an answer comes again, its first coming was true.
        let believed = results.iter().filter(|result| result.is_ok()).count();
        assert!(believed <= usize::from(complaint == REPEATED), "{believed}");
        assert_fails(results.pop().unwrap(), complaint);
        assert_fails(rig.write_block(2).await, complaint);
        assert!(rig.inspect::<String>("state").contains(complaint));
        bystander.round_trip(64 << 10).await;

        rig.back.pause(false);
        rig.back.release();
        _ = rig.front.connection().close().await;
        bystander.front.connection().close().await.unwrap();
        host.runtime.sleep(Duration::from_secs(200)).await;
        if rig.back.is_qemu() {
            // A ring that never gets its answers is kept, with the references that it names.
            let grants = host.xen.grants();
            assert_eq!(grants.in_use(), grants.quarantined());
            assert!(host.hypervisor.grants().len() <= 1 && host.hypervisor.open_ports() == 0);
        } else {
            assert_nothing_held(host);
        }
        assert!(matches!(host.runtime.turn(), Pause::Forever));
    });
}

fn forged(complaint: &str, forge: fn(Response) -> Vec<Response>) {
    for personality in [Personality::blkback(), Personality::emulated()] {
        survives(personality, complaint, |_, rig| rig.back.on_response(forge));
    }
}

#[test]
fn unknown_ids() {
    forged("unknown or already answered", |true_one| {
        vec![Response {
            id: u64::MAX,
            ..true_one
        }]
    });
    forged("unknown or already answered", |true_one| {
        vec![Response {
            id: true_one.id ^ 1 << 40,
            ..true_one
        }]
    });
}

#[test]
fn repeated_ids() {
    survives(Personality::blkback(), REPEATED, |_, rig| {
        let mut first = None;
        rig.back
            .on_response(move |response| vec![*first.get_or_insert(response)]);
    });
}

#[test]
fn the_wrong_opcode() {
    forged("wrong opcode", |true_one| {
        vec![Response {
            operation: READ,
            ..true_one
        }]
    });
}

#[test]
fn more_responses_than_requests() {
    forged("responses to", |true_one| vec![true_one; 200]);
}

#[test]
fn a_wild_producer_index() {
    for distance in [-1, 1000, i32::MIN] {
        survives(Personality::blkback(), "responses to", |_, rig| {
            rig.back.pause(true);
            let queue = rig.back.queues().remove(0);
            queue.ring.skew_producer(distance);
            queue.channel.notify();
        });
    }
}

#[test]
fn an_event_storm() {
    survives(Personality::blkback(), "event storm", |host, rig| {
        rig.back.pause(true);
        let queue = rig.back.queues().remove(0);
        host.spawn(async move {
            for _ in 0..20_000 {
                queue.channel.notify();
                yield_now().await;
            }
            assert!(queue.channel.deliveries() < 2000);
        });
    });
}

#[test]
fn silence() {
    survives(Personality::blkback(), "unanswered", |_, rig| {
        rig.back.pause(true)
    });
    survives(Personality::qdisk(), "unanswered", |_, rig| {
        rig.back.on_request(|_| Verdict::Hold)
    });
    forged("unanswered", |_| vec![]);
}

#[test]
fn a_grant_kept_mapped_fails_the_disk_and_its_page_is_never_reused() {
    Host::run(async |host| {
        let rig = Rig::xvda(host, Personality::qdisk()).await;
        rig.back.on_request(|_| Verdict::Hold);
        let read = rig.disk.queue(Request::read(
            Sector(0),
            8,
            &rig.disk.buffer(4096).await.unwrap(),
            0,
        ));
        host.settle().await;
        let kept = rig
            .back
            .bus
            .map(rig.back.take_requests()[0].grants[0], true)
            .unwrap();
        rig.back.release();
        assert_fails(read.await, "kept a grant mapped");

        host.settle().await;
        rig.disk.rebind().await.unwrap();
        let buffer = rig.disk.buffer(1 << 20).await.unwrap();
        kept.write(0, &[0xff; 4096]);
        assert!(buffer.is_zero(0, buffer.size()));
        assert_eq!(host.xen.grants().quarantined(), 1);
    });
}

#[test]
fn a_backend_that_wakes_after_its_deadline_cannot_reach_the_pages_of_another_disk() {
    for personality in [Personality::blkback(), Personality::qdisk()] {
        Host::run(async |host| {
            let (rig, bystander) = (Rig::xvda(host, personality).await, Rig::xvdb(host).await);
            rig.back.pause(true);
            let buffer = rig.buffer_of(&[1; 8192]).await;
            let read = rig.disk.queue(Request::read(Sector(0), 8, &buffer, 0));
            let write = rig.disk.queue(Request::write(Sector(8), 8, &buffer, 4096));
            assert_fails(read.await.and(write.await), "unanswered");
            host.runtime.sleep(Duration::from_secs(30)).await;

            let secret = bystander.buffer_of(&[0x5e; 32768]).await;
            bystander
                .disk
                .queue(Request::write(Sector(0), 64, &secret, 0))
                .await
                .unwrap();
            rig.back.take_late_requests();
            host.settle().await;
            assert!(
                contents(&secret) == [0x5e; 32768],
                "the late read hit another disk's buffer"
            );
            assert_ne!(
                rig.back.medium.read(4096, 1),
                [0x5e],
                "the late write stored another disk's data"
            );
        });
    }
}

#[test]
fn what_qemu_has_not_answered_is_kept_until_it_does_even_with_the_ring_unmapped() {
    for answers in [false, true] {
        Host::run(async |host| {
            let rig = Rig::xvda(host, Personality::emulated()).await;
            rig.back.on_request(|_| Verdict::Hold);
            rig.back
                .on_response(move |response| Vec::from_iter(answers.then_some(response)));
            assert_fails(rig.write_block(1).await, "unanswered");
            host.runtime.sleep(Duration::from_secs(1)).await;
            rig.back.release();
            host.runtime.sleep(Duration::from_secs(200)).await;
            // The ring's reference and the data's.
            assert_eq!(host.xen.grants().in_use(), if answers { 0 } else { 2 });
        });
    }
}

#[test]
fn a_late_answer_in_the_next_ring_completes_no_new_request() {
    Host::run(async |host| {
        let rig = Rig::xvda(host, Personality::emulated()).await;
        rig.back.on_request(|_| Verdict::Hold);
        assert_fails(rig.write_block(1).await, "unanswered");
        let old = rig.back.take_requests().remove(0);
        rig.disk.rebind().await.unwrap();

        let write = rig.queue_writes(&[2; 4096]).await.remove(0);
        host.settle().await;
        rig.back.queues()[0].respond(&[Response {
            id: old.id,
            operation: old.operation,
            status: 0,
        }]);
        assert_fails(write.await, "unknown or already answered");
    });
}

#[test]
fn a_backend_that_forgets_to_ask_for_events_is_reminded() {
    Host::run(async |host| {
        let rig = Rig::xvda(host, Personality::qdisk()).await;
        host.settle().await;
        let request_event = 4;
        rig.back.queues()[0].ring.scribble(request_event, &[0; 4]);
        rig.round_trip(4096).await;
    });
}

#[test]
fn absurd_or_missing_values_are_refused_by_name() {
    for (key, value) in [
        ("sectors", None),
        ("sectors", Some("many")),
        ("sectors", Some("-1")),
        ("sectors", Some("18446744073709551615")),
        ("sector-size", None),
        ("sector-size", Some("0")),
        ("sector-size", Some("520")),
        ("sector-size", Some("8192")),
        ("physical-sector-size", Some("4k")),
        ("info", Some("")),
        ("max-ring-page-order", Some("4294967296")),
        ("multi-queue-max-queues", Some("all")),
        ("feature-max-indirect-segments", Some("0x100")),
        ("feature-flush-cache", Some("yes")),
        ("discard-granularity", Some("-1")),
        ("state", Some("99")),
    ] {
        Host::run(async |host| {
            let rig = Rig::new(host, XVDA, Personality::blkback(), Options::default());
            rig.back.bus.lie(key, value);
            let complaint = format!(
                "/{key} is {}",
                value.map_or("missing".into(), |v| format!("{v:?}"))
            );
            assert_fails(rig.disk.rebind().await, &complaint);
            assert_fails(rig.disk.flush().await, &complaint);
            assert_nothing_held(host);
        });
    }
}

#[test]
fn extreme_limits_are_clamped() {
    for (key, value) in [
        ("max-ring-page-order", "4294967295"),
        ("max-ring-pages", "0"),
        ("multi-queue-max-queues", "0"),
        ("multi-queue-max-queues", "18446744073709551615"),
        ("feature-max-indirect-segments", "0"),
        ("feature-max-indirect-segments", "18446744073709551615"),
        ("physical-sector-size", "0"),
        ("discard-granularity", "4294966784"),
    ] {
        Host::run(async |host| {
            let rig = Rig::new(host, XVDA, Personality::blkback(), Options::default());
            rig.back.bus.lie(key, Some(value));
            let rig = rig.connected().await;
            rig.round_trip(64 << 10).await;
            rig.disk
                .queue(Request::trim(Sector(0), 1000))
                .await
                .unwrap();
        });
    }
}

#[test]
fn an_absurd_size_while_connected_fails_the_disk() {
    Host::run(async |host| {
        let rig = Rig::xvda(host, Personality::blkback()).await;
        rig.back.bus.lie("sectors", Some("lots"));
        rig.back.resize(1 << 30);
        host.settle().await;
        assert_fails(rig.write_block(1).await, "/sectors is \"lots\"");
    });
}

#[test]
fn a_backend_that_never_answers_times_out_by_name() {
    Host::run(async |host| {
        let rig = Rig::new(host, XVDA, Personality::blkback(), Options::default());
        rig.back.pause(true);
        assert_fails(
            rig.disk.rebind().await,
            "device/vbd/51712 to be InitWait: it is Initialising",
        );
        rig.back.pause(false);
        rig.connected().await.round_trip(4096).await;
    });
}

#[test]
fn a_backend_that_offers_more_than_it_takes_is_a_refusal() {
    Host::run(async |host| {
        let rig = Rig::new(host, XVDA, Personality::minimal(), Options::default());
        rig.back.bus.lie("multi-queue-max-queues", Some("2"));
        assert_fails(rig.disk.rebind().await, "refused to connect");
        assert_nothing_held(host);
    });
}

#[test]
fn a_4kn_qdisk_that_does_not_count_in_its_own_sectors_is_refused() {
    Host::run(async |host| {
        let personality = Personality {
            logical_units: false,
            ..Personality::qdisk()
        };
        let rig = Rig::new(host, XVDA, personality, Options::default());
        rig.back.bus.lie("sector-size", Some("4096"));
        assert_fails(
            rig.disk.rebind().await,
            "does not count in the disk's own sectors",
        );
    });
}

#[test]
fn a_device_that_is_in_no_numbering_is_named() {
    Host::run(async |host| {
        assert_fails(
            Blkfront::new(&host.xen, "floppy", Options::default()).map(drop),
            "\"floppy\"",
        );
    });
}
