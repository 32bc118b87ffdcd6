use std::rc::Rc;
use std::time::Duration;

use quod_runtime::Pages;
use quod_tests::fake::Host;
use quod_xen::{Access, DomainId, Error, Grant};

const BACKEND: DomainId = DomainId(3);

fn pages(count: usize) -> Rc<Pages> {
    Rc::new(Pages::new(count).unwrap())
}

fn grant(host: &Host, pages: &Rc<Pages>) -> Result<Grant, Error> {
    host.xen
        .grants()
        .grant(BACKEND, pages, 0, Access::ReadWrite)
}

#[test]
fn a_grant_opens_one_page_to_one_domain_in_one_way() {
    Host::run(async |host| {
        let pages = pages(3);
        pages.write(2 * 4096, b"third");
        let grant = host
            .xen
            .grants()
            .grant(BACKEND, &pages, 2, Access::ReadOnly)
            .unwrap();
        let reference = grant.reference().0;
        assert!(reference >= 8);
        assert!(host.hypervisor.map(DomainId(0), reference, false).is_none());
        assert!(host.hypervisor.map(BACKEND, reference, true).is_none());
        let mut seen = [0; 5];
        host.hypervisor
            .map(BACKEND, reference, false)
            .unwrap()
            .read(0, &mut seen);
        assert_eq!(&seen, b"third");
        grant.revoke().unwrap();
        assert!(host.hypervisor.map(BACKEND, reference, false).is_none());
        assert_eq!(
            (Rc::strong_count(&pages), host.xen.grants().in_use()),
            (1, 0)
        );
    });
}

#[test]
fn the_table_grows_on_demand_and_then_pushes_back() {
    Host::run_with_grant_frames(2, async |host| {
        let page = pages(1);
        assert_eq!(host.hypervisor.grant_frames(), 0);
        let mut grants: Vec<_> = (0..504).map(|_| grant(host, &page).unwrap()).collect();
        assert_eq!(host.hypervisor.grant_frames(), 1);
        grants.extend((0..512).map(|_| grant(host, &page).unwrap()));
        assert_eq!(host.hypervisor.grants(), (8..1024).collect::<Vec<_>>());
        assert_eq!(grant(host, &page).unwrap_err(), Error::Exhausted);

        let wait = || {
            host.runtime
                .timeout(Duration::from_secs(5), host.xen.grants().wait_for(2))
        };
        grants.pop();
        assert!(wait().await.is_err());
        let last = grants.pop();
        host.runtime.spawn(async move { drop(last) });
        assert!(wait().await.is_ok());
        assert!(grant(host, &page).is_ok());
    });
}

#[test]
fn a_mapped_grant_is_not_revoked() {
    Host::run(async |host| {
        let grant = grant(host, &pages(1)).unwrap();
        let mapping = host
            .hypervisor
            .map(BACKEND, grant.reference().0, false)
            .unwrap();
        let grant = grant.revoke().unwrap_err();
        drop(mapping);
        grant.revoke().unwrap();
        assert!(host.hypervisor.grants().is_empty());
    });
}

#[test]
fn a_grant_dropped_while_mapped_keeps_its_page_and_reference_until_it_is_unmapped() {
    Host::run(async |host| {
        let page = pages(1);
        let first = grant(host, &page).unwrap();
        let reference = first.reference();
        let mapping = host.hypervisor.map(BACKEND, reference.0, true).unwrap();
        drop(first);
        host.settle().await;
        assert_eq!(
            (Rc::strong_count(&page), host.xen.grants().quarantined()),
            (2, 1)
        );
        assert_ne!(grant(host, &page).unwrap().reference(), reference);

        drop(mapping);
        host.runtime.sleep(Duration::from_secs(3)).await;
        assert_eq!(
            (Rc::strong_count(&page), host.xen.grants().in_use()),
            (1, 0)
        );
    });
}

#[test]
fn references_named_in_an_abandoned_ring_are_revoked_at_once_but_reused_only_after_it() {
    Host::run(async |host| {
        let (page, grants) = (pages(1), host.xen.grants());
        let [ring, idle, busy] = [(); 3].map(|()| grant(host, &page).unwrap());
        let map = |grant: &Grant| host.hypervisor.map(BACKEND, grant.reference().0, true);
        let (ring_mapping, busy_mapping) = (map(&ring), map(&busy));
        ring.abandon_ring(vec![idle, busy], None);
        assert_eq!((host.hypervisor.grants().len(), grants.in_use()), (2, 3));
        drop(busy_mapping);
        host.settle().await;
        assert_eq!((host.hypervisor.grants().len(), grants.in_use()), (1, 3));
        drop(ring_mapping);
        host.settle().await;
        assert_eq!((Rc::strong_count(&page), grants.in_use()), (1, 0));
    });
}

#[test]
fn a_grant_mapped_for_ages_stops_costing_wake_ups_and_is_reclaimed_in_a_shortage() {
    Host::run_with_grant_frames(1, async |host| {
        let (page, tasks) = (pages(1), host.runtime.task_count());
        let first = grant(host, &page).unwrap();
        let mapping = host
            .hypervisor
            .map(BACKEND, first.reference().0, true)
            .unwrap();
        drop(first);
        host.runtime.sleep(Duration::from_secs(600)).await;
        assert_eq!(host.runtime.task_count(), tasks);
        drop(mapping);
        let all: Result<Vec<_>, _> = (0..504).map(|_| grant(host, &page)).collect();
        assert_eq!(all.unwrap().len(), 504);
    });
}

#[test]
fn a_grant_of_an_old_domain_does_not_touch_its_namesake_in_the_new() {
    Host::run(async |host| {
        let page = pages(1);
        let old = grant(host, &page).unwrap();
        let _mapping = host
            .hypervisor
            .map(BACKEND, old.reference().0, true)
            .unwrap();
        host.migrate(|| ()).await;
        let new = grant(host, &page).unwrap();
        assert_eq!(new.reference(), old.reference());
        assert!(new.is_live() && !old.is_live());
        old.revoke().unwrap();
        assert_eq!(host.hypervisor.grants(), [new.reference().0]);
        assert_eq!(
            (Rc::strong_count(&page), host.xen.grants().in_use()),
            (2, 1)
        );
    });
}
