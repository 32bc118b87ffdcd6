//! Keeps a user's disk image safe from an interrupted run.
//!
//! The guest writes to a copy, which takes the original's place in one step at the end. The copy
//! has no name until then, so even `SIGKILL` leaves nothing behind.

use std::fs::{self, File, Metadata};
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};
use std::time::SystemTime;

use anyhow::{Context, Result, bail, ensure};
use rustix::fs::Access;

use crate::disk;
use crate::draft::Draft;
use crate::lab::{Drive, Tree};
use crate::process::{capture, open_path};

/// A disk image that is in use by a guest.
pub struct WorkingCopy {
    path: PathBuf,
    /// Locked against other runs.
    original: File,
    /// The original as it was copied.
    copied: Metadata,
    /// Absent if the guest may only read.
    copy: Option<Draft>,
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
        let copied = original.metadata()?;
        let copy = writable.then(|| copy(&path, &copied)).transpose();
        Ok(Self {
            copy: copy.context("cannot make a working copy beside it")?,
            path,
            original,
            copied,
        })
    }

    /// The user's file.
    pub fn original(&self) -> &Path {
        &self.path
    }

    /// What the host is to attach.
    pub fn drive(&self) -> Drive {
        let file = self.copy.as_ref().map_or(&self.original, Draft::file);
        Drive {
            path: open_path(file),
            writable: self.copy.is_some(),
        }
    }

    /// Puts the copy in the original's place, if it was written to.
    ///
    /// QEMU ignores our lock. If anything has changed the original meanwhile, both are kept.
    pub fn commit(self) -> Result<()> {
        let Some(mut copy) = self.copy else {
            return Ok(());
        };
        if copy.file().metadata()?.modified()? == SystemTime::UNIX_EPOCH {
            return Ok(());
        }
        let version = |file: &Metadata| (file.ino(), file.len(), file.modified().ok());
        if fs::metadata(&self.path).is_ok_and(|now| version(&now) == version(&self.copied)) {
            return copy.publish(true);
        }
        let aside = (self.path).with_added_extension(format!("run-{}", std::process::id()));
        copy.redirect(aside.clone());
        copy.publish(false)?;
        bail!(
            "something else changed {} during the run, so the guest's disk is in {}",
            self.path.display(),
            aside.display()
        )
    }
}

fn copy(path: &Path, original: &Metadata) -> Result<Draft> {
    let copy = Draft::beside(path)?;
    copy.resemble(original)?;
    let mut cp = Tree::tools()?.tool("cp")?;
    capture(cp.arg("--reflink=auto").arg(path).arg(copy.path()))?;
    // Any write will change this.
    copy.file().set_modified(SystemTime::UNIX_EPOCH)?;
    Ok(copy)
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

    #[test]
    fn an_original_that_changed_meanwhile_is_kept_beside_the_copy() -> Result<()> {
        let folder = tempfile::tempdir()?;
        let image = folder.path().join("image");
        fs::write(&image, [1; 512])?;
        let copy = WorkingCopy::of(&image, true)?;
        fs::write(copy.drive().path, [2; 512])?;
        fs::write(&image, [3; 1024])?;

        let error = copy.commit().unwrap_err().to_string();
        assert_eq!(fs::read(&image)?, [3; 1024]);
        assert_eq!(fs::read(error.split_once("is in ").unwrap().1)?, [2; 512]);
        Ok(())
    }
}
