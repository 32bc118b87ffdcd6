//! The way from the top of a target down to the directory that is being filled.
//!
//! Each directory on it is open and has been checked to lie inside the target. So a member costs
//! the same at any depth, and no path is followed that a link could lead astray.

use alloc::boxed::Box;
use alloc::collections::BTreeSet;
use alloc::vec::Vec;

use quod_block::runtime::Boxed;

use super::draft::{Draft, Found, Handle, Shape, Slot};
use super::member::{is_within, join, split};
use crate::driver::memory;
use crate::path::{Location, Resolved, resolve, resolve_target};
use crate::{Capability, Error, FileSystem, Metadata, Result, SetMetadata, Timestamp};

/// How many directories or names are noted between two checks for free memory.
const BATCH: usize = 256;

/// A filesystem that receives part of the tree, as at a mount point. The first one receives the
/// tree's top.
struct Part {
    /// The path of the member at which it starts.
    start: Vec<u8>,
    files: FileSystem,
    /// Where that member is in `files`. Once it is open, this has no link in it.
    root: Vec<u8>,
}

/// An open directory of the target.
#[derive(Clone)]
pub struct Directory {
    pub handle: Handle,
    pub metadata: Metadata,
    part: usize,
}

struct Level {
    handle: Handle,
    part: usize,
    /// The length of its path.
    len: usize,
    /// The modification time to restore on leaving it, since each new entry changes that time. This
    /// works for members in any order, and needs no list of all the directories.
    modified: Timestamp,
    /// On a filesystem that ignores case, the inodes in this directory that this run has restored.
    /// A member `readme` may replace a `README` that was there before, but not one from the same
    /// run. `None` if any entry might be from this run.
    members: Option<BTreeSet<u64>>,
}

/// Where the top of a tree goes.
pub enum Top {
    Directory(Directory),
    Slot(Slot),
}

pub struct Descent {
    parts: Vec<Part>,
    levels: Vec<Level>,
    /// The path of the last level.
    path: Vec<u8>,
    /// On filesystems that ignore case, the directories that have been entered, by part and inode.
    visited: BTreeSet<(usize, u64)>,
    keeps_times: bool,
    noted: usize,
}

impl Descent {
    pub fn new(files: &FileSystem, top: &[u8], keeps_times: bool) -> Self {
        let mut descent = Self {
            parts: Vec::new(),
            levels: Vec::new(),
            path: Vec::new(),
            visited: BTreeSet::new(),
            keeps_times,
            noted: 0,
        };
        descent.add_part(b"", files, top);
        descent
    }

    pub fn add_part(&mut self, start: &[u8], files: &FileSystem, root: &[u8]) {
        self.parts.push(Part {
            start: start.into(),
            files: files.clone(),
            root: root.into(),
        });
    }

    pub fn is_open(&self) -> bool {
        !self.levels.is_empty()
    }

    /// The directory that is being filled.
    pub fn current(&self) -> Result<&Handle> {
        Ok(&self.levels.last().ok_or(Error::NotADirectory)?.handle)
    }

    /// Finds the place for the top. A directory goes through a link to one.
    pub async fn top(&mut self, is_dir: bool) -> Result<Top> {
        let Part { files, root, .. } = &mut self.parts[0];
        let (location, driver) = (Location::new(root)?, files.shared().lock().await?);
        if is_dir
            && let Ok(resolved) = resolve(&driver, &location, true).await
            && let Some(directory) = Directory::of(files, &resolved, 0)
        {
            *root = join(b"/", resolved.canonical.get(1..).unwrap_or_default());
            return Ok(Top::Directory(directory));
        }
        let resolved = resolve_target(&driver, &location, false).await?;
        match &resolved.found {
            Some((_, old)) if old.is_dir() => return Err(Error::IsADirectory),
            None if resolved.names_directory && !is_dir => return Err(Error::NotFound),
            _ => {}
        }
        let slot = Slot::of(files, &resolved)?;
        *root = resolved.canonical;
        Ok(Top::Slot(slot))
    }

    /// The root of the filesystem that starts at the member `path`, if one does.
    pub async fn root_at(&self, path: &[u8]) -> Result<Option<Directory>> {
        match self.parts.iter().position(|part| part.start == path) {
            Some(index) => self.follow(index, path).await.map(Some),
            None => Ok(None),
        }
    }

    /// Makes the directory `path` the current one, and creates it and those above it if need be.
    /// Returns false if the filesystem cannot keep one of their names.
    #[inline(never)]
    pub fn enter<'e>(&'e mut self, path: &'e [u8]) -> Boxed<'e, Result<bool>> {
        Box::pin(async move {
            if !self.is_open() {
                match self.top(true).await? {
                    Top::Directory(directory) => self.push(b"", directory, false)?,
                    Top::Slot(slot) => self.create(b"", slot).await?,
                }
            }
            self.leave_to(self.depth_towards(path)).await?;
            for end in ends(path, self.path.len()) {
                let (path, part) = (&path[..end], self.part());
                if let Some(root) = self.root_at(path).await? {
                    self.push(path, root, false)?;
                    continue;
                }
                let slot = self.current()?.slot(checked_name(path)?);
                match slot.find().await? {
                    Some(found) if self.is_another(&found) => return Ok(false),
                    Some(found) => {
                        let directory = self.open(part, path, found).await?;
                        self.push(path, directory, false)?;
                    }
                    None => match self.create(path, slot.clone()).await {
                        Err(error) if is_bad_name(&error, slot.files()) => return Ok(false),
                        created => created?,
                    },
                }
            }
            Ok(true)
        })
    }

    /// Goes back up to the directory `path`, which is on the way to the current one.
    pub async fn return_to(&mut self, path: &[u8]) -> Result<Handle> {
        self.leave_to(self.depth_towards(path)).await?;
        match self.path == path {
            true => self.current().cloned(),
            false => Err(Error::NotFound),
        }
    }

    /// Finds the earlier member `path`, by exactly its name.
    pub async fn find(&self, path: &[u8]) -> Result<Option<(Slot, Found)>> {
        let (parent, name) = (split(path).0, checked_name(path)?);
        let Some(level) = self.levels[..self.depth_towards(parent)].last() else {
            return Ok(None);
        };
        let exact = |found: &Found| !found.is_respelled;
        let (mut handle, mut part) = (level.handle.clone(), level.part);
        for end in ends(parent, level.len) {
            let path = &parent[..end];
            let directory = match self.root_at(path).await? {
                Some(root) => root,
                None => match handle.slot(checked_name(path)?).find().await?.filter(exact) {
                    Some(found) => self.open(part, path, found).await?,
                    None => return Ok(None),
                },
            };
            (handle, part) = (directory.handle, directory.part);
        }
        let slot = handle.slot(name);
        Ok(slot.find().await?.filter(exact).map(|found| (slot, found)))
    }

    /// Whether `found`, in the current directory, may be a different member whose name differs only
    /// in case, and so must not be replaced.
    pub fn is_another(&self, found: &Found) -> bool {
        found.is_respelled && self.may_be_member(found.metadata.inode)
    }

    /// Whether a member may have gone to `inode`, in the current directory, under another spelling.
    pub fn may_be_member(&self, inode: u64) -> bool {
        self.levels.last().is_some_and(|level| {
            (level.members.as_ref()).is_none_or(|members| members.contains(&inode))
        })
    }

    /// Notes that a member has gone to `slot`, in the current directory.
    pub async fn claim(&mut self, slot: &Slot) -> Result {
        let is_noted = |level: &Level| level.members.is_some();
        if !slot.files().supports(Capability::Names) && self.levels.last().is_some_and(is_noted) {
            let found = slot.find().await?.ok_or(Error::NotFound)?;
            self.note_member(found.metadata.inode)?;
        }
        Ok(())
    }

    /// A directory in the current one, or the top.
    pub fn directory(&self, handle: Handle, metadata: Metadata) -> Directory {
        Directory {
            handle,
            metadata,
            part: self.part(),
        }
    }

    /// Goes down into `directory`, which is the member `path`.
    pub fn push(&mut self, path: &[u8], directory: Directory, is_new: bool) -> Result {
        let (inode, mut is_fresh) = (directory.metadata.inode, !is_new);
        if !directory.handle.files.supports(Capability::Names) {
            self.note_member(inode)?;
            is_fresh &= self.visited.insert((directory.part, inode));
        }
        self.check_memory()?;
        self.path.extend_from_slice(&path[self.path.len()..]);
        self.levels.push(Level {
            handle: directory.handle,
            part: directory.part,
            len: path.len(),
            modified: directory.metadata.modified,
            members: is_fresh.then(BTreeSet::new),
        });
        Ok(())
    }

    /// Leaves all but the first `depth` directories.
    #[inline(never)]
    pub fn leave_to(&mut self, depth: usize) -> Boxed<'_, Result> {
        Box::pin(async move {
            while self.levels.len() > depth
                && let Some(level) = self.levels.pop()
            {
                let len = self.levels.last().map_or(0, |parent| parent.len);
                self.path.truncate(len);
                if self.keeps_times && level.handle.metadata().await?.modified != level.modified {
                    let time = SetMetadata::new().modified(level.modified);
                    level.handle.set_metadata(time).await?;
                }
            }
            Ok(())
        })
    }

    /// Whether the member `path`, in the current directory, is a link to a directory.
    pub async fn leads_to_directory(&self, path: &[u8]) -> bool {
        let part = &self.parts[self.part()];
        let found = part.files.metadata(&part.path_of(path)).await;
        found.is_ok_and(|metadata| metadata.is_dir())
    }

    fn part(&self) -> usize {
        self.levels.last().map_or(0, |level| level.part)
    }

    /// How many of the levels lie on the way to the directory `path`.
    fn depth_towards(&self, path: &[u8]) -> usize {
        let is_on_way = |level: &Level| is_within(path, &self.path[..level.len]);
        self.levels.partition_point(is_on_way)
    }

    async fn create(&mut self, path: &[u8], slot: Slot) -> Result {
        let (draft, handle) = Draft::new(slot, false, Shape::Directory).await?;
        draft.publish().await?;
        let metadata = handle.metadata().await?;
        self.push(path, self.directory(handle, metadata), true)
    }

    /// The directory that `found`, the member `path`, is or leads to.
    async fn open(&self, part: usize, path: &[u8], found: Found) -> Result<Directory> {
        match found.metadata {
            metadata if metadata.is_dir() => Ok(Directory {
                handle: found.handle,
                metadata,
                part,
            }),
            metadata if metadata.is_symlink() => self.follow(part, path).await,
            _ => Err(Error::NotADirectory),
        }
    }

    /// Follows the member `path` through any links, which must end at a directory in the target.
    async fn follow(&self, index: usize, path: &[u8]) -> Result<Directory> {
        let part = &self.parts[index];
        let location = Location::new(&part.path_of(path))?;
        let driver = part.files.shared().lock().await?;
        let resolved = match resolve(&driver, &location, true).await {
            Err(Error::NotFound) => None,
            resolved => Some(resolved?).filter(|resolved| resolved.found.is_some()),
        };
        match resolved {
            Some(it) if part.root == b"/" || is_within(&it.canonical, &part.root) => {
                Directory::of(&part.files, &it, index).ok_or(Error::NotADirectory)
            }
            Some(_) => Err(Error::InvalidInput(
                "refused: it leads through a symbolic link to something outside the target",
            )),
            None => Err(Error::InvalidInput(
                "refused: it leads through a symbolic link to nothing",
            )),
        }
    }

    fn note_member(&mut self, inode: u64) -> Result {
        if let Some(members) = self.levels.last_mut().and_then(|it| it.members.as_mut()) {
            members.insert(inode);
        }
        self.check_memory()
    }

    fn check_memory(&mut self) -> Result {
        self.noted += 1;
        if self.noted.is_multiple_of(BATCH) {
            // The levels may have to double before the next check.
            let bytes = 2 * (self.levels.len() + BATCH) * size_of::<Level>() + 2 * self.path.len();
            memory::ensure(bytes as u64, "the directories of so large a tree")?;
        }
        Ok(())
    }
}

impl Part {
    fn path_of(&self, member: &[u8]) -> Vec<u8> {
        let rest = &member[self.start.len()..];
        join(&self.root, rest.strip_prefix(b"/").unwrap_or(rest))
    }
}

impl Directory {
    fn of(files: &FileSystem, resolved: &Resolved, part: usize) -> Option<Self> {
        let (node, metadata) = resolved.found.clone().filter(|found| found.1.is_dir())?;
        let (files, open) = (files.clone(), files.shared().open(node));
        Some(Self {
            handle: Handle { files, open },
            metadata,
            part,
        })
    }
}

/// Where each name of `path` ends, after its first `done` bytes.
fn ends(path: &[u8], done: usize) -> impl Iterator<Item = usize> {
    (done + 1..=path.len()).filter(|&end| path.get(end).is_none_or(|&next| next == b'/'))
}

/// The last name of a member's path. It fails for a name such as `..`, which is not an ordinary
/// entry of its directory.
pub fn checked_name(path: &[u8]) -> Result<&[u8]> {
    match split(path).1 {
        b".." => Err(Error::InvalidInput("refused: its path has .. in it")),
        name if matches!(name, b"" | b".") || name.contains(&0) || path.starts_with(b"/") => Err(
            Error::InvalidInput("refused: its path has a NUL, a lone dot or a stray slash in it"),
        ),
        name => Ok(name),
    }
}

/// Whether `error`, from making an entry, means that the format of `files` cannot store the name.
pub fn is_bad_name(error: &Error, files: &FileSystem) -> bool {
    matches!(error, Error::InvalidPath(_) | Error::NameTooLong)
        && !files.supports(Capability::Names)
}
