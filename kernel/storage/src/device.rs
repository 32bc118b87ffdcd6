//! From a device's name to the device.

use alloc::{boxed::Box, rc::Rc, string::String, vec::Vec};
use core::{fmt, pin::Pin};

use quod_block::{Disk, Format};
use quod_qed::Header;

use crate::{
    error::{About, Result},
    name::{BYTES_OF, DeviceName, Step, is_file_name, volume_of},
    node::{Claim, Mode, Node, Purpose},
    state::Storage,
};

/// What a caller means to do with a device or a mount.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Access {
    /// Only read. Nothing is written on the way, not even to an image's header.
    Read,
    /// Read and write, as the only writer.
    Write,
}

/// A device that is in use by the caller, until this is dropped.
///
/// If its disk is removed meanwhile, I/O fails.
#[derive(Clone)]
pub struct Device(pub(crate) Rc<Claim>);

impl Device {
    /// Its name, such as `xvda.qed.p1`.
    pub fn name(&self) -> &str {
        &self.0.node.name
    }

    /// Its block interface. Writing through one opened with [`Access::Read`] evades every check.
    pub fn disk(&self) -> &Disk {
        &self.0.node.disk
    }

    /// The image's format, if the device is an image.
    pub fn image_format(&self) -> Option<Format> {
        self.0.node.image().map(|layer| layer.info.format)
    }

    /// The image's header, if the device is a QED image.
    pub fn image_header(&self) -> Option<Header> {
        self.0.node.qed().map(quod_qed::Image::header)
    }

    /// The name of the image's backing device, if it has one.
    pub fn backing(&self) -> Option<&str> {
        Some(&self.0.node.image()?.backing.as_ref()?.name)
    }

    /// Whether [`Access::Write`] would be refused even if nobody else used it. Its disk's flags do
    /// not tell: an image is read-only until it has had a writer.
    pub fn is_read_only(&self) -> bool {
        !self.0.node.may_be_written()
    }

    /// Whether writing to this device can change what is read from `other`.
    pub fn reaches(&self, other: &Self) -> bool {
        self.0.node.reaches(&other.0.node)
    }

    /// Whether writing to this device changes `file`, under whichever name that was opened.
    pub fn is_stored_in(&self, file: &quod_fs::File) -> bool {
        let mut layers = self.0.node.holders().filter_map(Node::file);
        layers.any(|layer| layer.file.is(file))
    }
}

impl fmt::Debug for Device {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        formatter.debug_tuple("Device").field(&self.name()).finish()
    }
}

impl Storage {
    /// Opens a disk, an image, a partition, a volume or a file for raw access.
    ///
    /// If its disk is still connecting, this waits for that disk alone. Reading is always allowed.
    /// Writing is refused while the device, or any part of it, is mounted, holds or backs an image
    /// that is in use, or has another writer.
    pub async fn open_device(&self, name: &str, access: Access) -> Result<Device> {
        let node = self.resolve(name, &[]).await?;
        Ok(Device(match access {
            Access::Read => self.claim(&node, Mode::Unlocked, Purpose::Device).await?,
            Access::Write => self.claim_for_writing(&node, Purpose::Device).await?,
        }))
    }

    /// Connects a disk again if it failed or its backend died, and reads the device's partition
    /// table again. A changed table is refused while a partition is in use. Logical volumes that
    /// are not in use are read again too.
    pub async fn rebind(&self, name: &str) -> Result {
        if !is_file_name(name) {
            let disk = DeviceName::parse(name)?.disk;
            self.retry(disk);
            self.disk(disk).await?.disk.rebind().await.about(disk)?;
        }
        let node = self.resolve(name, &[]).await?;
        self.reread_table(&node).await?;
        self.forget_idle_volumes(&node).await
    }

    /// The node called `name`, opening any images on the way.
    ///
    /// `chain` names the hosts of the images that are waiting for it as their backing.
    pub(crate) fn resolve<'a>(
        &'a self,
        name: &'a str,
        chain: &'a [String],
    ) -> Pin<Box<dyn Future<Output = Result<Rc<Node>>> + 'a>> {
        Box::pin(async move {
            // The full name of a volume that is already open needs no search of the disks.
            if name.contains(':')
                && !name.starts_with(BYTES_OF)
                && let Some(node) = self.node_named(name)
                && !node.is_provisional()
                && !node.is_closing()
            {
                return Ok(node);
            }
            if is_file_name(name) {
                let (file, steps) = self.file_under(name).await?;
                return self.descend(file.node.clone(), steps, chain).await;
            }
            if let Some(volume) = volume_of(name) {
                return self.volume(None, &volume, chain).await;
            }
            let name = DeviceName::parse(name)?;
            let disk = self.disk(name.disk).await?;
            let mut node = self.descend(disk, name.steps, chain).await?;
            for volume in name.volumes {
                if node.image().is_none() {
                    node = self.image_or_itself(node, chain).await?;
                }
                node = self.volume(Some(node), volume, chain).await?;
            }
            Ok(node)
        })
    }

    /// The node that these `steps` lead to from `node`.
    pub(crate) async fn descend(
        &self,
        mut node: Rc<Node>,
        steps: Vec<Step>,
        chain: &[String],
    ) -> Result<Rc<Node>> {
        for step in steps {
            node = match step {
                Step::Image(format) => self.image_on(&node, format, chain).await?,
                Step::Partition(number) => self.partition(&node, number).await?,
            };
        }
        Ok(node)
    }
}
