//! What can go wrong with a name, and with what it names.

use alloc::{boxed::Box, string::String};

use quod_fs::MAX_PATH;

/// The most images that may rest on one another.
pub const MAX_CHAIN_DEPTH: usize = 32;

/// The result of a [`Storage`](crate::Storage) call.
pub type Result<T = ()> = core::result::Result<T, Error>;

/// Why a [`Storage`](crate::Storage) call failed. The message names the device or path.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
// With a word-sized discriminant, `?` copies the error in whole words, which takes far less code.
#[repr(usize)]
pub enum Error {
    /// No disk has this name.
    #[error("there is no disk {name}; disks present: {present}")]
    #[non_exhaustive]
    NoSuchDisk {
        /// The name asked for.
        name: String,
        /// The names that there are.
        present: String,
    },
    /// The partition table has no such entry, or there is no table.
    #[error("there is no partition {name}: {found}")]
    #[non_exhaustive]
    NoSuchPartition {
        /// The name asked for.
        name: String,
        /// What there is instead.
        found: String,
    },
    /// The text cannot be a device's name.
    #[error(
        "{0:?} is not a device name such as xvda, xvda.qed or xvda.qed.p1, nor a file's whole path"
    )]
    BadName(String),
    /// A disk of this name is already attached.
    #[error("there is already a disk {0}")]
    DiskExists(String),
    /// The disk was announced, but could not be used.
    #[error("{disk} failed to connect: {reason}")]
    #[non_exhaustive]
    NotConnected {
        /// The disk.
        disk: String,
        /// What its driver said.
        reason: String,
    },
    /// The device was removed or closed while the call was under way.
    #[error("{0} is gone")]
    Gone(String),
    /// The call would change data under another user, or trust data that another may change.
    #[error("{device} is in use: {reason}")]
    #[non_exhaustive]
    InUse {
        /// The device.
        device: String,
        /// Who uses it.
        reason: String,
    },
    /// The device cannot be opened for writing.
    #[error("{0} is read-only")]
    ReadOnly(String),
    /// The device is an image of a format that Quod only reads, or lies in one.
    #[error(
        "{device} is read-only, as Quod writes no image format but QED; put an overlay on it \
         with `qed create DEV {size} --backing {image}`"
    )]
    #[non_exhaustive]
    ReadOnlyFormat {
        /// The device that was to be written.
        device: String,
        /// The image.
        image: String,
        /// Its size in bytes.
        size: u64,
    },
    /// The device holds an image of a format that Quod does not read.
    #[error(
        "{device}: found {name}, which Quod cannot read; convert it with \
         `qemu-img convert -f {qemu_name} -O qed FILE NEW.qed`"
    )]
    #[non_exhaustive]
    UnreadableImage {
        /// The device.
        device: String,
        /// A phrase such as "a VMDK image".
        name: &'static str,
        /// What `qemu-img -f` calls the format.
        qemu_name: &'static str,
    },
    /// The image says that its backing file has a format that Quod does not read.
    #[error(
        "the image on {host} has a backing file of the format {format:?}, which Quod cannot \
         read; merge the two with `qemu-img convert -O qed FILE NEW.qed`"
    )]
    #[non_exhaustive]
    BackingFormat {
        /// The device that holds the image.
        host: String,
        /// The format in the image's header.
        format: String,
    },
    /// The [backing finder](crate::Storage::set_backing_finder) has no device for the stored name.
    #[error("the image on {host} needs its backing file {name:?}: {reason}")]
    #[non_exhaustive]
    BackingUnusable {
        /// The device that holds the image.
        host: String,
        /// The name in the image's header.
        name: String,
        /// What the finder said.
        reason: String,
    },
    /// The image needs a backing disk, and its stored name is not that of a device here.
    #[error(
        "the image on {host} needs its backing file {name:?}, which is not a device here; \
         attach it and run `qed open {host} --backing DEV`"
    )]
    #[non_exhaustive]
    BackingMissing {
        /// The device that holds the image.
        host: String,
        /// The name in the image's header.
        name: String,
    },
    /// The image needs a backing disk, and is [not trusted](crate::Storage::distrust) to name it.
    #[error(
        "the image on {host} names a backing file, {name:?}, and none is allowed unless you \
         give it yourself, as with --backing"
    )]
    #[non_exhaustive]
    BackingRefused {
        /// The device that holds the image.
        host: String,
        /// The name in the image's header.
        name: String,
    },
    /// The image's backing chain leads back to the device that holds it.
    #[error("the backing chain of the image on {0} is a loop")]
    BackingLoop(String),
    /// More than [`MAX_CHAIN_DEPTH`] images rest on one another.
    #[error("the image on {0} is in a chain of more than {MAX_CHAIN_DEPTH} images")]
    ChainTooDeep(String),
    /// The partition table does not single out one filesystem.
    #[error("{device} has {problem}: {partitions}")]
    #[non_exhaustive]
    WhichPartition {
        /// The device with the table.
        device: String,
        /// Why none was chosen.
        problem: &'static str,
        /// Each partition, and what is in it.
        partitions: String,
    },
    /// The path does not start with `/`.
    #[error("{0:?} is not a path: paths start with /")]
    RelativePath(String),
    /// The path, of this many bytes, is longer than [`MAX_PATH`].
    #[error("a path of {0} bytes is longer than the limit of {MAX_PATH}")]
    PathTooLong(usize),
    /// No filesystem is mounted at the path.
    #[error("nothing is mounted at {path}; mount points: {mounted}")]
    #[non_exhaustive]
    NotMounted {
        /// The path.
        path: String,
        /// The mount points that there are.
        mounted: String,
    },
    /// The path is a mount point, which cannot be mounted on, removed or renamed.
    #[error("{0} is a mount point")]
    MountPoint(String),
    /// A rename cannot leave its filesystem.
    #[error("{0} and {1} are on different filesystems")]
    CrossesMounts(String, String),
    /// This failed while no caller was waiting, as when the toolstack took a disk away.
    #[error("an earlier failure may have lost data: {0}")]
    Earlier(Box<Self>),
    /// Writes that had been accepted were lost at some time, for this reason. Only
    /// [`close_all`](crate::Storage::close_all) says so, even if another call already has.
    #[error("not everything that was written is durable, after an earlier failure: {0}")]
    NotDurable(String),
    /// The named device failed.
    #[error("{0}: {1}")]
    Disk(String, quod_block::Error),
    /// The QED image on the named device is absent, damaged or failed.
    #[error("{0}: {1}")]
    Image(String, quod_qed::Error),
    /// The qcow2 or VHD image on the named device is absent, damaged or refused.
    #[error("{0}: {1}")]
    ReadOnlyImage(String, quod_images::Error),
    /// The filesystem failed, at the named path or on the named device.
    #[error("{0}: {1}")]
    File(String, quod_fs::Error),
    /// No logical volume has this name, or several do.
    #[error("there is {problem} {name}: {found}")]
    #[non_exhaustive]
    WhichVolume {
        /// The name asked for.
        name: String,
        /// Whether there is none, or more than one.
        problem: &'static str,
        /// What there is.
        found: String,
    },
    /// The device is a logical volume that must not be written, or lies in one.
    #[error("{device} is read-only, as {reason}")]
    #[non_exhaustive]
    Protected {
        /// The device.
        device: String,
        /// Why.
        reason: &'static str,
    },
    /// The device is shorter than its filesystem, which could not be mounted.
    #[error("{0}")]
    CutShort(crate::Shortfall),
    /// The named logical volume cannot be opened, or the group on the named device cannot be read.
    #[error("{0}: {1}")]
    Volume(String, quod_lvm::Error),
}

impl Error {
    /// Whether a file or directory does not exist.
    pub fn is_not_found(&self) -> bool {
        matches!(self, Self::File(_, quod_fs::Error::NotFound))
    }
}

/// Says which device or path a lower layer's error is about.
pub trait About<T> {
    /// Turns a failure into an [`Error`] whose message starts with `name`.
    fn about(self, name: &str) -> Result<T>;
}

impl<T> About<T> for core::result::Result<T, quod_block::Error> {
    fn about(self, name: &str) -> Result<T> {
        self.map_err(|error| Error::Disk(name.into(), error))
    }
}

impl<T> About<T> for core::result::Result<T, quod_qed::Error> {
    fn about(self, name: &str) -> Result<T> {
        self.map_err(|error| Error::Image(name.into(), error))
    }
}

impl<T> About<T> for core::result::Result<T, quod_images::Error> {
    fn about(self, name: &str) -> Result<T> {
        self.map_err(|error| Error::ReadOnlyImage(name.into(), error))
    }
}

impl<T> About<T> for core::result::Result<T, quod_fs::Error> {
    fn about(self, name: &str) -> Result<T> {
        self.map_err(|error| Error::File(name.into(), error))
    }
}

/// Names for a message: `a, b, c`, or `none`.
pub(crate) fn listing(names: impl Iterator<Item = impl AsRef<str>>) -> String {
    let mut text = String::new();
    for name in names {
        text += if text.is_empty() { "" } else { ", " };
        text += name.as_ref();
    }
    if text.is_empty() { "none".into() } else { text }
}
