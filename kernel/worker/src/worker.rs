//! What every request works with.

use alloc::{rc::Rc, vec::Vec};
use core::cell::{Cell, RefCell};

use quod_block::Disk;
use quod_storage::{Access, Storage};

use crate::{error::Result, link::Link};

pub struct Worker {
    pub storage: Storage,
    pub link: Link,
    pub activity: Rc<Activity>,
}

/// What shows that the worker is not stuck.
#[derive(Default)]
pub struct Activity {
    disks: RefCell<Vec<Disk>>,
    /// The shell may wait for a key, or sleep, for as long as it likes.
    pub in_shell: Cell<bool>,
}

impl Activity {
    /// How many requests the disks have answered.
    pub fn requests(&self) -> u64 {
        let disks = self.disks.borrow();
        disks.iter().map(|disk| disk.stats().total().count).sum()
    }
}

impl Worker {
    /// The disk `name`, whose requests count as activity from now on.
    pub async fn disk(&self, name: &str) -> Result<Disk> {
        let device = self.storage.open_device(name, Access::Read).await?;
        let disk = device.disk().clone();
        self.activity.disks.borrow_mut().push(disk.clone());
        Ok(disk)
    }
}
