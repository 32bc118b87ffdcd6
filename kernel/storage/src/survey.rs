//! Listing what is on a device, and noticing that it has been cut short.

use alloc::{
    boxed::Box,
    rc::Rc,
    string::{String, ToString},
    vec::Vec,
};
use core::fmt;

use futures_util::future::join;
use quod_block::Format;
use quod_block::partition::{Scheme, Table};
use quod_fs::Contents;
use quod_runtime::Boxed;

use crate::{
    error::{About, Error, Result},
    node::Node,
    partitions::partition_name,
    size::Size,
    state::Storage,
    superblock::Superblock,
};

/// What is on a device.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Survey {
    /// The device's name.
    pub device: String,
    /// Its size in bytes.
    pub size: u64,
    /// What its first bytes look like.
    pub contents: Contents,
    /// The format of its partition table, if it has one.
    pub scheme: Option<Scheme>,
    /// Its partitions in order, and then its logical volumes.
    pub parts: Vec<Part>,
}

/// A partition or a logical volume in a [`Survey`]. It is shown as in `xvda.p1 (ext4, 2 GiB)`.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Part {
    /// Its name as a device.
    pub name: String,
    /// Its number in the partition table.
    pub number: Option<u32>,
    /// Its name in `/dev/mapper`, if it is a logical volume.
    pub volume: Option<String>,
    /// What Linux calls a partition's `PARTUUID`, or a volume's `dm-uuid`.
    pub id: String,
    /// Its name in a GPT, or nothing. It comes from the disk, so it may hold control characters.
    pub label: String,
    /// Its offset on the device, in bytes.
    pub start: Option<u64>,
    /// The size in bytes that it is meant to have. Less of it is there if the disk was cut short.
    pub size: u64,
    /// What it holds, or why it cannot be opened.
    pub contents: core::result::Result<Contents, String>,
}

impl Part {
    pub(crate) fn is_file_system(&self) -> bool {
        matches!(self.contents, Ok(Contents::FileSystem(_)))
    }

    /// Whether it is a physical volume whose logical volumes are parts too.
    pub(crate) fn holds_volumes(&self) -> bool {
        self.contents.as_ref().is_ok_and(is_lvm)
    }
}

/// Whether `contents` are those of a physical volume, in a build that can read one.
pub(crate) fn is_lvm(contents: &Contents) -> bool {
    cfg!(feature = "lvm") && *contents == Contents::Foreign(Format::LVM.name())
}

impl fmt::Display for Part {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        let contents: &dyn fmt::Display = match &self.contents {
            Ok(contents) => contents,
            Err(reason) => reason,
        };
        write!(out, "{} ({contents}, {})", self.name, Size(self.size))
    }
}

/// A device is shorter than its partition table or its filesystem says it should be. It is
/// displayed as a sentence that includes the remedy.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Shortfall {
    /// The device.
    pub device: String,
    /// Its size in bytes.
    pub size: u64,
    /// The size that it should have.
    pub needed: u64,
    /// What says so: "partition table" or "filesystem".
    pub witness: &'static str,
}

impl Shortfall {
    fn of(node: &Node, witness: &'static str, needed: u64) -> Option<Self> {
        let size = node.disk.info().size();
        (size < needed).then(|| Self {
            device: node.name.clone(),
            size,
            needed,
            witness,
        })
    }

    pub(crate) fn of_table(node: &Node, table: &Table) -> Option<Self> {
        Self::of(node, "partition table", table.stated_size())
    }

    pub(crate) async fn of_file_system(node: &Node) -> Result<Option<Self>> {
        let needed = Superblock::read(node).await?.stated_size();
        Ok(needed.and_then(|needed| Self::of(node, "filesystem", needed)))
    }
}

impl fmt::Display for Shortfall {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        let (device, witness, needed) = (&self.device, self.witness, self.needed);
        let (missing, whole) = (Size(needed - self.size), Size(needed));
        write!(
            out,
            "{device} is {missing} shorter than its {witness}, which is for {whole} ({needed} \
             bytes): if it was cut short by accident, copy it again"
        )
    }
}

impl Storage {
    /// Lists the partitions and volumes of `device`, and what they hold. It takes the device as it
    /// is: to look through an image, give the name of what [`open_contents`](Self::open_contents)
    /// returns.
    pub async fn survey(&self, device: &str) -> Result<Survey> {
        let node = self.resolve(device, &[]).await?;
        let (contents, table) = self.layout_of(&node).await?;
        Ok(Survey {
            device: node.name.clone(),
            size: node.disk.info().size(),
            contents,
            scheme: table.as_deref().map(Table::scheme),
            parts: self.parts_of(&node, contents, table.as_deref()).await?,
        })
    }

    /// Says if `device`, taken as it is, is shorter than its partition table or its filesystem.
    pub async fn shortfall(&self, device: &str) -> Result<Option<Shortfall>> {
        let node = self.resolve(device, &[]).await?;
        match self.layout_of(&node).await {
            Ok((_, Some(table))) => Ok(Shortfall::of_table(&node, &table)),
            // A damaged table says nothing about the size, and a failing disk fails again here.
            _ => Shortfall::of_file_system(&node).await,
        }
    }

    /// What `node` starts with, and its partition table. If there is also a filesystem signature,
    /// the table is returned only if it has a usable partition.
    pub(crate) async fn layout_of(&self, node: &Node) -> Result<(Contents, Option<Rc<Table>>)> {
        let (contents, table) = join(quod_fs::probe(&node.disk), self.table(node)).await;
        let contents = contents.about(&node.name)?;
        if !matches!(contents, Contents::FileSystem(_)) {
            return Ok((contents, table?));
        }
        // Partitioning can leave the marks of an earlier filesystem, whose writes would now land
        // in the partitions.
        let is_sound = |table: &Rc<Table>| table.partitions().iter().any(|p| p.open().is_ok());
        Ok((contents, table.ok().flatten().filter(is_sound)))
    }

    #[inline(never)]
    pub(crate) fn parts_of<'a>(
        &'a self,
        node: &'a Rc<Node>,
        contents: Contents,
        table: Option<&'a Table>,
    ) -> Boxed<'a, Result<Vec<Part>>> {
        Box::pin(async move {
            let mut parts = Vec::new();
            for entry in table.map_or(&[][..], Table::partitions) {
                let name = partition_name(node, entry.number());
                let contents = match self.partition(node, entry.number()).await {
                    Ok(partition) => Ok(quod_fs::probe(&partition.disk).await.about(&name)?),
                    Err(Error::Disk(_, flaw)) => Err(flaw.to_string()),
                    Err(error) => return Err(error),
                };
                parts.push(Part {
                    name,
                    number: Some(entry.number()),
                    volume: None,
                    id: entry.id().into(),
                    label: entry.name().into(),
                    start: Some(node.disk.info().bytes(entry.extent().start.0)),
                    size: entry.stated_size(),
                    contents,
                });
            }
            if (table.is_none() && is_lvm(&contents)) || parts.iter().any(Part::holds_volumes) {
                self.add_volumes_of(node, &mut parts).await?;
            }
            Ok(parts)
        })
    }

    /// Adds the volumes on `node` to its `parts`, and says of each physical volume among those if
    /// its group cannot be read.
    #[inline(never)]
    fn add_volumes_of<'a>(
        &'a self,
        node: &'a Rc<Node>,
        parts: &'a mut Vec<Part>,
    ) -> Boxed<'a, Result> {
        Box::pin(async move {
            let volumes = self.volumes_on(node, &[]).await?;
            for (name, flaw) in volumes.flaws {
                match parts.iter_mut().find(|part| part.name == name) {
                    Some(part) => part.contents = Err(flaw.to_string()),
                    None => return Err(Error::Volume(name, flaw)),
                }
            }
            for volume in volumes.found {
                let contents = match volume.node {
                    Ok(node) => Ok(quod_fs::probe(&node.disk).await.about(&node.name)?),
                    Err(flaw) => Err(flaw.to_string()),
                };
                parts.push(Part {
                    name: volume.name,
                    number: None,
                    volume: Some(volume.mapper_name),
                    id: volume.id,
                    label: String::new(),
                    start: None,
                    size: volume.size,
                    contents,
                });
            }
            Ok(())
        })
    }
}
