//! The rules that all formats share: paths, symbolic links, open files, and when changes are refused.

use alloc::boxed::Box;
use alloc::string::String;
use alloc::vec::Vec;

use crate::cache::Cache;
use crate::engine::{self, Engine, Node, Place};
use crate::{
    Entry, Error, FileType, Kind, MAX_PATH, Metadata, Options, ReadOnly, Result, Space, memory,
    probe,
};

/// How many symbolic links one path may lead through, as on Linux.
const MAX_LINKS: usize = 40;

/// What opening a file does about its presence and its content.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Open {
    Existing,
    OrCreate,
    Empty,
}

/// Where a path led.
struct Resolved {
    /// The directories on the way, from the root down to the one that holds `name`.
    ancestors: Vec<Node>,
    /// Empty if the path ended in the root, `.` or `..`.
    name: Vec<u8>,
    found: Option<(Node, Metadata)>,
    /// The path ended in a slash, so it may only name a directory.
    names_directory: bool,
}

impl Resolved {
    fn place(&self) -> Result<Place<'_>> {
        match (self.ancestors.last(), self.name.as_slice()) {
            (Some(&directory), name @ [_, ..]) => Ok(Place { directory, name }),
            _ => Err(Error::InvalidPath("the path must end in a name")),
        }
    }

    fn existing(&self) -> Result<(Node, Metadata)> {
        self.found.ok_or(Error::NotFound)
    }
}

/// A mounted filesystem, as its task sees it.
pub(crate) struct Volume<'a> {
    engine: Box<dyn Engine + 'a>,
    cache: &'a Cache<'a>,
    read_only: Option<ReadOnly>,
    /// Nodes that the current job looked up, to be released at its end.
    borrowed: Vec<Node>,
    /// One for each `File`.
    open: Vec<Node>,
    changed: bool,
    damaged: bool,
    /// Why a sync failed. A later one could not make up for it.
    failure: Option<Error>,
    mounted: bool,
}

impl<'a> Volume<'a> {
    pub fn mount(cache: &'a Cache<'a>, options: &'a Options) -> Result<(Self, Kind)> {
        let kind = probe::filesystem(cache)?;
        let mut read_only = (options.read_only.then_some(ReadOnly::Requested))
            .or(cache.is_read_only().then_some(ReadOnly::Disk));
        let engine = engine::mount(kind, cache, options, &mut read_only)
            .map_err(|error| cache.take_cause().unwrap_or(error))?;
        let volume = Self {
            engine,
            cache,
            read_only,
            borrowed: Vec::new(),
            open: Vec::new(),
            changed: false,
            damaged: false,
            failure: None,
            mounted: true,
        };
        Ok((volume, kind))
    }

    pub fn read_only(&self) -> Option<ReadOnly> {
        self.read_only.clone()
    }

    pub fn is_mounted(&self) -> bool {
        self.mounted
    }

    pub fn has_changes(&self) -> bool {
        self.changed
    }

    /// Fails once changes have been lost: what could still be read might be stale.
    pub fn check_health(&self) -> Result<()> {
        self.cache.check_health()?;
        self.failure.clone().map_or(Ok(()), Err)
    }

    /// Gives the disk's own error in place of a library's account of it, and stops changes to a
    /// filesystem that has turned out to be damaged.
    pub fn explain(&mut self, error: Error) -> Error {
        let error = self.cache.take_cause().unwrap_or(error);
        if matches!(error, Error::Damaged(_)) {
            let reason = ReadOnly::NeedsCheck("it was found to be damaged");
            self.read_only.get_or_insert(reason);
            self.damaged = true;
        }
        error
    }

    pub fn finish_job(&mut self) {
        for node in self.borrowed.drain(..) {
            self.engine.release(node);
        }
        self.cache.take_cause();
    }

    /// The engine, for a change.
    fn change(&mut self) -> Result<&mut (dyn Engine + 'a)> {
        if let Some(reason) = &self.read_only {
            return Err(Error::ReadOnly(reason.clone()));
        }
        self.changed = true;
        Ok(&mut *self.engine)
    }

    /// Walks `path`. Only its last name may be missing, and a link there is followed if `follow`.
    fn resolve(&mut self, path: &str, follow: bool) -> Result<Resolved> {
        let root = self.engine.root();
        let mut ancestors = Vec::from([root]);
        let mut rest = Vec::from(path.as_bytes());
        let (mut start, mut links) = (0, 0);
        while let Some(tail) = rest.get(start..) {
            let name = tail.split(|&byte| byte == b'/').next().unwrap_or(tail);
            let after = &tail[name.len()..];
            start += name.len() + 1;
            if name == b".." && ancestors.len() > 1 {
                ancestors.pop();
            }
            if matches!(name, b"" | b"." | b"..") {
                continue;
            }
            let is_last = after.iter().all(|&byte| byte == b'/');
            let directory = *ancestors.last().unwrap_or(&root);
            let found = self.lookup(Place { directory, name })?;
            match found.map(|(node, metadata)| (node, metadata.file_type)) {
                Some((link, FileType::Symlink)) if follow || !is_last => {
                    links += 1;
                    let mut target = self.engine.read_link(link)?;
                    if links > MAX_LINKS {
                        return Err(Error::LinkLoop);
                    } else if target.len() + after.len() > MAX_PATH {
                        return Err(Error::PathTooLong);
                    } else if target.starts_with(b"/") {
                        ancestors.truncate(1);
                    }
                    target.extend_from_slice(after);
                    (rest, start) = (target, 0);
                }
                Some((node, FileType::Directory)) if !is_last => ancestors.push(node),
                Some((_, kind)) if kind != FileType::Directory && !after.is_empty() => {
                    return Err(Error::NotADirectory);
                }
                None if !is_last => return Err(Error::NotFound),
                _ => {
                    return Ok(Resolved {
                        ancestors,
                        name: name.into(),
                        found,
                        names_directory: !after.is_empty(),
                    });
                }
            }
        }
        let directory = ancestors.pop().unwrap_or(root);
        Ok(Resolved {
            ancestors,
            name: Vec::new(),
            found: Some((directory, self.engine.metadata(directory)?)),
            names_directory: true,
        })
    }

    fn lookup(&mut self, place: Place) -> Result<Option<(Node, Metadata)>> {
        let Some(node) = self.engine.lookup(place)? else {
            // A failed read must never pass for a name that is free.
            return self.cache.take_cause().map_or(Ok(None), Err);
        };
        self.borrowed.push(node);
        Ok(Some((node, self.engine.metadata(node)?)))
    }

    pub fn metadata(&mut self, path: &str) -> Result<Metadata> {
        Ok(self.resolve(path, true)?.existing()?.1)
    }

    pub fn read_link(&mut self, path: &str) -> Result<String> {
        let (link, metadata) = self.resolve(path, false)?.existing()?;
        if metadata.file_type != FileType::Symlink {
            return Err(Error::NotALink);
        }
        Ok(String::from_utf8_lossy(&self.engine.read_link(link)?).into())
    }

    pub fn list(&mut self, path: &str) -> Result<Vec<Entry>> {
        const BATCH: usize = 256;
        let (directory, metadata) = self.resolve(path, true)?.existing()?;
        if metadata.file_type != FileType::Directory {
            return Err(Error::NotADirectory);
        }
        let mut entries = Vec::new();
        self.engine.list(directory, &mut |name, metadata| {
            if entries.len() % BATCH == BATCH - 1 {
                // The vector may have to double before the next look.
                let bytes = 2 * (entries.len() + BATCH) * size_of::<Entry>();
                memory::ensure(bytes as u64, "the directory's listing")?;
            }
            let name = String::from_utf8_lossy(name).into();
            entries.push(Entry { name, metadata });
            Ok(())
        })?;
        entries.sort_unstable_by(|a, b| a.name.cmp(&b.name));
        Ok(entries)
    }

    pub fn space(&mut self) -> Result<Space> {
        self.engine.space()
    }

    pub fn create_dir(&mut self, path: &str) -> Result<()> {
        let target = self.resolve(path, false)?;
        if target.found.is_some() {
            return Err(Error::AlreadyExists);
        }
        let directory = self
            .change()?
            .create(target.place()?, FileType::Directory)?;
        self.borrowed.push(directory);
        Ok(())
    }

    pub fn remove(&mut self, path: &str) -> Result<()> {
        let target = self.resolve(path, false)?;
        let (node, metadata) = target.existing()?;
        if self.open.contains(&node) {
            return Err(Error::Busy);
        }
        self.change()?.remove(target.place()?, metadata.file_type)
    }

    pub fn rename(&mut self, from: &str, to: &str) -> Result<()> {
        let (from, to) = (self.resolve(from, false)?, self.resolve(to, false)?);
        let (node, metadata) = from.existing()?;
        let is_directory = metadata.file_type == FileType::Directory;
        let places = (from.place()?, to.place()?);
        if to.ancestors.contains(&node) {
            return Err(Error::InvalidPath("a directory cannot move into itself"));
        }
        match to.found {
            // On FAT this may change the case of the name.
            Some((same, _)) if same == node => {}
            Some((other, _)) if self.open.contains(&other) => return Err(Error::Busy),
            Some((_, other)) if other.file_type == FileType::Directory => {
                return Err(Error::AlreadyExists);
            }
            Some(_) if is_directory => return Err(Error::NotADirectory),
            None if to.names_directory && !is_directory => return Err(Error::NotADirectory),
            _ => {}
        }
        self.change()?.rename(places.0, places.1)
    }

    /// Opens a file, which must later be [closed](Self::close).
    pub fn open(&mut self, path: &str, how: Open) -> Result<Node> {
        let target = self.resolve(path, true)?;
        let file = match target.found {
            Some((file, metadata)) if metadata.file_type == FileType::File => {
                if how == Open::Empty {
                    self.set_len(file, 0)?;
                }
                // It was the last to be looked up, and is now kept.
                self.borrowed.pop();
                file
            }
            Some((_, metadata)) if metadata.file_type != FileType::Directory => {
                return Err(Error::NotAFile);
            }
            Some(_) => return Err(Error::IsADirectory),
            None if how == Open::Existing || target.names_directory => return Err(Error::NotFound),
            None => self.change()?.create(target.place()?, FileType::File)?,
        };
        self.open.push(file);
        Ok(file)
    }

    pub fn close(&mut self, file: Node) {
        if let Some(index) = self.open.iter().position(|&open| open == file) {
            self.borrowed.push(self.open.swap_remove(index));
        }
    }

    pub fn len(&mut self, file: Node) -> Result<u64> {
        Ok(self.engine.metadata(file)?.len)
    }

    pub fn read(&mut self, file: Node, offset: u64, into: &mut [u8]) -> Result<usize> {
        self.engine.read(file, offset, into)
    }

    pub fn write(&mut self, file: Node, offset: u64, bytes: &[u8]) -> Result<()> {
        self.change()?.write(file, offset, bytes)
    }

    pub fn set_len(&mut self, file: Node, len: u64) -> Result<()> {
        self.change()?.set_len(file, len)
    }

    pub fn sync(&mut self) -> Result<()> {
        if core::mem::take(&mut self.changed) {
            self.check_health()?;
            if let Err(error) = self.engine.sync() {
                self.failure = Some(self.explain(error));
            }
        }
        self.check_health()
    }

    pub fn unmount(&mut self) -> Result<()> {
        self.mounted = false;
        let result = self
            .check_health()
            .and_then(|()| self.engine.unmount(self.damaged));
        self.cache.settle();
        result.map_err(|error| self.explain(error))
    }
}
