//! One device in the stack, how it relates to the others, and the claims of its users.

use alloc::{boxed::Box, rc::Rc, string::String, vec::Vec};
use core::any::Any;
use core::cell::{Cell, RefCell};
use core::{ptr, slice};

use quod_block::{Disk, Format, partition::Table};
use quod_runtime::Mutex;

use crate::{
    error::{Error, Result},
    formats::{Image, ImageInfo, image_suffix},
    name::format_of_path,
};

pub(crate) struct Node {
    pub name: String,
    pub disk: Disk,
    pub layer: Layer,
    /// Everything under it, through hosts and backing disks, each once.
    below: Vec<Rc<Node>>,
    /// The same without backing disks: what stores it.
    stores: Vec<Rc<Node>>,
    /// Held while a mount or an image is put on it or taken off.
    pub busy: Mutex<()>,
    pub table: RefCell<TableState>,
    /// How often `table` has been forgotten.
    pub table_epoch: Cell<u64>,
    /// It has had a writer, so closing it must flush it.
    pub written: Cell<bool>,
    /// The disk's count of lost writes when it was added. Any increase concerns our own writes.
    pub known_losses: Cell<u64>,
    /// It comes from a stranger, so no image that is stored on it may name a backing disk.
    pub distrusted: Cell<bool>,
    closing: Cell<bool>,
    /// It was closed with an error, so its last writes may be lost.
    pub closed_badly: Cell<bool>,
}

pub(crate) enum Layer {
    Disk(Origin),
    Partition(PartitionLayer),
    Volume(VolumeLayer),
    Image(Box<ImageLayer>),
    File(FileLayer),
}

pub(crate) struct FileLayer {
    pub file: quod_fs::FileDisk,
    /// The device of the filesystem that it is on.
    pub volume: Rc<Node>,
    /// That filesystem's mount point.
    pub mount: String,
    /// Its whole path, as it was first opened.
    pub path: String,
}

impl Layer {
    /// The devices that directly store its data.
    pub fn parents(&self) -> &[Rc<Node>] {
        match self {
            Self::Disk(_) => &[],
            Self::Partition(layer) => slice::from_ref(&layer.parent),
            Self::Volume(layer) => &layer.members,
            Self::File(layer) => slice::from_ref(&layer.volume),
            Self::Image(layer) => slice::from_ref(&layer.host),
        }
    }

    /// The devices whose blocks it maps directly, as a partition or a logical volume does.
    fn wholes(&self) -> &[Rc<Node>] {
        match self {
            Self::Image(_) | Self::File(_) => &[],
            _ => self.parents(),
        }
    }
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Origin {
    /// It was announced before it was attached, as the kernel's disks are.
    Connected,
    /// A program added it, perhaps with a driver that passes requests on to another disk.
    Added,
}

pub(crate) struct PartitionLayer {
    pub parent: Rc<Node>,
    /// It overlaps another partition or the table, which a write could spoil.
    pub read_only: bool,
}

pub(crate) struct VolumeLayer {
    /// The physical volumes that it lies on.
    pub members: Vec<Rc<Node>>,
    /// Why it is never written, if so.
    pub protection: Option<&'static str>,
}

pub(crate) struct ImageLayer {
    pub image: Box<dyn Image>,
    /// What its header said when it was opened.
    pub info: ImageInfo,
    pub host: Rc<Node>,
    pub backing: Option<Rc<Node>>,
    /// Opened with options of its own, which reopening on demand would lose.
    pub pinned: bool,
    /// Its format forbids writing, or one of those options does.
    pub read_only: bool,
    /// The name that it stores, if that is how `backing` was found.
    pub followed: Option<String>,
    /// On the host and the backing disk, until it is closed.
    pub claims: RefCell<Vec<Rc<Claim>>>,
}

pub(crate) enum TableState {
    /// The table has not been read, or was read while the device had a writer. Its partitions and
    /// volumes may then be claimed only as `Mode::Unlocked`.
    Unread,
    Read(Option<Rc<Table>>),
}

/// One use of a device. It ends when the last handle is dropped.
pub(crate) struct Claim {
    pub node: Rc<Node>,
    pub mode: Mode,
    pub purpose: Purpose,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Mode {
    /// Reads whatever is there at the moment.
    Unlocked,
    /// Reads, and relies on the data staying as it is.
    Shared,
    /// Writes.
    Exclusive,
}

pub(crate) enum Purpose {
    Device,
    NewFileSystem,
    /// It is lent to this user, such as another guest.
    Loan(String),
    /// A mount on this directory.
    Mount(String),
    /// It holds the image of this name.
    Host(String),
    /// It backs the image of this name.
    Backing(String),
}

/// Lists `nodes` and all that is `under` them, lowest first and without duplicates.
fn gather(nodes: [&[Rc<Node>]; 2], under: fn(&Node) -> &[Rc<Node>]) -> Vec<Rc<Node>> {
    let mut all = Vec::new();
    for top in nodes.into_iter().flatten() {
        for node in under(top).iter().chain([top]) {
            if !all.iter().any(|known| Rc::ptr_eq(known, node)) {
                all.push(node.clone());
            }
        }
    }
    all
}

impl Node {
    pub fn new(name: String, disk: Disk, layer: Layer) -> Rc<Self> {
        let backing = match &layer {
            Layer::Image(layer) => layer.backing.as_slice(),
            _ => &[],
        };
        let below = gather([layer.parents(), backing], |node| &node.below);
        let stores = gather([layer.parents(), &[]], |node| &node.stores);
        Rc::new(Self {
            name,
            known_losses: Cell::new(disk.info().losses),
            disk,
            layer,
            below,
            stores,
            busy: Mutex::new(()),
            table: RefCell::new(TableState::Unread),
            table_epoch: Cell::new(0),
            written: Cell::new(false),
            distrusted: Cell::new(false),
            closing: Cell::new(false),
            closed_badly: Cell::new(false),
        })
    }

    pub fn image(&self) -> Option<&ImageLayer> {
        match &self.layer {
            Layer::Image(layer) => Some(layer),
            _ => None,
        }
    }

    pub fn file(&self) -> Option<&FileLayer> {
        match &self.layer {
            // The `cfg!` lets the compiler drop the code for file devices when the feature is off.
            Layer::File(layer) if cfg!(feature = "file-disks") => Some(layer),
            _ => None,
        }
    }

    /// For the calls that only QED has.
    pub fn qed(&self) -> Option<&quod_qed::Image> {
        (&*self.image()?.image as &dyn Any).downcast_ref()
    }

    pub fn is_image_on(&self, host: &Self) -> bool {
        self.image()
            .is_some_and(|layer| ptr::eq(&*layer.host, host))
    }

    /// The name of the image of this `format` on it.
    pub fn image_name(&self, format: Format) -> String {
        match self.file() {
            Some(layer) if format_of_path(&layer.path) == Some(format) => layer.path.clone(),
            _ => [&self.name, ".", image_suffix(format).unwrap_or_default()].concat(),
        }
    }

    /// Why it takes no writes.
    pub fn write_refusal(&self) -> Error {
        let device = self.name.clone();
        if let Some(reason) = self.protection() {
            return Error::Protected { device, reason };
        }
        let is_foreign = |node: &&Self| node.image().is_some_and(|layer| !layer.info.is_writable);
        match self.holders().find(is_foreign) {
            Some(image) => Error::ReadOnlyFormat {
                device,
                image: image.name.clone(),
                size: image.disk.info().size(),
            },
            None => Error::ReadOnly(device),
        }
    }

    /// Why it, or the logical volume that it is in, is never written.
    pub fn protection(&self) -> Option<&'static str> {
        self.holders().find_map(|node| match &node.layer {
            Layer::Volume(layer) => layer.protection,
            _ => None,
        })
    }

    /// Itself, the devices that store it, those that store them, and so on down to the disks.
    pub fn holders(&self) -> impl Iterator<Item = &Self> {
        let stores = self.stores.iter().rev();
        [self].into_iter().chain(stores.map(Rc::as_ref))
    }

    /// Whether it takes writes, or will once its images are made writable.
    pub fn may_be_written(&self) -> bool {
        self.holders().all(|node| match &node.layer {
            Layer::Disk(_) | Layer::File(_) => !node.disk.info().is_read_only(),
            Layer::Partition(layer) => !layer.read_only,
            Layer::Volume(layer) => layer.protection.is_none(),
            Layer::Image(layer) => !layer.read_only,
        })
    }

    /// Itself and everything under it.
    pub fn stack(&self) -> impl Iterator<Item = &Self> {
        self.below.iter().map(Rc::as_ref).chain([self])
    }

    /// Whether it is `other`, or gets data from it.
    pub fn rests_on(&self, other: &Self) -> bool {
        self.stack().any(|node| ptr::eq(node, other))
    }

    /// Whether it is `other`, or a partition or volume on it at any depth.
    pub fn is_part_of(&self, other: &Self) -> bool {
        ptr::eq(self, other) || (self.layer.wholes().iter()).any(|whole| whole.is_part_of(other))
    }

    /// Whether some sector of one is a sector of the other.
    pub fn overlaps(&self, other: &Self) -> bool {
        self.is_part_of(other) || other.is_part_of(self)
    }

    /// Whether writing to it can change what is read from `other`.
    pub fn reaches(&self, other: &Self) -> bool {
        self.holders().any(|node| ptr::eq(node, other)) || other.rests_on(self)
    }

    /// Whether it is a partition or volume from a table that may have changed since.
    pub fn is_provisional(&self) -> bool {
        self.layer.wholes().iter().any(|whole| {
            matches!(*whole.table.borrow(), TableState::Unread) || whole.is_provisional()
        })
    }

    /// From now on nothing new is put on it, or on anything above it.
    pub fn begin_closing(&self) {
        self.closing.set(true);
    }

    pub fn is_closing(&self) -> bool {
        self.stack().any(|node| node.closing.get())
    }

    pub fn ensure_present(&self) -> Result {
        if self.is_closing() {
            return Err(Error::Gone(self.name.clone()));
        }
        Ok(())
    }
}
