//! Copying a tree from one filesystem to another, or within one: a walk that feeds a restorer.

use alloc::boxed::Box;

use super::draft::Handle;
use super::hard_links::HardLinks;
use super::member::{MemberKind, join};
use super::options::TreeOptions;
use super::report::Report;
use super::restore::{Outcome, Restorer};
use crate::path::{Location, find, resolve};
use crate::walk::{Step, Walk};
use crate::{Capability, Error, FileSystem, PathError, ReadDir, Result};

struct Copy<'a> {
    source: &'a FileSystem,
    target: &'a FileSystem,
    walk: Walk,
    restorer: Restorer<'a>,
    links: HardLinks,
}

pub async fn copy(
    (source, from): (&FileSystem, &[u8]),
    (target, to): (&FileSystem, &[u8]),
    options: TreeOptions<'_>,
) -> Result<Report, PathError> {
    let (walk, deletes) = (source.walk(from).await, options.delete);
    let mut copy = Copy {
        source,
        target,
        walk: walk.map_err(|error| PathError::new(from, error))?,
        restorer: Restorer::new(target, to, options),
        links: HardLinks::new(),
    };
    if source.is_same(target) {
        let apart = check_apart(source, from, to, deletes).await;
        apart.map_err(|error| copy.restorer.failure(b"", error))?;
    }
    while let Some(step) = copy.walk.step().await? {
        if !step.is_leaving {
            copy.visit(&step).await?;
        } else if deletes {
            Box::pin(copy.delete_the_rest(&step)).await?;
        }
    }
    copy.restorer.finish().await
}

/// Refuses a copy that would never end, or would delete its own source.
async fn check_apart(files: &FileSystem, from: &[u8], to: &[u8], deletes: bool) -> Result {
    let driver = files.shared().lock().await?;
    let source = resolve(&driver, &Location::new(from)?, from.ends_with(b"/")).await?;
    let (node, metadata) = source.existing()?;
    let target = resolve(&driver, &Location::new(to)?, metadata.is_dir()).await?;
    if target.is_within(node) {
        Err(Error::InvalidPath(
            "a directory cannot be copied into itself",
        ))
    } else if deletes && target.found.is_some_and(|top| source.is_within(&top.0)) {
        Err(Error::InvalidPath(
            "the source is inside the target, and would be deleted",
        ))
    } else {
        Ok(())
    }
}

impl Copy<'_> {
    async fn visit(&mut self, step: &Step) -> Result<(), PathError> {
        let mut member = self.walk.member().await?;
        if !self.restorer.wants(&member) {
            self.walk.skip_directory();
            return Ok(());
        }
        let inode = step.metadata.inode;
        if self.restorer.options.preserve && !member.is_dir() {
            let first = self.links.earlier_name(inode, member.links, &member.path);
            match first.map_err(|error| self.walk.failure(error))? {
                Some(first) if self.target.supports(Capability::HardLinks) => {
                    member.kind = MemberKind::HardLink(first);
                }
                first => (self.restorer.report.copied).lose(Capability::HardLinks, first.is_some()),
            }
        }
        let original = self.source.is_same(self.target).then_some(inode);
        let outcome = self.restorer.begin(&member, original).await?;
        if matches!(outcome, Outcome::LeftOut(_)) {
            self.walk.skip_directory();
        }
        if let Some(mut file) = self.restorer.file_for(&member, outcome) {
            file.copy_from(&self.walk.open().await?).await?;
            file.finish().await?;
        }
        Ok(())
    }

    /// Removes from the copy of the directory that `step` leaves what the original lacks.
    async fn delete_the_rest(&mut self, step: &Step) -> Result<(), PathError> {
        let path = self.walk.member_path().to_vec();
        let original = async {
            let (files, driver) = (self.source.clone(), self.source.shared().lock().await?);
            let (node, _) = find(&driver, &step.location, path.is_empty()).await?;
            let open = files.shared().open(node);
            Ok(Handle { files, open })
        };
        let original = original.await.map_err(|error| self.walk.failure(error))?;
        let copy = self.restorer.descent.return_to(&path).await;
        let copy = copy.map_err(|error| self.restorer.failure(&path, error))?;
        let mut entries = ReadDir::new(copy.files.0.clone(), copy.open.clone());
        while let Some(entry) =
            (entries.next().await).map_err(|error| self.restorer.failure(&path, error))?
        {
            let (name, path) = (entry.name_bytes(), join(&path, entry.name_bytes()));
            if path == b"lost+found" || self.restorer.descent.may_be_member(entry.metadata.inode) {
                continue;
            }
            let found = original.slot(name).find().await;
            let found = found.map_err(|error| self.walk.failure(error))?;
            if found.is_none_or(|found| found.is_respelled) {
                self.restorer.delete(&copy.slot(name), &path).await?;
            }
        }
        Ok(())
    }
}
