//! QEMU can crash if it is told `Closed` with requests on its ring.

use std::time::Duration;

use quod_runtime::Pause;
use quod_tests::assert_fails;
use quod_tests::fake::Host;
use quod_tests::fake::blkback::{Blkback, Medium, Personality, Verdict};
use quod_xen::State;

use crate::rig::{Rig, SIZE, XVDA, assert_nothing_held};

const SECOND: Duration = Duration::from_secs(1);
const HOUR: Duration = Duration::from_secs(3600);

/// A disk that has failed because its backend holds a write.
async fn stalled(host: &Host, personality: Personality) -> Rig {
    let rig = Rig::xvda(host, personality).await;
    rig.back.on_request(|_| Verdict::Hold);
    assert_fails(rig.write_block(1).await, "unanswered");
    rig.back.on_request(|_| Verdict::Serve);
    host.settle().await;
    rig
}

#[test]
fn qemu_is_left_at_closing_while_it_stalls_and_can_be_detached_afterwards() {
    for personality in [Personality::qdisk(), Personality::emulated()] {
        Host::run(async |host| {
            let rig = stalled(host, personality).await;
            host.runtime.sleep(HOUR).await;
            assert_eq!(rig.back.bus.frontend_state(), State::Closing);
            rig.back.release();
            assert!(rig.back.bus.detach().await);
            host.settle().await;
            let grants = host.xen.grants();
            grants.wait_for(grants.capacity()).await;
            assert_nothing_held(host);
        });
    }
}

#[test]
fn a_qemu_that_never_answers_does_not_keep_the_guest_awake() {
    Host::run(async |host| {
        let _rig = stalled(host, Personality::qdisk()).await;
        host.runtime.sleep(HOUR).await;
        assert!(matches!(host.runtime.turn(), Pause::Forever));
    });
}

#[test]
fn blkback_is_told_at_once() {
    Host::run(async |host| {
        let rig = stalled(host, Personality::blkback()).await;
        assert_eq!(rig.back.bus.frontend_state(), State::Closed);
    });
}

#[test]
fn rebind_waits_for_the_answers_and_nothing_closes_the_new_connection() {
    Host::run(async |host| {
        let rig = stalled(host, Personality::qdisk()).await;
        let connected = rig.front.connection().connect();
        host.runtime.sleep(2 * SECOND).await;
        assert_eq!(rig.back.bus.frontend_state(), State::Closing);
        rig.back.release();
        connected.await.unwrap();
        host.runtime.sleep(HOUR).await;
        rig.round_trip(4096).await;
    });
}

#[test]
fn a_request_that_is_never_answered_holds_up_neither_rebind_nor_close() {
    Host::run(async |host| {
        let rig = stalled(host, Personality::qdisk()).await;
        rig.disk.rebind().await.unwrap();
        rig.round_trip(4096).await;
    });
    Host::run(async |host| {
        let rig = stalled(host, Personality::qdisk()).await;
        let start = host.runtime.now();
        rig.front.connection().close().await.unwrap();
        assert!(host.runtime.now() - start < 5 * SECOND);
        assert_eq!(rig.back.bus.state(), State::Closed);
    });
}

#[test]
fn a_stopped_qemu_does_not_wake_to_closed_even_after_a_rebind() {
    Host::run(async |host| {
        let rig = Rig::xvda(host, Personality::qdisk()).await;
        rig.back.pause(true);
        assert_fails(rig.write_block(1).await, "unanswered");
        assert_fails(rig.disk.rebind().await, "to be Closing");
        assert_eq!(rig.back.bus.frontend_state(), State::Closing);
        rig.back.pause(false);
        host.runtime.sleep(2 * SECOND).await;
        assert_eq!(rig.back.bus.state(), State::Closed);
        rig.disk.rebind().await.unwrap();
        rig.write_block(2).await.unwrap();
        // The late write found its grant revoked.
        assert_eq!(rig.back.violations().len(), 1);
        assert_eq!(rig.back.medium.read(0, 1), [2]);
    });
}

#[test]
fn a_disk_attached_in_place_of_a_stalled_one_is_left_alone() {
    Host::run(async |host| {
        let rig = stalled(host, Personality::qdisk()).await;
        rig.back.pause(true);
        rig.back.bus.remove();
        let new = Blkback::attach(host, XVDA, Personality::qdisk(), &Medium::new(SIZE));
        rig.back.release();
        host.runtime.sleep(HOUR).await;
        rig.front.connection().close().await.unwrap();
        assert_eq!(new.bus.frontend_state(), State::Initialising);
    });
}
