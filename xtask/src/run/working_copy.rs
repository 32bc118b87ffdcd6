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

use crate::disk::{self, Size, room};
use crate::draft::Draft;
use crate::lab::Drive;
use crate::process::open_path;
use crate::sparse;

/// A disk image that is in use by a guest.
pub struct WorkingCopy {
    path: PathBuf,
    /// Locked against other runs.
    original: File,
    /// The original as it was copied.
    copied: Metadata,
    /// Absent if the guest may only read.
    copy: Option<(Draft, room::Added)>,
}

impl WorkingCopy {
    /// Takes the image at `path` into use. With `room`, a writable QED image can be filled.
    pub fn of(path: &Path, writable: bool, room: bool) -> Result<Self> {
        let path = fs::canonicalize(path)?;
        let metadata = fs::metadata(&path)?;
        ensure!(metadata.is_file(), "it is not a regular file");
        ensure!(metadata.len() > 0, "it is empty");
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
        let copy = writable.then(|| copy(&path, &original, room));
        Ok(Self {
            copy: copy.transpose()?,
            path,
            original,
            copied,
        })
    }

    /// The user's file.
    pub fn original(&self) -> &Path {
        &self.path
    }

    /// How the guest's disk differs from a plain, writable file, to follow the file's name.
    pub fn remarks(&self) -> String {
        let mut remarks = match &self.copy {
            None => ", read-only".to_owned(),
            Some((_, added)) if added.room > 0 => {
                format!(", with {} of room for this run", Size(added.room))
            }
            Some(_) => String::new(),
        };
        // QEMU does the same to a read-only file, of which there is no copy.
        if !self.copied.len().is_multiple_of(512) {
            remarks += ", padded with zeroes to a whole sector";
        }
        remarks
    }

    /// What the host is to attach.
    pub fn drive(&self) -> Drive {
        let file = self
            .copy
            .as_ref()
            .map_or(&self.original, |(copy, _)| copy.file());
        Drive {
            path: open_path(file),
            writable: self.copy.is_some(),
        }
    }

    /// Puts the copy in the original's place, if it was written to.
    ///
    /// QEMU ignores our lock. If anything has changed the original meanwhile, both are kept.
    pub fn commit(self) -> Result<()> {
        let Some((mut copy, added)) = self.copy else {
            return Ok(());
        };
        if copy.file().metadata()?.modified()? == SystemTime::UNIX_EPOCH {
            return Ok(());
        }
        if let Some(reason) = added.remove(copy.file())? {
            eprintln!("{} is now longer: {reason}.", self.path.display());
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

fn copy(path: &Path, original: &File, room: bool) -> Result<(Draft, room::Added)> {
    let duplicate = || -> Result<Draft> {
        let copy = Draft::beside(path)?;
        copy.resemble(&original.metadata()?)?;
        sparse::copy(original, copy.file())?;
        Ok(copy)
    };
    let copy = duplicate().context("cannot make a working copy beside it")?;
    let added = room::add(copy.file(), room)?;
    // Any write will change this, which is how `commit` knows of it.
    copy.file().set_modified(SystemTime::UNIX_EPOCH)?;
    Ok((copy, added))
}

#[cfg(test)]
mod tests {
    use std::os::unix::fs::{FileExt, PermissionsExt, symlink};

    use super::*;

    #[test]
    fn writes_reach_the_original_only_on_commit() -> Result<()> {
        let folder = tempfile::tempdir()?;
        let (image, link) = (folder.path().join("image"), folder.path().join("link"));
        fs::write(&image, [1; 512])?;
        fs::set_permissions(&image, fs::Permissions::from_mode(0o640))?;
        symlink(&image, &link)?;

        let copy = WorkingCopy::of(&link, true, true)?;
        assert_eq!(fs::read(copy.drive().path)?, [1; 512]);
        assert!(WorkingCopy::of(&image, false, true).is_err());
        fs::write(copy.drive().path, [2; 512])?;
        assert_eq!(fs::read(&image)?, [1; 512]);
        copy.commit()?;

        assert_eq!(fs::read(&image)?, [2; 512]);
        assert_eq!(fs::metadata(&image)?.mode() & 0o777, 0o640);
        assert!(link.is_symlink());
        assert_eq!(fs::read_dir(&folder)?.count(), 2);
        Ok(())
    }

    /// Writes `byte` at `offset` as a guest would, and returns the lengths of its disk and of the file.
    fn lengths_after_write(image: &Path, offset: u64, byte: u8) -> Result<(u64, u64)> {
        let copy = WorkingCopy::of(image, true, true)?;
        let disk = File::options().write(true).open(copy.drive().path)?;
        disk.write_all_at(&[byte], offset)?;
        let during = disk.metadata()?.len();
        copy.commit()?;
        Ok((during, fs::metadata(image)?.len()))
    }

    #[test]
    fn padding_stays_only_if_the_guest_wrote_to_it() -> Result<()> {
        let folder = tempfile::tempdir()?;
        let image = folder.path().join("image");
        fs::write(&image, [1; 700])?;
        assert_eq!(lengths_after_write(&image, 699, 2)?, (1024, 700));
        assert_eq!(lengths_after_write(&image, 700, 2)?, (1024, 1024));
        Ok(())
    }

    #[test]
    fn room_stays_only_if_the_guest_put_something_else_on_the_disk() -> Result<()> {
        let folder = tempfile::tempdir()?;
        let create = disk::Create {
            file: folder.path().join("image"),
            size: Some(Size(1 << 20)),
            ..Default::default()
        };
        create.run()?;
        let (image, full) = (&create.file, fs::metadata(&create.file)?.len());
        let packed = disk::shrink(image)?;
        assert_eq!(lengths_after_write(image, full - 1, 2)?, (full, packed));
        assert_eq!(lengths_after_write(image, 0, 2)?, (full, full));
        Ok(())
    }

    #[test]
    fn an_original_that_changed_meanwhile_is_kept_beside_the_copy() -> Result<()> {
        let folder = tempfile::tempdir()?;
        let image = folder.path().join("image");
        fs::write(&image, [1; 512])?;
        let copy = WorkingCopy::of(&image, true, true)?;
        fs::write(copy.drive().path, [2; 512])?;
        fs::write(&image, [3; 1024])?;

        let error = copy.commit().unwrap_err().to_string();
        assert_eq!(fs::read(&image)?, [3; 1024]);
        assert_eq!(fs::read(error.split_once("is in ").unwrap().1)?, [2; 512]);
        Ok(())
    }
}
