//! One device's frontend and backend directories.

use alloc::format;
use alloc::string::String;
use alloc::vec::Vec;
use core::cell::Cell;
use core::time::Duration;

use super::keys::{self, read_keys, to_array};
use crate::{DomainId, Error, State, Value, Watch, Xen};

/// A device on xenbus, from the frontend's side, with a watch on its backend's state.
///
/// The backend is found when the device is opened, so open it again in a new domain.
pub struct Device {
    xen: Xen,
    path: String,
    backend_path: String,
    backend_domain: DomainId,
    backend_watch: Watch,
    /// Tells a backend that has gone from one that has yet to appear.
    backend_seen: Cell<bool>,
}

impl Device {
    /// The ids of the devices of a class such as `vbd`.
    pub async fn list(xen: &Xen, class: &str) -> Result<Vec<String>, Error> {
        xen.store().directory(&format!("device/{class}")).await
    }

    /// Finds the backend of the device `id` of `class`, and starts to watch it.
    pub async fn open(xen: &Xen, class: &str, id: &str) -> Result<Self, Error> {
        let path = format!("device/{class}/{id}");
        let (backend_path, backend_domain) =
            keys::other_end(xen, &path, ["backend", "backend-id"]).await?;
        Ok(Self {
            backend_watch: xen.store().watch(&format!("{backend_path}/state")).await?,
            xen: xen.clone(),
            path,
            backend_path,
            backend_domain,
            backend_seen: Cell::new(false),
        })
    }

    /// The backend's directory.
    pub fn backend_path(&self) -> &str {
        &self.backend_path
    }

    /// Whether the backend is QEMU's disk, which has habits of its own.
    pub fn is_qdisk(&self) -> bool {
        self.backend_path.split('/').any(|part| part == "qdisk")
    }

    /// The domain that the backend runs in.
    pub fn backend_domain(&self) -> DomainId {
        self.backend_domain
    }

    /// Reads keys of the frontend's directory in one round trip.
    pub async fn read_frontend<const N: usize>(
        &self,
        keys: [&str; N],
    ) -> Result<[Value; N], Error> {
        read_keys(&self.xen, &self.path, &keys).await.map(to_array)
    }

    /// Reads keys of the backend's directory in one round trip.
    pub async fn read_backend<const N: usize>(&self, keys: [&str; N]) -> Result<[Value; N], Error> {
        read_keys(&self.xen, &self.backend_path, &keys)
            .await
            .map(to_array)
    }

    /// The frontend's state.
    pub async fn state(&self) -> Result<State, Error> {
        keys::state_in(&self.xen, &self.path).await
    }

    /// The backend's state.
    pub async fn backend_state(&self) -> Result<State, Error> {
        let state = keys::state_in(&self.xen, &self.backend_path).await?;
        self.backend_seen
            .update(|seen| seen || state != State::Unknown);
        Ok(state)
    }

    /// Sets the frontend's state, or fails with [`Error::Removed`] rather than re-create it.
    pub async fn set_state(&self, state: State) -> Result<(), Error> {
        self.publish(&[], state).await
    }

    /// Writes frontend keys and sets the state as one change, like [`set_state`](Self::set_state).
    pub async fn publish(&self, keys: &[(String, String)], state: State) -> Result<(), Error> {
        keys::publish(&self.xen, &self.path, keys, state).await
    }

    /// Removes each key of the frontend's directory that `stale` picks, with all under it.
    pub async fn remove_keys(&self, stale: fn(&str) -> bool) -> Result<(), Error> {
        let keys = self.xen.store().directory(&self.path).await?;
        let paths: Vec<_> = keys
            .iter()
            .filter(|key| stale(key))
            .map(|key| self.frontend_key(key))
            .collect();
        self.xen.store().remove_many(&paths).await
    }

    /// Waits until the backend's state has been written, even to the same value, or removed since
    /// this last returned. Dropping the future loses no change, and other waits take none away.
    pub async fn backend_changed(&self) {
        self.backend_watch.changed().await;
    }

    /// Waits until the backend is in one of `states`, and says which. A timeout names the first.
    ///
    /// A backend that disappears is [`Error::Removed`], unless `states` has [`State::Unknown`].
    pub async fn wait_for_backend(
        &self,
        states: &[State],
        limit: Duration,
    ) -> Result<State, Error> {
        let mut found = State::Unknown;
        let wait = async {
            loop {
                let events = self.backend_watch.events();
                found = self.backend_state().await?;
                if states.contains(&found) {
                    return Ok(found);
                }
                if found == State::Unknown
                    && (self.backend_seen.get() || self.state().await? == State::Unknown)
                {
                    return Err(self.removed());
                }
                self.backend_watch.fired_since(events).await;
            }
        };
        let result = self.xen.runtime().timeout(limit, wait).await;
        result.unwrap_or_else(|_| {
            let wanted = states.first().copied().unwrap_or(State::Unknown);
            Err(Error::StateTimeout {
                device: self.path.clone(),
                wanted,
                found,
            })
        })
    }

    fn frontend_key(&self, key: &str) -> String {
        format!("{}/{key}", self.path)
    }

    fn removed(&self) -> Error {
        Error::Removed {
            device: self.path.clone(),
        }
    }
}
