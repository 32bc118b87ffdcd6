//! Walking, copying and removing whole trees.
//!
//! Each stays on the filesystem that it starts on, as `find -xdev` and `cp -x` do.
//! [`Storage::mounts_below`] tells which others lie inside the tree.

use alloc::boxed::Box;
use alloc::vec::Vec;
use core::ops::ControlFlow;

use quod_fs::{Copied, PathError, Progress, Report, Restorer, TreeOptions, WalkEntry};
use quod_runtime::Boxed;

use crate::{
    error::{Error, Result},
    locate::AtPath,
    path::{display, join, within},
    state::{Last, Mount, Storage},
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
        let mut found = found.map_err(|error| self.mount.name_error(error))?;
        if let Some(entry) = &mut found {
            entry.path = whole_path(&self.mount, &entry.path);
        }
        Ok(found)
    }

    /// Does not enter the directory that [`next`](Self::next) has just returned.
    pub fn skip_directory(&mut self) {
        self.entries.skip_directory();
    }

    /// The walk within its filesystem, which gives more of the entry that was returned last.
    pub fn inner(&self) -> &quod_fs::Walk {
        &self.entries
    }

    /// The mount that is being walked.
    pub fn mount(&self) -> &Mount {
        &self.mount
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
        self.split_removable(path).await?;
        if let Some(mount) = self.mounts_below(path)?.first() {
            return Err(Error::MountPoint(mount.directory().into()));
        }
        let (mount, inner) = self.route(path, Last::Itself).await?;
        let removed = mount.file_system().remove_dir_all(inner).await;
        removed.map_err(|error| mount.name_error(error))
    }

    /// Makes `to` a copy of the file or tree `from`, as `cp -a` does, or merges the tree into it if
    /// both are directories. [`Restorer`] has the rules.
    pub async fn copy(&self, from: impl AsRef<[u8]>, to: impl AsRef<[u8]>) -> Result<Report> {
        self.copy_with(from, to, TreeOptions::new()).await
    }

    /// [`copy`](Self::copy) with a filter, with progress, or of only what has changed.
    pub async fn copy_with(
        &self,
        from: impl AsRef<[u8]>,
        to: impl AsRef<[u8]>,
        options: TreeOptions<'_>,
    ) -> Result<Report> {
        let (source, old) = self.locate_tree(from.as_ref()).await?;
        let (target, new) = self.locate_tree(to.as_ref()).await?;
        self.ensure_visible(from.as_ref(), &whole_path(&target, &new))
            .await?;
        let (reader, writer) = (source.file_system(), target.file_system());
        let copied = reader.copy_to(old, writer, new, options).await;
        copied.map_err(|error| if error.is_target { &target } else { &source }.name_error(error))
    }

    /// [`copy_with`](Self::copy_with), with the whole path in the source for `progress`.
    #[deprecated(note = "use `copy` or `copy_with`")]
    #[expect(deprecated)]
    pub async fn copy_tree(
        &self,
        from: impl AsRef<[u8]>,
        to: impl AsRef<[u8]>,
        options: quod_fs::CopyOptions,
        progress: &mut dyn FnMut(&Progress<'_>) -> ControlFlow<()>,
    ) -> Result<Copied> {
        let (source, old) = self.locate_tree(from.as_ref()).await?;
        let top = whole_path(&source, &old);
        let options = TreeOptions::from(options).progress(|inner| {
            let (path, mut whole) = (join(&top, inner.path), *inner);
            whole.path = &path;
            progress(&whole)
        });
        Ok(self.copy_with(from, to, options).await?.copied)
    }

    /// A restorer whose top goes to `to`. Unlike a copy, it goes on into the mounts below that. The
    /// mount that comes with it [names](Mount::name_error) its errors.
    pub async fn restorer<'a>(
        &self,
        to: impl AsRef<[u8]>,
        options: TreeOptions<'a>,
    ) -> Result<(Restorer<'a>, Mount)> {
        let (mount, inner) = self.locate_tree(to.as_ref()).await?;
        let top = whole_path(&mount, &inner);
        let mut restorer = Restorer::new(mount.file_system(), inner, options);
        for below in self.mounts_below(&top)? {
            if let Some([_slash, path @ ..]) = within(below.directory().as_bytes(), &top) {
                restorer.mount(path, below.file_system());
            }
        }
        Ok((restorer, mount))
    }

    /// Makes `content` the whole of a file, or leaves the file as it was. It keeps its owner, mode
    /// and attributes: see [`FileSystem::replace`](quod_fs::FileSystem::replace).
    pub async fn replace(&self, path: impl AsRef<[u8]>, content: impl AsRef<[u8]>) -> Result {
        let (files, inner) = self.split(path.as_ref(), Last::Target).await?;
        (files.replace(inner, content.as_ref()).await).at(path.as_ref())
    }

    /// Refuses a copy of which a part would be hidden by another mount inside `to`.
    async fn ensure_visible(&self, from: &[u8], to: &[u8]) -> Result {
        for mount in self.mounts_below(to)? {
            let part = join(from, &mount.directory().as_bytes()[to.len()..]);
            if self.symlink_metadata(part.as_slice()).await.is_ok() {
                return Err(Error::MountPoint(mount.directory().into()));
            }
        }
        Ok(())
    }

    #[inline(never)]
    fn locate_tree<'a>(&'a self, path: &'a [u8]) -> Boxed<'a, Result<(Mount, Vec<u8>)>> {
        Box::pin(async move {
            if path.ends_with(b"/") || path.ends_with(b"/.") {
                match self.canonicalize(path).await {
                    Ok(directory) => return self.locate_bytes(&directory),
                    Err(error) if error.is_not_found() => {}
                    Err(error) => return Err(error),
                }
            }
            self.route(path, Last::Itself).await
        })
    }
}

impl Mount {
    /// An error of its filesystem, with the whole path of the file.
    pub fn name_error(&self, error: PathError) -> Error {
        Error::File(display(&whole_path(self, &error.path)), error.error)
    }
}

fn whole_path(mount: &Mount, inner: &[u8]) -> Vec<u8> {
    join(mount.directory().as_bytes(), inner)
}
