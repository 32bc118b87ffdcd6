//! Modes, owners, times and extended attributes by path.

use alloc::vec::Vec;

use quod_fs::{Metadata, PathLike, SetMetadata};

use crate::{
    error::Result,
    locate::AtPath,
    state::{Last, Storage},
};

impl Storage {
    /// The type, length, mode, owner and times of what `path` leads to.
    pub async fn metadata(&self, path: &(impl PathLike + ?Sized)) -> Result<Metadata> {
        let path = path.path_bytes();
        let (file_system, inner) = self.split(path, Last::Target).await?;
        file_system.metadata(&inner).await.at(path)
    }

    /// The same as [`metadata`](Self::metadata).
    #[deprecated(note = "use `metadata`")]
    pub async fn metadata_bytes(&self, path: impl AsRef<[u8]>) -> Result<Metadata> {
        self.metadata(path.as_ref()).await
    }

    /// Like [`metadata`](Self::metadata), but of a symbolic link itself.
    pub async fn symlink_metadata(&self, path: impl AsRef<[u8]>) -> Result<Metadata> {
        let path = path.as_ref();
        let (file_system, inner) = self.split(path, Last::Itself).await?;
        file_system.symlink_metadata(inner).await.at(path)
    }

    /// Changes the mode, owner or times of what `path` leads to.
    pub async fn set_metadata(&self, path: impl AsRef<[u8]>, changes: SetMetadata) -> Result {
        let path = path.as_ref();
        let (file_system, inner) = self.split(path, Last::Target).await?;
        file_system.set_metadata(inner, changes).await.at(path)
    }

    /// Like [`set_metadata`](Self::set_metadata), but of a symbolic link itself.
    pub async fn set_symlink_metadata(
        &self,
        path: impl AsRef<[u8]>,
        changes: SetMetadata,
    ) -> Result {
        let path = path.as_ref();
        let (file_system, inner) = self.split(path, Last::Itself).await?;
        let changed = file_system.set_symlink_metadata(inner, changes).await;
        changed.at(path)
    }

    /// Changes the mode of what `path` leads to, such as to `0o600`.
    pub async fn set_permissions(&self, path: impl AsRef<[u8]>, mode: u16) -> Result {
        self.set_metadata(path, SetMetadata::new().mode(mode)).await
    }

    /// The name and value of every extended attribute, by name. Like the other calls on
    /// attributes, it does not follow a symbolic link at the end of `path`.
    pub async fn attributes(&self, path: impl AsRef<[u8]>) -> Result<Vec<(Vec<u8>, Vec<u8>)>> {
        let path = path.as_ref();
        let (file_system, inner) = self.split(path, Last::Itself).await?;
        file_system.attributes(inner).await.at(path)
    }

    /// The value of the extended attribute with this whole name, such as `user.origin`.
    pub async fn attribute(
        &self,
        path: impl AsRef<[u8]>,
        name: impl AsRef<[u8]>,
    ) -> Result<Option<Vec<u8>>> {
        let path = path.as_ref();
        let (file_system, inner) = self.split(path, Last::Itself).await?;
        file_system.attribute(inner, name.as_ref()).await.at(path)
    }

    /// Adds or replaces an extended attribute.
    pub async fn set_attribute(
        &self,
        path: impl AsRef<[u8]>,
        name: impl AsRef<[u8]>,
        value: &[u8],
    ) -> Result {
        let path = path.as_ref();
        let (file_system, inner) = self.split(path, Last::Itself).await?;
        let changed = file_system.set_attribute(inner, name.as_ref(), value).await;
        changed.at(path)
    }

    /// Removes an extended attribute.
    pub async fn remove_attribute(&self, path: impl AsRef<[u8]>, name: impl AsRef<[u8]>) -> Result {
        let path = path.as_ref();
        let (file_system, inner) = self.split(path, Last::Itself).await?;
        let removed = file_system.remove_attribute(inner, name.as_ref()).await;
        removed.at(path)
    }
}
