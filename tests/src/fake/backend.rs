//! What every fake backend has: its place on xenbus, and the toolstack that put it there.

use std::cell::RefCell;
use std::collections::HashMap;
use std::fmt::Display;
use std::str::FromStr;
use std::time::Duration;

use quod_xen::{DomainId, State};

use super::xenstored::Permission;
use super::{Channel, Host, Mapping};

const STATES: [State; 9] = {
    use State::*;
    [
        Unknown,
        Initialising,
        InitWait,
        Initialised,
        Connected,
        Closing,
        Closed,
        Reconfiguring,
        Reconfigured,
    ]
};

/// How long libxl waits for a device to close.
const DETACH_LIMIT: Duration = Duration::from_secs(10);

/// The backend's end of one device.
pub struct Backend {
    host: Host,
    domain: DomainId,
    path: String,
    frontend_path: String,
    lies: RefCell<HashMap<String, Option<String>>>,
}

impl Backend {
    /// Creates both directories of a device as the toolstack does, each end `Initialising`.
    pub fn create(host: &Host, class: &str, id: impl Display, domain: DomainId) -> Self {
        Self::create_as(host, class, class, id, domain)
    }

    /// Like [`create`](Self::create), for a `kind` of backend that is not named after its class.
    pub fn create_as(
        host: &Host,
        kind: &str,
        class: &str,
        id: impl Display,
        domain: DomainId,
    ) -> Self {
        let guest = host.hypervisor.domain();
        let backend = Self {
            host: host.clone(),
            domain,
            path: format!("/local/domain/{domain}/backend/{kind}/{guest}/{id}"),
            frontend_path: format!("/local/domain/{guest}/device/{class}/{id}"),
            lies: RefCell::default(),
        };
        // The guest may be its own backend, and then owns that directory too.
        let permission = match domain == guest {
            true => Permission::Write,
            false => Permission::Read,
        };
        host.store.make_directory(&backend.path, permission);
        host.store
            .make_directory(&backend.frontend_path, Permission::Write);
        backend.write("frontend", &backend.frontend_path);
        backend.write("frontend-id", guest);
        backend.write("online", 1);
        backend.set_state(State::Initialising);
        backend.write_frontend("backend", &backend.path);
        backend.write_frontend("backend-id", domain);
        backend.write_frontend("state", State::Initialising as u32);
        backend
    }

    /// The host that it runs on.
    pub fn host(&self) -> &Host {
        &self.host
    }

    /// One of the backend's keys, if it is there and parses.
    pub fn read<T: FromStr>(&self, key: &str) -> Option<T> {
        self.host
            .store
            .read(&format!("{}/{key}", self.path))?
            .parse()
            .ok()
    }

    /// One of the frontend's keys, if it is there and parses.
    pub fn read_frontend<T: FromStr>(&self, key: &str) -> Option<T> {
        self.host
            .store
            .read(&format!("{}/{key}", self.frontend_path))?
            .parse()
            .ok()
    }

    /// The names in the frontend's directory, sorted.
    pub fn frontend_keys(&self) -> Vec<String> {
        self.host.store.directory(&self.frontend_path)
    }

    /// Sets one of the backend's keys, unless a [`lie`](Self::lie) stands in its place.
    pub fn write(&self, key: &str, value: impl Display) {
        let path = format!("{}/{key}", self.path);
        match self.lies.borrow().get(key) {
            None => self.host.store.write(&path, value),
            Some(Some(lie)) => self.host.store.write(&path, lie),
            Some(None) => self.host.store.remove(&path),
        }
    }

    /// Sets one of the frontend's keys, as the toolstack may.
    pub fn write_frontend(&self, key: &str, value: impl Display) {
        self.host
            .store
            .write(&format!("{}/{key}", self.frontend_path), value);
    }

    /// Removes one of the backend's keys, with everything under it.
    pub fn remove_key(&self, key: &str) {
        self.host.store.remove(&format!("{}/{key}", self.path));
    }

    /// From now on `key` holds `value`, or is missing, whatever the backend means to write.
    pub fn lie(&self, key: &str, value: Option<&str>) {
        self.lies
            .borrow_mut()
            .insert(key.into(), value.map(String::from));
        self.write(key, "");
    }

    /// The backend's state.
    pub fn state(&self) -> State {
        state(self.read("state"))
    }

    /// Sets the backend's state, unless the device has been removed.
    pub fn set_state(&self, state: State) {
        if self.host.store.read(&self.path).is_some() {
            self.write("state", state as u32);
        }
    }

    /// The frontend's state.
    pub fn frontend_state(&self) -> State {
        state(self.read_frontend("state"))
    }

    /// Waits until the frontend's state is other than `last`. Like a watch, it can miss states.
    pub async fn frontend_leaves(&self, last: State) -> State {
        self.host
            .store
            .wait_until(|| self.frontend_state() != last)
            .await;
        self.frontend_state()
    }

    /// Maps a page that the frontend granted to this backend's domain.
    pub fn map(&self, reference: u32, writable: bool) -> Option<Mapping> {
        self.host.hypervisor.map(self.domain, reference, writable)
    }

    /// Binds a port that the frontend opened for this backend's domain.
    pub fn bind(&self, port: u32) -> Option<Channel> {
        self.host.hypervisor.bind(self.domain, port)
    }

    /// Does what `xl block-detach` does. Returns false if the device had to be removed by force.
    pub async fn detach(&self) -> bool {
        self.write("online", 0);
        self.set_state(State::Closing);
        let closed = self.host.store.wait_until(|| self.state() == State::Closed);
        let in_time = self
            .host
            .runtime
            .timeout(DETACH_LIMIT, closed)
            .await
            .is_ok();
        self.remove();
        in_time
    }

    /// Removes both directories at once.
    pub fn remove(&self) {
        self.host.store.remove(&self.frontend_path);
        self.vanish();
    }

    /// Removes the backend's directory alone, as when its domain dies.
    pub fn vanish(&self) {
        self.host.store.remove(&self.path);
    }
}

fn state(number: Option<usize>) -> State {
    number
        .and_then(|number| STATES.get(number).copied())
        .unwrap_or(State::Unknown)
}
