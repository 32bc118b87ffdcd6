//! A filesystem's calls on whole trees.

mod copy;
mod report;

use alloc::boxed::Box;
use core::ops::ControlFlow;

use quod_fs_driver::{Error, Result};

pub use self::report::{Copied, CopyOptions, Progress};
use crate::error::PathError;
use crate::filesystem::FileSystem;
use crate::names::Removal;
use crate::path::{Location, resolve};
use crate::walk::Walk;

/// Whole trees. Their depth costs no stack.
impl FileSystem {
    /// Visits `path` and all that is below it. A symbolic link is not followed, unless it is `path`
    /// and that ends in a slash.
    pub async fn walk(&self, path: impl AsRef<[u8]>) -> Result<Walk> {
        Walk::new(self.0.clone(), path.as_ref()).await
    }

    /// Makes a directory and those above it, as far as they are missing.
    pub async fn create_dir_all(&self, path: impl AsRef<[u8]>) -> Result<()> {
        self.create_missing(path.as_ref()).await
    }

    /// Removes `path` and all that is below it. A symbolic link is removed, and not followed.
    /// If it fails, or the future is dropped, the rest stays.
    pub async fn remove_dir_all(&self, path: impl AsRef<[u8]>) -> Result<(), PathError> {
        Box::pin(self.remove_tree(path.as_ref())).await
    }

    /// Makes `to`, on `target`, a copy of `from`, which may be a directory, a file, a symbolic link
    /// or a special file. `target` may be this filesystem.
    ///
    /// A directory is merged into one that is there already. Anything else that is in the way is
    /// replaced, and no symbolic link below `to` is followed. What the target's format cannot keep
    /// is left out, and counted in the result.
    ///
    /// `progress` is called for each entry and every few MiB. If it breaks, the copy ends with
    /// [`Error::Cancelled`]. However the copy ends, even by a dropped future, it leaves no file half
    /// copied. It does not sync.
    pub async fn copy_tree(
        &self,
        from: impl AsRef<[u8]>,
        target: &Self,
        to: impl AsRef<[u8]>,
        options: CopyOptions,
        progress: &mut dyn FnMut(&Progress) -> ControlFlow<()>,
    ) -> Result<Copied, PathError> {
        Box::pin(copy::copy_tree(
            (self, from.as_ref()),
            (target, to.as_ref()),
            options,
            progress,
        ))
        .await
    }

    async fn create_missing(&self, path: &[u8]) -> Result {
        Location::new(path)?;
        let ends =
            |end: &usize| path[end - 1] != b'/' && path.get(*end).is_none_or(|&next| next == b'/');
        for end in (1..=path.len()).filter(ends) {
            match self.create_at(Location::new(&path[..end])?, None).await {
                Ok(()) | Err(Error::AlreadyExists) => {}
                Err(error) => return Err(error),
            }
        }
        match self.metadata_bytes(path).await {
            Ok(metadata) if metadata.is_dir() => Ok(()),
            Ok(_) | Err(Error::NotFound) => Err(Error::AlreadyExists),
            Err(error) => Err(error),
        }
    }

    async fn remove_tree(&self, path: &[u8]) -> Result<(), PathError> {
        let start = async {
            // What could not be removed in the end, such as the root, is not emptied either.
            let location = Location::new(path)?;
            resolve(&self.shared().lock().await?, &location, false)
                .await?
                .place()?;
            Walk::new(self.0.clone(), path).await
        };
        let mut walk = start.await.map_err(|error| PathError::new(path, error))?;
        while let Some(step) = walk.step().await? {
            if step.is_leaving || !step.metadata.is_dir() {
                let removed = self.remove_at(step.location, Removal::Either).await;
                removed.map_err(|error| PathError::new(&walk.path, error))?;
            }
        }
        Ok(())
    }
}
