//! Making, reading, renaming and removing the entries of directories.

use alloc::{format, vec::Vec};

use quod_fs::{Entry, FileSystem, PathLike, Special};

use crate::{
    error::{Error, Result},
    locate::AtPath,
    path::{display, join},
    state::{Last, Storage},
};

/// The entries of a directory, read as they are asked for, in the order in which they are stored.
#[derive(Debug)]
pub struct ReadDir {
    entries: quod_fs::ReadDir,
    path: Vec<u8>,
}

impl ReadDir {
    /// The next entry, or `None` after the last. There is none for `.` or `..`.
    pub async fn next(&mut self) -> Result<Option<Entry>> {
        self.entries.next().await.at(&self.path)
    }
}

impl Storage {
    /// The entries of a directory, by name.
    pub async fn list(&self, path: &(impl PathLike + ?Sized)) -> Result<Vec<Entry>> {
        let path = path.path_bytes();
        let (file_system, inner) = self.split(path, Last::Target).await?;
        file_system.list(&inner).await.at(path)
    }

    /// Reads a directory of any size, with little memory.
    pub async fn read_dir(&self, path: impl AsRef<[u8]>) -> Result<ReadDir> {
        let path = path.as_ref();
        let (file_system, inner) = self.split(path, Last::Target).await?;
        let entries = file_system.read_dir(inner).await.at(path)?;
        let path = path.into();
        Ok(ReadDir { entries, path })
    }

    /// Creates a directory inside one that exists.
    pub async fn create_dir(&self, path: &(impl PathLike + ?Sized)) -> Result {
        let path = path.path_bytes();
        let (file_system, inner) = self.split(path, Last::Itself).await?;
        file_system.create_dir(&inner).await.at(path)
    }

    /// The same as [`create_dir`](Self::create_dir).
    #[deprecated(note = "use `create_dir`")]
    pub async fn create_dir_bytes(&self, path: impl AsRef<[u8]>) -> Result {
        self.create_dir(path.as_ref()).await
    }

    /// Creates a directory and those above it, up to its mount point, unless they exist.
    pub async fn create_dir_all(&self, path: impl AsRef<[u8]>) -> Result {
        let path = path.as_ref();
        let (file_system, inner) = self.split(path, Last::Target).await?;
        file_system.create_dir_all(inner).await.at(path)
    }

    /// Creates a symbolic link at `link`. `target` is stored as it is, and when it is followed, `/`
    /// means the root of the link's own filesystem.
    pub async fn symlink(&self, target: impl AsRef<[u8]>, link: impl AsRef<[u8]>) -> Result {
        let link = link.as_ref();
        let (file_system, inner) = self.split(link, Last::Itself).await?;
        file_system.symlink(target.as_ref(), inner).await.at(link)
    }

    /// The same as [`link_target`](Self::link_target).
    #[deprecated(note = "use `link_target`")]
    pub async fn read_link(&self, path: impl AsRef<[u8]>) -> Result<Vec<u8>> {
        self.link_target(path).await
    }

    /// Where a symbolic link points.
    pub async fn link_target(&self, path: impl AsRef<[u8]>) -> Result<Vec<u8>> {
        let path = path.as_ref();
        let (file_system, inner) = self.split(path, Last::Itself).await?;
        file_system.link_target(inner).await.at(path)
    }

    /// The same place as `path`, by a path with no symbolic link, `.` or `..` in it.
    pub async fn canonicalize(&self, path: impl AsRef<[u8]>) -> Result<Vec<u8>> {
        let path = path.as_ref();
        let (mount, inner) = self.route(path, Last::Target).await?;
        let inner = mount.file_system().canonicalize(inner).await.at(path)?;
        Ok(join(mount.directory().as_bytes(), &inner))
    }

    /// Gives `original` another name on the same filesystem. A symbolic link is not followed.
    pub async fn hard_link(&self, original: impl AsRef<[u8]>, link: impl AsRef<[u8]>) -> Result {
        let (original, link) = (original.as_ref(), link.as_ref());
        let ((source, old), (target, new)) = (
            self.split(original, Last::Itself).await?,
            self.split(link, Last::Itself).await?,
        );
        ensure_same(&source, &target, original, link)?;
        between(source.hard_link(old, new).await, original, link)
    }

    /// Creates a device node, a pipe or a socket, with the mode 0644.
    pub async fn create_special(&self, path: impl AsRef<[u8]>, special: Special) -> Result {
        let path = path.as_ref();
        let (file_system, inner) = self.split(path, Last::Itself).await?;
        file_system.create_special(inner, special).await.at(path)
    }

    /// Removes a file or an empty directory.
    pub async fn remove(&self, path: &(impl PathLike + ?Sized)) -> Result {
        let path = path.path_bytes();
        let (file_system, inner) = self.split_removable(path).await?;
        file_system.remove(&inner).await.at(path)
    }

    /// Removes anything but a directory.
    pub async fn remove_file(&self, path: impl AsRef<[u8]>) -> Result {
        let path = path.as_ref();
        let (file_system, inner) = self.split_removable(path).await?;
        file_system.remove_file(inner).await.at(path)
    }

    /// Removes an empty directory.
    pub async fn remove_dir(&self, path: impl AsRef<[u8]>) -> Result {
        let path = path.as_ref();
        let (file_system, inner) = self.split_removable(path).await?;
        file_system.remove_dir(inner).await.at(path)
    }

    /// Renames within one filesystem, replacing a file at `to`.
    pub async fn rename(
        &self,
        from: &(impl PathLike + ?Sized),
        to: &(impl PathLike + ?Sized),
    ) -> Result {
        let (from, to) = (from.path_bytes(), to.path_bytes());
        let (source, old) = self.split_removable(from).await?;
        let (target, new) = self.split_removable(to).await?;
        ensure_same(&source, &target, from, to)?;
        between(source.rename(&old, &new).await, from, to)
    }

    /// The same as [`rename`](Self::rename).
    #[deprecated(note = "use `rename`")]
    pub async fn rename_bytes(&self, from: impl AsRef<[u8]>, to: impl AsRef<[u8]>) -> Result {
        self.rename(from.as_ref(), to.as_ref()).await
    }
}

fn ensure_same(source: &FileSystem, target: &FileSystem, from: &[u8], to: &[u8]) -> Result {
    if !source.is_same(target) {
        return Err(Error::CrossesMounts(display(from), display(to)));
    }
    Ok(())
}

/// Names both paths in an error, since either may be its cause.
fn between(outcome: quod_fs::Result, from: &[u8], to: &[u8]) -> Result {
    outcome.map_err(|error| Error::File(format!("{} to {}", display(from), display(to)), error))
}
