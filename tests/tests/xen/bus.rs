use std::time::Duration;

use quod_tests::fake::{Backend, Host};
use quod_xen::{Device, DomainId, Error, State};

const LIMIT: Duration = Duration::from_secs(10);

async fn pair(host: &Host) -> (Backend, Device) {
    let backend = Backend::create(host, "vbd", 768, DomainId(5));
    (
        backend,
        Device::open(&host.xen, "vbd", "768").await.unwrap(),
    )
}

fn removed<T>() -> Result<T, Error> {
    Err(Error::Removed {
        device: "device/vbd/768".into(),
    })
}

#[test]
fn a_device_is_found_and_publishes_its_keys_with_its_state() {
    Host::run(async |host| {
        assert_eq!(Device::list(&host.xen, "vbd").await, Ok(vec![]));
        let (backend, device) = pair(host).await;
        assert_eq!(Device::list(&host.xen, "vbd").await.unwrap(), ["768"]);
        assert_eq!(device.backend_domain(), DomainId(5));
        let keys = [("queue-0/ring-ref".into(), "9".into())];
        device.publish(&keys, State::Initialised).await.unwrap();
        assert_eq!(backend.read_frontend("queue-0/ring-ref"), Some(9));
        assert_eq!(backend.frontend_state(), State::Initialised);
        device
            .remove_keys(|key| key.starts_with("queue-"))
            .await
            .unwrap();
        assert_eq!(backend.frontend_keys(), ["backend", "backend-id", "state"]);
    });
}

#[test]
fn a_bad_value_is_quoted_safely_with_its_key() {
    Host::run(async |host| {
        let (backend, device) = pair(host).await;
        for (value, complaint) in [
            (None, "is missing"),
            (Some(""), r#"is "", which is not a number"#),
            (Some("-1"), r#"is "-1", which is not a number"#),
            (
                Some("4294967296"),
                r#"is "4294967296", which is not a number in range"#,
            ),
            (Some("\x1b[2J"), r#"is "\x1b[2J", which is not a number"#),
        ] {
            backend.lie("info", value);
            let [info] = device.read_backend(["info"]).await.unwrap();
            let expected =
                format!("xenstore key /local/domain/5/backend/vbd/1/768/info {complaint}");
            assert_eq!(info.required::<u32>().unwrap_err().to_string(), expected);
        }
        backend.lie("state", Some("9"));
        let error = device.backend_state().await.unwrap_err().to_string();
        assert!(
            error.ends_with("is \"9\", which is not a xenbus state"),
            "{error}"
        );
    });
}

#[test]
fn a_device_with_an_absurd_backend_does_not_open() {
    for (key, value) in [
        ("backend", ""),
        ("backend", "/a b"),
        ("backend-id", "32752"),
        ("backend-id", "x"),
    ] {
        Host::run(async |host| {
            Backend::create(host, "vbd", 768, DomainId(0)).write_frontend(key, value);
            let error = Device::open(&host.xen, "vbd", "768").await.err().unwrap();
            assert!(matches!(error, Error::BadValue { path, .. } if path.ends_with(key)));
        });
    }
}

#[test]
fn waiting_for_a_state_times_out_by_name() {
    Host::run(async |host| {
        let (backend, device) = pair(host).await;
        backend.set_state(State::InitWait);
        let error = device
            .wait_for_backend(&[State::Connected], LIMIT)
            .await
            .unwrap_err();
        assert_eq!(
            error.to_string(),
            "timed out waiting for the backend of device/vbd/768 to be Connected: it is InitWait"
        );
    });
}

#[test]
fn a_state_written_again_is_a_change_that_no_other_wait_takes_away() {
    Host::run(async |host| {
        let (backend, device) = pair(host).await;
        backend.set_state(State::Connected);
        host.settle().await;
        device.backend_changed().await;
        backend.set_state(State::Connected);
        assert!(
            device
                .wait_for_backend(&[State::Closed], LIMIT)
                .await
                .is_err()
        );
        assert!(
            host.runtime
                .timeout(LIMIT, device.backend_changed())
                .await
                .is_ok()
        );
    });
}

#[test]
fn a_backend_that_vanishes_ends_the_wait() {
    Host::run(async |host| {
        let (backend, device) = pair(host).await;
        let other = host.clone();
        host.spawn(async move {
            other.settle().await;
            backend.vanish();
        });
        assert_eq!(
            device.wait_for_backend(&[State::Connected], LIMIT).await,
            removed()
        );
        let gone = device
            .wait_for_backend(&[State::Closed, State::Unknown], LIMIT)
            .await;
        assert_eq!(gone, Ok(State::Unknown));
    });
}

#[test]
fn a_removed_device_is_not_created_again() {
    Host::run(async |host| {
        let (backend, device) = pair(host).await;
        host.store.remove("device/vbd/768/state");
        assert_eq!(device.set_state(State::Closed).await, removed());
        assert_eq!(backend.frontend_state(), State::Unknown);
        backend.remove();
        assert_eq!(device.set_state(State::Closed).await, removed());
        assert_eq!(
            device.wait_for_backend(&[State::Closed], LIMIT).await,
            removed()
        );
        assert_eq!(Device::list(&host.xen, "vbd").await, Ok(vec![]));
    });
}
