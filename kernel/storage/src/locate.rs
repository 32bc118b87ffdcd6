//! From a path to the mount that it is on.

use alloc::{string::String, vec::Vec};

use crate::{
    error::{Error, Result, listing},
    path::{display, normalize, within},
    state::{Mount, Storage},
};

impl Storage {
    /// The mount that `path` is on, and the path inside its filesystem.
    pub fn locate(&self, path: &str) -> Result<(Mount, String)> {
        let (mount, inner) = self.locate_bytes(path.as_bytes())?;
        Ok((mount, display(&inner)))
    }

    /// [`locate`](Self::locate) for a path that need not be UTF-8.
    pub fn locate_bytes(&self, path: &[u8]) -> Result<(Mount, Vec<u8>)> {
        let path = normalize(path)?;
        // A directory sorts before those inside it, so the last match is the innermost.
        for (directory, entry) in self.0.mounts.borrow().iter().rev() {
            if let Some(inner) = within(&path, directory.as_bytes()) {
                return Ok((entry.mount.clone(), inner.into()));
            }
        }
        Err(self.not_mounted(display(&path)))
    }

    /// The mounts at any depth below the directory `path`, in order. One at `path` is not included.
    pub fn mounts_below(&self, path: &[u8]) -> Result<Vec<Mount>> {
        let (path, mut mounts) = (normalize(path)?, self.mounts());
        mounts.retain(|mount| {
            within(mount.directory().as_bytes(), &path).is_some_and(|rest| rest != b"/")
        });
        Ok(mounts)
    }

    pub(crate) fn not_mounted(&self, path: String) -> Error {
        let mounted = listing(self.0.mounts.borrow().names());
        Error::NotMounted { path, mounted }
    }
}

/// Says which path a filesystem's error is about.
pub(crate) trait AtPath<T> {
    fn at(self, path: &[u8]) -> Result<T>;
}

impl<T> AtPath<T> for quod_fs::Result<T> {
    fn at(self, path: &[u8]) -> Result<T> {
        self.map_err(|error| Error::File(display(path), error))
    }
}
