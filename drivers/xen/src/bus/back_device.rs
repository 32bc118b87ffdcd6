//! One device's two directories, from the backend's side.

use alloc::format;
use alloc::string::{String, ToString};
use alloc::vec::Vec;
use core::future::poll_fn;
use core::pin::pin;
use core::task::Poll;

use super::keys::{self, read_keys, to_array};
use crate::{DomainId, Error, Refusal, State, Value, Watch, Xen};

/// A device that the toolstack has asked this domain to serve, with a watch on its [`Status`].
///
/// Only the toolstack and this domain write the backend's directory. The frontend can put anything
/// in its own, at any time.
pub struct BackDevice {
    xen: Xen,
    path: String,
    frontend_path: String,
    frontend_domain: DomainId,
    watches: [Watch; 2],
}

/// Where both ends of a [`BackDevice`] stand.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Status {
    /// The backend's state, which the toolstack writes too. It is unknown once the device is gone.
    pub backend: State,
    /// The frontend's state. It is unknown if the frontend is gone, or has written nonsense.
    pub frontend: State,
    /// Whether the toolstack still wants the device.
    pub online: bool,
}

impl BackDevice {
    /// Watches for devices of a class such as `vbd` to come and go.
    pub async fn watch(xen: &Xen, class: &str) -> Result<Watch, Error> {
        xen.store().watch(&format!("backend/{class}")).await
    }

    /// The directories of the devices of `class`.
    pub async fn list(xen: &Xen, class: &str) -> Result<Vec<String>, Error> {
        let (top, mut paths) = (format!("backend/{class}"), Vec::new());
        for domain in xen.store().directory(&top).await? {
            let ids = xen.store().directory(&format!("{top}/{domain}")).await?;
            paths.extend(ids.iter().map(|id| format!("{top}/{domain}/{id}")));
        }
        Ok(paths)
    }

    /// Finds the frontend of the device whose directory is `path`, and starts to watch both.
    pub async fn open(xen: &Xen, path: &str) -> Result<Self, Error> {
        let (frontend_path, frontend_domain) =
            keys::other_end(xen, path, ["frontend", "frontend-id"]).await?;
        // Our whole directory is watched: to detach a device that is closed already, the toolstack
        // writes only `online`.
        let ours = xen.store().watch(path).await?;
        let theirs = xen.store().watch(&format!("{frontend_path}/state")).await?;
        Ok(Self {
            watches: [ours, theirs],
            xen: xen.clone(),
            path: path.into(),
            frontend_path,
            frontend_domain,
        })
    }

    /// The domain that the frontend runs in.
    pub fn frontend_domain(&self) -> DomainId {
        self.frontend_domain
    }

    /// Reads keys of the backend's directory in one round trip.
    pub async fn read_backend<const N: usize>(&self, keys: [&str; N]) -> Result<[Value; N], Error> {
        read_keys(&self.xen, &self.path, &keys).await.map(to_array)
    }

    /// Reads keys of the frontend's directory in one round trip.
    pub async fn read_frontend<const N: usize>(
        &self,
        keys: [&str; N],
    ) -> Result<[Value; N], Error> {
        let values = read_keys(&self.xen, &self.frontend_path, &keys).await;
        values.map(to_array)
    }

    /// Reads both states.
    pub async fn status(&self) -> Result<Status, Error> {
        let frontend = match keys::state_in(&self.xen, &self.frontend_path).await {
            Err(Error::BadValue { .. }) => State::Unknown,
            state => state?,
        };
        let [state, online] = self.read_backend(["state", "online"]).await?;
        Ok(Status {
            backend: State::try_from(&state)?,
            frontend,
            online: online.flag()?,
        })
    }

    /// Waits until the status may have changed since this last returned. Dropping the future loses
    /// no change.
    pub async fn changed(&self) {
        let [ours, theirs] = &self.watches;
        let (mut ours, mut theirs) = (pin!(ours.changed()), pin!(theirs.changed()));
        poll_fn(
            |cx| match (ours.as_mut().poll(cx), theirs.as_mut().poll(cx)) {
                (Poll::Pending, Poll::Pending) => Poll::Pending,
                _ => Poll::Ready(()),
            },
        )
        .await;
    }

    /// Writes backend keys and sets the state as one change, or fails with [`Error::Removed`].
    pub async fn publish(&self, keys: &[(String, String)], state: State) -> Result<(), Error> {
        keys::publish(&self.xen, &self.path, keys, state).await
    }

    /// Queues a change of state, and does not wait for it. A panic handler, which runs no task,
    /// then sends it with [`Store::poll_by_hand`](crate::Store::poll_by_hand).
    pub fn post_state(&self, state: State) {
        let path = format!("{}/state", self.path);
        (self.xen.store()).post_write(&path, &(state as u32).to_string());
    }

    /// Removes a key of the backend's directory.
    pub async fn remove_key(&self, key: &str) -> Result<(), Error> {
        let path = format!("{}/{key}", self.path);
        self.xen.store().remove(&path).await
    }

    /// Removes the backend's directory. The toolstack waits for that after it has closed a device.
    pub async fn remove(&self) -> Result<(), Error> {
        match self.xen.store().remove(&self.path).await {
            // Xenstore answers this, and not "not found", if the toolstack has removed it already.
            Err(error) if error.refusal() == Some(Refusal::Denied) => Ok(()),
            outcome => outcome,
        }
    }
}
