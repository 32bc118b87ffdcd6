//! An I/O error, and a full disk, at each request.

use std::time::Duration;

use quod_qed::{Error, Image, OpenOptions};
use quod_tests::crash::{Kind, Setup, Trial, Verdict};

use crate::rig::{CLUSTER, Rig, figure, is_full, trim, write};

/// The image still reads as it should; it reopens, with no cluster used twice, after a power cut
/// and without one; and it can then be worked on.
fn assert_recovers(trial: &Trial, image: Option<Image>) {
    let ledger = trial.workload.ledger.borrow().clone();
    trial.medium.injector().intercept(|_| Verdict::Proceed);
    if let Some(image) = image {
        trial
            .runtime
            .run(ledger.verify(image.disk(), None))
            .unwrap();
    }
    trial.crash_at([trial.medium.now()], |_, _| Ok(())).unwrap();

    trial.workload.ledger.borrow_mut().guest_crashed();
    trial.runtime.run(async {
        let image = trial.open(&trial.medium.disk()).await.unwrap();
        let now = || trial.medium.now();
        trial.workload.run(image.disk(), &now, 2, 4).await.unwrap();
        image.close().await.unwrap();
        assert!(
            quod_qed::check(&trial.medium.disk())
                .await
                .unwrap()
                .is_sound()
        );
    });
}

/// Runs the workload with this verdict on its `victim`th call. Returns whether there was one.
fn fail_call(setup: Setup, victim: usize, verdict: Verdict) -> bool {
    let trial = Trial::new(setup);
    let mut numbers = 0..;
    trial
        .medium
        .injector()
        .intercept(move |_| match numbers.next() {
            Some(number) if number == victim => verdict,
            _ => Verdict::Proceed,
        });
    let opened = trial.runtime.run(trial.open(&trial.medium.disk()));
    let mut errors = Vec::new();
    match &opened {
        Ok(image) => trial.runtime.run(trial.work(image)).unwrap(),
        Err(error) => errors.push(error.to_string()),
    }
    errors.extend(trial.workload.errors.take().iter().map(ToString::to_string));
    let Some(call) = trial.medium.injector().take_calls().get(victim).cloned() else {
        return false;
    };
    // Only a trim may fail unnoticed: the cluster is free all the same.
    assert_eq!(errors.is_empty(), call.kind == Kind::Trim, "{call:?}");
    assert!(
        errors
            .iter()
            .all(|error| error.ends_with("injected I/O error")),
        "{errors:?}"
    );
    assert_recovers(&trial, opened.ok());
    true
}

#[test]
fn an_io_error_at_any_request_is_reported_and_loses_nothing_flushed() {
    for (seed, backed, block_size, cache_bytes, verdict) in [
        (1, false, 512, 1 << 20, Verdict::Fail),
        (2, true, 4096, 0, Verdict::Fail),
        (3, true, 512, 0, Verdict::FailAfterwards),
        (4, false, 4096, 1 << 20, Verdict::FailAfterwards),
    ] {
        let setup = Setup {
            backed,
            block_size,
            cache_bytes,
            ..Setup::new(seed)
        };
        let calls = (0..).take_while(|&victim| fail_call(setup, victim, verdict));
        assert!(calls.count() > 40);
    }
}

#[test]
fn a_full_disk_at_any_allocation_is_reported_and_loses_nothing() {
    let mut refusals = 0;
    for clusters in Setup::EMPTY..Setup::ENOUGH {
        for seed in 0..4 {
            let trial = Trial::new(Setup {
                clusters,
                ..Setup::new(seed + 4 * clusters)
            });
            let image = trial.runtime.run(trial.open(&trial.medium.disk())).unwrap();
            trial.runtime.run(trial.work(&image)).unwrap();
            let errors = trial.workload.errors.take();
            assert!(errors.iter().all(is_full), "{errors:?}");
            refusals += errors.len();

            let report = trial
                .runtime
                .run(quod_qed::check(&trial.medium.direct()))
                .unwrap();
            assert_eq!(
                figure(image.disk(), "free-clusters"),
                report.free_clusters,
                "room leaked"
            );
            assert_recovers(&trial, Some(image));
        }
    }
    assert!(refusals > 100);
}

#[test]
fn a_full_image_reads_overwrites_and_gains_room_when_its_disk_grows() {
    let rig = Rig::new(8);
    rig.medium.injector().set_size(7 * CLUSTER);
    let image = rig.open();
    rig.fill(&image, 0, 2 * CLUSTER, 1);

    let error = rig
        .run(write(image.disk(), 2 * CLUSTER, 512, 2))
        .unwrap_err();
    assert!(
        is_full(&error) && error.to_string().contains("disk grow"),
        "{error}"
    );
    rig.fill(&image, 0, CLUSTER, 3);
    rig.assert_holds(&image, 0, &[(CLUSTER, 3), (CLUSTER, 1), (CLUSTER, 0)]);

    rig.medium.injector().set_size(11 * CLUSTER);
    rig.fill(&image, 2 * CLUSTER, 4 * CLUSTER, 4);
    rig.run(image.close()).unwrap();
    rig.assert_holds(&rig.open(), CLUSTER, &[(CLUSTER, 1), (4 * CLUSTER, 4)]);
}

#[test]
fn a_full_image_uses_what_was_just_discarded() {
    let rig = Rig::new(4);
    let image = rig.open();
    rig.fill(&image, 0, 2 * CLUSTER, 1);
    rig.run(trim(image.disk(), 0, CLUSTER)).unwrap();
    rig.fill(&image, 2 * CLUSTER, CLUSTER, 2);
    rig.assert_holds(&image, 0, &[(CLUSTER, 0), (CLUSTER, 1), (CLUSTER, 2)]);
}

#[test]
fn no_flush_succeeds_after_one_failed() {
    let rig = Rig::new(8);
    let image = rig.open();
    rig.fill(&image, 0, CLUSTER, 1);
    rig.medium.injector().intercept(|_| Verdict::Fail);
    assert!(rig.run(image.disk().flush()).is_err());

    rig.medium.injector().intercept(|_| Verdict::Proceed);
    for request in [image.disk().flush(), write(image.disk(), 0, 512, 2)] {
        assert!(matches!(
            rig.run(request).unwrap_err().cause(),
            Some(Error::Failed(_))
        ));
    }
    rig.assert_holds(&image, 0, &[(CLUSTER, 1)]);
    assert!(rig.run(image.close()).is_err());
}

#[test]
fn a_failing_backing_disk_gives_errors_and_not_zeroes() {
    let mut rig = Rig::backed(8);
    let base = quod_tests::crash::FaultInjector::new(rig.backing.take().unwrap(), 512, 1);
    rig.backing = Some(base.disk());
    let image = rig.open();
    base.set_size(0);
    assert!(
        rig.run(image.disk().read_at(Default::default(), &mut [0; 512]))
            .is_err()
    );
    assert!(rig.run(write(image.disk(), 0, 512, 1)).is_err());
    rig.run(image.close()).unwrap();
    assert_eq!(rig.check().free_clusters, 8);
}

#[test]
fn an_open_that_is_dropped_can_be_tried_again() {
    for micros in (0..300).step_by(10) {
        let rig = Rig::new(8);
        let options = OpenOptions::default();
        let open = Image::open(&rig.lower, &options);
        drop(rig.run(rig.runtime.timeout(Duration::from_micros(micros), open)));
        let image = rig.open();
        rig.fill(&image, 0, 512, 1);
        rig.assert_holds(&image, 0, &[(512, 1), (512, 0)]);
    }
}
