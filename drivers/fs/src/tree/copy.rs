//! Copying a tree from one filesystem to another, or within one.

use alloc::boxed::Box;
use alloc::rc::Rc;
use alloc::vec::Vec;
use core::ops::ControlFlow;
use core::pin::pin;
use core::task::{Context, Waker};

use quod_fs_driver::{Capability, Error, FileType, Metadata, Result, SetMetadata, memory};

use super::report::{Copied, CopyOptions, Progress};
use crate::error::PathError;
use crate::file::{File, copy_range};
use crate::filesystem::FileSystem;
use crate::mount::Open;
use crate::names::Removal;
use crate::options::OpenOptions;
use crate::path::{Location, find, push_name, resolve};
use crate::walk::{Step, Walk};

/// How much of a file is copied between two reports of progress.
const REPORT_BYTES: u64 = 16 << 20;

/// An error, and whether it was the target's.
type Outcome<T = ()> = Result<T, (Error, bool)>;

fn in_source(error: Error) -> (Error, bool) {
    (error, false)
}

fn in_target(error: Error) -> (Error, bool) {
    (error, true)
}

/// A file with several names, of which one has been copied.
struct Linked {
    inode: u64,
    /// The path of its copy.
    path: Vec<u8>,
    names_left: u32,
}

/// Removes a file that is being copied, unless that is finished.
struct Unfinished<'a>(&'a FileSystem, Option<Location>);

impl Drop for Unfinished<'_> {
    fn drop(&mut self) {
        if let Some(location) = self.1.take() {
            // One poll puts it in line before whatever the caller does next, and it then goes on alone.
            let removal = pin!(self.0.remove_at(location, Removal::File));
            _ = removal.poll(&mut Context::from_waker(Waker::noop()));
        }
    }
}

struct Copy<'a> {
    source: &'a FileSystem,
    target: &'a FileSystem,
    preserve: bool,
    progress: &'a mut dyn FnMut(&Progress) -> ControlFlow<()>,
    walk: Walk,
    /// Where the copy starts in the target.
    start: Location,
    /// The target's directories down to the current one, each with whether the copy has made it,
    /// and the length of its path.
    directories: Vec<(Rc<Open>, bool, usize)>,
    /// The path in the target of the current entry.
    path: Vec<u8>,
    /// By inode.
    linked: Vec<Linked>,
    copied: Copied,
}

pub async fn copy_tree(
    (source, from): (&FileSystem, &[u8]),
    (target, to): (&FileSystem, &[u8]),
    options: CopyOptions,
    progress: &mut dyn FnMut(&Progress) -> ControlFlow<()>,
) -> Result<Copied, PathError> {
    let named = |path: &[u8], (error, is_target)| PathError {
        is_target,
        ..PathError::new(path, error)
    };
    let walk = Walk::new(source.0.clone(), from).await;
    let walk = walk.map_err(|error| PathError::new(from, error))?;
    let start = choose_start(source, from, target, to).await;
    let mut copy = Copy {
        source,
        target,
        preserve: options.preserve,
        progress,
        walk,
        start: start.map_err(|error| named(to, in_target(error)))?,
        directories: Vec::new(),
        path: to.into(),
        linked: Vec::new(),
        copied: Copied::default(),
    };
    while let Some(step) = copy.walk.step().await? {
        if let Err(failure) = copy.visit(&step).await {
            return Err(named(
                if failure.1 {
                    &copy.path
                } else {
                    &copy.walk.path
                },
                failure,
            ));
        }
    }
    Ok(copy.copied)
}

/// Where the copy goes: through a link if that leads to a directory and one is being copied.
async fn choose_start(
    source: &FileSystem,
    from: &[u8],
    target: &FileSystem,
    to: &[u8],
) -> Result<Location> {
    let (from_location, mut location) = (Location::new(from)?, Location::new(to)?);
    let (node, metadata) = find(
        &source.shared().lock().await?,
        &from_location,
        from.ends_with(b"/"),
    )
    .await?;
    let engine = target.shared().lock().await?;
    let mut resolved = resolve(&engine, &location, metadata.is_dir()).await?;
    if metadata.is_dir()
        && resolved
            .found
            .as_ref()
            .is_some_and(|found| found.1.is_dir())
    {
        push_name(&mut resolved.canonical, b"");
        location = Location::new(&resolved.canonical)?;
    }
    if source.is_same(target) && resolved.is_within(&node) {
        return Err(Error::InvalidPath(
            "a directory cannot be copied into itself",
        ));
    }
    Ok(location)
}

impl Copy<'_> {
    async fn visit(&mut self, step: &Step) -> Outcome {
        let made = self
            .directories
            .get(self.walk.depth())
            .is_some_and(|directory| directory.1);
        self.directories.truncate(self.walk.depth());
        let location = match self.directories.last().zip(self.walk.name()) {
            Some(((directory, _, len), name)) => {
                self.path.truncate(*len);
                push_name(&mut self.path, name);
                Location::within(directory, name)
            }
            None => self.start.clone(),
        };
        if step.is_leaving {
            // Only now, since each new name in a directory changes its time.
            return if made || self.preserve {
                self.describe(step, location).await
            } else {
                Ok(())
            };
        }
        let skipped = match Box::pin(self.make(step, location)).await {
            Ok(()) => None,
            // One file that was asked for by name is not left out in silence.
            Err((Error::CannotKeep(_, what), true)) if self.walk.depth() > 0 => Some(what),
            Err((Error::InvalidPath(_) | Error::NameTooLong, true))
                if self.walk.depth() > 0 && !self.keeps(Capability::Names) =>
            {
                Some(Capability::Names)
            }
            Err(failure) => return Err(failure),
        };
        if let Some(what) = skipped {
            self.walk.skip_directory();
            self.copied.lose(what, true);
            self.copied.skipped += 1;
        } else {
            self.copied.entries += 1;
        }
        self.report(skipped)
    }

    fn keeps(&self, what: Capability) -> bool {
        self.target.supports(what)
    }

    fn report(&mut self, skipped: Option<Capability>) -> Outcome {
        let progress = Progress {
            path: &self.walk.path,
            copied: &self.copied,
            skipped,
        };
        match (self.progress)(&progress) {
            ControlFlow::Continue(()) => Ok(()),
            ControlFlow::Break(()) => Err(in_source(Error::Cancelled)),
        }
    }

    /// Makes the copy of one entry. That of a directory is still empty.
    async fn make(&mut self, step: &Step, location: Location) -> Outcome {
        let (target, metadata) = (self.target, &step.metadata);
        let needs = match metadata.file_type {
            FileType::Symlink => Some(Capability::SymbolicLinks),
            FileType::Other => Some(Capability::SpecialFiles),
            _ => None,
        };
        if let Some(what) = needs.filter(|&what| !self.keeps(what)) {
            return Err(in_target(Error::CannotKeep(target.kind(), what)));
        }
        let merges = self.clear(metadata, &location).await?;
        if metadata.is_dir() {
            if !merges {
                target
                    .create_at(location.clone(), None)
                    .await
                    .map_err(in_target)?;
            }
            let engine = target.shared().lock().await.map_err(in_target)?;
            let (node, _) = find(&engine, &location, false).await.map_err(in_target)?;
            self.directories
                .push((target.shared().open(node), !merges, self.path.len()));
            return Ok(());
        }
        if let Some(original) = self.other_name(metadata).map_err(in_source)? {
            return target.link_at(original, location).await.map_err(in_target);
        }
        let mut unfinished = Unfinished(target, Some(location.clone()));
        if metadata.is_file() {
            Box::pin(self.copy_file(step, location.clone())).await?;
        } else if metadata.is_symlink() {
            let text = self
                .source
                .read_link_at(&step.location)
                .await
                .map_err(in_source)?;
            target
                .symlink_at(text, location.clone())
                .await
                .map_err(in_target)?;
        } else {
            target
                .create_at(location.clone(), metadata.special)
                .await
                .map_err(in_target)?;
        }
        self.describe(step, location).await?;
        unfinished.1 = None;
        Ok(())
    }

    /// Removes what is in the way of a copy of `original`, unless both are directories, and says
    /// whether they are.
    async fn clear(&self, original: &Metadata, location: &Location) -> Outcome<bool> {
        let (existing, stored_name) = async {
            let engine = self.target.shared().lock().await?;
            Ok(match resolve(&engine, location, false).await?.found {
                Some((node, metadata)) => (Some(metadata), engine.stored_name(&node).await?),
                None => (None, None),
            })
        }
        .await
        .map_err(in_target)?;
        let Some(existing) = existing else {
            return Ok(false);
        };
        if self.source.is_same(self.target) && existing.inode == original.inode {
            return Err(in_target(Error::InvalidPath(
                "a file cannot be copied onto itself",
            )));
        }
        // FAT also finds a file by its name in another case. If the source has both, it is a clash.
        if let Some(sibling) = stored_name.and_then(|name| self.walk.sibling(name.as_bytes())) {
            let engine = self.source.shared().lock().await.map_err(in_source)?;
            let other = resolve(&engine, &sibling, false)
                .await
                .map_err(in_source)?
                .found;
            if other.is_some_and(|(_, other)| other.inode != original.inode) {
                return Err(in_target(Error::CannotKeep(
                    self.target.kind(),
                    Capability::Names,
                )));
            }
        }
        if existing.is_dir() && original.is_dir() {
            return Ok(true);
        }
        let removed = self.target.remove_at(location.clone(), Removal::File).await;
        removed.map(|()| false).map_err(in_target)
    }

    /// The copy of another name of this file, if there is one that it can be linked to.
    fn other_name(&mut self, metadata: &Metadata) -> Result<Option<Location>> {
        if metadata.links < 2 || !self.preserve {
            return Ok(None);
        }
        match self
            .linked
            .binary_search_by_key(&metadata.inode, |known| known.inode)
        {
            Ok(index) => {
                let (keeps, known) = (self.keeps(Capability::HardLinks), &mut self.linked[index]);
                let original = Location::new(&known.path).ok().filter(|_| keeps);
                self.copied.lose(Capability::HardLinks, original.is_none());
                known.names_left -= 1;
                if known.names_left == 0 {
                    self.linked.remove(index);
                }
                Ok(original)
            }
            Err(index) => {
                const BATCH: usize = 32;
                if self.linked.len() % BATCH == BATCH - 1 {
                    let doubled = 2 * (self.linked.len() + BATCH) * size_of::<Linked>();
                    memory::ensure(doubled as u64, "the list of hard links")?;
                }
                let known = Linked {
                    inode: metadata.inode,
                    path: self.path.clone(),
                    names_left: metadata.links - 1,
                };
                self.linked.insert(index, known);
                Ok(None)
            }
        }
    }

    async fn copy_file(&mut self, step: &Step, location: Location) -> Outcome {
        let from = self.source.open_at(
            step.location.clone(),
            OpenOptions::new().follow_links(false),
        );
        let from = from.await.map_err(in_source)?;
        let to = self
            .target
            .open_at(location, OpenOptions::new().create_new(true));
        let to: File = to.await.map_err(in_target)?;
        let (len, mut at, mut has_holes) = (from.len().await.map_err(in_source)?, 0, false);
        let mut unreported = 0;
        while at < len
            && let Some(data) = from.next_data(at).await.map_err(in_source)?
        {
            has_holes |= data.start > at;
            at = data.start;
            while at < data.end {
                let part = at..data.end.min(at + REPORT_BYTES);
                let (from, to) = (
                    from.side().map_err(in_source)?,
                    to.side().map_err(in_target)?,
                );
                if copy_range(from, to, part.clone(), u64::MAX).await? < part.end {
                    return Err(in_source(Error::InvalidInput(
                        "the file shrank while it was copied",
                    )));
                }
                self.copied.bytes += part.end - at;
                unreported += part.end - at;
                at = part.end;
                if unreported >= REPORT_BYTES {
                    unreported = 0;
                    self.report(None)?;
                }
            }
        }
        if at < len {
            to.set_len(len).await.map_err(in_target)?;
        }
        let is_lost = (has_holes || at < len) && !self.keeps(Capability::Holes);
        self.copied.lose(Capability::Holes, is_lost);
        Ok(())
    }

    /// Gives a copy the attributes and the metadata of its original.
    async fn describe(&mut self, step: &Step, location: Location) -> Outcome {
        let (target, original) = (self.target, &step.metadata);
        let mut changes = SetMetadata::new().mode(original.mode & 0o755);
        if self.preserve {
            changes = original.into();
            let attributes = self
                .source
                .attributes_at(&step.location)
                .await
                .map_err(in_source)?;
            let keeps = self.keeps(Capability::Attributes);
            self.copied
                .lose(Capability::Attributes, !keeps && !attributes.is_empty());
            for (name, value) in attributes.into_iter().filter(|_| keeps) {
                let set = target.set_attribute_at(location.clone(), name, Some(value));
                set.await.map_err(in_target)?;
            }
        }
        if !self.keeps(Capability::Modes) {
            let is_read_only = original.is_file() && original.mode & 0o200 == 0;
            (changes.mode, changes.uid, changes.gid) = (is_read_only.then_some(0o444), None, None);
        } else if original.is_symlink() {
            changes.mode = None;
        }
        let engine = target.shared().lock().await.map_err(in_target)?;
        let described = async {
            let (node, _) = find(&engine, &location, false).await?;
            let _changing = engine.mount.change()?;
            engine.set_metadata(&node, &changes).await?;
            engine.metadata(&node).await
        };
        let copy = described.await.map_err(in_target)?;
        if self.preserve {
            self.copied.lose(
                Capability::Modes,
                copy.mode != original.mode && !original.is_symlink(),
            );
            self.copied.lose(
                Capability::Owners,
                (copy.uid, copy.gid) != (original.uid, original.gid),
            );
            self.copied
                .lose(Capability::ExactTimes, copy.modified != original.modified);
        }
        Ok(())
    }
}
