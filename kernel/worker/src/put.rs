//! Storing the trees and the files that the tool sends.

use alloc::{format, vec::Vec};

use quod_fs::{
    Capability, File, Member, MemberKind, ReplaceError, Report, Restorer, Special, TreeOptions,
};
use quod_storage::{
    Mount,
    path::{display, join},
};

use crate::{
    error::{At, Error, Result},
    protocol::{Entry, Item, Kind, Reply, Target},
    worker::Worker,
};

const LABEL: &[u8] = b"security.selinux";

impl Worker {
    pub async fn write(&mut self, path: &[u8]) -> Result {
        let (storage, link) = (&self.storage, &mut self.link);
        let fill = async |file: File| loop {
            match link.item().await? {
                Item::Data { offset } => {
                    file.write_at(offset, link.inbox.payload()).await.at(path)?
                }
                Item::EndOfFile => return Ok(()),
                _ => return Err(Error::OutOfTurn),
            }
        };
        let old = storage.metadata(path).await.ok();
        let (mount, inner) = storage.locate_target(path).await?;
        match mount.file_system().replace_with(inner, fill).await {
            Ok(()) => {}
            Err(ReplaceError::Content(error)) => return Err(error),
            Err(ReplaceError::File(error)) => return Err(error).at(path),
        }
        if old.is_some_and(|old| old.links > 1) {
            let path = display(path);
            (self.link.note(format!(
                "the other hard links of {path} keep the old content"
            )))
            .await?;
        }
        Ok(())
    }

    pub async fn put(&mut self, path: &[u8], name: Option<&[u8]>) -> Result {
        // A link to a directory is followed, since /lib, for one, is often a link to /usr/lib.
        let is_directory =
            async |path: &[u8]| (self.storage.metadata(path).await).is_ok_and(|it| it.is_dir());
        let top = match is_directory(path).await {
            true => join(path, name.unwrap_or(b".")),
            false => path.into(),
        };
        let is_merged = is_directory(&top).await;
        let options = TreeOptions::new().replace_kinds(false);
        let (mut restorer, mount) = self.storage.restorer(&top, options).await?;
        let files = mount.file_system();
        let target = Target {
            has_links: files.supports(Capability::SymbolicLinks),
            has_large_files: files.kind() == quod_fs::Kind::ExFat,
        };
        self.link.send(&Reply::Ready(target)).await?;
        self.restore(&mut restorer, &mount, &top, is_merged).await?;
        let report = restorer.finish().await;
        self.report(&report.map_err(|error| mount.name_error(error))?, &top)
            .await
    }

    /// If the top `is_merged` into a directory, that keeps its own metadata: an image's root is not
    /// given the mode and owner of the user's folder.
    async fn restore(
        &mut self,
        restorer: &mut Restorer<'_>,
        mount: &Mount,
        top: &[u8],
        is_merged: bool,
    ) -> Result {
        let named = |error| mount.name_error(error);
        // The last entry's path, and the length of the prefix that names each directory above it.
        let (mut path, mut ends) = (Vec::new(), Vec::new());
        loop {
            let entry = match self.link.item().await? {
                Item::Entry(entry) if entry.depth <= ends.len() => entry,
                Item::EndOfTree => return Ok(()),
                _ => return Err(Error::OutOfTurn),
            };
            ends.truncate(entry.depth);
            path.truncate(ends.last().copied().unwrap_or(0));
            path.extend((entry.depth > 1).then_some(b'/'));
            path.extend(entry.name.iter().filter(|_| entry.depth > 0));
            let mut member = member_for(entry, &path)?;
            // The source's SELinux label follows the policy of the tool's machine, so a label that
            // the image already has for this path takes precedence.
            if let Some(own) = member.attributes.iter().position(|(name, _)| name == LABEL)
                && let Ok(Some(_)) = self.storage.attribute(join(top, &path), LABEL).await
            {
                member.attributes.remove(own);
            }
            if member.is_dir() {
                ends.push(path.len());
                if path.is_empty() && is_merged {
                    continue;
                }
            }
            let mut file = restorer.add(&member).await.map_err(named)?;
            if member.kind != MemberKind::File {
                continue;
            }
            loop {
                match (self.link.item().await?, &mut file) {
                    (Item::Data { offset }, Some(file)) => {
                        let written = file.write_at(offset, self.link.inbox.payload());
                        written.await.map_err(named)?;
                    }
                    // The file is left out, which the report will say.
                    (Item::Data { .. }, None) => {}
                    (Item::EndOfFile, _) => break,
                    _ => return Err(Error::OutOfTurn),
                }
            }
            if let Some(file) = file {
                file.finish().await.map_err(named)?;
            }
        }
    }

    /// Tells the user what the copy at `top` could not keep, and fails if whole entries are
    /// missing.
    async fn report(&mut self, report: &Report, top: &[u8]) -> Result {
        for (path, warning) in &report.warnings {
            let path = display(&join(top, path));
            self.link.note(format!("{path}: {warning}")).await?;
        }
        if report.more_warnings > 0 {
            self.link
                .note(format!("and {} more", report.more_warnings))
                .await?;
        }
        // Nobody expects these of FAT, and they would be named at every copy.
        let expected = [
            Capability::Owners,
            Capability::ExactTimes,
            Capability::Holes,
        ];
        for (what, count) in report
            .copied
            .losses()
            .filter(|(what, _)| !expected.contains(what))
        {
            let entries = report.copied.entries + report.copied.skipped;
            (self.link.note(format!(
                "not kept, for {count} of {entries} entries: {what}"
            )))
            .await?;
        }
        match report.copied.skipped {
            0 => Ok(()),
            count => Err(Error::Other(format!(
                "the filesystem could not hold {count} of the entries"
            ))),
        }
    }
}

fn member_for(entry: Entry, path: &[u8]) -> Result<Member> {
    let mut length = 0;
    let kind = match entry.kind {
        Kind::Directory => MemberKind::Directory,
        Kind::File(bytes) => {
            length = bytes;
            MemberKind::File
        }
        Kind::Symlink(target) => MemberKind::Symlink(target),
        Kind::HardLinkByPath(first) => MemberKind::HardLink(first),
        Kind::HardLink(_) => return Err(Error::OutOfTurn),
        Kind::Fifo => MemberKind::Special(Special::Fifo),
        Kind::Socket => MemberKind::Special(Special::Socket),
        Kind::CharDevice(major, minor) => MemberKind::Special(Special::CharDevice { major, minor }),
        Kind::BlockDevice(major, minor) => {
            MemberKind::Special(Special::BlockDevice { major, minor })
        }
    };
    let mut member = Member::new(path, kind);
    (member.len, member.mode) = (length, entry.mode);
    (member.uid, member.gid) = (entry.uid, entry.gid);
    (member.modified, member.accessed) = (entry.modified.into(), Some(entry.accessed.into()));
    member.attributes = entry.attributes;
    Ok(member)
}
