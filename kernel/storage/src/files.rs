//! Files and their content by path, across every mount.

use alloc::vec::Vec;

use quod_fs::{File, OpenOptions, PathLike};

use crate::{
    error::Result,
    locate::AtPath,
    state::{Last, Storage},
};

impl Storage {
    /// Opens a file that exists.
    pub async fn open(&self, path: &(impl PathLike + ?Sized)) -> Result<File> {
        self.open_with(path.path_bytes(), OpenOptions::new()).await
    }

    /// Creates a file, or empties it if it exists.
    pub async fn create(&self, path: &(impl PathLike + ?Sized)) -> Result<File> {
        let options = OpenOptions::new().create(true).truncate(true);
        self.open_with(path.path_bytes(), options).await
    }

    /// Opens a file, creating it if need be.
    pub async fn open_or_create(&self, path: &(impl PathLike + ?Sized)) -> Result<File> {
        let options = OpenOptions::new().create(true);
        self.open_with(path.path_bytes(), options).await
    }

    /// Opens or creates a file, as `options` say. The errors of its
    /// [stream](File::into_stream) name `path`.
    pub async fn open_with(&self, path: impl AsRef<[u8]>, options: OpenOptions) -> Result<File> {
        let path = path.as_ref();
        let last = match options.follows_last_link() {
            true => Last::Target,
            false => Last::Itself,
        };
        let (file_system, inner) = self.split(path, last).await?;
        let file = file_system.open_with(inner, options).await.at(path)?;
        Ok(file.with_path(path))
    }

    /// Reads a whole file into memory.
    pub async fn read(&self, path: &(impl PathLike + ?Sized)) -> Result<Vec<u8>> {
        let path = path.path_bytes();
        let (file_system, inner) = self.split(path, Last::Target).await?;
        file_system.read(&inner).await.at(path)
    }

    /// Creates or replaces a file. It is durable after the next sync or unmount.
    pub async fn write(
        &self,
        path: &(impl PathLike + ?Sized),
        contents: impl AsRef<[u8]>,
    ) -> Result {
        let path = path.path_bytes();
        let (file_system, inner) = self.split(path, Last::Target).await?;
        file_system.write(&inner, contents.as_ref()).await.at(path)
    }

    /// Adds to the end of a file, creating it if need be.
    pub async fn append(&self, path: impl AsRef<[u8]>, contents: impl AsRef<[u8]>) -> Result {
        let path = path.as_ref();
        let (file_system, inner) = self.split(path, Last::Target).await?;
        file_system.append(inner, contents.as_ref()).await.at(path)
    }
}
