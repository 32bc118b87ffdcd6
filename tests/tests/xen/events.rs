use std::time::Duration;

use quod_tests::fake::Host;
use quod_xen::{DomainId, EventChannel};

const DOM0: DomainId = DomainId(0);

async fn fires(host: &Host, channel: &EventChannel) -> bool {
    host.runtime
        .timeout(Duration::from_secs(1), channel.wait())
        .await
        .is_ok()
}

#[test]
fn a_masked_event_arrives_once_on_unmasking() {
    Host::run(async |host| {
        let channel = host.xen.events().open(DOM0).unwrap();
        let peer = host.hypervisor.bind(DOM0, channel.port().0).unwrap();
        channel.mask();
        peer.notify();
        peer.notify();
        assert!(!fires(host, &channel).await);
        channel.unmask();
        assert!(fires(host, &channel).await);
        assert!(!fires(host, &channel).await);
    });
}

#[test]
fn running_out_of_ports_is_an_error_and_dropping_frees_them() {
    Host::run(async |host| {
        let events = host.xen.events();
        let channels: Vec<_> = std::iter::from_fn(|| events.open(DOM0).ok()).collect();
        assert_eq!(events.in_use(), 1022);
        let error = events.open(DOM0).err().unwrap().to_string();
        assert_eq!(
            error,
            "cannot allocate an event channel: hypercall error -28"
        );
        drop(channels);
        assert_eq!((events.in_use(), host.hypervisor.open_ports()), (0, 0));
    });
}

#[test]
fn a_channel_of_an_old_domain_does_not_touch_its_namesake_in_the_new() {
    Host::run(async |host| {
        let old = host.xen.events().open(DOM0).unwrap();
        host.migrate(|| ()).await;
        host.migrate(|| ()).await;
        let new = host.xen.events().open(DOM0).unwrap();
        assert_eq!(old.port(), new.port());
        host.hypervisor.bind(DOM0, new.port().0).unwrap().notify();
        assert!(!fires(host, &old).await);
        old.mask();
        drop(old);
        assert!(fires(host, &new).await);
        assert_eq!(
            (host.xen.events().in_use(), host.hypervisor.open_ports()),
            (1, 1)
        );
    });
}
