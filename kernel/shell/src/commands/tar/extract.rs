//! `tar x`.
//!
//! Nothing outside the target is written or linked to, whatever the archive says:
//!
//! - a name loses its leading slashes, and one with `..` in it is refused;
//! - every directory on the way to a member is checked to be one, and not a symbolic link;
//! - whatever has the member's name is removed first, so nothing is written through a link.

use alloc::vec::Vec;
use core::ops::ControlFlow;

use quod_fs::Error::{CannotKeep, InvalidInput, InvalidPath, NameTooLong};
use quod_fs::{Capability, CopyOptions, FileSystem, OpenOptions, SetMetadata, Timestamp};
use quod_storage::{
    Storage,
    path::{display, join, split_last, within},
};

use super::{
    decode::Decoded,
    format::{Kind, Member},
    reader::Reader,
};
use crate::{
    commands::{losses::Losses, stream::Endpoint},
    error::{Error, Result, Usage},
    listing::Listing,
    names::Name,
    progress::Progress,
    shell::Shell,
    syntax::Arguments,
};

pub async fn extract(shell: &Shell, mut arguments: Arguments) -> Result {
    let word = arguments.optional_word()?.ok_or(Usage::Missing("FROM"))?;
    let root = shell.path(&arguments.last("PATH")?);
    let from = match shell.name(&word.text).await {
        Name::Path(_) => Name::Path(shell.only_path(&word).await?),
        device => device,
    };
    let reader = Reader::open(shell, Endpoint::source(shell, from).await?).await?;
    shell.storage.create_dir_all(&root[..]).await?;
    let root = shell.storage.canonicalize(&root[..]).await?;
    let mut extractor = Extractor {
        shell,
        storage: &shell.storage,
        reader,
        root: &root,
        directory: None,
        losses: Losses::default(),
        progress: Progress::of_tree(shell),
    };
    let extracted = extractor.run().await;
    extracted.and(extractor.leave_directory().await)?;
    extractor.progress.erase();
    extractor.losses.report(shell, &root)
}

struct Extractor<'a> {
    shell: &'a Shell,
    storage: &'a Storage,
    reader: Reader<'a>,
    /// The target, by a path with no symbolic link in it.
    root: &'a [u8],
    /// The directory that entries are being made in, which has been checked, and its time before
    /// they were. Putting that time back on leaving it works in whatever order the members come,
    /// and needs no list of directories.
    directory: Option<(Vec<u8>, Timestamp)>,
    losses: Losses,
    progress: Progress<'a>,
}

impl Extractor<'_> {
    async fn run(&mut self) -> Result {
        while let Some(decoded) = self.reader.next().await? {
            let path = self.path_of(&decoded.member.name)?;
            let target = self.storage.locate_bytes(&path)?.0.file_system().clone();
            match self.add(&decoded, &path, &target).await {
                Err(Error::Storage(quod_storage::Error::File(_, InvalidPath(_) | NameTooLong)))
                    if !target.supports(Capability::Names) =>
                {
                    self.leave_out(&path, Capability::Names);
                }
                outcome => outcome?,
            }
            self.progress.advance_tree(1, 0)?;
        }
        Ok(())
    }

    async fn add(&mut self, decoded: &Decoded, path: &[u8], target: &FileSystem) -> Result {
        let member = &decoded.member;
        if path != self.root {
            if !self.enter(split_last(path).0, &member.name).await? {
                self.leave_out(path, Capability::Names);
                return Ok(());
            }
        } else if member.kind == Kind::Directory {
            self.leave_directory().await?;
            return self.describe(decoded, path, target).await;
        } else {
            return Err(escapes(&member.name, "it would replace the target itself"));
        }
        let needs = match member.kind {
            Kind::Symlink => Some(Capability::SymbolicLinks),
            Kind::Special(_) => Some(Capability::SpecialFiles),
            _ => None,
        };
        if let Some(what) = needs.filter(|&what| !target.supports(what)) {
            self.leave_out(path, what);
        } else if self.exists_in_other_case(path).await? {
            self.leave_out(path, Capability::Names);
        } else if member.kind == Kind::HardLink {
            self.link(member, path, target).await?;
        } else {
            self.make(decoded, path).await?;
            self.describe(decoded, path, target).await?;
        }
        Ok(())
    }

    fn leave_out(&mut self, path: &[u8], what: Capability) {
        self.progress.erase();
        self.losses.leave_out(self.shell, path, what);
    }

    /// FAT takes `readme` for `README`, and the one must not silently replace the other.
    async fn exists_in_other_case(&self, path: &[u8]) -> Result<bool> {
        let (mount, _) = self.storage.locate_bytes(path)?;
        if mount.file_system().supports(Capability::Names)
            || self.storage.symlink_metadata(path).await.is_err()
        {
            return Ok(false);
        }
        let (directory, name) = split_last(path);
        let mut listing = Listing::open(self.shell, directory).await?;
        while let Some(entry) = listing.next().await? {
            if entry.name == name {
                return Ok(false);
            }
        }
        Ok(true)
    }

    fn path_of(&self, name: &[u8]) -> Result<Vec<u8>> {
        if name.split(|&byte| byte == b'/').any(|part| part == b"..") {
            return Err(escapes(name, "it has .. in it"));
        }
        Ok(quod_storage::path::normalize(
            &[self.root, b"/", name].concat(),
        )?)
    }

    /// Makes `wanted` the current directory, and creates it and those above it if need be.
    /// Returns false if another directory has the name of one of them in another case.
    async fn enter(&mut self, wanted: &[u8], member: &[u8]) -> Result<bool> {
        // Members only replace what is inside the current directory, so the way to it stays good.
        let mut reached = Vec::from(self.directory.as_ref().map_or(self.root, |it| &it.0));
        while within(wanted, &reached).is_none() {
            reached.truncate(split_last(&reached).0.len());
        }
        let rest = within(wanted, &reached).unwrap_or_default();
        for name in rest
            .split(|&byte| byte == b'/')
            .filter(|name| !name.is_empty())
        {
            let next = join(&reached, name);
            if self.exists_in_other_case(&next).await? {
                return Ok(false);
            }
            match self.storage.symlink_metadata(&next[..]).await {
                Ok(metadata) if metadata.is_dir() => {}
                Ok(metadata) if metadata.is_symlink() => {
                    return Err(escapes(member, "it leads through a symbolic link"));
                }
                Ok(_) => return Err(Error::NotADirectory(display(&next))),
                Err(error) if error.is_not_found() => {
                    self.change_directory(&reached).await?;
                    self.storage.create_dir_bytes(&next[..]).await?;
                }
                Err(error) => return Err(error.into()),
            }
            reached = next;
        }
        self.change_directory(wanted).await.map(|()| true)
    }

    async fn change_directory(&mut self, path: &[u8]) -> Result {
        if self
            .directory
            .as_ref()
            .is_none_or(|(current, _)| current != path)
        {
            self.leave_directory().await?;
            let modified = self.storage.symlink_metadata(path).await?.modified;
            self.directory = Some((path.into(), modified));
        }
        Ok(())
    }

    async fn leave_directory(&mut self) -> Result {
        if let Some((path, modified)) = self.directory.take()
            && self.storage.symlink_metadata(&path[..]).await?.modified != modified
        {
            let time = SetMetadata::new().modified(modified);
            self.storage.set_symlink_metadata(&path[..], time).await?;
        }
        Ok(())
    }

    async fn make(&mut self, decoded: &Decoded, path: &[u8]) -> Result {
        let member = &decoded.member;
        if !self.clear(path, member.kind == Kind::Directory).await? {
            return Ok(());
        }
        match member.kind {
            Kind::Directory => self.storage.create_dir_bytes(path).await?,
            Kind::Symlink => self.storage.symlink(&member.link[..], path).await?,
            Kind::Special(special) => self.storage.create_special(path, special).await?,
            Kind::File | Kind::HardLink => {
                let options = OpenOptions::new().create_new(true).follow_links(false);
                let file = self.storage.open_with(path, options).await?;
                let outcome = self
                    .fill(decoded, Endpoint::File(file, display(path)))
                    .await;
                if outcome.is_err() {
                    // Half a file could be taken for a whole one.
                    _ = self.storage.remove_file(path).await;
                }
                outcome?;
            }
        }
        Ok(())
    }

    /// Removes what is at `path`, but for a directory if `keeps_directory`. Says whether the name
    /// is now free.
    async fn clear(&self, path: &[u8], keeps_directory: bool) -> Result<bool> {
        match self.storage.symlink_metadata(path).await {
            Ok(old) if old.is_dir() && keeps_directory => return Ok(false),
            Ok(old) if old.is_dir() => self.storage.remove_dir(path).await?,
            Ok(old) => {
                if let (true, Endpoint::File(archive, name)) = (old.is_file(), self.reader.source())
                    && self
                        .storage
                        .open_with(path, OpenOptions::new())
                        .await?
                        .is_same_file(archive)
                {
                    return Err(Error::CopyOntoItself(name.clone(), display(path)));
                }
                self.storage.remove_file(path).await?;
            }
            Err(error) if error.is_not_found() => {}
            Err(error) => return Err(error.into()),
        }
        Ok(true)
    }

    async fn fill(&mut self, decoded: &Decoded, file: Endpoint) -> Result {
        for &[mut offset, length] in decoded.map.as_chunks().0 {
            let end = offset + length;
            while offset < end {
                let bytes = self.reader.take(end - offset).await?;
                file.write_at(offset, bytes).await?;
                offset += bytes.len() as u64;
                self.progress.advance(bytes.len() as u64)?;
            }
        }
        match decoded.member.sparse_size {
            Some(size) => file.extend_to(size).await,
            None => Ok(()),
        }
    }

    async fn link(&mut self, member: &Member, path: &[u8], target: &FileSystem) -> Result {
        let can_link = target.supports(Capability::HardLinks);
        let original = self.path_of(&member.link)?;
        let (directory, name) = split_last(&original);
        let original = match self.storage.canonicalize(directory).await {
            Ok(directory) => join(&directory, name),
            // A directory that FAT could not keep. The original is found missing below.
            Err(error) if error.is_not_found() && !can_link => original.clone(),
            Err(error) => return Err(error.into()),
        };
        if within(&original, self.root).is_none() {
            return Err(escapes(
                &member.name,
                "it is a hard link to something outside",
            ));
        }
        // If the original was left out for its case, its name now finds some other file.
        let mut part = &original[..];
        while part.len() > self.root.len() {
            if self.exists_in_other_case(part).await? {
                self.leave_out(path, Capability::Names);
                return Ok(());
            }
            part = split_last(part).0;
        }
        match self.storage.symlink_metadata(&original[..]).await {
            // GNU tar stores a file that it was given twice as a link to itself.
            Ok(_) if original == path => return Ok(()),
            Ok(metadata) if metadata.is_dir() => {
                return Err(escapes(&member.name, "it is a hard link to a directory"));
            }
            Ok(_) => {}
            // The original was itself left out.
            Err(error) if error.is_not_found() && !can_link => {
                self.leave_out(path, Capability::HardLinks);
                return Ok(());
            }
            Err(error) => return Err(error.into()),
        }
        self.clear(path, false).await?;
        if can_link {
            return Ok(self.storage.hard_link(&original[..], path).await?);
        }
        self.losses.add(Capability::HardLinks, 1);
        let mut go_on = |_: &quod_fs::Progress<'_>| ControlFlow::Continue(());
        let copy = self
            .storage
            .copy_tree(&original[..], path, CopyOptions::new(), &mut go_on);
        self.shell.interruptible(copy).await.map(drop)
    }

    /// Gives the entry the member's attributes, owner, mode and times, or counts them as lost.
    async fn describe(&mut self, decoded: &Decoded, path: &[u8], target: &FileSystem) -> Result {
        let member = &decoded.member;
        let is_acl = |(name, _): &(Vec<u8>, _)| name.starts_with(b"system.posix_acl_");
        let mut lost_attribute = decoded.has_text_acl && !member.attributes.iter().any(is_acl);
        for (name, value) in &member.attributes {
            match self.storage.set_attribute(path, &name[..], value).await {
                // Other systems have names that Linux lacks, such as com.apple.quarantine.
                Err(quod_storage::Error::File(_, CannotKeep(..) | InvalidInput(_))) => {
                    lost_attribute = true;
                }
                outcome => outcome?,
            }
        }
        let mut changes = SetMetadata::new().modified(member.modified);
        changes.accessed = member.accessed;
        if target.supports(Capability::Owners) {
            changes = changes.uid(member.uid).gid(member.gid);
        }
        if target.supports(Capability::Modes) && member.kind != Kind::Symlink {
            changes = changes.mode(member.mode);
        }
        self.storage.set_symlink_metadata(path, changes).await?;

        let kept = self.storage.symlink_metadata(path).await?;
        let filled_holes = member.sparse_size.is_some() && !target.supports(Capability::Holes);
        for (what, is_lost) in [
            (
                Capability::Modes,
                kept.mode != member.mode && !kept.is_symlink(),
            ),
            (
                Capability::Owners,
                (kept.uid, kept.gid) != (member.uid, member.gid),
            ),
            (Capability::ExactTimes, kept.modified != member.modified),
            (Capability::Attributes, lost_attribute),
            (Capability::Holes, filled_holes),
        ] {
            if is_lost {
                self.losses.add(what, 1);
            }
        }
        Ok(())
    }
}

fn escapes(member: &[u8], reason: &'static str) -> Error {
    Error::UnsafeMember(display(member), reason)
}
