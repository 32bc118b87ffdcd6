//! Files by path, across every mount.

use alloc::{string::String, vec::Vec};

use quod_fs::{Entry, File, FileSystem, Metadata};

use crate::{
    Error, Mount, Result, Storage,
    error::About,
    path::{normalize, within},
};

impl Storage {
    /// The mount that `path` is on, and the path inside its filesystem.
    pub fn locate(&self, path: &str) -> Result<(Mount, String)> {
        let path = normalize(path)?;
        // A directory sorts before those inside it, so the last match is the innermost.
        let found = self
            .0
            .mounts
            .borrow()
            .iter()
            .rev()
            .find_map(|(directory, entry)| {
                Some((entry.mount.clone(), within(&path, directory)?.into()))
            });
        found.ok_or_else(|| self.not_mounted(path))
    }

    /// The names in the directory `path` that lead to mount points.
    pub fn mount_points_in(&self, path: &str) -> Result<Vec<String>> {
        let path = normalize(path)?;
        let mut names = Vec::new();
        for directory in self.0.mounts.borrow().names() {
            let name = within(directory, &path).and_then(|rest| rest.split('/').nth(1));
            names.extend(
                name.filter(|name| !name.is_empty() && !names.iter().any(|n| n == name))
                    .map(String::from),
            );
        }
        Ok(names)
    }

    /// Opens a file that exists.
    pub async fn open(&self, path: &str) -> Result<File> {
        let (file_system, inner) = self.split(path)?;
        file_system.open(&inner).await.about(path)
    }

    /// Creates a file, or empties it if it exists.
    pub async fn create(&self, path: &str) -> Result<File> {
        let (file_system, inner) = self.split(path)?;
        file_system.create(&inner).await.about(path)
    }

    /// Opens a file, creating it if need be.
    pub async fn open_or_create(&self, path: &str) -> Result<File> {
        let (file_system, inner) = self.split(path)?;
        file_system.open_or_create(&inner).await.about(path)
    }

    /// Reads a whole file into memory.
    pub async fn read(&self, path: &str) -> Result<Vec<u8>> {
        let (file_system, inner) = self.split(path)?;
        file_system.read(&inner).await.about(path)
    }

    /// Creates or replaces a file. It is durable after the next sync or unmount.
    pub async fn write(&self, path: &str, contents: impl AsRef<[u8]>) -> Result {
        let (file_system, inner) = self.split(path)?;
        file_system
            .write(&inner, contents.as_ref())
            .await
            .about(path)
    }

    /// The entries of a directory, by name.
    pub async fn list(&self, path: &str) -> Result<Vec<Entry>> {
        let (file_system, inner) = self.split(path)?;
        file_system.list(&inner).await.about(path)
    }

    /// A file's type, length and date.
    pub async fn metadata(&self, path: &str) -> Result<Metadata> {
        let (file_system, inner) = self.split(path)?;
        file_system.metadata(&inner).await.about(path)
    }

    /// Creates a directory inside one that exists.
    pub async fn create_dir(&self, path: &str) -> Result {
        let (file_system, inner) = self.split(path)?;
        file_system.create_dir(&inner).await.about(path)
    }

    /// Removes a file or an empty directory.
    pub async fn remove(&self, path: &str) -> Result {
        self.ensure_vacant(&normalize(path)?)?;
        let (file_system, inner) = self.split(path)?;
        file_system.remove(&inner).await.about(path)
    }

    /// Renames within one filesystem, replacing a file at `to`.
    pub async fn rename(&self, from: &str, to: &str) -> Result {
        self.ensure_vacant(&normalize(from)?)?;
        self.ensure_vacant(&normalize(to)?)?;
        let ((source, old), (target, new)) = (self.locate(from)?, self.locate(to)?);
        if source.directory() != target.directory() {
            return Err(Error::CrossesMounts(from.into(), to.into()));
        }
        let renamed = source.file_system().rename(&old, &new).await;
        renamed.about(&[from, " to ", to].concat())
    }

    fn split(&self, path: &str) -> Result<(FileSystem, String)> {
        let (mount, inner) = self.locate(path)?;
        Ok((mount.file_system().clone(), inner))
    }
}
