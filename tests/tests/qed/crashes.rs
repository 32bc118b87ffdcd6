//! Power cuts.

use quod_block::Disk;
use quod_qed::{CreateOptions, Error, OpenOptions};
use quod_tests::Rng;
use quod_tests::crash::{Cut, Kind, Setup, Trial, Verdict, sweep, sweep_with_cluster_size};

use crate::rig::{BASE, CLUSTER, IMAGE_SIZE, L1, Rig, TABLE_SPAN, field, figure};

const CRASH_STATES: u64 = 20_000;

#[test]
fn no_power_cut_loses_what_was_flushed_or_shows_stale_bytes() {
    let (mut states, mut seed) = (0, 0);
    while states < CRASH_STATES {
        states += sweep(seed).unwrap_or_else(|why| panic!("{why}"));
        seed += 1;
    }
}

#[test]
fn nor_does_one_with_the_default_cluster_size() {
    for seed in 0..6 {
        let states = sweep_with_cluster_size(seed, 64 << 10);
        assert!(states.unwrap_or_else(|why| panic!("{why}")) > 50);
    }
}

#[test]
fn the_simulators_requests_are_remapped_and_go_through_the_driver_too() {
    for cluster in [CLUSTER, 64 << 10] {
        let (mut remapped, mut transfers) = (0, 0);
        for seed in 0..6 {
            let trial = Trial::with_cluster_size(Setup::new(seed), cluster);
            let image = trial.runtime.run(trial.open(&trial.medium.disk())).unwrap();
            trial.runtime.run(trial.work(&image)).unwrap();
            remapped += figure(image.disk(), "remapped-requests");
            transfers += image.disk().stats().read.count + image.disk().stats().write.count;
        }
        let share = 100 * remapped / transfers;
        assert!((10..90).contains(&share), "{remapped} of {transfers}");
    }
}

/// How many of ten trials have a bad crash state, if the flushes that `drops` picks do nothing.
fn trials_caught(drops: fn(&Disk) -> bool) -> usize {
    let is_caught = |&seed: &u64| {
        let cache_bytes = 1 << 20;
        let mut trial = Trial::new(Setup {
            cache_bytes,
            ..Setup::new(seed)
        });
        trial.workload.force_access = false;
        let image = trial.runtime.run(trial.open(&trial.medium.disk())).unwrap();
        let disk = image.disk().clone();
        trial
            .medium
            .injector()
            .intercept(move |call| match call.kind {
                Kind::Flush if drops(&disk) => Verdict::Ignore,
                _ => Verdict::Proceed,
            });
        trial.runtime.run(trial.work(&image)).unwrap();
        trial
            .crash_at(0..=trial.medium.now(), |_, _| Ok(()))
            .is_err()
    };
    (0..10).filter(is_caught).count()
}

#[test]
fn the_simulator_catches_a_commit_without_its_first_flush() {
    assert_eq!(trials_caught(|_| false), 0);
    assert_eq!(
        trials_caught(|disk| figure(disk, "unwritten-slices") > 0),
        10
    );
}

#[test]
fn the_simulator_catches_a_commit_without_its_second_flush() {
    assert_eq!(
        trials_caught(|disk| figure(disk, "unwritten-slices") == 0),
        10
    );
}

/// Shows `judge` several crash states for each moment since `start`, and whether it is the last.
fn for_each_crash(rig: &Rig, start: Cut, judge: impl Fn(&Rig, bool)) {
    let (mut replay, mut rng) = (rig.medium.replay(), Rng::with_seed(7));
    for cut in start..=rig.medium.now() {
        replay.advance_to(cut);
        for _ in 0..8 {
            judge(
                &rig.after_crash(replay.crash(&mut rng)),
                cut == rig.medium.now(),
            );
        }
    }
}

#[test]
fn a_cut_in_create_leaves_the_old_image_none_or_the_new_one() {
    let rig = Rig::new(16);
    let old = rig.open();
    rig.fill(&old, 0, CLUSTER, 1);
    rig.run(old.close()).unwrap();

    let start = rig.medium.now();
    let options = CreateOptions::new(TABLE_SPAN)
        .cluster_size(CLUSTER)
        .table_size(8);
    rig.run(quod_qed::create(&rig.lower, &options)).unwrap();
    for_each_crash(&rig, start, |rig, finished| {
        match rig.try_open(OpenOptions::default()) {
            Ok(new) if new.header().size() == TABLE_SPAN => {
                rig.assert_holds(&new, 0, &[(CLUSTER, 0)])
            }
            Ok(old) if !finished => rig.assert_holds(&old, 0, &[(CLUSTER, 1)]),
            Err(Error::NotQed(_)) if !finished => {}
            other => panic!("{other:?}"),
        }
    });
}

#[test]
fn a_cut_in_resize_never_uncovers_the_backing_disk() {
    let rig = Rig::stale(16, 512, 1).with_image(CLUSTER + 512, true);
    let image = rig.open();
    let start = rig.medium.now();
    rig.run(image.resize(IMAGE_SIZE)).unwrap();
    for_each_crash(&rig, start, |rig, finished| {
        let image = rig.open();
        rig.assert_holds(&image, 0, &[(CLUSTER + 512, BASE)]);
        if finished || image.header().size() == IMAGE_SIZE {
            rig.assert_holds(&image, CLUSTER + 512, &[(80 * CLUSTER, 0)]);
        }
    });
}

#[test]
fn a_repair_that_is_cut_short_can_be_run_again() {
    let rig = Rig::new(16);
    let image = rig.open();
    rig.fill(&image, 0, 2 * CLUSTER, 1);
    rig.run(image.close()).unwrap();
    rig.poke(rig.peek(L1) + 8, &u64::MAX.to_le_bytes());
    rig.poke(L1 + 8, &(1_u64 << 40).to_le_bytes());
    rig.poke(field::FEATURES, &[2]);
    rig.run(rig.lower.flush()).unwrap();

    let start = rig.medium.now();
    assert_eq!(rig.run(quod_qed::repair(&rig.lower)).unwrap().repaired, 2);
    for_each_crash(&rig, start, |rig, finished| {
        // QEMU trusts an image that does not ask for a check.
        let report = rig.check();
        assert!(
            report.is_sound() || report.needs_check && !finished,
            "{report}"
        );
        assert!(rig.run(quod_qed::repair(&rig.lower)).unwrap().is_sound());
        rig.assert_holds(&rig.open(), 0, &[(CLUSTER, 1), (CLUSTER, 0)]);
    });
}
