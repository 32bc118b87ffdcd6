//! Files and their content by path, across every mount.

use alloc::vec::Vec;

use quod_fs::{File, OpenOptions};

use crate::{
    error::{About, Result},
    locate::AtPath,
    state::Storage,
};

impl Storage {
    /// Opens a file that exists.
    pub async fn open(&self, path: &str) -> Result<File> {
        self.open_with(path.as_bytes(), OpenOptions::new()).await
    }

    /// Creates a file, or empties it if it exists.
    pub async fn create(&self, path: &str) -> Result<File> {
        let options = OpenOptions::new().create(true).truncate(true);
        self.open_with(path.as_bytes(), options).await
    }

    /// Opens a file, creating it if need be.
    pub async fn open_or_create(&self, path: &str) -> Result<File> {
        let options = OpenOptions::new().create(true);
        self.open_with(path.as_bytes(), options).await
    }

    /// Opens or creates a file, as `options` say. The errors of its
    /// [stream](File::into_stream) name `path`.
    pub async fn open_with(&self, path: impl AsRef<[u8]>, options: OpenOptions) -> Result<File> {
        let path = path.as_ref();
        let (file_system, inner) = self.split(path)?;
        let file = file_system.open_with(inner, options).await.at(path)?;
        Ok(file.with_path(path))
    }

    /// Reads a whole file into memory.
    pub async fn read(&self, path: &str) -> Result<Vec<u8>> {
        let (mount, inner) = self.locate(path)?;
        mount.file_system().read(&inner).await.about(path)
    }

    /// Creates or replaces a file. It is durable after the next sync or unmount.
    pub async fn write(&self, path: &str, contents: impl AsRef<[u8]>) -> Result {
        let (mount, inner) = self.locate(path)?;
        let written = mount.file_system().write(&inner, contents.as_ref()).await;
        written.about(path)
    }

    /// Adds to the end of a file, creating it if need be.
    pub async fn append(&self, path: impl AsRef<[u8]>, contents: impl AsRef<[u8]>) -> Result {
        let path = path.as_ref();
        let (file_system, inner) = self.split(path)?;
        file_system.append(inner, contents.as_ref()).await.at(path)
    }
}
