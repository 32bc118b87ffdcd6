//! Walking, copying and removing whole trees.
//!
//! Each stays on the filesystem that it starts on, as `find -xdev` and `cp -x` do.
//! [`Storage::mounts_below`] tells which others lie inside the tree.

use alloc::vec::Vec;
use core::ops::ControlFlow;

use quod_fs::{Copied, CopyOptions, PathError, Progress, WalkEntry};

use crate::{
    error::{Error, Result},
    path::{display, join, within},
    state::{Mount, Storage},
};

/// Everything in a tree, each directory before its content. Symbolic links are not followed.
#[derive(Debug)]
pub struct Walk {
    entries: quod_fs::Walk,
    mount: Mount,
}

impl Walk {
    /// The next entry, with its whole path, or `None` after the last. After an error it goes on
    /// past the directory that failed.
    pub async fn next(&mut self) -> Result<Option<WalkEntry>> {
        let found = self.entries.next().await;
        let mut found = found.map_err(|error| on_mount(&self.mount, error))?;
        if let Some(entry) = &mut found {
            entry.path = whole_path(&self.mount, &entry.path);
        }
        Ok(found)
    }

    /// Does not enter the directory that [`next`](Self::next) has just returned.
    pub fn skip_directory(&mut self) {
        self.entries.skip_directory();
    }
}

impl Storage {
    /// Visits `path` and everything below it on the same filesystem. Depth costs no stack, and a
    /// directory that contains itself is an error.
    ///
    /// If `path` is a symbolic link, it is followed only if it ends in `/` or `/.`.
    pub async fn walk(&self, path: impl AsRef<[u8]>) -> Result<Walk> {
        let (mount, inner) = self.locate_tree(path.as_ref()).await?;
        match mount.file_system().walk(inner).await {
            Ok(entries) => Ok(Walk { entries, mount }),
            Err(error) => Err(Error::File(display(path.as_ref()), error)),
        }
    }

    /// Removes `path` and everything below it. It is refused if a mount point is among that.
    pub async fn remove_dir_all(&self, path: impl AsRef<[u8]>) -> Result {
        let path = path.as_ref();
        self.split_removable(path)?;
        if let Some(mount) = self.mounts_below(path)?.first() {
            return Err(Error::MountPoint(mount.directory().into()));
        }
        let (mount, inner) = self.locate_bytes(path)?;
        let removed = mount.file_system().remove_dir_all(inner).await;
        removed.map_err(|error| on_mount(&mount, error))
    }

    /// Makes `to` a copy of the tree `from`, or merges the tree into it if both are directories.
    /// [`FileSystem::copy_tree`](quod_fs::FileSystem::copy_tree) has the rules.
    ///
    /// `progress` is called for each entry and every few megabytes, and can stop the copy. Look at
    /// [`Copied::losses`] for what the target's format could not keep.
    pub async fn copy_tree(
        &self,
        from: impl AsRef<[u8]>,
        to: impl AsRef<[u8]>,
        options: CopyOptions,
        progress: &mut dyn FnMut(&Progress<'_>) -> ControlFlow<()>,
    ) -> Result<Copied> {
        let (source, old) = self.locate_tree(from.as_ref()).await?;
        let (target, new) = self.locate_tree(to.as_ref()).await?;
        self.ensure_visible(from.as_ref(), &whole_path(&target, &new))
            .await?;
        let mut report = |inner: &Progress<'_>| {
            let (path, mut whole) = (whole_path(&source, inner.path), *inner);
            whole.path = &path;
            progress(&whole)
        };
        let (reader, writer) = (source.file_system(), target.file_system());
        let copied = reader
            .copy_tree(old, writer, new, options, &mut report)
            .await;
        copied.map_err(|error| on_mount(if error.is_target { &target } else { &source }, error))
    }

    /// Refuses a copy of which a part would be hidden by another mount inside `to`.
    async fn ensure_visible(&self, from: &[u8], to: &[u8]) -> Result {
        for mount in self.mounts_below(to)? {
            let rest = within(mount.directory().as_bytes(), to).unwrap_or_default();
            let part = join(from, rest);
            if self.symlink_metadata(part.as_slice()).await.is_ok() {
                return Err(Error::MountPoint(mount.directory().into()));
            }
        }
        Ok(())
    }

    async fn locate_tree(&self, path: &[u8]) -> Result<(Mount, Vec<u8>)> {
        if path.ends_with(b"/") || path.ends_with(b"/.") {
            match self.canonicalize(path).await {
                Ok(directory) => return self.locate_bytes(&directory),
                Err(error) if error.is_not_found() => {}
                Err(error) => return Err(error),
            }
        }
        self.locate_bytes(path)
    }
}

fn whole_path(mount: &Mount, inner: &[u8]) -> Vec<u8> {
    join(mount.directory().as_bytes(), inner)
}

fn on_mount(mount: &Mount, error: PathError) -> Error {
    Error::File(display(&whole_path(mount, &error.path)), error.error)
}
