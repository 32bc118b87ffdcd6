//! The filesystem as a [`Driver`] for the file API.

use alloc::boxed::Box;
use alloc::rc::Rc;
use alloc::vec::Vec;
use core::any::Any;
use core::ops::Range;

use quod_block::Disk;
use quod_fs_driver::{
    Attributes, Cache, Call, Capability, Cursor, Driver, Entry, Error, FileType, Identity, Kind,
    Metadata, New, Node, Place, ReadOnly, Result, SetMetadata, Settings, Sink, Source, Space,
    Special, Timestamp, ready,
};

use crate::listing::Listing;
use crate::{
    Access, DeviceNumber, FileSystem, Ino, MKFS_SIZES, NewFile, Options, reading, writing,
};

struct Ext {
    files: FileSystem,
    kind: Kind,
}

fn ino(node: &Node) -> Ino {
    Ino(node.id as u32)
}

fn node(ino: Ino) -> Node {
    Node::new(ino.0.into())
}

/// Replaces what `disk` holds with an empty ext4, as [`mkfs`](crate::mkfs) does. `seed` sets its
/// UUID apart.
pub async fn format(disk: &Disk, label: &str, seed: u128, settings: &Settings) -> Result<Kind> {
    let (size, label) = (disk.info().size(), label.as_bytes());
    if size < MKFS_SIZES.start {
        return Err(Error::DiskTooSmall {
            needed: MKFS_SIZES.start,
        });
    } else if size >= MKFS_SIZES.end {
        return Err(Error::DiskTooLarge);
    }
    let now = settings.now();
    crate::mkfs(disk, &crate::Identity { label, seed, now }).await?;
    Ok(Kind::Ext4)
}

/// Mounts the filesystem of `kind` on the disk beneath `cache`, for `quod-fs`.
pub async fn mount(cache: Cache, kind: Kind, settings: &Settings) -> Result<impl Driver + use<>> {
    // This driver caches metadata separately, so it replaces `cache` with a smaller one for file
    // data.
    let disk = cache.disk().clone();
    drop(cache);
    let clock = settings.clone();
    let mut options = Options::new(Rc::new(move || clock.now()));
    options.read_only = settings.read_only.is_some();
    options.no_recovery = settings.no_recovery;
    options.cache_bytes = settings.cache_bytes;
    let files = FileSystem::mount(&disk, &options).await?;
    Ok(Ext { files, kind })
}

/// Makes a [`Call`] of a future that has this crate's error. The result takes twice that future's
/// memory, so the most frequent calls do not use this.
fn call<'a, T>(work: impl Future<Output = crate::Result<T>> + 'a) -> Call<'a, T> {
    Box::pin(async { Ok(work.await?) })
}

impl Driver for Ext {
    fn kind(&self) -> Kind {
        self.kind
    }

    fn supports(&self, _: Capability) -> bool {
        true
    }

    fn identity(&self) -> Call<'_, Identity> {
        ready(Ok(Identity::with_uuid(
            &self.files.label(),
            self.files.uuid(),
        )))
    }

    fn space(&self) -> Call<'_, Space> {
        Box::pin(async {
            // Like every other call, this one fails once the mount has.
            self.files.metadata(Ino::ROOT).await?;
            let space = self.files.space();
            Ok(Space::new(space.total, space.free))
        })
    }

    fn root(&self) -> Node {
        node(Ino::ROOT)
    }

    fn lookup<'a>(&'a self, place: Place<'a>) -> Call<'a, Option<(Node, Metadata)>> {
        Box::pin(async move {
            let Some(found) = self.files.lookup(ino(place.directory), place.name).await? else {
                return Ok(None);
            };
            Ok(Some((
                node(found),
                metadata(&self.files.metadata(found).await?),
            )))
        })
    }

    fn metadata<'a>(&'a self, node: &'a Node) -> Call<'a, Metadata> {
        Box::pin(async { Ok(metadata(&self.files.metadata(ino(node)).await?)) })
    }

    fn read_dir<'a>(&'a self, directory: &'a Node, cursor: &'a mut Cursor) -> Call<'a, Vec<Entry>> {
        Box::pin(async {
            let earlier = cursor.state.as_deref().and_then(<dyn Any>::downcast_ref);
            let mut listing: Listing = earlier.cloned().unwrap_or_default();
            let names = self.files.list(ino(directory), &mut listing).await?;
            let mut entries = Vec::with_capacity(names.len());
            for found in names {
                let facts = self.files.metadata(found.ino).await?;
                entries.push(Entry::new(found.name, metadata(&facts)));
            }
            cursor.state = Some(Rc::new(listing));
            Ok(entries)
        })
    }

    fn read<'a>(&'a self, file: &'a Node, offset: u64, sink: Sink<'a>) -> Call<'a, usize> {
        Box::pin(async move { Ok(reading::read(&self.files.0, ino(file), offset, sink).await?) })
    }

    fn read_link<'a>(&'a self, link: &'a Node) -> Call<'a, Vec<u8>> {
        call(self.files.read_link(ino(link)))
    }

    fn attributes<'a>(&'a self, node: &'a Node) -> Call<'a, Attributes> {
        call(self.files.attributes(ino(node)))
    }

    fn next_data<'a>(&'a self, file: &'a Node, offset: u64) -> Call<'a, Option<Range<u64>>> {
        Box::pin(async move {
            let mut data = offset..offset;
            while let Some(region) = self.files.region(ino(file), data.end).await? {
                let end = data.end.saturating_add(region.len.max(1));
                match region.is_hole {
                    false => data.end = end,
                    true if data.is_empty() => data = end..end,
                    true => break,
                }
            }
            Ok(Some(data).filter(|data| !data.is_empty()))
        })
    }

    fn warning(&self) -> Option<&'static str> {
        self.files.warning()
    }

    fn locate(&self, file: &Node, range: Range<u64>, access: quod_block::Access) -> Option<u64> {
        self.files.0.locate(ino(file), range, access)
    }

    fn shrink(&self) {
        self.files.shrink();
    }

    fn read_only(&self) -> Option<ReadOnly> {
        self.files.read_only().map(read_only)
    }

    fn create<'a>(&'a self, place: Place<'a>, new: New<'a>) -> Call<'a, Node> {
        Box::pin(async move {
            let device = |major, minor| DeviceNumber { major, minor };
            let (new, mode) = match new {
                New::File => (NewFile::File, 0o644),
                New::Directory => (NewFile::Directory, 0o755),
                New::Symlink(target) => (NewFile::Symlink(target), 0o777),
                New::Special(Special::Fifo) => (NewFile::Fifo, 0o644),
                New::Special(Special::Socket) => (NewFile::Socket, 0o644),
                New::Special(Special::CharDevice { major, minor }) => {
                    (NewFile::CharDevice(device(major, minor)), 0o644)
                }
                New::Special(Special::BlockDevice { major, minor }) => {
                    (NewFile::BlockDevice(device(major, minor)), 0o644)
                }
                New::Special(_) => {
                    return Err(Error::CannotKeep(self.kind, Capability::SpecialFiles));
                }
            };
            let (files, access) = (
                &self.files,
                Access {
                    mode,
                    ..Access::default()
                },
            );
            match files
                .create(ino(place.directory), place.name, new, access)
                .await
            {
                Err(crate::Error::NoSpace) if files.space().free_inodes == 0 => {
                    Err(Error::NoInodes)
                }
                outcome => Ok(node(outcome?)),
            }
        })
    }

    fn link<'a>(&'a self, place: Place<'a>, file: &'a Node) -> Call<'a> {
        call(self.files.link(ino(place.directory), place.name, ino(file)))
    }

    fn remove<'a>(&'a self, place: Place<'a>) -> Call<'a> {
        call(self.files.remove(ino(place.directory), place.name))
    }

    fn rename<'a>(&'a self, from: Place<'a>, to: Place<'a>) -> Call<'a> {
        call(
            self.files
                .rename(ino(from.directory), from.name, ino(to.directory), to.name),
        )
    }

    fn set_metadata<'a>(&'a self, node: &'a Node, changes: &'a SetMetadata) -> Call<'a> {
        let time = |time: Timestamp| crate::Timestamp {
            seconds: time.unix_seconds(),
            nanoseconds: time.nanoseconds(),
        };
        let changes = crate::SetMetadata {
            mode: changes.mode,
            uid: changes.uid,
            gid: changes.gid,
            accessed: changes.accessed.map(time),
            modified: changes.modified.map(time),
        };
        Box::pin(async move { Ok(self.files.set_metadata(ino(node), &changes).await?) })
    }

    fn copy_flags<'a>(&'a self, from: &'a Node, to: &'a Node) -> Call<'a> {
        call((self.files.0).change(|state| state.volume.copy_flags(ino(from), ino(to))))
    }

    fn set_attribute<'a>(
        &'a self,
        node: &'a Node,
        name: &'a [u8],
        value: Option<&'a [u8]>,
    ) -> Call<'a> {
        call(self.files.replace_attribute(ino(node), name, value))
    }

    fn write<'a>(&'a self, file: &'a Node, offset: u64, source: Source<'a>) -> Call<'a> {
        Box::pin(async move { Ok(writing::write(&self.files.0, ino(file), offset, source).await?) })
    }

    fn set_len<'a>(&'a self, file: &'a Node, len: u64) -> Call<'a> {
        call(self.files.set_len(ino(file), len))
    }

    fn discard<'a>(&'a self, file: &'a Node, range: Range<u64>) -> Call<'a> {
        call(self.files.punch_hole(ino(file), range))
    }

    fn sync(&self) -> Call<'_> {
        call(self.files.sync())
    }

    fn unmount(&self) -> Call<'_> {
        call(self.files.unmount())
    }
}

fn metadata(from: &crate::Metadata) -> Metadata {
    use crate::FileType as Type;
    let time = |time: crate::Timestamp| Timestamp::new(time.seconds, time.nanoseconds);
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
    let mut metadata = Metadata::new(file_type, from.ino.0.into());
    (metadata.len, metadata.allocated) = (from.len, from.allocated);
    metadata.modified = time(from.modified);
    metadata.accessed = time(from.accessed);
    metadata.changed = time(from.changed);
    metadata.created = from.created.map(time);
    (metadata.mode, metadata.uid, metadata.gid) = (from.mode, from.uid, from.gid);
    (metadata.links, metadata.special) = (from.links, special);
    metadata
}

fn read_only(reason: crate::ReadOnly) -> ReadOnly {
    match reason {
        crate::ReadOnly::Requested => ReadOnly::Requested,
        crate::ReadOnly::Disk => ReadOnly::Disk,
        crate::ReadOnly::Feature(names) => ReadOnly::Feature(names),
        crate::ReadOnly::NeedsCheck(reason) => ReadOnly::NeedsCheck(reason),
    }
}

#[doc(hidden)]
impl From<crate::Error> for Error {
    fn from(error: crate::Error) -> Self {
        use crate::Error as Ext;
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
