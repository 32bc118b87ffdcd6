//! Disks and files by name. It knows nothing of Xen, so it also runs on a host, over any
//! [`Disk`](quod_block::Disk).
//!
//! | name | is |
//! |---|---|
//! | `xvda`, `sda` | a disk |
//! | `xvda.qed` | the QED image on it, opened on first use |
//! | `xvda.qcow2`, `xvda.vhd` | an image of these formats on it, which is read-only |
//! | `xvda.p1`, `xvda.qed.p1` | a partition of a disk or an image |
//! | `/data/log` | a file under a mount point |
//!
//! A device has one writer at a time, be it a mount, an image or a [`Device`] opened with
//! [`Access::Write`]. Anything that would pull data from under it gets [`Error::InUse`].
//!
//! Any future here may be dropped: a step that was begun is finished by the next call that needs it,
//! at the latest by [`Storage::close_all`]. If such a step fails when its caller is no longer
//! waiting, the next [`Storage::sync`] or `close_all` reports it.

#![no_std]
#![forbid(unsafe_code)]

extern crate alloc;

mod backing;
mod claim;
mod device;
mod disks;
mod error;
mod files;
mod formats;
mod image;
mod lost_writes;
mod mount;
mod node;
mod partitions;
mod path;
mod sorted;
mod teardown;

use alloc::{
    rc::{Rc, Weak},
    string::String,
    vec::Vec,
};
use core::cell::{Cell, RefCell};
use core::fmt;

use quod_runtime::{Runtime, Signal};

pub use backing::{BackingChoice, MAX_CHAIN_DEPTH};
pub use device::{Access, Device};
pub use disks::{DiskState, Retry};
pub use error::{About, Error, Result};
pub use formats::{ImageInfo, StoredBacking, format_of_suffix, image_suffix};
pub use image::ImageOptions;
pub use mount::Mount;

/// Every disk, image, partition and mount of one machine. Clones share them.
#[derive(Clone)]
pub struct Storage(Rc<State>);

struct State {
    runtime: Runtime,
    fs_options: quod_fs::Options,
    disks: RefCell<sorted::Sorted<disks::DiskEntry>>,
    /// More disks may yet be announced, so a missing name is not yet an error.
    scanning: Cell<usize>,
    /// Notified when `disks` or `scanning` changes.
    changed: Signal,
    /// Oldest first, so each comes after everything that it rests on.
    nodes: RefCell<Vec<Rc<node::Node>>>,
    claims: RefCell<Vec<Weak<claim::Claim>>>,
    backing_finder: RefCell<Option<backing::Finder>>,
    mounts: RefCell<sorted::Sorted<mount::Mounted>>,
    /// The cause of the first loss of accepted writes, whether or not a caller was told.
    first_loss: RefCell<Option<String>>,
    /// The first failure that no caller was waiting for. The next sync reports it.
    unreported: Cell<Option<Error>>,
}

impl Storage {
    /// A machine with no disks. Every mount starts from `fs_options`.
    pub fn new(runtime: &Runtime, fs_options: quod_fs::Options) -> Self {
        Self(Rc::new(State {
            runtime: runtime.clone(),
            fs_options,
            disks: RefCell::new(sorted::Sorted::new(disks::natural_order)),
            scanning: Cell::new(0),
            changed: Signal::new(),
            nodes: RefCell::default(),
            claims: RefCell::default(),
            backing_finder: RefCell::default(),
            mounts: RefCell::new(sorted::Sorted::new(str::cmp)),
            first_loss: RefCell::default(),
            unreported: Cell::new(None),
        }))
    }

    /// The runtime that its I/O runs on.
    pub fn runtime(&self) -> &Runtime {
        &self.0.runtime
    }
}

impl fmt::Debug for Storage {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        out.debug_tuple("Storage").field(&self.disks()).finish()
    }
}
