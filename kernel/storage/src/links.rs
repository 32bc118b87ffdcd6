//! Symbolic links that lead from one filesystem of an operating system to another.

use alloc::{boxed::Box, vec::Vec};

use quod_fs::{FileSystem, FileType};
use quod_runtime::Boxed;

use crate::{
    error::{Error, Result},
    locate::AtPath,
    path::{join, normalize, split_last, within},
    state::{Last, Mount, Storage},
};

/// As many as Linux follows in one path.
const MAX_LINKS: usize = 40;

impl Storage {
    /// [`locate_bytes`](Self::locate_bytes) for a caller that goes on to open the file itself. In a
    /// [system](crate::MountOptions::system), a link may lead to another mount.
    pub async fn locate_target(&self, path: &[u8]) -> Result<(Mount, Vec<u8>)> {
        self.route(path, Last::Target).await
    }

    /// The mount that `path` leads to, and the path inside its filesystem.
    ///
    /// Normally a symbolic link is resolved by its own filesystem, and cannot leave it. In an
    /// operating system with several mounts, links are resolved here, with `/` as the system's
    /// root.
    pub(crate) async fn route(&self, path: &[u8], last: Last) -> Result<(Mount, Vec<u8>)> {
        let (mount, inner) = self.locate_bytes(path)?;
        let root = mount.system().filter(|root| self.has_parts(root));
        match self.0.link_follower.get().zip(root) {
            Some((follow, root)) => self.locate_bytes(&follow(self, root, path, last).await?),
            None => Ok((mount, inner)),
        }
    }

    /// [`route`](Self::route) for a caller that needs only the filesystem.
    pub(crate) async fn split(&self, path: &[u8], last: Last) -> Result<(FileSystem, Vec<u8>)> {
        let (mount, inner) = self.route(path, last).await?;
        Ok((mount.file_system, inner))
    }

    /// [`split`](Self::split) for a name that is to be removed or replaced.
    pub(crate) async fn split_removable(&self, path: &[u8]) -> Result<(FileSystem, Vec<u8>)> {
        let (mount, inner) = self.route(path, Last::Itself).await?;
        if inner == b"/" {
            return Err(Error::MountPoint(mount.directory().into()));
        }
        Ok((mount.file_system, inner))
    }

    /// Whether the system on `root` has more than one filesystem.
    fn has_parts(&self, root: &str) -> bool {
        let is_part = |mount: &Mount| mount.system() == Some(root) && mount.directory() != root;
        (self.0.mounts.borrow().iter()).any(|(_, entry)| is_part(&entry.mount))
    }

    /// `path` with no link in it, as far as it exists. It stays in the system that is on `root`.
    #[inline(never)]
    pub(crate) fn follow_links<'a>(
        &'a self,
        root: &'a str,
        path: &'a [u8],
        last: Last,
    ) -> Boxed<'a, Result<Vec<u8>>> {
        Box::pin(self.walk_links(root, path, last))
    }

    async fn walk_links(&self, root: &str, path: &[u8], last: Last) -> Result<Vec<u8>> {
        let names = |path: &[u8]| {
            let names = path.rsplit(|&byte| byte == b'/');
            Vec::from_iter(
                names
                    .filter(|name| !matches!(*name, b"" | b"."))
                    .map(Vec::from),
            )
        };
        let root = root.as_bytes();
        let mut pending = names(within(&normalize(path)?, root).unwrap_or_default());
        let (mut reached, mut links) = (Vec::from(root), 0);
        while let Some(name) = pending.pop() {
            if name == b".." {
                if reached != root {
                    reached = split_last(&reached).0.into();
                }
                continue;
            }
            let next = join(&reached, &name);
            let (mount, inner) = self.locate_bytes(&next)?;
            let files = mount.file_system();
            // A failed lookup counts as no link. The caller's own operation will report the error.
            let is_link = (last == Last::Target || !pending.is_empty())
                && (files.symlink_metadata(&inner).await)
                    .is_ok_and(|found| found.file_type == FileType::Symlink);
            if !is_link {
                reached = next;
                continue;
            }
            links += 1;
            if links > MAX_LINKS {
                return Err(quod_fs::Error::LinkLoop).at(path);
            }
            let target = files.link_target(&inner).await.at(path)?;
            if target.starts_with(b"/") {
                reached = root.into();
            }
            pending.append(&mut names(&target));
        }
        Ok(reached)
    }
}
