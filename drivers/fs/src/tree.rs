//! A filesystem's calls on whole trees.

mod copy;
mod descent;
mod describe;
pub(crate) mod draft;
mod hard_links;
pub(crate) mod member;
mod options;
mod report;
mod restore;

use alloc::boxed::Box;
use core::ops::ControlFlow;

pub use self::hard_links::HardLinks;
pub use self::member::{Member, MemberKind};
#[expect(deprecated)]
pub use self::options::CopyOptions;
pub use self::options::TreeOptions;
pub use self::report::{Copied, Progress, Report, Warning};
pub use self::restore::{NewFile, Restorer};
use crate::path::{Location, resolve};
use crate::walk::Walk;
use crate::{Error, FileSystem, PathError, Result};

/// Whole trees. Their depth costs no stack.
impl FileSystem {
    /// Visits `path` and all that is below it. A symbolic link is not followed, unless it is `path`
    /// and that ends in a slash.
    pub async fn walk(&self, path: impl AsRef<[u8]>) -> Result<Walk> {
        Walk::at(self, Location::new(path.as_ref())?, path.as_ref()).await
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

    /// Makes `to` a copy of `from` on this filesystem, as `cp -a` does. See [`copy_to`](Self::copy_to).
    pub async fn copy(
        &self,
        from: impl AsRef<[u8]>,
        to: impl AsRef<[u8]>,
    ) -> Result<Report, PathError> {
        self.copy_to(from, self, to, TreeOptions::new()).await
    }

    /// Makes `to`, on `target`, a copy of `from`, which may be a directory, a file, a symbolic link
    /// or a special file. `target` may be this filesystem. [`Restorer`] has the rules.
    pub async fn copy_to(
        &self,
        from: impl AsRef<[u8]>,
        target: &Self,
        to: impl AsRef<[u8]>,
        options: TreeOptions<'_>,
    ) -> Result<Report, PathError> {
        let (from, to) = ((self, from.as_ref()), (target, to.as_ref()));
        Box::pin(copy::copy(from, to, options)).await
    }

    /// [`copy_to`](Self::copy_to), with the whole path in the source for `progress`.
    #[deprecated(note = "use `copy` or `copy_to`")]
    #[expect(deprecated)]
    pub async fn copy_tree(
        &self,
        from: impl AsRef<[u8]>,
        target: &Self,
        to: impl AsRef<[u8]>,
        options: CopyOptions,
        progress: &mut dyn FnMut(&Progress) -> ControlFlow<()>,
    ) -> Result<Copied, PathError> {
        let (from, mut stopped_at) = (from.as_ref(), None);
        let options = TreeOptions::from(options).progress(|step| {
            let path = member::join(from, step.path);
            let flow = progress(&Progress {
                path: &path,
                ..*step
            });
            stopped_at = flow.is_break().then_some(path);
            flow
        });
        let outcome = self.copy_to(from, target, to, options).await;
        match stopped_at {
            Some(path) => Err(PathError::new(path, Error::Cancelled)),
            None => Ok(outcome?.copied),
        }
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
        match self.metadata(path).await {
            Ok(metadata) if metadata.is_dir() => Ok(()),
            Ok(_) | Err(Error::NotFound) => Err(Error::AlreadyExists),
            Err(error) => Err(error),
        }
    }

    async fn remove_tree(&self, path: &[u8]) -> Result<(), PathError> {
        let start = async {
            // Fail before removing anything if the path itself can never be removed, as with the
            // root.
            let location = Location::new(path)?;
            resolve(&self.shared().lock().await?, &location, false)
                .await?
                .place()?;
            Walk::at(self, location, path).await
        };
        let mut walk = start.await.map_err(|error| PathError::new(path, error))?;
        while let Some(step) = walk.step().await? {
            let removed = walk.remove(step).await;
            removed.map_err(|error| walk.failure(error))?;
        }
        Ok(())
    }
}
