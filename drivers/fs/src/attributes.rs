//! A filesystem's calls on metadata and extended attributes.

use alloc::boxed::Box;
use alloc::vec::Vec;

use quod_block::runtime::Boxed;
use quod_fs_driver::{Capability, Error, Metadata, Result, SetMetadata};

use crate::file::check_changes;
use crate::filesystem::FileSystem;
use crate::finish::Finish;
use crate::path::{Location, find};
use crate::path_like::PathLike;

/// Metadata and extended attributes. An attribute has its whole name, such as `user.origin`, and
/// the calls on attributes do not follow a symbolic link that is the path's last name.
impl FileSystem {
    /// The facts about a file or directory. A symbolic link is followed.
    pub async fn metadata(&self, path: &(impl PathLike + ?Sized)) -> Result<Metadata> {
        self.metadata_of(path.path_bytes(), true).await
    }

    /// The same as [`metadata`](Self::metadata).
    #[deprecated(note = "use `metadata`")]
    pub async fn metadata_bytes(&self, path: impl AsRef<[u8]>) -> Result<Metadata> {
        self.metadata_of(path.as_ref(), true).await
    }

    /// The facts about a file, a directory, or a symbolic link itself.
    pub async fn symlink_metadata(&self, path: impl AsRef<[u8]>) -> Result<Metadata> {
        self.metadata_of(path.as_ref(), false).await
    }

    /// Changes a file's mode, owner or times. A symbolic link is followed.
    ///
    /// FAT rounds times. An owner other than root, or a mode that it would not show again, is
    /// [`CannotKeep`](Error::CannotKeep) there, and then nothing is changed.
    pub async fn set_metadata(&self, path: impl AsRef<[u8]>, changes: SetMetadata) -> Result<()> {
        self.set_metadata_at(Location::new(path.as_ref())?, changes, true)
            .await
    }

    /// [`set_metadata`](Self::set_metadata), but of a symbolic link itself.
    pub async fn set_symlink_metadata(
        &self,
        path: impl AsRef<[u8]>,
        changes: SetMetadata,
    ) -> Result<()> {
        self.set_metadata_at(Location::new(path.as_ref())?, changes, false)
            .await
    }

    /// Changes a file's mode. A symbolic link is followed.
    pub async fn set_permissions(&self, path: impl AsRef<[u8]>, mode: u16) -> Result<()> {
        self.set_metadata(path, SetMetadata::new().mode(mode)).await
    }

    /// The names and values of a file's extended attributes, sorted by name.
    pub async fn attributes(&self, path: impl AsRef<[u8]>) -> Result<Vec<(Vec<u8>, Vec<u8>)>> {
        let mut all = self.attributes_at(&Location::new(path.as_ref())?).await?;
        all.sort_unstable();
        Ok(all)
    }

    /// The value of one extended attribute, if the file has it.
    pub async fn attribute(
        &self,
        path: impl AsRef<[u8]>,
        name: impl AsRef<[u8]>,
    ) -> Result<Option<Vec<u8>>> {
        let all = self.attributes_at(&Location::new(path.as_ref())?).await?;
        Ok(all
            .into_iter()
            .find(|pair| pair.0 == name.as_ref())
            .map(|pair| pair.1))
    }

    /// Adds or replaces an extended attribute.
    pub async fn set_attribute(
        &self,
        path: impl AsRef<[u8]>,
        name: impl AsRef<[u8]>,
        value: &[u8],
    ) -> Result<()> {
        let location = Location::new(path.as_ref())?;
        self.set_attribute_at(location, name.as_ref().into(), Some(value.into()))
            .await
    }

    /// Removes an extended attribute. If the file does not have it, that is [`NotFound`](Error::NotFound).
    pub async fn remove_attribute(
        &self,
        path: impl AsRef<[u8]>,
        name: impl AsRef<[u8]>,
    ) -> Result<()> {
        self.set_attribute_at(Location::new(path.as_ref())?, name.as_ref().into(), None)
            .await
    }

    #[inline(never)]
    fn metadata_of<'a>(&'a self, path: &'a [u8], follow: bool) -> Boxed<'a, Result<Metadata>> {
        Box::pin(async move {
            let location = Location::new(path)?;
            Ok(find(&self.shared().lock().await?, &location, follow)
                .await?
                .1)
        })
    }

    pub(crate) fn set_metadata_at(
        &self,
        location: Location,
        changes: SetMetadata,
        follow: bool,
    ) -> Finish<Result> {
        self.shared().finish(async move |driver| {
            let (node, _) = find(driver, &location, follow).await?;
            let _changing = driver.mount.change()?;
            check_changes(&changes)?;
            driver.set_metadata(&node, &changes).await
        })
    }

    #[inline(never)]
    pub(crate) fn attributes_at<'a>(
        &'a self,
        location: &'a Location,
    ) -> Boxed<'a, Result<quod_fs_driver::Attributes>> {
        Box::pin(async move {
            let driver = self.shared().lock().await?;
            driver
                .attributes(&find(&driver, location, false).await?.0)
                .await
        })
    }

    pub(crate) fn set_attribute_at(
        &self,
        location: Location,
        name: Vec<u8>,
        value: Option<Vec<u8>>,
    ) -> Finish<Result> {
        self.shared().finish(async move |driver| {
            let (node, _) = find(driver, &location, false).await?;
            let _changing = driver.mount.change()?;
            if value.is_none() && !driver.mount.supports(Capability::Attributes) {
                return Err(Error::NotFound);
            }
            driver.mount.require(Capability::Attributes)?;
            driver.set_attribute(&node, &name, value.as_deref()).await
        })
    }
}
