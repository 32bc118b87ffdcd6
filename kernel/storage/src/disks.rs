//! The bottom of the stack: disks as they come, connect, fail and go.

use alloc::{
    rc::Rc,
    string::{String, ToString},
    vec::Vec,
};
use core::fmt::{self, Display};

use quod_block::Disk;

use crate::{
    error::{Error, Result, listing},
    name::{DeviceName, is_disk_name},
    node::{Layer, Node, Origin},
    state::{DiskEntry, Storage},
};

/// How far a disk has got.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum DiskState {
    /// Its driver is still talking to the backend.
    Connecting,
    /// It can be used.
    Ready,
    /// It could not be connected, for this reason.
    Failed(String),
}

/// While a driver keeps this, [`Storage::rebind`] can ask it to try a failed disk again.
pub struct Retry {
    storage: Storage,
    token: Rc<()>,
}

impl Retry {
    /// Waits until the disk is to be connected again, or is removed. Unless it was removed, the
    /// driver must go on to call [`Storage::attach`] or [`Storage::fail`].
    pub async fn requested(self) {
        let replaced = || Rc::weak_count(&self.token) == 0;
        self.storage.0.changed.wait_until(replaced).await;
    }
}

/// The calls by which the kernel, or a host program, reports disks as they come and go.
impl Storage {
    /// Begins or ends a search for disks. While any is under way, a call that names an unknown disk
    /// waits instead of failing.
    pub fn scanning(&self, scanning: bool) {
        let step = if scanning { 1 } else { -1 };
        let searches = self.0.scanning.get().checked_add_signed(step);
        debug_assert!(searches.is_some(), "a search ended that had not begun");
        self.0.scanning.set(searches.unwrap_or(0));
        self.0.changed.notify();
    }

    /// Says that a disk has started to connect. Calls that name it wait for the outcome.
    pub fn announce(&self, name: &str) -> Result {
        self.set_entry(name, || DiskEntry::Connecting)
    }

    /// Adds a disk. Its name is made of ASCII letters and digits.
    ///
    /// If its driver passes requests on to a [`Device`](crate::Device), it should keep that open
    /// and use its pool. [`close_all`](Self::close_all) then closes the two from the top down.
    pub fn attach(&self, name: &str, disk: Disk) -> Result {
        let origin = match self.0.disks.borrow().get(name) {
            Some(DiskEntry::Connecting) => Origin::Connected,
            _ => Origin::Added,
        };
        self.set_entry(name, || {
            DiskEntry::Ready(self.add_node(name.into(), disk, Layer::Disk(origin)))
        })
    }

    /// Says that a disk could not be connected. Calls that name it fail with `reason`.
    pub fn fail(&self, name: &str, reason: impl Display) -> Result<Retry> {
        let token = Rc::new(());
        self.set_entry(name, || DiskEntry::Failed {
            reason: reason.to_string(),
            retry: Rc::downgrade(&token),
        })?;
        let storage = self.clone();
        Ok(Retry { storage, token })
    }

    /// Unmounts, commits and closes whatever rests on a disk, flushes it and forgets it.
    ///
    /// The disk is gone afterwards even if that failed. An unknown name is not an error.
    pub async fn detach(&self, name: &str) -> Result {
        let mut outcome = Ok(());
        if let Some(node) = self.node_named(name).filter(|_| is_disk_name(name)) {
            outcome = self.tear_down(&node).await;
        }
        // Another call may have detached it meanwhile and a new disk taken the name. That one
        // stays.
        if self.node_named(name).is_none() {
            self.0.disks.borrow_mut().remove(name);
            self.0.changed.notify();
        }
        outcome
    }

    fn set_entry(&self, name: &str, entry: impl FnOnce() -> DiskEntry) -> Result {
        if !is_disk_name(name) {
            return Err(Error::BadName(name.into()));
        }
        if self.node_named(name).is_some() {
            return Err(Error::DiskExists(name.into()));
        }
        self.0.disks.borrow_mut().insert(name, entry());
        self.0.changed.notify();
        Ok(())
    }
}

impl Storage {
    /// Every disk's name and state, in order.
    pub fn disks(&self) -> Vec<(String, DiskState)> {
        let state = |entry: &DiskEntry| match entry {
            DiskEntry::Connecting => DiskState::Connecting,
            DiskEntry::Ready(_) => DiskState::Ready,
            DiskEntry::Failed { reason, .. } => DiskState::Failed(reason.clone()),
        };
        let disks = self.0.disks.borrow();
        let entries = disks
            .iter()
            .map(|(name, entry)| (name.clone(), state(entry)));
        entries.collect()
    }

    /// Waits until every disk that there is has connected or failed.
    pub async fn settle(&self) {
        let settled = || {
            let connecting = |(_, entry): &(_, DiskEntry)| matches!(entry, DiskEntry::Connecting);
            self.0.scanning.get() == 0 && !self.0.disks.borrow().iter().any(connecting)
        };
        self.0.changed.wait_until(settled).await;
    }

    /// Waits, with no time limit, until the disk under the device `name` has been plugged in and
    /// has connected or failed.
    pub async fn wait(&self, name: &str) -> Result {
        if crate::is_file_name(name) {
            return self.resolve(name, &[]).await.map(drop);
        }
        let disk = DeviceName::parse(name)?.disk;
        let present = || match self.look_up(disk)? {
            Err(Error::NoSuchDisk { .. } | Error::Gone(_)) => None,
            outcome => Some(outcome.map(drop)),
        };
        self.0.changed.wait_for(present).await
    }

    /// The disk `name`, once it has connected.
    pub(crate) async fn disk(&self, name: &str) -> Result<Rc<Node>> {
        self.0.changed.wait_for(|| self.look_up(name)).await
    }

    /// Asks the driver of a failed disk to try again, if it has offered to.
    pub(crate) fn retry(&self, name: &str) {
        let mut disks = self.0.disks.borrow_mut();
        if let Some(entry) = disks.get(name)
            && matches!(entry, DiskEntry::Failed { retry, .. } if retry.strong_count() > 0)
        {
            disks.insert(name, DiskEntry::Connecting);
            self.0.changed.notify();
        }
    }

    /// `None` while the answer is not known.
    fn look_up(&self, name: &str) -> Option<Result<Rc<Node>>> {
        let disks = self.0.disks.borrow();
        Some(match disks.get(name) {
            Some(DiskEntry::Connecting) => return None,
            Some(DiskEntry::Ready(node)) => node.ensure_present().map(|()| node.clone()),
            Some(DiskEntry::Failed { reason, .. }) => Err(Error::NotConnected {
                disk: name.into(),
                reason: reason.clone(),
            }),
            None if self.0.scanning.get() > 0 => return None,
            None => Err(Error::NoSuchDisk {
                name: name.into(),
                present: listing(disks.names()),
            }),
        })
    }
}

impl fmt::Debug for Storage {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        out.debug_tuple("Storage").field(&self.disks()).finish()
    }
}
