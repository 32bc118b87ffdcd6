//! One interface to the formats' drivers. It knows nodes and names, but no paths.
//!
//! The caller has checked that nodes have the right type, and that names exist or do not. Each
//! driver does its own locking, and any of its futures may be dropped.

use alloc::boxed::Box;
#[cfg(any(feature = "fat", feature = "exfat"))]
use alloc::rc::Rc;
use alloc::string::String;
use alloc::vec::Vec;
use core::ops::Range;

use quod_block::{DeviceFlags, Disk, Format};

use crate::data::{Sink, Source};
use crate::error::{Error, ReadOnly, Result};
#[cfg(feature = "ext4")]
use crate::ext::Ext;
#[cfg(any(feature = "fat", feature = "exfat"))]
use crate::fat::{Cache, Fat};
use crate::kind::{Contents, Kind};
use crate::metadata::{Entry, Metadata, SetMetadata};
use crate::node::{Cursor, New, Node, Place};
use crate::options::Options;
use crate::probe;

/// A mounted format. Clones share it.
#[derive(Clone)]
pub enum Engine {
    #[cfg(any(feature = "fat", feature = "exfat"))]
    Fat(Rc<Fat>),
    #[cfg(feature = "ext4")]
    Ext(Ext),
}

/// Evaluates one expression for whichever driver an engine is, or one for FAT and another for ext.
macro_rules! dispatch {
    ($engine:expr, $driver:ident => $call:expr) => {
        dispatch!($engine, $driver => $call, $driver => $call)
    };
    ($engine:expr, $fat:pat => $on_fat:expr, $ext:pat => $on_ext:expr) => {
        match $engine {
            #[cfg(any(feature = "fat", feature = "exfat"))]
            Engine::Fat($fat) => $on_fat,
            #[cfg(feature = "ext4")]
            Engine::Ext($ext) => $on_ext,
            #[cfg(not(any(feature = "fat", feature = "exfat", feature = "ext4")))]
            engine => match *engine {},
        }
    };
}

/// Extended attributes, as names and values.
pub type Attributes = Vec<(Vec<u8>, Vec<u8>)>;

impl Engine {
    /// Mounts what `disk` holds, and says which kind it is and why it is read-only, if it is.
    pub async fn mount(disk: &Disk, options: &Options) -> Result<(Self, Kind, Option<ReadOnly>)> {
        let info = disk.info();
        if info.block_size > 4096 {
            return Err(Error::Unsupported("sectors above 4 KiB".into()));
        }
        let is_in_image = info.flags.contains(DeviceFlags::READ_ONLY_FORMAT);
        let read_only = (options.read_only.then_some(ReadOnly::Requested))
            .or(is_in_image.then_some(ReadOnly::ImageFormat))
            .or(info.is_read_only().then_some(ReadOnly::Disk));
        let mut head = probe::head(disk, Format::SHORT_REACH)?;
        // Through FAT's cache, this read also brings most of what its mount needs.
        #[cfg(any(feature = "fat", feature = "exfat"))]
        let cache = Cache::new(disk, options.cache_bytes);
        #[cfg(any(feature = "fat", feature = "exfat"))]
        (cache.read(0..head.len() as u64, &mut Sink::Slice(&mut head), 0)).await?;
        #[cfg(not(any(feature = "fat", feature = "exfat")))]
        disk.read_at(quod_block::ByteOffset(0), &mut head).await?;
        let (Contents::FileSystem(kind), Some(_boot)) =
            (probe::identify(&head), head.first_chunk::<512>())
        else {
            return Err(Error::NoFileSystem(Box::pin(probe::probe(disk)).await?));
        };
        match kind {
            #[cfg(feature = "ext4")]
            _ if kind.is_ext() => {
                #[cfg(any(feature = "fat", feature = "exfat"))]
                drop(cache);
                let ext = Box::pin(Ext::mount(disk, options)).await?;
                let read_only = read_only.or_else(|| ext.read_only());
                Ok((Self::Ext(ext), kind, read_only))
            }
            #[cfg(any(feature = "fat", feature = "exfat"))]
            _ if Fat::is_built(kind) => {
                let (fat, read_only) = Fat::mount(cache, _boot, kind, options, read_only).await?;
                Ok((Self::Fat(Rc::new(fat)), kind, read_only))
            }
            _ => Err(Error::NotBuilt(kind)),
        }
    }

    pub fn root(&self) -> Node {
        dispatch!(self, driver => driver.root())
    }

    pub async fn lookup(&self, place: Place<'_>) -> Result<Option<(Node, Metadata)>> {
        dispatch!(self, driver => driver.lookup(place).await)
    }

    pub async fn metadata(&self, node: &Node) -> Result<Metadata> {
        dispatch!(self, driver => driver.metadata(node).await)
    }

    /// The name by which `node` is stored, if the format finds it by others too.
    #[cfg_attr(not(any(feature = "fat", feature = "exfat")), expect(unused_variables))]
    pub async fn stored_name(&self, node: &Node) -> Result<Option<String>> {
        dispatch!(self, fat => fat.stored_name(node).await.map(Some), _ => Ok(None))
    }

    /// The next few entries, without `.` and `..`. There are none only at the end.
    pub async fn read_dir(&self, directory: &Node, cursor: &mut Cursor) -> Result<Vec<Entry>> {
        dispatch!(self, driver => driver.read_dir(directory, cursor).await)
    }

    pub async fn label(&self) -> Result<String> {
        dispatch!(self, fat => fat.label().await, ext => Ok(ext.label()))
    }

    /// Its bytes in all, and those that are free.
    pub async fn space(&self) -> Result<(u64, u64)> {
        dispatch!(self, driver => driver.space().await)
    }

    pub async fn create(&self, place: Place<'_>, new: New<'_>) -> Result<Node> {
        dispatch!(self, driver => driver.create(place, new).await)
    }

    /// Whether [`create`](Self::create) and [`remove_name`](Self::remove_name) find out for
    /// themselves whether a name exists, so that looking it up first would be done twice.
    #[inline(always)]
    pub fn checks_names(&self) -> bool {
        dispatch!(self, _ => false, _ => true)
    }

    /// Removes `node`, which is at `place`.
    #[cfg_attr(not(any(feature = "fat", feature = "exfat")), expect(unused_variables))]
    pub async fn remove(&self, place: Place<'_>, node: &Node) -> Result {
        dispatch!(self, fat => fat.remove(place, node).await, ext => ext.remove(place).await)
    }

    /// Moves `node`, which is at `from`. `replaced` is any other file that is at `to`.
    #[cfg_attr(not(any(feature = "fat", feature = "exfat")), expect(unused_variables))]
    pub async fn rename(
        &self,
        from: Place<'_>,
        to: Place<'_>,
        node: &Node,
        replaced: Option<&Node>,
    ) -> Result {
        dispatch!(self, fat => fat.rename(from, to, node, replaced).await, ext => ext.rename(from, to).await)
    }

    pub async fn set_metadata(&self, node: &Node, changes: &SetMetadata) -> Result {
        if changes.mode.is_some_and(|mode| mode > 0o7777) {
            return Err(Error::InvalidInput("a mode is at most 07777"));
        }
        dispatch!(self, driver => driver.set_metadata(node, changes).await)
    }

    /// Reads less than `sink` holds only at the end of the file.
    pub async fn read(&self, file: &Node, offset: u64, sink: Sink<'_>) -> Result<usize> {
        dispatch!(self, driver => driver.read(file, offset, sink).await)
    }

    /// Writes `source`, which is not empty.
    pub async fn write(&self, file: &Node, offset: u64, source: Source<'_>) -> Result {
        if offset.checked_add(source.len()).is_none() {
            return Err(Error::FileTooLarge);
        }
        dispatch!(self, driver => driver.write(file, offset, source).await)
    }

    pub async fn set_len(&self, file: &Node, len: u64) -> Result {
        dispatch!(self, driver => driver.set_len(file, len).await)
    }

    /// The first run of `file` from `offset` on that is not a hole.
    pub async fn next_data(&self, file: &Node, offset: u64) -> Result<Option<Range<u64>>> {
        dispatch!(
            self,
            fat => Ok(Some(offset..fat.metadata(file).await?.len).filter(|rest| !rest.is_empty())),
            ext => ext.next_data(file, offset).await
        )
    }

    /// Makes every change durable.
    pub async fn sync(&self) -> Result {
        dispatch!(self, driver => driver.sync().await)
    }

    /// Syncs, marks the filesystem as cleanly unmounted, and waits until the disk is idle.
    pub async fn unmount(&self) -> Result {
        dispatch!(self, driver => driver.unmount().await)
    }

    /// Gives back the memory of what can be read again.
    pub fn shrink(&self) {
        dispatch!(self, driver => driver.shrink());
    }
}

/// What only ext keeps.
#[cfg_attr(not(feature = "ext4"), expect(unused_variables))]
impl Engine {
    pub async fn read_link(&self, link: &Node) -> Result<Vec<u8>> {
        dispatch!(self, _ => Err(Error::NotALink), ext => ext.read_link(link).await)
    }

    /// Removes whatever is at `place`, in a format that [checks names](Self::checks_names).
    pub async fn remove_name(&self, place: Place<'_>) -> Result {
        dispatch!(self, _ => Err(Error::NotFound), ext => ext.remove(place).await)
    }

    pub async fn link(&self, place: Place<'_>, node: &Node) -> Result {
        dispatch!(self, fat => Err(fat.lacks(crate::kind::Capability::HardLinks)), ext => ext.link(place, node).await)
    }

    pub async fn attributes(&self, node: &Node) -> Result<Attributes> {
        dispatch!(self, _ => Ok(Vec::new()), ext => ext.attributes(node).await)
    }

    /// Sets an extended attribute, or without a `value` removes it.
    pub async fn set_attribute(&self, node: &Node, name: &[u8], value: Option<&[u8]>) -> Result {
        dispatch!(
            self,
            fat => Err(value.map_or(Error::NotFound, |_| fat.lacks(crate::kind::Capability::Attributes))),
            ext => ext.set_attribute(node, name, value).await
        )
    }
}
