//! Putting the members of a tree into a filesystem, wherever they come from.

use alloc::boxed::Box;
use alloc::vec::Vec;
use core::fmt;
use core::ops::ControlFlow;

use super::descent::{Descent, Directory, Top, checked_name, is_bad_name};
use super::describe::{Legacy, Past, describe, has_time};
use super::draft::{Draft, Found, Handle, Shape, Slot};
use super::member::{Member, MemberKind, is_within, join, split};
use super::options::TreeOptions;
use super::report::{Progress, Report, Warning};
use crate::walk::Walk;
use crate::{Capability, Error, FileSystem, Metadata, PathError, Result};

mod new_file;

pub use self::new_file::NewFile;

/// Builds a tree from [`Member`]s, which may come in any order, except that a hard link follows
/// its original.
///
/// - A directory is merged into one that exists, and missing directories are made. Anything else
///   that is in the way is replaced, but only by an entry that is whole. So however the work ends,
///   even by a full disk or a dropped future, each name has its old file or its new one.
/// - Nothing outside the target is changed or linked to. A path may lead through a symbolic link
///   only to a directory inside it, and one with `..` in it is refused.
/// - What the target's format cannot keep is left out, and counted in the [`Report`].
/// - A replaced file passes on its SELinux label if the member has none, and its flags, such as
///   FAT's read-only and hidden bits and ext's `nodump`.
///
/// It does not sync.
///
/// ```
/// # use quod_fs::{FileSystem, Member, MemberKind, PathError, Restorer, TreeOptions};
/// # async fn example(files: &FileSystem) -> Result<(), PathError> {
/// let mut restorer = Restorer::new(files, "/etc", TreeOptions::new());
/// let mut member = Member::new("ssh/banner", MemberKind::File);
/// member.len = 5;
/// if let Some(mut file) = restorer.add(&member).await? {
///     file.write_at(0, b"hello").await?;
///     file.finish().await?;
/// }
/// let report = restorer.finish().await?;
/// # Ok(())
/// # }
/// ```
pub struct Restorer<'a> {
    /// The target as the caller named it, for errors.
    top: Vec<u8>,
    pub(super) descent: Descent,
    pub(super) options: TreeOptions<'a>,
    pub(crate) report: Report,
    /// The latest directory that the filter refused.
    refused: Option<Vec<u8>>,
}

/// How far a member has come.
#[expect(
    clippy::large_enum_variant,
    reason = "a box would cost an allocation for each file"
)]
pub(super) enum Outcome {
    Made,
    Unchanged,
    LeftOut(Capability),
    /// A regular file, which waits for its content.
    Begun(Begun),
}

/// An entry that is not yet whole. The handle comes first, so that it is dropped first.
pub(super) struct Begun {
    handle: Handle,
    draft: Draft,
    old: Option<Metadata>,
    legacy: Legacy,
}

impl<'a> Restorer<'a> {
    /// A restorer whose top member, the one with the empty path, goes to `to` on `files`. If the
    /// top is a directory, `to` may be a link to one. The directory above `to` must exist.
    pub fn new(files: &FileSystem, to: impl AsRef<[u8]>, options: TreeOptions<'a>) -> Self {
        Self {
            top: to.as_ref().into(),
            descent: Descent::new(files, to.as_ref(), options.preserve),
            options,
            report: Report::default(),
            refused: None,
        }
    }

    /// Sends the member `path`, and all below it, to the root of `files`, as to a mount point.
    pub fn mount(&mut self, path: impl AsRef<[u8]>, files: &FileSystem) {
        self.descent.add_part(path.as_ref(), files, b"/");
    }

    /// Restores `member`. If it is a regular file whose content is needed, that goes to the result.
    pub async fn add<'r>(
        &'r mut self,
        member: &'r Member,
    ) -> Result<Option<NewFile<'r, 'a>>, PathError> {
        if !self.wants(member) {
            return Ok(None);
        }
        let outcome = self.begin(member, None).await?;
        Ok(self.file_for(member, outcome))
    }

    /// Gives the directories that are still open their times, and says how it all went.
    pub async fn finish(mut self) -> Result<Report, PathError> {
        let left = self.descent.leave_to(0).await;
        left.map_err(|error| self.failure(b"", error))?;
        Ok(self.report)
    }

    /// Makes sure that the top is a directory, whatever the members say.
    pub(crate) async fn open_top(&mut self) -> Result<(), PathError> {
        let entered = self.descent.enter(b"").await;
        entered.map(drop).map_err(|error| self.failure(b"", error))
    }

    pub(super) fn wants(&mut self, member: &Member) -> bool {
        let is_below = |refused: &Vec<u8>| is_within(&member.path, refused);
        match &mut self.options.filter {
            _ if self.refused.as_ref().is_some_and(is_below) => false,
            Some(filter) if !member.path.is_empty() => {
                let is_wanted = filter(member);
                if !is_wanted && member.is_dir() {
                    self.refused = Some(member.path.clone());
                }
                is_wanted
            }
            _ => true,
        }
    }

    /// Does all that needs no content. `original` is the member's inode, if it is on the target's
    /// filesystem.
    pub(super) async fn begin(
        &mut self,
        member: &Member,
        original: Option<u64>,
    ) -> Result<Outcome, PathError> {
        let outcome = Box::pin(self.place(member, original)).await;
        let outcome = outcome.map_err(|error| self.failure(&member.path, error))?;
        let (copied, mut skipped) = (&mut self.report.copied, None);
        match outcome {
            Outcome::Begun(_) => return Ok(outcome),
            Outcome::Made => copied.entries += 1,
            Outcome::Unchanged => copied.unchanged += 1,
            Outcome::LeftOut(what) => {
                copied.lose(what, true);
                copied.skipped += 1;
                skipped = Some(what);
            }
        }
        self.tell(&member.path, skipped).map(|()| outcome)
    }

    pub(super) fn file_for<'r>(
        &'r mut self,
        member: &'r Member,
        outcome: Outcome,
    ) -> Option<NewFile<'r, 'a>> {
        match outcome {
            Outcome::Begun(begun) => Some(NewFile::new(self, member, begun)),
            _ => None,
        }
    }

    pub(super) fn failure(&self, path: &[u8], error: Error) -> PathError {
        PathError {
            is_target: true,
            ..PathError::new(join(&self.top, path), error)
        }
    }

    fn tell(&mut self, path: &[u8], skipped: Option<Capability>) -> Result<(), PathError> {
        let progress = Progress {
            path,
            copied: &self.report.copied,
            skipped,
        };
        match self.options.progress.as_mut().map(|tell| tell(&progress)) {
            Some(ControlFlow::Break(())) => Err(self.failure(path, Error::Cancelled)),
            _ => Ok(()),
        }
    }

    async fn place(&mut self, member: &Member, original: Option<u64>) -> Result<Outcome> {
        let path = &member.path[..];
        if path.is_empty() && !self.descent.is_open() {
            let slot = match self.descent.top(member.is_dir()).await? {
                Top::Directory(top) => return self.merge(member, top, original).await,
                Top::Slot(slot) => slot,
            };
            let kind = slot.files().kind();
            // The caller named this very entry, so being unable to keep it is an error.
            return match self.fill(member, slot, original).await? {
                Outcome::LeftOut(what) => Err(Error::CannotKeep(kind, what)),
                outcome => Ok(outcome),
            };
        }
        if path.is_empty() {
            if member.is_dir() {
                self.descent.leave_to(0).await?;
            }
        } else if checked_name(path).is_ok() && !self.descent.enter(split(path).0).await? {
            return Ok(Outcome::LeftOut(Capability::Names));
        }
        match self.descent.root_at(path).await? {
            Some(root) if member.is_dir() => return self.merge(member, root, original).await,
            Some(_) => {
                return Err(Error::InvalidInput(
                    "refused: it would replace the target itself, or a mount point in it",
                ));
            }
            None => {}
        }
        let name = checked_name(path)?;
        let slot = self.descent.current()?.slot(name);
        let files = slot.files().clone();
        match self.fill(member, slot, original).await {
            Err(error) if is_bad_name(&error, &files) => Ok(Outcome::LeftOut(Capability::Names)),
            outcome => outcome,
        }
    }

    async fn fill(
        &mut self,
        member: &Member,
        slot: Slot,
        original: Option<u64>,
    ) -> Result<Outcome> {
        let lacks = |what| !slot.files().supports(what);
        let shape = match &member.kind {
            MemberKind::Symlink(_) if lacks(Capability::SymbolicLinks) => {
                return Ok(Outcome::LeftOut(Capability::SymbolicLinks));
            }
            MemberKind::Special(_) if lacks(Capability::SpecialFiles) => {
                return Ok(Outcome::LeftOut(Capability::SpecialFiles));
            }
            MemberKind::File | MemberKind::HardLink(_) => Shape::File,
            MemberKind::Directory => Shape::Directory,
            MemberKind::Symlink(target) => Shape::Symlink(target.clone()),
            MemberKind::Special(special) => Shape::Special(*special),
        };
        let old = slot.find().await?;
        if let Some(old) = &old {
            if self.descent.is_another(old) {
                return Ok(Outcome::LeftOut(Capability::Names));
            } else if member.is_dir() && old.metadata.is_dir() {
                let directory = self.descent.directory(old.handle.clone(), old.metadata);
                return self.merge(member, directory, original).await;
            }
            check_distinct(original, &old.metadata)?;
            if self.options.only_changed && is_current(member, &slot, old).await? {
                let past = Past::Kept(&old.metadata);
                describe(&old.handle, member, past, &self.options, &mut self.report).await?;
                self.descent.claim(&slot).await?;
                return Ok(Outcome::Unchanged);
            }
        }
        if let MemberKind::HardLink(first) = &member.kind {
            return Box::pin(self.link(member, first, slot, old)).await;
        }
        let begun = self.draft(member, slot, old, shape).await?;
        if member.kind == MemberKind::File {
            return Ok(Outcome::Begun(begun));
        }
        self.complete(member, begun).await.map(|()| Outcome::Made)
    }

    async fn merge(
        &mut self,
        member: &Member,
        mut directory: Directory,
        original: Option<u64>,
    ) -> Result<Outcome> {
        check_distinct(original, &directory.metadata)?;
        let (entry, past) = (&directory.handle, Past::Kept(&directory.metadata));
        directory.metadata = describe(entry, member, past, &self.options, &mut self.report).await?;
        self.descent.push(&member.path, directory, false)?;
        Ok(match self.options.only_changed {
            true => Outcome::Unchanged,
            false => Outcome::Made,
        })
    }

    async fn link(
        &mut self,
        member: &Member,
        first: &[u8],
        slot: Slot,
        old: Option<Found>,
    ) -> Result<Outcome> {
        let to_directory = Error::InvalidInput("refused: it is a hard link to a directory");
        let keeps_links = slot.files().supports(Capability::HardLinks);
        if first.is_empty() {
            return Err(to_directory);
        }
        let (from, found) = match self.descent.find(first).await? {
            Some((_, found)) if found.metadata.is_dir() => return Err(to_directory),
            Some(original) => original,
            // The original was itself left out.
            None if !keeps_links => return Ok(Outcome::LeftOut(Capability::HardLinks)),
            None => {
                return Err(Error::InvalidInput(
                    "it is a hard link, and there is no such file as its original",
                ));
            }
        };
        let is_near = from.files().is_same(slot.files());
        // GNU tar also stores a file that it was given twice as a link to itself.
        if is_near && (old.as_ref()).is_some_and(|old| old.metadata.inode == found.metadata.inode) {
            return Ok(Outcome::Unchanged);
        } else if is_near && keeps_links && self.options.preserve {
            drop(found);
            let shape = Shape::Link(from.location());
            let Begun {
                handle, draft, old, ..
            } = self.draft(member, slot, old, shape).await?;
            drop(handle);
            self.publish(member, draft, old).await?;
            return Ok(Outcome::Made);
        } else if !found.metadata.is_file() {
            return Ok(Outcome::LeftOut(Capability::HardLinks));
        }
        let copied = &mut self.report.copied;
        copied.lose(Capability::HardLinks, self.options.preserve);
        let begun = self.draft(member, slot, old, Shape::File).await?;
        let (from, to) = (found.handle.into_file(), begun.handle.clone().into_file());
        self.report.copied.bytes += to.copy_from(&from, 0, u64::MAX).await?;
        drop(to);
        self.complete(member, begun).await.map(|()| Outcome::Made)
    }

    async fn draft(
        &mut self,
        member: &Member,
        slot: Slot,
        old: Option<Found>,
        shape: Shape,
    ) -> Result<Begun> {
        let legacy = match &old {
            None => Legacy::default(),
            Some(old) if old.metadata.is_dir() == member.is_dir() => Legacy::of(old).await?,
            Some(_) if self.options.replace_kinds => Legacy::default(),
            Some(_) if member.is_dir() => return Err(Error::NotADirectory),
            Some(_) => return Err(Error::IsADirectory),
        };
        let is_file = matches!(shape, Shape::File);
        let (draft, handle) = Draft::new(slot, old.is_some(), shape).await?;
        if let Some(old) = old.as_ref().filter(|old| is_file && old.metadata.is_file()) {
            handle.take_flags(&old.handle).await?;
        }
        Ok(Begun {
            handle,
            draft,
            old: old.map(|old| old.metadata),
            legacy,
        })
    }

    /// Gives an entry that has all its content its metadata, and then its final name.
    async fn complete(&mut self, member: &Member, begun: Begun) -> Result {
        let (entry, past) = (&begun.handle, Past::New(&begun.legacy));
        describe(entry, member, past, &self.options, &mut self.report).await?;
        drop(begun.handle);
        let slot = self.publish(member, begun.draft, begun.old).await?;
        if member.is_dir() {
            let made = slot.find().await?.ok_or(Error::NotFound)?;
            let directory = self.descent.directory(made.handle, made.metadata);
            self.descent.push(&member.path, directory, true)?;
        }
        Ok(())
    }

    async fn publish(
        &mut self,
        member: &Member,
        draft: Draft,
        old: Option<Metadata>,
    ) -> Result<Slot> {
        let hides_directory = old.is_some_and(|old| old.is_symlink())
            && !matches!(member.kind, MemberKind::Symlink(_))
            && Box::pin(self.descent.leads_to_directory(&member.path)).await;
        // A rename neither replaces a directory nor lets one replace a file.
        match old {
            Some(old) if old.is_dir() && self.options.delete => {
                self.delete(&draft.slot, &member.path).await?;
            }
            Some(old) if old.is_dir() || member.is_dir() => draft.slot.remove().await?,
            _ => {}
        }
        let slot = draft.publish().await?;
        if hides_directory {
            self.report.warn(&member.path, Warning::LinkReplaced);
        }
        self.descent.claim(&slot).await.map(|()| slot)
    }

    /// Removes what is in `slot`, which has the path `path`, and all below it that the filter takes.
    pub(super) async fn delete(&mut self, slot: &Slot, path: &[u8]) -> Result<(), PathError> {
        let deleted = async {
            let whole = join(&self.top, path);
            let walk = Walk::at(slot.files(), slot.location(), &whole).await;
            let mut walk = walk.map_err(|error| PathError::new(&whole, error))?;
            while let Some(step) = walk.step().await? {
                if !step.is_leaving && self.options.filter.is_some() {
                    let mut member = walk.member().await?;
                    member.path = join(path, &member.path);
                    if !self.wants(&member) {
                        walk.skip_directory();
                        continue;
                    }
                }
                match walk.remove(step).await {
                    Ok(is_removed) => self.report.copied.removed += u64::from(is_removed),
                    // It holds something that the filter has spared.
                    Err(Error::NotEmpty) if self.options.filter.is_some() => {}
                    Err(error) => return Err(walk.failure(error)),
                }
            }
            Ok(())
        };
        Box::pin(deleted).await.map_err(|error| PathError {
            is_target: true,
            ..error
        })
    }
}

fn check_distinct(original: Option<u64>, old: &Metadata) -> Result {
    match original == Some(old.inode) {
        true => Err(Error::InvalidInput("a file cannot be copied onto itself")),
        false => Ok(()),
    }
}

/// Whether `old` can stand for `member`, which is no directory, without being made again.
async fn is_current(member: &Member, slot: &Slot, old: &Found) -> Result<bool> {
    let it = &old.metadata;
    // If it has more hard links than the original, updating it in place would also change an
    // unrelated file.
    Ok(it.links <= member.links
        && match &member.kind {
            MemberKind::File => {
                it.is_file() && it.len == member.len && has_time(&old.handle, it, member.modified)
            }
            MemberKind::Symlink(target) => {
                it.is_symlink() && slot.files().read_link_at(&slot.location()).await? == *target
            }
            MemberKind::Special(special) => it.special == Some(*special),
            MemberKind::Directory | MemberKind::HardLink(_) => false,
        })
}

impl fmt::Debug for Restorer<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Restorer").finish_non_exhaustive()
    }
}
