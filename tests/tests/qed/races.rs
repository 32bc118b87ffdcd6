//! Races that other image drivers shipped, each forced by holding one request back.

use std::time::Duration;

use quod_block::{Flags, Request, Sector};
use quod_qed::OpenOptions;
use quod_tests::Rng;
use quod_tests::crash::{Call, Kind, Verdict};

use crate::rig::{BASE, CLUSTER, IMAGE_SIZE, L1, Rig, SLICE_SPAN, TABLE, TABLE_SPAN};
use crate::rig::{figure, is_full, trim, write, zero};

/// Far longer than all the other requests of a test take.
const LONG: Duration = Duration::from_secs(1);

/// Gives the first call that `matches` this verdict.
fn disturb_first(rig: &Rig, verdict: Verdict, matches: impl Fn(&Call) -> bool + 'static) {
    let mut verdict = Some(verdict);
    let judge = move |call: &Call| {
        verdict
            .take_if(|_| matches(call))
            .unwrap_or(Verdict::Proceed)
    };
    rig.medium.injector().intercept(judge);
}

/// Lets everything run that is not held back.
fn settle(rig: &Rig) {
    rig.run(rig.runtime.sleep(LONG / 10));
}

/// A commit that, unlike a flush, is no barrier to other requests.
fn commit(disk: &quod_block::Disk) -> quod_block::Completion {
    let buffer = disk.pool().try_take(512).unwrap();
    let last = Sector(IMAGE_SIZE / 512 - 1);
    disk.queue(Request::read(last, 1, &buffer, 0).with(Flags::FORCE_ACCESS))
}

#[test]
fn a_table_is_not_evicted_while_its_update_is_in_flight() {
    let rig = Rig::new(40);
    let image = rig.try_open(OpenOptions::default().cache_bytes(0)).unwrap();
    for slice in 0..8 {
        rig.fill(&image, slice * SLICE_SPAN, CLUSTER, 1);
    }
    rig.run(image.disk().flush()).unwrap();

    rig.fill(&image, CLUSTER, CLUSTER, 2);
    let table = rig.peek(L1);
    disturb_first(&rig, Verdict::Stall(LONG), move |call| {
        call.kind == Kind::Write && call.bytes.start == table
    });
    let update = commit(image.disk());
    settle(&rig);
    for slice in 1..8 {
        rig.assert_holds(&image, slice * SLICE_SPAN, &[(CLUSTER, 1)]);
    }
    rig.assert_holds(&image, CLUSTER, &[(CLUSTER, 2)]);
    rig.fill(&image, 2 * CLUSTER, CLUSTER, 3);
    assert!(!update.is_done());

    rig.run(image.close()).unwrap();
    rig.assert_holds(&rig.open(), 0, &[(CLUSTER, 1), (CLUSTER, 2), (CLUSTER, 3)]);
}

#[test]
fn a_slow_table_read_does_not_undo_a_later_update() {
    let rig = Rig::new(40);
    let image = rig.try_open(OpenOptions::default().cache_bytes(0)).unwrap();
    for slice in 0..8 {
        rig.fill(&image, slice * SLICE_SPAN, CLUSTER, 1);
    }
    rig.run(image.disk().flush()).unwrap();

    let table = rig.peek(L1);
    disturb_first(&rig, Verdict::Linger(LONG), move |call| {
        call.bytes.start == table
    });
    let slow = write(image.disk(), CLUSTER, CLUSTER, 2);
    settle(&rig);
    assert!(!slow.is_done());
    rig.fill(&image, 2 * CLUSTER, CLUSTER, 3);
    rig.run(slow).unwrap();
    rig.run(image.close()).unwrap();
    rig.assert_holds(&rig.open(), 0, &[(CLUSTER, 1), (CLUSTER, 2), (CLUSTER, 3)]);
}

#[test]
fn partial_writes_to_one_cluster_over_a_backing_disk_all_survive() {
    for (seed, block_size) in (0..10).zip([512, 4096].into_iter().cycle()) {
        let rig = Rig::stale(8, block_size, seed).with_image(IMAGE_SIZE, true);
        let image = rig.open();
        let writes =
            [1, 3, 4, 6].map(|sector| write(image.disk(), sector * 512, 512, sector as u8));
        for write in writes {
            rig.run(write).unwrap();
        }
        let expected = [BASE, 1, BASE, 3, 4, BASE, 6, BASE].map(|byte| (512, byte));
        rig.assert_holds(&image, 0, &expected);
        rig.run(image.close()).unwrap();
        assert_eq!(rig.check().data_clusters, 1);
    }
}

#[test]
fn zeroing_a_cluster_that_is_being_allocated_keeps_the_backing_disk_hidden() {
    let rig = Rig::backed(8);
    let image = rig.open();
    rig.fill(&image, CLUSTER, CLUSTER, 1);
    disturb_first(&rig, Verdict::Stall(LONG), |call| call.kind == Kind::Write);
    let slow = write(image.disk(), 0, 512, 2);
    settle(&rig);
    rig.run(zero(image.disk(), 0, CLUSTER)).unwrap();
    rig.run(slow).unwrap();
    rig.assert_holds(&image, 512, &[(CLUSTER - 512, 0)]);
}

#[test]
fn a_sector_write_on_a_4kn_disk_does_not_undo_a_write_to_its_block() {
    let rig = Rig::stale(8, 4096, 1).with_image(IMAGE_SIZE, false);
    let image = rig.open();
    rig.fill(&image, 0, CLUSTER, 1);
    disturb_first(&rig, Verdict::Linger(LONG), |call| call.kind == Kind::Read);
    let sector = write(image.disk(), 0, 512, 2);
    settle(&rig);
    rig.fill(&image, 0, CLUSTER, 3);
    rig.run(sector).unwrap();
    rig.assert_holds(&image, 512, &[(CLUSTER - 512, 3)]);
}

/// An image with one data cluster, full of ones, and no room for another.
fn one_cluster() -> (Rig, quod_qed::Image) {
    let rig = Rig::new(3);
    let image = rig.open();
    rig.fill(&image, 0, CLUSTER, 1);
    rig.run(image.disk().flush()).unwrap();
    (rig, image)
}

#[test]
fn a_late_write_does_not_hit_a_reused_cluster() {
    let (rig, image) = one_cluster();
    disturb_first(&rig, Verdict::Stall(LONG), |call| call.kind == Kind::Write);
    let late = write(image.disk(), 0, CLUSTER, 2);
    assert_eq!(figure(image.disk(), "remapped-requests"), 1);
    settle(&rig);
    rig.run(trim(image.disk(), 0, CLUSTER)).unwrap();
    rig.fill(&image, CLUSTER, CLUSTER, 3);
    rig.run(late).unwrap();
    rig.assert_holds(&image, CLUSTER, &[(CLUSTER, 3)]);
}

#[test]
fn a_late_read_does_not_see_a_reused_cluster() {
    let (rig, image) = one_cluster();
    disturb_first(&rig, Verdict::Stall(LONG), |call| call.kind == Kind::Read);
    let buffer = image.disk().pool().try_take(512).unwrap();
    let late = image.disk().queue(Request::read(Sector(0), 1, &buffer, 0));
    assert_eq!(figure(image.disk(), "remapped-requests"), 1);
    settle(&rig);
    rig.run(trim(image.disk(), 0, CLUSTER)).unwrap();
    rig.fill(&image, CLUSTER, CLUSTER, 3);
    rig.run(late).unwrap();
    let mut first = [0];
    buffer.read(0, &mut first);
    assert_eq!(first, [1]);
}

/// A commit's flushes wait for what the lower disk already has. Writes to parts of 4Kn blocks
/// take turns before they get there, so the last of many is later than that.
#[test]
fn a_late_sector_write_does_not_hit_a_reused_cluster() {
    let rig = Rig::stale(5 + 16, 4096, 1).with_image(IMAGE_SIZE, false);
    let image = rig.open();
    rig.fill(&image, 0, 16 * CLUSTER, 1);
    rig.run(image.disk().flush()).unwrap();
    let clusters = (0..16).rev();
    let late: Vec<_> = clusters
        .map(|n| write(image.disk(), n * CLUSTER, 512, 2))
        .collect();
    rig.run(trim(image.disk(), 0, CLUSTER)).unwrap();
    rig.fill(&image, 16 * CLUSTER, CLUSTER, 3);
    for write in late {
        rig.run(write).unwrap();
    }
    rig.assert_holds(&image, 16 * CLUSTER, &[(CLUSTER, 3)]);
}

#[test]
fn a_late_discard_does_not_hit_a_reused_cluster() {
    let (rig, image) = one_cluster();
    rig.run(trim(image.disk(), 0, CLUSTER)).unwrap();
    disturb_first(&rig, Verdict::Stall(LONG), |call| call.kind == Kind::Trim);
    let freeing = commit(image.disk());
    settle(&rig);
    assert!(!freeing.is_done());
    rig.fill(&image, CLUSTER, CLUSTER, 3);
    rig.run(freeing).unwrap();
    rig.assert_holds(&image, 0, &[(CLUSTER, 0), (CLUSTER, 3)]);
}

#[test]
fn a_cluster_is_not_reused_before_its_unmapping_is_durable() {
    let (rig, image) = one_cluster();
    let start = rig.medium.now();
    rig.run(trim(image.disk(), 0, CLUSTER)).unwrap();
    rig.fill(&image, CLUSTER, CLUSTER, 3);
    let (mut replay, mut rng) = (rig.medium.replay(), Rng::with_seed(1));
    for cut in (start..=rig.medium.now()).flat_map(|cut| [cut; 8]) {
        replay.advance_to(cut);
        let rig = rig.after_crash(replay.crash(&mut rng));
        let byte = if rig.check().data_clusters == 1 { 1 } else { 0 };
        rig.assert_holds(&rig.open(), 0, &[(CLUSTER, byte)]);
    }
}

#[test]
fn room_for_only_a_cluster_or_only_its_table_changes_nothing() {
    for room in [1, TABLE / CLUSTER] {
        let rig = Rig::new(room);
        let (image, before) = (rig.open(), rig.medium.contents());
        assert!(is_full(
            &rig.run(write(image.disk(), 0, 512, 1)).unwrap_err()
        ));
        assert_eq!(figure(image.disk(), "free-clusters"), room);
        rig.run(image.close()).unwrap();
        assert!(rig.medium.contents() == before);
    }
}

#[test]
fn two_writes_that_need_the_last_room_for_a_table_leave_one_whole() {
    let rig = Rig::new(5);
    let image = rig.open();
    let first = write(image.disk(), 0, CLUSTER, 1);
    let second = write(image.disk(), TABLE_SPAN, CLUSTER, 2);
    rig.run(first).unwrap();
    assert!(is_full(&rig.run(second).unwrap_err()));
    rig.fill(&image, CLUSTER, 2 * CLUSTER, 3);
    rig.run(image.close()).unwrap();
    let report = rig.check();
    assert_eq!(
        (report.tables, report.data_clusters, report.errors),
        (1, 3, 0)
    );
}

#[test]
fn concurrent_first_writes_share_one_new_table() {
    let rig = Rig::new(20);
    let image = rig.open();
    let writes: Vec<_> = (0..8)
        .map(|n| write(image.disk(), n * TABLE_SPAN / 8, 512, 1))
        .collect();
    rig.run(image.close()).unwrap();
    for write in writes {
        rig.run(write).unwrap();
    }
    let report = rig.check();
    assert_eq!((report.tables, report.data_clusters), (1, 8));
}
