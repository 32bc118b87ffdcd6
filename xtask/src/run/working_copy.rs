//! Keeps a user's disk image safe from an interrupted run.
//!
//! The guest writes to a copy, which takes the original's place in one step at the end. The copy
//! has no name until then, so even `SIGKILL` leaves nothing behind.

use std::fs::{self, File};
use std::os::unix::fs::{MetadataExt, fchown};
use std::path::{Path, PathBuf};
use std::time::SystemTime;

use anyhow::{Context, Result, ensure};
use rustix::fs::{Access, AtFlags, CWD, Mode, OFlags};
use tempfile::{Builder, TempPath};

use crate::disk;
use crate::lab::{Drive, Tree};
use crate::process::{capture, open_path};

const PREFIX: &str = ".quod-run-";

/// A disk image that is in use by a guest.
pub struct WorkingCopy {
    path: PathBuf,
    /// Locked against other runs.
    original: File,
    /// Absent if the guest may only read. Named only where the filesystem insists.
    copy: Option<(File, Option<TempPath>)>,
}

impl WorkingCopy {
    /// Takes the image at `path` into use.
    pub fn of(path: &Path, writable: bool) -> Result<Self> {
        let path = fs::canonicalize(path)?;
        let metadata = fs::metadata(&path)?;
        ensure!(metadata.is_file(), "it is not a regular file");
        ensure!(
            metadata.len() > 0 && metadata.len().is_multiple_of(512),
            "its {} bytes are not one or more whole 512-byte sectors",
            metadata.len()
        );
        ensure!(
            !writable || rustix::fs::access(&path, Access::WRITE_OK).is_ok(),
            "it is not writable (--ro-disk attaches it read-only)"
        );
        let original = File::open(&path)?;
        let access = if writable {
            disk::Access::Write
        } else {
            disk::Access::Read
        };
        disk::lock(&original, access)?;
        let copy = writable.then(|| copy(&path)).transpose();
        Ok(Self {
            copy: copy.context("cannot make a working copy beside it")?,
            path,
            original,
        })
    }

    /// The user's file.
    pub fn original(&self) -> &Path {
        &self.path
    }

    /// What the host is to attach.
    pub fn drive(&self) -> Drive {
        let file = self.copy.as_ref().map_or(&self.original, |(copy, _)| copy);
        Drive {
            path: open_path(file),
            writable: self.copy.is_some(),
        }
    }

    /// Puts the copy in the original's place, if it was written to.
    pub fn commit(mut self) -> Result<()> {
        let Some((copy, name)) = self.copy.take() else {
            return Ok(());
        };
        if copy.metadata()?.modified()? == SystemTime::UNIX_EPOCH {
            return Ok(());
        }
        let replaced = self.replace_with(&copy, name);
        replaced.with_context(|| format!("cannot update {}", self.path.display()))
    }

    fn replace_with(&self, copy: &File, name: Option<TempPath>) -> Result<()> {
        let metadata = self.original.metadata()?;
        // Only root may give a file away; anyone else becomes its owner, as with an editor.
        let _ = fchown(copy, Some(metadata.uid()), Some(metadata.gid()));
        copy.set_permissions(metadata.permissions())?;
        copy.sync_all()?;
        let link = |name: &Path| {
            let follow = AtFlags::SYMLINK_FOLLOW;
            Ok(rustix::fs::linkat(CWD, open_path(copy), CWD, name, follow)?)
        };
        let folder = folder(&self.path);
        let name = match name {
            Some(name) => name,
            None => (Builder::new().prefix(PREFIX).make_in(folder, link)?).into_temp_path(),
        };
        name.persist(&self.path)?;
        Ok(File::open(folder)?.sync_all()?)
    }
}

fn copy(path: &Path) -> Result<(File, Option<TempPath>)> {
    let flags = OFlags::TMPFILE | OFlags::RDWR | OFlags::CLOEXEC;
    let (copy, name) = match rustix::fs::open(folder(path), flags, Mode::RUSR | Mode::WUSR) {
        Ok(nameless) => (nameless.into(), None),
        Err(_) => {
            let named = Builder::new().prefix(PREFIX).tempfile_in(folder(path))?;
            let (copy, name) = named.into_parts();
            (copy, Some(name))
        }
    };
    let mut cp = Tree::tools()?.tool("cp")?;
    capture(cp.arg("--reflink=auto").arg(path).arg(open_path(&copy)))?;
    // Any write will change this.
    copy.set_modified(SystemTime::UNIX_EPOCH)?;
    Ok((copy, name))
}

fn folder(file: &Path) -> &Path {
    file.parent().unwrap_or(file)
}

#[cfg(test)]
mod tests {
    use std::os::unix::fs::{PermissionsExt, symlink};

    use super::*;

    #[test]
    fn writes_reach_the_original_only_on_commit() -> Result<()> {
        let folder = tempfile::tempdir()?;
        let (image, link) = (folder.path().join("image"), folder.path().join("link"));
        fs::write(&image, [1; 512])?;
        fs::set_permissions(&image, fs::Permissions::from_mode(0o640))?;
        symlink(&image, &link)?;

        let copy = WorkingCopy::of(&link, true)?;
        assert_eq!(fs::read(copy.drive().path)?, [1; 512]);
        assert!(WorkingCopy::of(&image, false).is_err());
        fs::write(copy.drive().path, [2; 512])?;
        assert_eq!(fs::read(&image)?, [1; 512]);
        copy.commit()?;

        assert_eq!(fs::read(&image)?, [2; 512]);
        assert_eq!(fs::metadata(&image)?.mode() & 0o777, 0o640);
        assert!(link.is_symlink());
        assert_eq!(fs::read_dir(&folder)?.count(), 2);
        Ok(())
    }
}
