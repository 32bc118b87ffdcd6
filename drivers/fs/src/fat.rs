//! FAT12, FAT16, FAT32 and exFAT, from the hadris crates.

mod device;

use alloc::boxed::Box;
use alloc::vec::Vec;
use core::convert::Infallible;

use hadris_fs::sync::FileSystem;
use hadris_fs::{DirCursor, ErrorKind, MountOptions, Name, NodeId, RenameMode, SetAttr};

pub(crate) use self::device::ClockHome;
use self::device::Device;
use crate::cache::Cache;
use crate::engine::{Engine, Node, Place, Visit};
use crate::{Error, FileType, Metadata, Options, ReadOnly, Result, Space, Timestamp};

type LibraryError = hadris_fs::Error<Infallible>;

#[cfg(feature = "fat")]
pub(crate) fn mount_fat<'a>(
    cache: &'a Cache<'a>,
    options: &'a Options,
    read_only: &mut Option<ReadOnly>,
) -> Result<Box<dyn Engine + 'a>> {
    let library = hadris_fat::sync::FatFs::mount(Device(cache), settings(options, read_only))
        .map_err(|error| damaged(error.error()))?
        // Remembered places in cluster chains spare a seek the walk from the start of its file.
        .with_cache(hadris_fat::CacheOptions::new().with_blocks(0));
    let (dirty, longest) = (library.was_dirty(), u32::MAX.into());
    Ok(Fat::boxed(library, options, dirty, longest))
}

#[cfg(feature = "exfat")]
pub(crate) fn mount_exfat<'a>(
    cache: &'a Cache<'a>,
    options: &'a Options,
    read_only: &mut Option<ReadOnly>,
) -> Result<Box<dyn Engine + 'a>> {
    let library =
        hadris_fat::exfat::sync::ExFatFs::mount(Device(cache), settings(options, read_only))
            .map_err(|error| damaged(error.error()))?;
    if library.is_read_only() {
        let reason = "its boot region or its up-case table is damaged";
        read_only.get_or_insert(ReadOnly::NeedsCheck(reason));
    }
    let (dirty, longest) = (library.was_dirty(), i64::MAX.cast_unsigned());
    Ok(Fat::boxed(library, options, dirty, longest))
}

#[cfg(feature = "fat")]
pub(crate) fn format<'a>(cache: &'a Cache<'a>, options: &Options, seed: u128) -> Result<()> {
    const SMALLEST: u64 = 128 << 10;
    let sector_bytes = cache.sector_bytes();
    if cache.size() < SMALLEST {
        return Err(Error::DiskTooSmall { needed: SMALLEST });
    } else if cache.size() / sector_bytes > u32::MAX.into() || cache.size() > 4 << 40 {
        return Err(Error::DiskTooLarge);
    }
    let clock = options.fat_clock.get();
    clock.set(options);
    let layout = hadris_fat::FatOptions::new()
        .with_sector_size(sector_bytes as u32)
        .with_alignment(4096)
        .with_time(hadris_fs::Clock::now(clock))
        .with_seed(seed as u64 ^ (seed >> 64) as u64);
    crate::mkfs::wipe(cache)?;
    hadris_fat::sync::format(&mut Device(cache), &layout)?;
    Ok(())
}

fn settings(options: &Options, read_only: &Option<ReadOnly>) -> MountOptions {
    let settings = MountOptions::new().with_clock(options.fat_clock.get());
    match read_only {
        Some(_) => settings.read_only(),
        None => settings,
    }
}

struct Fat<'a, L> {
    library: L,
    options: &'a Options,
    longest_file: u64,
    changed: bool,
}

impl<'a, L: FileSystem<DeviceError = Infallible> + 'a> Fat<'a, L> {
    fn boxed(library: L, options: &'a Options, dirty: bool, longest: u64) -> Box<dyn Engine + 'a> {
        if dirty {
            log::warn!("the filesystem was not cleanly unmounted; run fsck on it");
        }
        Box::new(Self {
            library,
            options,
            longest_file: longest,
            changed: false,
        })
    }

    /// The library, for a change.
    fn change(&mut self) -> &mut L {
        self.options.fat_clock.get().set(self.options);
        self.changed = true;
        &mut self.library
    }
}

impl<'a, L: FileSystem<DeviceError = Infallible> + 'a> Engine for Fat<'a, L> {
    fn root(&self) -> Node {
        Node(self.library.root().get())
    }

    fn lookup(&mut self, place: Place) -> Result<Option<Node>> {
        match (self.library).lookup(id(place.directory)?, Name::new(place.name)) {
            Ok(node) => Ok(Some(Node(node.get()))),
            Err(error) if error.kind() == ErrorKind::NotFound => Ok(None),
            Err(error) => Err(error.into()),
        }
    }

    fn release(&mut self, node: Node) {
        if let Ok(node) = id(node) {
            self.library.forget(node, 1);
        }
    }

    fn metadata(&mut self, node: Node) -> Result<Metadata> {
        Ok(metadata(&self.library.stat(id(node)?)?))
    }

    fn list(&mut self, directory: Node, visit: &mut Visit) -> Result<()> {
        let mut cursor = DirCursor::START;
        while let Some(entry) = self.library.readdir(id(directory)?, cursor)? {
            visit(entry.name().as_bytes(), metadata(entry.metadata()))?;
            cursor = entry.next_cursor();
        }
        Ok(())
    }

    fn read_link(&mut self, _: Node) -> Result<Vec<u8>> {
        Err(Error::NotALink)
    }

    fn read(&mut self, file: Node, offset: u64, into: &mut [u8]) -> Result<usize> {
        Ok(self.library.read(id(file)?, offset, into)?)
    }

    fn space(&mut self) -> Result<Space> {
        let stats = self.library.statfs()?;
        Ok(Space {
            total: stats.total_bytes(),
            free: stats.free_bytes(),
        })
    }

    fn create(&mut self, place: Place, file_type: FileType) -> Result<Node> {
        let (directory, name) = (id(place.directory)?, Name::new(place.name));
        let node = match file_type {
            FileType::Directory => self.change().mkdir(directory, name, &SetAttr::new()),
            _ => self.change().create(directory, name, &SetAttr::new()),
        };
        Ok(Node(node?.get()))
    }

    fn remove(&mut self, place: Place, file_type: FileType) -> Result<()> {
        let (directory, name) = (id(place.directory)?, Name::new(place.name));
        Ok(match file_type {
            FileType::Directory => self.change().rmdir(directory, name),
            _ => self.change().unlink(directory, name),
        }?)
    }

    fn rename(&mut self, from: Place, to: Place) -> Result<()> {
        Ok(self.change().rename(
            id(from.directory)?,
            Name::new(from.name),
            id(to.directory)?,
            Name::new(to.name),
            RenameMode::Replace,
        )?)
    }

    fn write(&mut self, file: Node, offset: u64, bytes: &[u8]) -> Result<()> {
        // The library would write what fits, and say so only in a count.
        if offset + bytes.len() as u64 > self.longest_file {
            return Err(Error::FileTooLarge);
        }
        if self.change().write(id(file)?, offset, bytes)? < bytes.len() {
            return Err(Error::NoSpace);
        }
        // Closing writes the length and date to the directory entry, where a listing finds them.
        Ok(self.library.close(id(file)?)?)
    }

    fn set_len(&mut self, file: Node, len: u64) -> Result<()> {
        if len > self.longest_file {
            return Err(Error::FileTooLarge);
        }
        self.change().truncate(id(file)?, len)?;
        Ok(self.library.close(id(file)?)?)
    }

    fn sync(&mut self) -> Result<()> {
        if core::mem::take(&mut self.changed) {
            self.library.sync()?;
        }
        Ok(())
    }

    fn unmount(&mut self, _damaged: bool) -> Result<()> {
        // Every sync marks the volume clean, unless it was dirty when it was mounted.
        self.sync()
    }
}

fn id(node: Node) -> Result<NodeId> {
    NodeId::new(node.0).ok_or(Error::NotFound)
}

fn metadata(from: &hadris_fs::Metadata) -> Metadata {
    Metadata {
        file_type: match from.file_type() {
            hadris_fs::FileType::Dir => FileType::Directory,
            _ => FileType::File,
        },
        len: from.len(),
        modified: Timestamp(from.modified().map_or(0, |time| time.unix_seconds())),
    }
}

fn damaged(error: &LibraryError) -> Error {
    let detail = alloc::string::ToString::to_string(error);
    match error.kind() {
        ErrorKind::Unsupported => Error::Unsupported(detail),
        _ => Error::Damaged(detail),
    }
}

#[doc(hidden)]
impl From<LibraryError> for Error {
    fn from(error: LibraryError) -> Self {
        match error.kind() {
            ErrorKind::NotFound => Self::NotFound,
            ErrorKind::AlreadyExists => Self::AlreadyExists,
            ErrorKind::NotADirectory => Self::NotADirectory,
            ErrorKind::IsADirectory => Self::IsADirectory,
            ErrorKind::DirectoryNotEmpty => Self::NotEmpty,
            ErrorKind::NoSpace | ErrorKind::LimitExceeded => Self::NoSpace,
            ErrorKind::NameTooLong => Self::NameTooLong,
            ErrorKind::FileTooLarge => Self::FileTooLarge,
            ErrorKind::InvalidInput => Self::InvalidPath(
                "FAT does not allow that name (no control characters, none of \"*:<>?\\|, \
                 and no dot or space at the end)",
            ),
            _ => damaged(&error),
        }
    }
}
