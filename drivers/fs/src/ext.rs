//! ext2, ext3 and ext4, from `quod-ext`, in this crate's terms.

use crate::kind::Kind;
use alloc::rc::Rc;
use alloc::string::String;
use alloc::vec::Vec;
use core::ops::Range;
use core::time::Duration;

use quod_block::Disk;
use quod_ext::{Access, DeviceNumber, Identity, Ino, MKFS_SIZES, NewFile};

use crate::data::{Sink, Source};
use crate::error::{Error, ReadOnly, Result};
use crate::metadata::{Entry, FileType, Metadata, SetMetadata, Special};
use crate::node::{Cursor, New, Node, Place};
use crate::options::Options;
use crate::timestamp::Timestamp;

#[derive(Clone)]
pub struct Ext(quod_ext::FileSystem);

fn ino(node: &Node) -> Ino {
    Ino(node.id as u32)
}

fn node(ino: Ino) -> Node {
    Node::new(ino.0.into())
}

pub async fn format(disk: &Disk, label: &str, seed: u128, now: Duration) -> Result<Kind> {
    let (size, label) = (disk.info().size(), label.as_bytes());
    if size < MKFS_SIZES.start {
        return Err(Error::DiskTooSmall {
            needed: MKFS_SIZES.start,
        });
    } else if size >= MKFS_SIZES.end {
        return Err(Error::DiskTooLarge);
    }
    quod_ext::mkfs(disk, &Identity { label, seed, now }).await?;
    Ok(Kind::Ext4)
}

impl Ext {
    pub async fn mount(disk: &Disk, options: &Options) -> Result<Self> {
        let clock = options.clone();
        let mut settings = quod_ext::Options::new(Rc::new(move || clock.now()));
        (settings.read_only, settings.cache_bytes) = (options.read_only, options.cache_bytes);
        Ok(Self(quod_ext::FileSystem::mount(disk, &settings).await?))
    }

    pub fn read_only(&self) -> Option<ReadOnly> {
        self.0.read_only().map(read_only)
    }

    pub fn root(&self) -> Node {
        node(Ino::ROOT)
    }

    pub fn label(&self) -> String {
        String::from_utf8_lossy(&self.0.label()).into()
    }

    pub async fn space(&self) -> Result<(u64, u64)> {
        // Like every other call, this one fails once the mount has.
        self.metadata(&self.root()).await?;
        let space = self.0.space();
        Ok((space.total, space.free))
    }

    pub async fn lookup(&self, place: Place<'_>) -> Result<Option<(Node, Metadata)>> {
        let Some(found) = self.0.lookup(ino(place.directory), place.name).await? else {
            return Ok(None);
        };
        Ok(Some((node(found), self.metadata(&node(found)).await?)))
    }

    pub async fn metadata(&self, node: &Node) -> Result<Metadata> {
        Ok(metadata(&self.0.metadata(ino(node)).await?))
    }

    pub async fn read_dir(&self, directory: &Node, cursor: &mut Cursor) -> Result<Vec<Entry>> {
        let names = self.0.read_dir(ino(directory), &mut cursor.ext).await?;
        let mut entries = Vec::with_capacity(names.len());
        for found in names {
            entries.push(Entry::new(
                found.name,
                self.metadata(&node(found.ino)).await?,
            ));
        }
        Ok(entries)
    }

    pub async fn read_link(&self, link: &Node) -> Result<Vec<u8>> {
        Ok(self.0.read_link(ino(link)).await?)
    }

    /// What is new belongs to root, with the usual umask.
    pub async fn create(&self, place: Place<'_>, new: New<'_>) -> Result<Node> {
        let (new, mode) = match new {
            New::File => (NewFile::File, 0o644),
            New::Directory => (NewFile::Directory, 0o755),
            New::Symlink(target) => (NewFile::Symlink(target), 0o777),
            New::Special(Special::Fifo) => (NewFile::Fifo, 0o644),
            New::Special(Special::Socket) => (NewFile::Socket, 0o644),
            New::Special(Special::CharDevice { major, minor }) => {
                (NewFile::CharDevice(DeviceNumber { major, minor }), 0o644)
            }
            New::Special(Special::BlockDevice { major, minor }) => {
                (NewFile::BlockDevice(DeviceNumber { major, minor }), 0o644)
            }
        };
        let access = Access {
            mode,
            uid: 0,
            gid: 0,
        };
        Ok(node(
            self.0
                .create(ino(place.directory), place.name, new, access)
                .await?,
        ))
    }

    pub async fn link(&self, place: Place<'_>, target: &Node) -> Result {
        Ok(self
            .0
            .link(ino(place.directory), place.name, ino(target))
            .await?)
    }

    pub async fn remove(&self, place: Place<'_>) -> Result {
        Ok(self.0.remove(ino(place.directory), place.name).await?)
    }

    pub async fn rename(&self, from: Place<'_>, to: Place<'_>) -> Result {
        Ok((self.0)
            .rename(ino(from.directory), from.name, ino(to.directory), to.name)
            .await?)
    }

    pub async fn set_metadata(&self, node: &Node, changes: &SetMetadata) -> Result {
        let time = |time: Timestamp| quod_ext::Timestamp {
            seconds: time.unix_seconds(),
            nanoseconds: time.nanoseconds(),
        };
        let changes = quod_ext::SetMetadata {
            mode: changes.mode,
            uid: changes.uid,
            gid: changes.gid,
            accessed: changes.accessed.map(time),
            modified: changes.modified.map(time),
        };
        Ok(self.0.set_metadata(ino(node), &changes).await?)
    }

    pub async fn attributes(&self, node: &Node) -> Result<Vec<(Vec<u8>, Vec<u8>)>> {
        Ok(self.0.attributes(ino(node)).await?)
    }

    pub async fn set_attribute(&self, node: &Node, name: &[u8], value: Option<&[u8]>) -> Result {
        Ok(match value {
            Some(value) => self.0.set_attribute(ino(node), name, value).await,
            None => self.0.remove_attribute(ino(node), name).await,
        }?)
    }

    pub async fn read(&self, file: &Node, offset: u64, sink: Sink<'_>) -> Result<usize> {
        Ok(match sink {
            Sink::Slice(into) => self.0.read(ino(file), offset, into).await,
            Sink::Buffer(buffer, at, len) => {
                self.0.read_into(ino(file), offset, buffer, at, len).await
            }
        }?)
    }

    pub async fn write(&self, file: &Node, offset: u64, source: Source<'_>) -> Result {
        Ok(match source {
            Source::Slice(bytes) => self.0.write(ino(file), offset, bytes).await,
            Source::Buffer(buffer, at, len) => {
                self.0.write_from(ino(file), offset, buffer, at, len).await
            }
            #[cfg(any(feature = "fat", feature = "exfat"))]
            Source::Zeroes(_) => return Err(Error::InvalidInput("ext keeps zeroes as holes")),
        }?)
    }

    pub async fn set_len(&self, file: &Node, len: u64) -> Result {
        Ok(self.0.set_len(ino(file), len).await?)
    }

    pub async fn next_data(&self, file: &Node, offset: u64) -> Result<Option<Range<u64>>> {
        let mut data = offset..offset;
        while let Some(region) = self.0.region(ino(file), data.end).await? {
            let end = data.end.saturating_add(region.len.max(1));
            match region.is_hole {
                false => data.end = end,
                true if data.is_empty() => data = end..end,
                true => break,
            }
        }
        Ok(Some(data).filter(|data| !data.is_empty()))
    }

    pub async fn sync(&self) -> Result {
        Ok(self.0.sync().await?)
    }

    pub fn shrink(&self) {
        self.0.shrink();
    }

    pub async fn unmount(&self) -> Result {
        Ok(self.0.unmount().await?)
    }
}

fn metadata(from: &quod_ext::Metadata) -> Metadata {
    use quod_ext::FileType as Type;
    let time = |time: quod_ext::Timestamp| Timestamp::new(time.seconds, time.nanoseconds);
    let DeviceNumber { major, minor } = from.device;
    let (file_type, special) = match from.file_type {
        Type::File => (FileType::File, None),
        Type::Directory => (FileType::Directory, None),
        Type::Symlink => (FileType::Symlink, None),
        Type::CharDevice => (FileType::Other, Some(Special::CharDevice { major, minor })),
        Type::BlockDevice => (FileType::Other, Some(Special::BlockDevice { major, minor })),
        Type::Fifo => (FileType::Other, Some(Special::Fifo)),
        Type::Socket => (FileType::Other, Some(Special::Socket)),
    };
    Metadata {
        file_type,
        len: from.len,
        modified: time(from.modified),
        accessed: time(from.accessed),
        changed: time(from.changed),
        created: from.created.map(time),
        mode: from.mode,
        uid: from.uid,
        gid: from.gid,
        inode: from.ino.0.into(),
        links: from.links,
        allocated: from.allocated,
        special,
    }
}

fn read_only(reason: quod_ext::ReadOnly) -> ReadOnly {
    match reason {
        quod_ext::ReadOnly::Requested => ReadOnly::Requested,
        quod_ext::ReadOnly::Disk => ReadOnly::Disk,
        quod_ext::ReadOnly::Feature(names) => ReadOnly::Feature(names),
        quod_ext::ReadOnly::NeedsCheck(reason) => ReadOnly::NeedsCheck(reason),
    }
}

#[doc(hidden)]
impl From<quod_ext::Error> for Error {
    fn from(error: quod_ext::Error) -> Self {
        use quod_ext::Error as Ext;
        match error {
            Ext::NotFound | Ext::NoAttribute => Self::NotFound,
            Ext::AlreadyExists => Self::AlreadyExists,
            Ext::NotADirectory => Self::NotADirectory,
            Ext::IsADirectory => Self::IsADirectory,
            Ext::NotAFile => Self::NotAFile,
            Ext::NotALink => Self::NotALink,
            Ext::NotEmpty => Self::NotEmpty,
            Ext::Protected => Self::Protected,
            Ext::NameTooLong => Self::NameTooLong,
            Ext::TooManyLinks => Self::TooManyLinks,
            Ext::Invalid(what) => Self::InvalidInput(what),
            Ext::NoSpace => Self::NoSpace,
            Ext::FileTooLarge => Self::FileTooLarge,
            Ext::AttributeTooLarge => {
                Self::InvalidInput("the file has no room for an attribute that large")
            }
            Ext::ReadOnly(reason) => Self::ReadOnly(read_only(reason)),
            Ext::Unmounted => Self::Unmounted,
            Ext::Unsupported(feature) => Self::Unsupported(feature),
            Ext::Corrupt(detail) => Self::Damaged(detail.into()),
            Ext::OutOfMemory { purpose, bytes } => Self::OutOfMemory { purpose, bytes },
            Ext::WriteFailed(error) => Self::WriteFailed(error),
            Ext::Disk(error) => Self::Disk(error),
        }
    }
}
