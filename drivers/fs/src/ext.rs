//! ext2, ext3 and ext4, from the rsext4 crate.

mod attributes;
mod device;
mod directory;
mod format;
mod freeing;
mod journal;
mod reading;
mod recovery;
mod superblock;
mod survey;
mod writing;

use alloc::boxed::Box;
use alloc::string::ToString;
use alloc::vec::Vec;

use rsext4::{
    DirectoryCursor, DirectoryEntryType, ErrorContext, Ext4Error, Ext4ErrorKind, FileName,
    FilePermissions, InodeFlags, InodeInfo, InodeNumber, MutationContext,
};

pub(crate) use self::format::format;
use self::journal::{Journal, Work};
use self::writing::Gathered;
use crate::cache::Cache;
use crate::engine::{Engine, Node, Place, Visit};
use crate::{Error, FileType, MAX_PATH, Metadata, Options, ReadOnly, Result, Space, Timestamp};

/// New files belong to root, with the usual umask.
const OWNER: MutationContext = MutationContext::new(0, 0, 0, 0o022);

/// A shorter link lies in its inode.
const INLINE_LINK: u64 = 60;

pub(crate) fn mount<'a>(
    cache: &'a Cache<'a>,
    options: &'a Options,
    read_only: &mut Option<ReadOnly>,
) -> Result<Box<dyn Engine + 'a>> {
    let journal = Journal::mount(cache, options, read_only)?;
    Ok(Box::new(Ext {
        block_bytes: journal.library.statfs().block_size,
        journal,
        vetted: Vec::new(),
        gathered: Gathered::default(),
        map: None,
        shortened: false,
    }))
}

struct Ext<'a> {
    journal: Journal<'a>,
    block_bytes: u64,
    /// Directories lately found small enough to handle.
    vetted: Vec<Node>,
    gathered: Gathered,
    map: Option<reading::Map>,
    /// A file has been cut, but not to nothing, since the last write.
    shortened: bool,
}

impl Ext<'_> {
    /// The facts about a node, with gathered writes accounted for.
    fn info(&mut self, node: Node) -> Result<InodeInfo> {
        self.write_gathered()?;
        match self.journal.library.inode(inode(node)?) {
            Ok(info) if info.links > 0 => Ok(info),
            Err(error) if error.kind() != Ext4ErrorKind::NotFound => Err(error.into()),
            _ => Err(Error::Damaged("a name leads to a free inode".into())),
        }
    }

    /// The facts about a node that is about to change.
    fn unprotected(&mut self, node: Node) -> Result<InodeInfo> {
        self.make_room_for_dates(node)?;
        let info = self.info(node)?;
        if (info.flags).intersects(InodeFlags::IMMUTABLE | InodeFlags::APPEND) {
            return Err(Error::Protected);
        }
        Ok(info)
    }

    fn allocated_blocks(&self, info: &InodeInfo) -> u64 {
        info.blocks / (self.block_bytes / 512)
    }

    /// The node at `place`, if there is one and it may be unlinked.
    fn unlinkable(&mut self, place: Place) -> Result<Option<InodeInfo>> {
        self.unprotected(place.directory)?;
        let Some(node) = self.lookup(place)? else {
            return Ok(None);
        };
        let info = self.unprotected(node)?;
        if info.is_directory() {
            self.vet(node)?;
        }
        Ok(Some(info))
    }
}

impl Engine for Ext<'_> {
    fn root(&self) -> Node {
        node(self.journal.library.root_inode())
    }

    fn lookup(&mut self, place: Place) -> Result<Option<Node>> {
        self.write_gathered()?;
        let directory = self.vet(place.directory)?;
        let found = (self.journal.library).lookup_child(directory, name(place)?)?;
        Ok(found.map(|info| node(info.number)))
    }

    fn release(&mut self, _: Node) {}

    fn metadata(&mut self, node: Node) -> Result<Metadata> {
        let info = self.info(node)?;
        Ok(Metadata {
            file_type: match info.file_type() {
                DirectoryEntryType::RegularFile => FileType::File,
                DirectoryEntryType::Directory => FileType::Directory,
                DirectoryEntryType::Symlink => FileType::Symlink,
                _ => FileType::Other,
            },
            len: info.size,
            // The library hides the epoch bits, so a date before 1970 cannot be told from one after 2038.
            modified: Timestamp(info.mtime.into()),
        })
    }

    fn list(&mut self, directory: Node, visit: &mut Visit) -> Result<()> {
        self.write_gathered()?;
        let directory = self.vet(directory)?;
        let mut reader = self.journal.library.open_directory_reader(directory)?;
        let mut cursor = DirectoryCursor::Start;
        loop {
            let library = &mut self.journal.library;
            let entries = library.read_directory_with_reader(&mut reader, cursor, 128)?;
            let Some(last) = entries.last() else {
                return Ok(());
            };
            cursor = last.next_cursor;
            for entry in entries {
                if !matches!(&entry.name[..], b"." | b"..") {
                    visit(&entry.name, self.metadata(node(entry.inode))?)?;
                }
            }
        }
    }

    fn read_link(&mut self, link: Node) -> Result<Vec<u8>> {
        let info = self.info(link)?;
        // The library allocates what a link claims, and maps all its blocks. We never change a
        // link, so its home is up to date.
        let (survey, number) = (&self.journal.survey, info.number.raw());
        if !(1..MAX_PATH as u64).contains(&survey.len(number)?)
            || info.size >= INLINE_LINK && survey.extents(number)?.blocks > 4
        {
            return Err(Error::Damaged("a symbolic link's length is wrong".into()));
        }
        if info.size < INLINE_LINK && !info.flags.contains(InodeFlags::EXTENTS) {
            // The library would take it for a map of blocks if it has an attribute block.
            return Ok(survey.map(number)?[..info.size as usize].into());
        }
        let mut target = alloc::vec![0; info.size as usize];
        let len = self.read(link, 0, &mut target)?;
        target.truncate(len);
        Ok(target)
    }

    fn read(&mut self, file: Node, offset: u64, into: &mut [u8]) -> Result<usize> {
        if self.journal.is_writing() {
            self.make_room_for_dates(file)?;
        }
        let info = self.info(file)?;
        self.read_file(&info, offset, into)
    }

    fn space(&mut self) -> Result<Space> {
        self.write_gathered()?;
        let stats = self.journal.library.statfs();
        Ok(Space {
            total: stats.total_blocks * self.block_bytes,
            free: stats.free_blocks.min(stats.total_blocks) * self.block_bytes,
        })
    }

    fn create(&mut self, place: Place, file_type: FileType) -> Result<Node> {
        let (name, own_blocks) = (name(place)?, u64::from(file_type == FileType::Directory));
        let info = self.add_name(place.directory, own_blocks, |library, parent| {
            let info = match file_type {
                FileType::Directory => {
                    library.create_directory(OWNER, parent, name, FilePermissions::new(0o777)?)
                }
                _ => library.create_regular_file(OWNER, parent, name, FilePermissions::new(0o666)?),
            }?;
            attributes::remove_all(library, info.number).map(|()| info)
        })?;
        Ok(node(info.number))
    }

    fn remove(&mut self, place: Place, file_type: FileType) -> Result<()> {
        let info = self.unlinkable(place)?.ok_or(Error::NotFound)?;
        self.prepare_unlink(&info)?;
        let (parent, name) = (inode(place.directory)?, name(place)?);
        let unlinked = self.journal.change(Work::Free, |library| match file_type {
            FileType::Directory => library.remove_empty_directory(parent, name),
            _ => library.unlink(parent, name),
        })?;
        self.reap(&info, unlinked)
    }

    fn rename(&mut self, from: Place, to: Place) -> Result<()> {
        let moved = self.unlinkable(from)?.ok_or(Error::NotFound)?;
        let replaced = self.unlinkable(to)?;
        if let Some(info) = replaced.filter(|info| info.number != moved.number) {
            // This can fail, and must do so before the replaced inode has been stripped.
            self.prepare_for_name(to.directory)?;
            self.prepare_unlink(&info)?;
        }
        let (old, new) = ((inode(from.directory)?, name(from)?), name(to)?);
        let unlinked = self.add_name(to.directory, 0, |library, parent| {
            directory::rename(library, &moved, old, (parent, new))
        })?;
        match replaced.zip(unlinked) {
            Some((info, unlinked)) => self.reap(&info, unlinked),
            None => Ok(()),
        }
    }

    fn write(&mut self, file: Node, offset: u64, bytes: &[u8]) -> Result<()> {
        self.check_len(offset + bytes.len() as u64)?;
        self.write_or_gather(file, offset, bytes)
    }

    fn set_len(&mut self, file: Node, len: u64) -> Result<()> {
        self.check_len(len)?;
        let info = self.unprotected(file)?;
        self.forget_map(info.number);
        if len >= info.size {
            return self.journal.change(Work::Write, |library| {
                library.truncate_inode(info.number, len)
            });
        }
        self.check_freeing(&info)?;
        self.cut(&info, len)
    }

    fn sync(&mut self) -> Result<()> {
        self.write_gathered()?;
        self.journal.sync()
    }

    fn unmount(&mut self, damaged: bool) -> Result<()> {
        let gathered = self.write_gathered();
        gathered.and(self.journal.unmount(damaged))
    }
}

fn node(inode: InodeNumber) -> Node {
    Node(inode.raw().into())
}

fn inode(node: Node) -> Result<InodeNumber> {
    Ok(InodeNumber::new(node.0 as u32)?)
}

fn name(place: Place<'_>) -> Result<FileName<'_>> {
    FileName::new(place.name).map_err(|_| match place.name.len() {
        ..=rsext4::DIRNAME_LEN => Error::InvalidPath("a path cannot hold a NUL"),
        _ => Error::NameTooLong,
    })
}

#[doc(hidden)]
impl From<Ext4Error> for Error {
    fn from(error: Ext4Error) -> Self {
        let detail = || match error.context() {
            Some(ErrorContext::Operation { op }) => alloc::format!("{} in {op}", error.kind()),
            Some(context) => alloc::format!("{}: {context}", error.kind()),
            None => error.kind().to_string(),
        };
        match error.kind() {
            Ext4ErrorKind::AlreadyExists => Self::AlreadyExists,
            Ext4ErrorKind::NotEmpty => Self::NotEmpty,
            Ext4ErrorKind::NoSpace | Ext4ErrorKind::TooManyLinks => Self::NoSpace,
            Ext4ErrorKind::FileTooLarge => Self::FileTooLarge,
            Ext4ErrorKind::PermissionDenied => Self::Protected,
            Ext4ErrorKind::NoMemory => Self::Disk(quod_block::Error::OutOfMemory),
            Ext4ErrorKind::Unsupported
            | Ext4ErrorKind::UnsupportedFeature
            | Ext4ErrorKind::UnsupportedCapability => Self::Unsupported(detail()),
            // Names and types were checked before the call, so the disk contradicts itself.
            _ => Self::Damaged(detail()),
        }
    }
}
