//! Adding whole trees to an archive.

use alloc::vec::Vec;
use core::fmt;

use embedded_io_async::Write;

use super::error::Result;
use super::writer::Writer;
use crate::tree::member::{join, split};
use crate::{FileSystem, HardLinks, MemberKind, PathError, Special, Walk};

/// Writes trees to an archive, with all that a copy keeps, but for sockets.
pub struct Archiver<W> {
    writer: Writer<W>,
    links: Vec<(FileSystem, HardLinks)>,
}

impl<W: Write> Archiver<W> {
    /// Adds to the archive that `writer` writes.
    pub fn new(writer: Writer<W>) -> Self {
        Self {
            writer,
            links: Vec::new(),
        }
    }

    /// Adds `path` and all below it, as [`add`](Self::add) does. The archive itself must not be
    /// among that.
    pub async fn add_tree(
        &mut self,
        files: &FileSystem,
        path: impl AsRef<[u8]>,
        name: impl AsRef<[u8]>,
    ) -> Result<(), W::Error> {
        let walk = files.walk(path.as_ref()).await;
        let mut walk = walk.map_err(|error| PathError::new(path, error))?;
        while walk.next().await?.is_some() {
            self.add(&walk, name.as_ref()).await?;
        }
        Ok(())
    }

    /// Adds the entry that `walk` has just returned, and returns true. A socket is skipped, and
    /// gives false. `name` is the path in the archive of the walk's start. If it is empty, a
    /// directory is the archive's top, and anything else has its own name.
    pub async fn add(&mut self, walk: &Walk, name: &[u8]) -> Result<bool, W::Error> {
        let mut member = walk.member().await?;
        if member.kind == MemberKind::Special(Special::Socket) {
            return Ok(false);
        }
        member.path = join(name, &member.path);
        if !member.is_dir() {
            if member.path.is_empty() {
                member.path = split(walk.path()).1.into();
            }
            let (links, inode) = (
                self.links(walk.file_system()),
                walk.current()?.metadata.inode,
            );
            let first = links.earlier_name(inode, member.links, &member.path);
            if let Some(first) = first.map_err(|error| walk.failure(error))? {
                (member.kind, member.attributes) = (MemberKind::HardLink(first), Vec::new());
            }
        }
        match member.kind {
            MemberKind::File => self.writer.add_file(&member, &walk.open().await?).await?,
            _ => self.writer.add(&member, &[]).await?,
        }
        Ok(true)
    }

    /// Ends the archive as [`Writer::finish`] does, and returns its length.
    pub async fn finish(self) -> Result<u64, W::Error> {
        self.writer.finish().await
    }

    fn links(&mut self, files: &FileSystem) -> &mut HardLinks {
        let known = self.links.iter().position(|it| it.0.is_same(files));
        let index = known.unwrap_or_else(|| {
            self.links.push((files.clone(), HardLinks::new()));
            self.links.len() - 1
        });
        &mut self.links[index].1
    }
}

impl<W> fmt::Debug for Archiver<W> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Archiver").finish_non_exhaustive()
    }
}
