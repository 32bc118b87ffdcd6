//! Units and backends that come and go.

use std::rc::Rc;
use std::time::Duration;

use quod_block::{ByteOffset, Request, Sector};
use quod_scsifront::{Options, Scsifront};
use quod_tests::assert_fails;
use quod_tests::fake::Host;
use quod_tests::fake::scsiback::{Scsiback, Target, Verdict};
use quod_xen::{Resumed, State};

use crate::rig::{FIRST, Rig, SECOND, SIZE, connect};

fn addresses(front: &Scsifront) -> Vec<String> {
    front
        .luns()
        .iter()
        .map(|lun| lun.address().to_string())
        .collect()
}

#[test]
fn each_unit_of_each_host_is_a_disk_of_its_own() {
    Host::run(async |host| {
        let targets = [(); 3].map(|()| Rc::new(Target::new(SIZE)));
        Scsiback::attach(
            host,
            0,
            None,
            &[(SECOND, &targets[1]), (FIRST, &targets[0])],
        );
        Scsiback::attach(host, 7, None, &[(FIRST, &targets[2])]);
        let fronts = [connect(host, 0).await, connect(host, 7).await];
        assert_eq!(
            fronts.each_ref().map(addresses).concat(),
            ["0:0:0:0", "0:1:2:300", "7:0:0:0"]
        );
        for (lun, mark) in fronts.iter().flat_map(Scsifront::luns).zip(1..) {
            lun.disk().write_at(ByteOffset(0), &[mark]).await.unwrap();
        }
        for front in &fronts {
            front.connection().close().await.unwrap();
        }
        assert_eq!(
            targets.map(|target| target.medium.read_durable(0, 1)[0]),
            [1, 2, 3]
        );
    });
}

#[test]
fn a_recalled_unit_is_served_until_it_is_closed() {
    Rig::run(async |rig| {
        rig.front.luns_changed().await;
        rig.back.add(SECOND, &Rc::new(Target::new(SIZE)));
        rig.front.luns_changed().await;
        assert_eq!(addresses(&rig.front), ["0:0:0:0", "0:1:2:300"]);
        assert!(rig.front.luns()[0] == rig.lun);
        rig.host.settle().await;

        rig.back.recall(FIRST);
        rig.front.luns_changed().await;
        rig.host.settle().await;
        assert!(rig.lun.is_leaving() && rig.back.serves(FIRST));
        rig.write(4).await.unwrap();
        rig.lun.close().await.unwrap();
        rig.host.settle().await;
        assert_eq!(
            (rig.durable(), rig.back.serves(FIRST), rig.back.bus.state()),
            (4, false, State::Connected)
        );
        assert_fails(rig.read().await, "0:0:0:0 is closed or detached");

        rig.back.add(FIRST, &Rc::new(Target::new(2 * SIZE)));
        rig.host.settle().await;
        assert_eq!(rig.front.luns()[0].disk().info().size(), 2 * SIZE);
        assert_fails(rig.write(1).await, "closed or detached");
    });
}

#[test]
fn a_unit_that_is_snatched_reports_its_unflushed_writes() {
    Rig::run(async |rig| {
        rig.write(1).await.unwrap();
        rig.back.snatch(FIRST);
        rig.host.settle().await;
        assert!(rig.lun.is_leaving());
        assert_fails(rig.lun.close().await, "detached");
        assert_eq!(addresses(&rig.front), [""; 0]);
    });
}

#[test]
fn a_unit_added_during_the_handshake_is_not_missed() {
    Host::run(async |host| {
        let back = Scsiback::attach(host, 0, None, &[]);
        let late = back.clone();
        host.spawn(async move {
            late.bus
                .host()
                .store
                .wait_until(|| late.bus.state() == State::Connected)
                .await;
            late.list(FIRST, &Rc::new(Target::new(SIZE)));
        });
        assert_eq!(addresses(&connect(host, 0).await), ["0:0:0:0"]);
    });
}

#[test]
fn a_host_may_be_opened_before_dom0_has_written_it() {
    Host::run(async |host| {
        let front = Scsifront::new(&host.xen, "0", Options::default()).unwrap();
        let connected = front.connection().connect();
        host.settle().await;
        Scsiback::attach(host, 0, None, &[(FIRST, &Rc::new(Target::new(SIZE)))]);
        connected.await.unwrap();
        assert_eq!(addresses(&front), ["0:0:0:0"]);
    });
}

#[test]
fn rebind_connects_again_and_owns_up_to_lost_writes() {
    Rig::run(async |rig| {
        rig.write(1).await.unwrap();
        rig.back.bus.set_state(State::Closed);
        rig.host.settle().await;
        assert_fails(rig.read().await, "the backend closed");
        rig.disk.rebind().await.unwrap();
        assert_fails(rig.disk.flush().await, "may have been lost");
        rig.write(2).await.unwrap();
        rig.disk.flush().await.unwrap();
    });
}

#[test]
fn closing_after_the_backend_has_gone_owns_up_to_unflushed_writes() {
    Rig::run(async |rig| {
        rig.write(1).await.unwrap();
        rig.back.bus.set_state(State::Closed);
        rig.host.settle().await;
        assert_fails(rig.front.connection().close().await, "may have been lost");
    });
}

#[test]
fn requests_survive_a_move_to_a_smaller_backend_that_is_attached_unit_by_unit() {
    Rig::run(async |rig| {
        let (host, other) = (&rig.host, Rc::new(Target::new(SIZE)));
        rig.back.add(SECOND, &other);
        host.settle().await;
        let buffer = rig.disk.buffer(512 << 10).await.unwrap();
        buffer.fill(0, buffer.size(), 8);
        rig.back.on_request(|_| Verdict::Hold);
        let write = rig.disk.queue(Request::write(Sector(0), 1024, &buffer, 0));
        host.settle().await;

        rig.front.connection().suspend().await;
        host.migrate(|| ()).await;
        let resumed = rig.front.connection().resume(Resumed::NewDomain);
        host.runtime.sleep(Duration::from_secs(20)).await;
        let back = Scsiback::attach(host, 0, None, &[(SECOND, &other)]);
        host.runtime.sleep(Duration::from_secs(20)).await;
        back.add(FIRST, &rig.target);
        resumed.await.unwrap();
        write.await.unwrap();

        assert!(rig.target.medium.read(0, 512 << 10) == [8; 512 << 10]);
        assert!(rig.front.luns()[0] == rig.lun && !rig.lun.is_leaving());
        assert_eq!(
            (rig.disk.info().max_transfer, back.violations()),
            (Some(26 * 4096), vec![])
        );
    });
}

#[test]
fn a_unit_that_never_comes_back_does_not_hold_up_the_rest() {
    Rig::run(async |rig| {
        rig.back.add(SECOND, &Rc::new(Target::new(SIZE)));
        rig.host.settle().await;
        rig.write(3).await.unwrap();
        rig.front.connection().suspend().await;
        assert_eq!(rig.durable(), 3);
        rig.host
            .migrate(|| Scsiback::attach(&rig.host, 0, None, &[(FIRST, &rig.target)]))
            .await;
        rig.front
            .connection()
            .resume(Resumed::NewDomain)
            .await
            .unwrap();
        assert_eq!(rig.read().await.unwrap(), 3);
        assert!(rig.front.luns()[1].is_leaving());
    });
}

#[test]
fn a_hundred_connections_leak_nothing() {
    Host::run(async |host| {
        let back = Scsiback::attach(
            host,
            0,
            Scsiback::SG_GRANT,
            &[(FIRST, &Rc::new(Target::new(SIZE)))],
        );
        let mut first = None;
        for _ in 0..100 {
            let front = connect(host, 0).await;
            front.luns()[0]
                .disk()
                .write_at(ByteOffset(0), &[1; 27 * 4096])
                .await
                .unwrap();
            front.connection().close().await.unwrap();
            drop(front);
            host.settle().await;
            assert_eq!(
                (host.hypervisor.grants(), host.hypervisor.open_ports()),
                (vec![], 0)
            );
            let now = (host.runtime.task_count(), back.bus.frontend_keys());
            assert_eq!(first.get_or_insert(now.clone()), &now);
        }
    });
}

#[test]
fn a_full_host_stays_within_the_size_of_a_xenstore_node() {
    Host::run(async |host| {
        let target = Rc::new(Target::new(SIZE));
        let units = Vec::from_iter((0..256).map(|lun| ([0, 0, lun], &target)));
        let _back = Scsiback::attach(host, 0, None, &units);
        assert_eq!(connect(host, 0).await.luns().len(), 256);
        let names = host.store.directory("device/vscsi/0/vscsi-devs");
        assert!((1..2000).contains(&names.join(" ").len()));
    });
}
