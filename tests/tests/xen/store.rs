use std::pin::pin;
use std::task::{Context, Waker};
use std::time::Duration;

use quod_runtime::Pause;
use quod_tests::fake::{Host, Xenstored};
use quod_xen::{Error, Refusal, Resumed, Watch};

async fn fires(host: &Host, watch: &Watch) -> bool {
    host.runtime
        .timeout(Duration::from_secs(1), watch.changed())
        .await
        .is_ok()
}

fn message(kind: u32, id: u32, length: u32, body: &[u8]) -> Vec<u8> {
    [kind, id, 0, length]
        .iter()
        .flat_map(|word| word.to_le_bytes())
        .chain(body.iter().copied())
        .collect()
}

async fn increment(host: Host) -> Result<(), Error> {
    let store = host.xen.store();
    store
        .transaction(async |tree| {
            let count = tree
                .read("data/count")
                .await?
                .map_or(0, |text| text.parse().unwrap());
            tree.write("data/count", &(count + 1u32).to_string()).await
        })
        .await
}

#[test]
fn nodes_are_written_read_listed_and_removed() {
    Host::run(async |host| {
        let store = host.xen.store();
        let longer_than_the_ring = "0123456789".repeat(200);
        store
            .write("data/a/long", &longer_than_the_ring)
            .await
            .unwrap();
        store.write("data/a/empty", "").await.unwrap();
        assert_eq!(
            host.store.read("data/a/long").unwrap(),
            longer_than_the_ring
        );
        assert_eq!(
            store.read("data/a/long").await,
            Ok(Some(longer_than_the_ring))
        );
        assert_eq!(store.read("data/a/empty").await, Ok(Some(String::new())));
        assert_eq!(store.directory("data/a").await.unwrap(), ["empty", "long"]);
        store.remove("data/a").await.unwrap();
        store.remove("data/a/long").await.unwrap();
        assert_eq!(store.read("data/a/long").await, Ok(None));
        assert_eq!(store.directory("data/a").await, Ok(vec![]));
    });
}

#[test]
fn a_full_ring_never_ends_inside_a_header() {
    Host::run(async |host| {
        for length in 960..1030 {
            let entries = [("data/a", length), ("data/b", 1), ("data/c", length)]
                .map(|(path, length)| (path.to_owned(), "x".repeat(length)));
            host.xen.store().write_many(&entries).await.unwrap();
            assert_eq!(host.store.read("data/c").unwrap().len(), length);
        }
    });
}

#[test]
fn a_refusal_names_the_path_and_the_reason() {
    Host::run(async |host| {
        let store = host.xen.store();
        let error = store.write("domid", "0").await.unwrap_err();
        assert_eq!(
            error.to_string(),
            "xenstore refused domid: permission denied"
        );
        for (path, length, reason) in [
            ("data/x", 3000, Refusal::Quota),
            ("data/x", 4090, Refusal::TooBig),
            ("data/x\0y", 1, Refusal::Invalid),
            ("data/x y", 1, Refusal::Invalid),
        ] {
            let error = store.write(path, &"v".repeat(length)).await.unwrap_err();
            assert_eq!(error.refusal(), Some(reason));
        }
        assert_eq!(store.read("domid").await, Ok(Some("1".into())));
    });
}

#[test]
fn a_batch_costs_one_round_trip_and_one_event() {
    Host::run(async |host| {
        let entries: Vec<_> = (0..16)
            .map(|n| (format!("data/{n}"), n.to_string()))
            .collect();
        let start = host.runtime.now();
        host.xen.store().write_many(&entries).await.unwrap();
        assert_eq!(host.runtime.now(), start + Xenstored::LATENCY);
        assert_eq!(host.hypervisor.notifications(), 1);
    });
}

#[test]
fn batches_and_listings_larger_than_a_message_arrive_whole() {
    Host::run(async |host| {
        let store = host.xen.store();
        let names: Vec<_> = (0..600).map(|n| format!("child-number-{n:04}")).collect();
        let paths: Vec<_> = names.iter().map(|name| format!("data/{name}")).collect();
        let entries: Vec<_> = paths
            .iter()
            .cloned()
            .zip(names.iter().map(|name| name.repeat(5)))
            .collect();
        store.write_many(&entries).await.unwrap();
        let values = store.read_many(&paths).await.unwrap();
        assert!(
            values
                .into_iter()
                .eq(entries.into_iter().map(|(_, value)| Some(value)))
        );

        let dom0 = host.clone();
        host.spawn(async move {
            dom0.runtime.sleep(Xenstored::LATENCY * 7).await;
            dom0.store.remove("data/child-number-0000");
        });
        assert_eq!(store.directory("data").await.unwrap(), names[1..]);
    });
}

#[test]
fn transactions_are_redone_after_conflicts_and_stay_within_the_quota() {
    Host::run(async |host| {
        host.store.force_conflicts(3);
        let tasks: Vec<_> = (0..30)
            .map(|_| host.runtime.spawn(increment(host.clone())))
            .collect();
        for task in tasks {
            task.await.unwrap();
        }
        assert_eq!(host.store.read("data/count").unwrap(), "30");

        host.store.force_conflicts(usize::MAX);
        assert_eq!(
            increment(host.clone()).await.unwrap_err().refusal(),
            Some(Refusal::Conflict)
        );
    });
}

#[test]
fn a_failed_transaction_changes_nothing() {
    Host::run(async |host| {
        let result = host.xen.store().transaction(async |tree| {
            tree.write("data/x", "1").await?;
            tree.write("domid", "1").await
        });
        assert_eq!(result.await.unwrap_err().refusal(), Some(Refusal::Denied));
        host.settle().await;
        assert_eq!(
            (host.store.read("data/x"), host.store.usage()[2]),
            (None, 0)
        );
    });
}

#[test]
fn a_future_dropped_at_any_point_leaves_no_transaction_or_watch() {
    Host::run(async |host| {
        for polls in 1..12 {
            for linger in [
                Duration::ZERO,
                Xenstored::LATENCY / 2,
                Xenstored::LATENCY * 2,
            ] {
                let mut work = pin!(async {
                    let _watch = host.xen.store().watch("data").await;
                    increment(host.clone()).await
                });
                for _ in 0..polls {
                    if work
                        .as_mut()
                        .poll(&mut Context::from_waker(Waker::noop()))
                        .is_ready()
                    {
                        break;
                    }
                    host.runtime.sleep(linger).await;
                }
            }
            host.settle().await;
            assert_eq!(host.store.usage()[1..], [0, 0], "after {polls} polls");
        }
        host.xen.suspend().await.unwrap();
    });
}

#[test]
fn a_watch_fires_for_its_own_subtree_only() {
    Host::run(async |host| {
        let watch = host.xen.store().watch("data/a/b").await.unwrap();
        assert!(fires(host, &watch).await);
        host.store.write("data/a/bc", 1);
        assert!(!fires(host, &watch).await);
        host.store.write("data/a/b/c", 1);
        assert!(fires(host, &watch).await);
        host.store.remove("data/a");
        assert!(fires(host, &watch).await);
        assert!(!fires(host, &watch).await);
    });
}

#[test]
fn an_idle_client_sets_no_timer() {
    Host::run(async |host| {
        let _watch = host.xen.store().watch("data").await.unwrap();
        increment(host.clone()).await.unwrap();
        host.settle().await;
        assert!(matches!(host.runtime.turn(), Pause::Forever));
    });
}

#[test]
fn silence_times_out_by_name_and_the_late_reply_goes_to_nobody() {
    Host::run(async |host| {
        host.store.write("data/x", "x");
        host.store.stall(true);
        let error = host.xen.store().read("domid").await.unwrap_err();
        assert_eq!(
            error.to_string(),
            "xenstore did not answer about domid in time"
        );
        assert!(host.xen.suspend().await.is_err());
        host.store.stall(false);
        assert_eq!(host.xen.store().read("data/x").await, Ok(Some("x".into())));
    });
}

#[test]
fn a_daemon_that_breaks_the_protocol_fails_requests_at_once() {
    type Lie = fn(&Xenstored);
    let lies: [(Lie, _); 5] = [
        (
            |store| store.inject(&message(2, 1, 4097, b"")),
            "an oversized message",
        ),
        (
            |store| store.inject(&message(2, 77, 0, b"")),
            "a reply to no request",
        ),
        (
            |store| store.inject(&message(11, 1, 3, b"OK\0")),
            "a reply of the wrong type",
        ),
        (
            |store| store.scribble(2060, &5000u32.to_le_bytes()),
            "an impossible ring index",
        ),
        (
            |store| store.scribble(2048, &5000u32.to_le_bytes()),
            "an impossible ring index",
        ),
    ];
    for (lie, what) in lies {
        Host::run(async |host| {
            lie(&host.store);
            assert_eq!(
                host.xen.store().read("domid").await,
                Err(Error::StoreProtocol(what))
            );
            assert!(host.runtime.now().as_nanos() < 1_000_000_000);
        });
    }
}

#[test]
fn malformed_and_stray_watch_events_are_ignored() {
    Host::run(async |host| {
        for body in [&b""[..], b"path", b"path\0token\0", b"path\x0099\0"] {
            host.store.inject(&message(15, 0, body.len() as u32, body));
        }
        assert_eq!(host.xen.store().read("domid").await, Ok(Some("1".into())));
    });
}

#[test]
fn suspending_finishes_open_transactions_and_holds_new_requests() {
    Host::run(async |host| {
        let open = host.runtime.spawn(increment(host.clone()));
        host.runtime.sleep(Xenstored::LATENCY / 2).await;
        host.xen.suspend().await.unwrap();
        let held = host.runtime.spawn(increment(host.clone()));
        host.settle().await;
        assert_eq!(host.store.read("data/count").unwrap(), "1");
        host.xen.resume(Resumed::Cancelled).unwrap();
        assert_eq!((open.await, held.await), (Ok(()), Ok(())));
        assert_eq!(host.store.read("data/count").unwrap(), "2");
    });
}

#[test]
fn watches_follow_the_guest_to_a_new_domain() {
    Host::run(async |host| {
        let watch = host.xen.store().watch("control/shutdown").await.unwrap();
        assert!(fires(host, &watch).await);
        let xen = host.xen.clone();
        let racing = host
            .runtime
            .spawn(async move { xen.store().watch("data").await });
        host.migrate(|| ()).await;
        let _racing = racing.await.unwrap();
        host.settle().await;
        assert!(fires(host, &watch).await && !fires(host, &watch).await);
        host.store.write("control/shutdown", "poweroff");
        assert!(fires(host, &watch).await);
        assert_eq!(host.xen.store().read("domid").await, Ok(Some("2".into())));
        assert_eq!(host.store.usage()[1], 2);
    });
}
