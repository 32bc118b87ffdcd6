//! ext2, ext3 and ext4, from the rsext4 crate.

mod any_device;
mod device;
mod format;
mod journal;
mod superblock;
mod survey;

use alloc::boxed::Box;
use alloc::string::ToString;
use alloc::vec::Vec;

use rsext4::{
    DirectoryCursor, DirectoryEntryType, ErrorContext, Ext4Error, Ext4ErrorKind, FileExtent,
    FileExtentTarget, FileName, FilePermissions, InodeFlags, InodeInfo, InodeNumber,
    MutationContext, RenameOptions, UnlinkOutcome,
};

pub(crate) use self::format::format;
use self::journal::{Journal, Work};
use crate::cache::Cache;
use crate::engine::{Engine, Node, Place, Visit};
use crate::{
    Error, FileType, MAX_PATH, Metadata, Options, ReadOnly, Result, Space, Timestamp, memory,
};

/// New files belong to root, with the usual umask.
const OWNER: MutationContext = MutationContext::new(0, 0, 0, 0o022);
/// The library lists each block that it frees, so a large file is freed this many at a time.
const BLOCKS_PER_CUT: u64 = 16 << 10;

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
    }))
}

struct Ext<'a> {
    journal: Journal<'a>,
    block_bytes: u64,
    /// Directories lately found small enough to handle.
    vetted: Vec<Node>,
}

impl Ext<'_> {
    fn info(&mut self, node: Node) -> Result<InodeInfo> {
        match self.journal.library.inode(inode(node)?) {
            Ok(info) if info.links > 0 => Ok(info),
            Err(error) if error.kind() != Ext4ErrorKind::NotFound => Err(error.into()),
            _ => Err(Error::Damaged("a name leads to a free inode".into())),
        }
    }

    /// The facts about a node that is about to change.
    fn unprotected(&mut self, node: Node) -> Result<InodeInfo> {
        let info = self.info(node)?;
        if (info.flags).intersects(InodeFlags::IMMUTABLE | InodeFlags::APPEND) {
            return Err(Error::Protected);
        }
        Ok(info)
    }

    fn extents(&mut self, info: &InodeInfo) -> Result<Vec<FileExtent>> {
        let target = FileExtentTarget::Data;
        let map =
            (self.journal.library).inode_extents(info.number, 0, u64::MAX, target, usize::MAX);
        Ok(map?.extents)
    }

    fn allocated_blocks(&self, info: &InodeInfo) -> u64 {
        info.blocks / (self.block_bytes / 512)
    }

    /// Checks that there is memory for the library to map all of a directory's blocks.
    fn vet(&mut self, directory: Node) -> Result<InodeNumber> {
        if !self.vetted.contains(&directory) {
            let info = self.info(directory)?;
            let mut blocks = (info.size / self.block_bytes).max(self.allocated_blocks(&info));
            if info.flags.contains(InodeFlags::EXTENTS) {
                let bytes: u64 = self.extents(&info)?.iter().map(|run| run.length).sum();
                blocks = blocks.max(bytes / self.block_bytes);
            }
            let bytes = blocks.saturating_mul(survey::BYTES_PER_MAPPED_BLOCK);
            if bytes > 64 << 10 {
                memory::ensure(bytes, "the map of a directory")?;
            }
            self.vetted.truncate(15);
            self.vetted.insert(0, directory);
        }
        inode(directory)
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

    /// The lengths by which to cut a file down to `len`, longest first and `len` itself last.
    fn cuts(&mut self, info: &InodeInfo, len: u64) -> Result<Vec<u64>> {
        let mut cuts = Vec::new();
        let blocks = self.allocated_blocks(info);
        if blocks > BLOCKS_PER_CUT && !info.flags.contains(InodeFlags::EXTENTS) {
            // Indirect blocks are mapped whole, however little is cut.
            let bytes = blocks.saturating_mul(survey::BYTES_PER_MAPPED_BLOCK);
            memory::ensure(bytes, "the map of a file without extents")?;
        } else if blocks > BLOCKS_PER_CUT {
            let (step, mut pending) = (BLOCKS_PER_CUT * self.block_bytes, 0);
            for run in self.extents(info)?.iter().rev() {
                pending += run.length;
                while pending >= step {
                    pending -= step;
                    cuts.push(run.logical_start + pending);
                }
            }
            cuts.retain(|&cut| len < cut && cut < info.size);
        }
        cuts.push(len);
        Ok(cuts)
    }

    fn cut(&mut self, file: InodeNumber, cuts: &[u64]) -> Result<()> {
        cuts.iter().try_for_each(|&len| {
            (self.journal).change(Work::Free, |library| library.truncate_inode(file, len))
        })
    }

    /// The cuts to make before an inode is freed, if it has blocks and only one name.
    fn cuts_before_reaping(&mut self, info: &InodeInfo) -> Result<Vec<u64>> {
        if info.file_type() != DirectoryEntryType::RegularFile || info.links > 1 {
            return Ok(Vec::new());
        }
        let mut cuts = self.cuts(info, 0)?;
        cuts.pop();
        Ok(cuts)
    }

    /// Frees an inode that has lost its last name. Until then it is an orphan, which recovery frees.
    fn reap(&mut self, unlinked: UnlinkOutcome, cuts: &[u64]) -> Result<()> {
        if unlinked.requires_reap() {
            self.cut(unlinked.inode, cuts)?;
            (self.journal).change(Work::Free, |library| {
                library.reap_unlinked_inode(unlinked.inode)
            })?;
        }
        Ok(())
    }
}

impl Engine for Ext<'_> {
    fn root(&self) -> Node {
        node(self.journal.library.root_inode())
    }

    fn lookup(&mut self, place: Place) -> Result<Option<Node>> {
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
        if !(1..MAX_PATH as u64).contains(&info.size) {
            return Err(Error::Damaged("a symbolic link's length is wrong".into()));
        }
        let mut target = alloc::vec![0; info.size as usize];
        let len = self.read(link, 0, &mut target)?;
        target.truncate(len);
        Ok(target)
    }

    fn read(&mut self, file: Node, offset: u64, into: &mut [u8]) -> Result<usize> {
        if self.info(file)?.size.div_ceil(self.block_bytes) > u32::MAX.into() {
            return Err(Error::Damaged("a file's length is impossible".into()));
        }
        Ok((self.journal.library).read_inode(inode(file)?, offset, into)?)
    }

    fn space(&mut self) -> Result<Space> {
        let stats = self.journal.library.statfs();
        Ok(Space {
            total: stats.total_blocks * self.block_bytes,
            free: stats.free_blocks.min(stats.total_blocks) * self.block_bytes,
        })
    }

    fn create(&mut self, place: Place, file_type: FileType) -> Result<Node> {
        let (parent, name) = (self.unprotected(place.directory)?.number, name(place)?);
        let info = self
            .journal
            .change(Work::Create, |library| match file_type {
                FileType::Directory => {
                    library.create_directory(OWNER, parent, name, FilePermissions::new(0o777)?)
                }
                _ => library.create_regular_file(OWNER, parent, name, FilePermissions::new(0o666)?),
            })?;
        Ok(node(info.number))
    }

    fn remove(&mut self, place: Place, file_type: FileType) -> Result<()> {
        let info = self.unlinkable(place)?.ok_or(Error::NotFound)?;
        let cuts = self.cuts_before_reaping(&info)?;
        let (parent, name) = (inode(place.directory)?, name(place)?);
        let unlinked = self.journal.change(Work::Free, |library| match file_type {
            FileType::Directory => library.remove_empty_directory(parent, name),
            _ => library.unlink(parent, name),
        })?;
        self.reap(unlinked, &cuts)
    }

    fn rename(&mut self, from: Place, to: Place) -> Result<()> {
        self.unlinkable(from)?;
        let replaced = self.unlinkable(to)?;
        let cuts = replaced.map_or(Ok(Vec::new()), |info| self.cuts_before_reaping(&info))?;
        let (old_parent, old_name) = (inode(from.directory)?, name(from)?);
        let (new_parent, new_name) = (inode(to.directory)?, name(to)?);
        let outcome = self.journal.change(Work::Create, |library| {
            let how = RenameOptions::REPLACE;
            library.rename(old_parent, old_name, new_parent, new_name, how)
        })?;
        (outcome.replaced).map_or(Ok(()), |unlinked| self.reap(unlinked, &cuts))
    }

    fn write(&mut self, file: Node, offset: u64, bytes: &[u8]) -> Result<()> {
        let info = self.unprotected(file)?;
        if (offset + bytes.len() as u64).div_ceil(self.block_bytes) >= u32::MAX.into() {
            return Err(Error::FileTooLarge);
        }
        let outcome = self.journal.change(Work::Write, |library| {
            library.write_inode(info.number, offset, bytes)
        });
        if matches!(outcome, Err(Error::NoSpace)) {
            // The blocks that it did get lie past the end of the file, where only a cut frees them.
            self.cut(info.number, &[info.size + 1, info.size])?;
        }
        outcome
    }

    fn set_len(&mut self, file: Node, len: u64) -> Result<()> {
        let info = self.unprotected(file)?;
        if len >= info.size {
            return self.journal.change(Work::Write, |library| {
                library.truncate_inode(info.number, len)
            });
        }
        let cuts = self.cuts(&info, len)?;
        self.cut(info.number, &cuts)
    }

    fn sync(&mut self) -> Result<()> {
        self.journal.sync()
    }

    fn unmount(&mut self) -> Result<()> {
        self.journal.unmount()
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
