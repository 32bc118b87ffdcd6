//! A file that gets its name only when it is complete.

use std::fs::{File, Metadata, Permissions};
use std::os::unix::fs::{MetadataExt, PermissionsExt, fchown};
use std::path::{Path, PathBuf};

use anyhow::{Context, Result};
use rustix::fs::{AtFlags, CWD, Mode, OFlags};
use tempfile::{Builder, TempPath};

use crate::process::open_path;

const MODE: u32 = 0o666;

/// Where the filesystem allows, it has no name at all, and so nothing is left of it however the
/// process ends.
pub struct Draft {
    file: File,
    interim_name: Option<TempPath>,
    target: PathBuf,
}

impl Draft {
    /// An empty file that is to become `target`.
    pub fn beside(target: &Path) -> Result<Self> {
        let target = std::path::absolute(target)?;
        let folder = folder_of(&target);
        let flags = OFlags::TMPFILE | OFlags::RDWR | OFlags::CLOEXEC;
        let (file, interim_name) = match rustix::fs::open(folder, flags, Mode::from(MODE)) {
            Ok(file) => (file.into(), None),
            Err(_) => {
                let (file, name) = Builder::new()
                    .permissions(Permissions::from_mode(MODE))
                    .tempfile_in(folder)
                    .with_context(|| format!("cannot make a file in {}", folder.display()))?
                    .into_parts();
                (file, Some(name))
            }
        };
        Ok(Self {
            file,
            interim_name,
            target,
        })
    }

    pub fn file(&self) -> &File {
        &self.file
    }

    /// A path by which other programs can open it meanwhile.
    pub fn path(&self) -> PathBuf {
        open_path(&self.file)
    }

    /// Takes the permissions of the file that it is to replace, and its owner if that is allowed.
    pub fn resemble(&self, original: &Metadata) -> Result<()> {
        // Only root may give a file away; anyone else becomes its owner, as with an editor.
        _ = fchown(&self.file, None, Some(original.gid()));
        _ = fchown(&self.file, Some(original.uid()), None);
        Ok(self.file.set_permissions(original.permissions())?)
    }

    /// Has it published under another name in the same folder.
    pub fn redirect(&mut self, target: PathBuf) {
        self.target = target;
    }

    /// Durably gives it its name, in one step.
    pub fn publish(self, replace: bool) -> Result<()> {
        let (path, folder) = (self.path(), folder_of(&self.target));
        let link = |name: &Path| {
            Ok(rustix::fs::linkat(
                CWD,
                &path,
                CWD,
                name,
                AtFlags::SYMLINK_FOLLOW,
            )?)
        };
        let published = || -> std::io::Result<()> {
            self.file.sync_all()?;
            let name = match self.interim_name {
                Some(name) => name,
                None => Builder::new().make_in(folder, link)?.into_temp_path(),
            };
            match replace {
                true => name.persist(&self.target)?,
                false => name.persist_noclobber(&self.target)?,
            }
            File::open(folder)?.sync_all()
        };
        published().with_context(|| format!("cannot write {}", self.target.display()))
    }
}

fn folder_of(path: &Path) -> &Path {
    path.parent().unwrap_or(path)
}
