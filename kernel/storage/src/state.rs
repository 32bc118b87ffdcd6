//! What a [`Storage`] holds. The other files each add one family of calls to it.

use alloc::{
    rc::{Rc, Weak},
    string::String,
    vec::Vec,
};
use core::cell::{Cell, RefCell};

use quod_block::Disk;
use quod_fs::FileSystem;
use quod_runtime::{Boxed, Runtime, Signal};

use crate::{
    error::Error,
    name::natural_order,
    node::{Claim, Layer, Node},
    sorted::Sorted,
};

/// Every disk, image, partition and mount of one machine. Clones share them.
#[derive(Clone)]
pub struct Storage(pub(crate) Rc<State>);

pub(crate) struct State {
    pub runtime: Runtime,
    pub fs_options: quod_fs::Options,
    pub disks: RefCell<Sorted<DiskEntry>>,
    /// How many searches for disks are under way. While any is, an unknown name is not yet an
    /// error.
    pub scanning: Cell<usize>,
    /// Notified when `disks` or `scanning` changes.
    pub changed: Signal,
    /// Oldest first, so each comes after everything that it rests on.
    pub nodes: RefCell<Vec<Rc<Node>>>,
    /// Held while a file becomes a device, which it must do only once.
    pub opening_file: quod_runtime::Mutex<()>,
    pub claims: RefCell<Vec<Weak<Claim>>>,
    pub backing_finder: RefCell<Option<Finder>>,
    /// No image on any disk may name its backing disk.
    pub distrusts_all: Cell<bool>,
    pub mounts: RefCell<Sorted<Mounted>>,
    /// Set when a system is mounted, so that a kernel that mounts none has no code for it.
    pub link_follower: Cell<Option<LinkFollower>>,
    /// The cause of the first loss of accepted writes, whether or not a caller was told.
    pub first_loss: RefCell<Option<String>>,
    /// The first failure that no caller was waiting for. The next sync reports it.
    pub unreported: Cell<Option<Error>>,
}

pub(crate) enum DiskEntry {
    Connecting,
    Ready(Rc<Node>),
    Failed { reason: String, retry: Weak<()> },
}

/// Whether a call acts on a symbolic link at the end of its path, or on what that leads to.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Last {
    Itself,
    Target,
}

pub(crate) type LinkFollower =
    for<'a> fn(&'a Storage, &'a str, &'a [u8], Last) -> Boxed<'a, Result<Vec<u8>, Error>>;

pub(crate) type Finder = Rc<dyn Fn(&Storage, &str, &str) -> core::result::Result<String, String>>;

/// A mounted filesystem. Dropping it leaves it mounted.
#[derive(Clone, Debug)]
pub struct Mount {
    // Each call on a path clones this, so the text is shared.
    pub(crate) directory: Rc<str>,
    pub(crate) device: Rc<str>,
    pub(crate) file_system: FileSystem,
    pub(crate) notes: Rc<[String]>,
    pub(crate) system: Option<String>,
}

impl Mount {
    /// Puts `notes` before those that it has.
    pub(crate) fn with_notes(mut self, mut notes: Vec<String>) -> Self {
        notes.extend_from_slice(&self.notes);
        self.notes = notes.into();
        self
    }

    /// Its mount point.
    pub fn directory(&self) -> &str {
        &self.directory
    }

    /// The device that holds it, such as `xvda.qed.p1`.
    pub fn device(&self) -> &str {
        &self.device
    }

    /// The filesystem, whose own paths start from the mount point.
    pub fn file_system(&self) -> &FileSystem {
        &self.file_system
    }

    /// What its user should be told, a sentence each: which partitions were passed over, say, or
    /// that the disk has been cut short. Only the value that the mounting call returned has them.
    pub fn notes(&self) -> &[String] {
        &self.notes
    }

    /// The mount point of the [operating system](crate::MountOptions::system) that it is a part
    /// of, if any. For the system's root, that is its own.
    pub fn system(&self) -> Option<&str> {
        self.system.as_deref()
    }
}

pub(crate) struct Mounted {
    pub mount: Mount,
    pub claim: Rc<Claim>,
}

impl Storage {
    /// A machine with no disks. Every mount starts from `fs_options`.
    pub fn new(runtime: &Runtime, fs_options: quod_fs::Options) -> Self {
        Self(Rc::new(State {
            runtime: runtime.clone(),
            fs_options,
            disks: RefCell::new(Sorted::new(natural_order)),
            scanning: Cell::new(0),
            changed: Signal::new(),
            nodes: RefCell::default(),
            opening_file: Default::default(),
            claims: RefCell::default(),
            backing_finder: RefCell::default(),
            distrusts_all: Cell::new(false),
            mounts: RefCell::new(Sorted::new(str::cmp)),
            link_follower: Cell::new(None),
            first_loss: RefCell::default(),
            unreported: Cell::new(None),
        }))
    }

    /// The time that its filesystems give a new file, since the start of 1970 in UTC.
    pub fn now(&self) -> core::time::Duration {
        self.0.fs_options.now()
    }

    /// The runtime that its I/O runs on.
    pub fn runtime(&self) -> &Runtime {
        &self.0.runtime
    }

    /// The newest node that `wanted` accepts.
    pub(crate) fn find_node(&self, wanted: &dyn Fn(&Node) -> bool) -> Option<Rc<Node>> {
        let nodes = self.0.nodes.borrow();
        nodes.iter().rfind(|node| wanted(node)).cloned()
    }

    pub(crate) fn node_named(&self, name: &str) -> Option<Rc<Node>> {
        self.find_node(&|node| node.name == name)
    }

    pub(crate) fn add_node(&self, name: String, disk: Disk, layer: Layer) -> Rc<Node> {
        let node = Node::new(name, disk, layer);
        self.0.nodes.borrow_mut().push(node.clone());
        node
    }
}
