//! One device's frontend and backend directories.

use alloc::boxed::Box;
use alloc::format;
use alloc::string::{String, ToString};
use alloc::vec::Vec;
use core::cell::Cell;
use core::time::Duration;

use crate::abi::DOMID_FIRST_RESERVED;
use crate::{DomainId, Error, Refusal, State, Tree, Value, Watch, Xen};

/// Keeps a future's code in one place, where each caller's would otherwise hold a copy of it.
type Boxed<'a, T> = quod_runtime::Boxed<'a, Result<T, Error>>;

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
        let [backend, backend_id] =
            to_array(read_keys(xen, &path, &["backend", "backend-id"]).await?);
        let backend_path = backend.text().filter(|path| is_path(path));
        let backend_path = backend_path
            .ok_or_else(|| backend.invalid("a path"))?
            .to_string();
        let backend_domain = DomainId(backend_id.required()?);
        if backend_domain.0 >= DOMID_FIRST_RESERVED {
            return Err(backend_id.invalid("a domain"));
        }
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
        self.state_in(&self.path).await
    }

    /// The backend's state.
    pub async fn backend_state(&self) -> Result<State, Error> {
        let state = self.state_in(&self.backend_path).await?;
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
        self.publishing(keys, state).await
    }

    #[inline(never)]
    fn publishing(&self, keys: &[(String, String)], state: State) -> Boxed<'_, ()> {
        let state_path = self.frontend_key("state");
        let mut entries: Vec<_> = keys
            .iter()
            .map(|(key, value)| (self.frontend_key(key), value.clone()))
            .collect();
        entries.push((state_path.clone(), (state as u32).to_string()));
        let store = self.xen.store();
        Box::pin(async move {
            let change = async |tree: &Tree| {
                let present = tree.write_many_after_reading(&state_path, &entries).await?;
                if present { Ok(()) } else { Err(self.removed()) }
            };
            store.transaction(change).await
        })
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

    async fn state_in(&self, directory: &str) -> Result<State, Error> {
        match read_keys(&self.xen, directory, &["state"]).await {
            Ok(values) => State::try_from(&values[0]),
            // Xenstore does not reveal that a node is missing from a directory that we may not
            // read, and that is where a removed backend was.
            Err(error) if error.refusal() == Some(Refusal::Denied) => Ok(State::Unknown),
            Err(error) => Err(error),
        }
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

#[inline(never)]
fn read_keys<'a>(xen: &'a Xen, directory: &str, keys: &[&str]) -> Boxed<'a, Vec<Value>> {
    let paths = Vec::from_iter(keys.iter().map(|key| format!("{directory}/{key}")));
    Box::pin(async move {
        let texts = xen.store().read_many(&paths).await?;
        let values = paths.into_iter().zip(texts);
        Ok(values.map(|(path, text)| Value { path, text }).collect())
    })
}

fn to_array<const N: usize>(values: Vec<Value>) -> [Value; N] {
    values
        .try_into()
        .unwrap_or_else(|_| unreachable!("each key gives one value"))
}

fn is_path(text: &str) -> bool {
    !text.is_empty()
        && text
            .bytes()
            .all(|byte| byte.is_ascii_alphanumeric() || b"-/_@".contains(&byte))
}
