use std::rc::Rc;

use quod_runtime::Pages;
use quod_tests::Rng;
use quod_tests::fake::{BackRing, Host};
use quod_xen::{Access, DomainId, Error, FrontRing};

fn with_ring(count: usize, slot_size: usize, test: impl FnOnce(FrontRing, BackRing)) {
    Host::run(async |host| {
        let pages = Rc::new(Pages::new(count).unwrap());
        let grant = |index| {
            host.xen
                .grants()
                .grant(DomainId(0), &pages, index, Access::ReadWrite)
        };
        let grants: Vec<_> = (0..count).map(|index| grant(index).unwrap()).collect();
        let mapped = grants.iter().map(|grant| {
            host.hypervisor
                .map(DomainId(0), grant.reference().0, true)
                .unwrap()
        });
        test(
            FrontRing::new(pages.clone(), slot_size),
            BackRing::new(mapped.collect(), slot_size),
        );
    });
}

fn submit(front: &mut FrontRing, count: usize) -> bool {
    (0..count).for_each(|_| front.push(&[0]));
    front.publish()
}

#[test]
fn rings_have_as_many_slots_as_their_protocols_say() {
    for (pages, slot_size, slots) in [(1, 112, 32), (2, 112, 64), (16, 112, 512), (1, 252, 16)] {
        with_ring(pages, slot_size, |front, _| {
            assert_eq!(front.free_slots(), slots)
        });
    }
}

#[test]
fn a_backend_is_notified_only_when_it_has_asked() {
    with_ring(1, 112, |mut front, back| {
        assert!(submit(&mut front, 3));
        assert!(!submit(&mut front, 1));
        while back.take().is_some() {}
        assert!(!back.arm());
        assert!(!submit(&mut front, 0));
        assert!(submit(&mut front, 2));
    });
}

#[test]
fn arming_holds_events_off_but_never_past_the_last_response() {
    with_ring(1, 112, |mut front, back| {
        submit(&mut front, 6);
        let answer = || {
            back.put(&[0]);
            back.publish()
        };
        assert!(!front.arm(4));
        assert_eq!(
            [answer(), answer(), answer(), answer()],
            [false, false, false, true]
        );
        assert!(front.arm(4));
        assert_eq!(front.ready(), Ok(4));
        while front.pop(&mut [0]) {}
        assert!(!front.arm(4));
        assert_eq!([answer(), answer()], [false, true]);
    });
}

#[test]
fn an_impossible_producer_index_is_refused() {
    with_ring(1, 112, |mut front, back| {
        submit(&mut front, 2);
        front.push(&[0]);
        back.skew_producer(3);
        assert_eq!(
            front.ready(),
            Err(Error::RingOverrun {
                claimed: 3,
                outstanding: 2
            })
        );
        assert!(!front.pop(&mut [0]));
        back.skew_producer(-1);
        assert!(front.arm(1) && front.ready().is_err());
        back.skew_producer(2);
        assert_eq!(front.ready(), Ok(2));
        back.skew_producer(1);
        assert_eq!(front.ready(), Err(Error::RingRewound));
    });
}

/// Each end acts only when it is awake, and sleeps as the protocol lets it.
#[test]
fn no_interleaving_loses_a_wake_up_or_a_slot() {
    const TOTAL: u32 = 500;
    for seed in 0..50 {
        with_ring(2, 112, |mut front, back| {
            let mut rng = Rng::with_seed(seed);
            let (mut sent, mut received, mut taken) = (0u32, 0u32, Vec::new());
            let (mut front_awake, mut back_awake) = (true, false);
            while received < TOTAL {
                let can_send = sent < TOTAL && front.free_slots() > 0;
                assert!(
                    front_awake || back_awake || can_send || !taken.is_empty(),
                    "seed {seed}"
                );
                match rng.u8(..6) {
                    0 if can_send => {
                        for _ in 0..rng.u32(1..=front.free_slots().min(TOTAL - sent)) {
                            front.push(&sent.to_le_bytes().repeat(28));
                            sent += 1;
                        }
                        back_awake |= front.publish();
                    }
                    1 if back_awake => taken.extend(back.take()),
                    2 if back_awake => back_awake = back.arm(),
                    3 if !taken.is_empty() => {
                        back.put(&taken.remove(0));
                        front_awake |= back.publish();
                    }
                    4 if front_awake => {
                        let mut response = [0; 112];
                        front.ready().unwrap();
                        while front.pop(&mut response) {
                            assert_eq!(response[..], received.to_le_bytes().repeat(28));
                            received += 1;
                        }
                    }
                    5 if front_awake => front_awake = front.arm(rng.u32(..20)),
                    _ => {}
                }
            }
        });
    }
}
