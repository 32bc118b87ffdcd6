//! Keeping away from a file that somebody else is using.
//!
//! Replacing a file under a running machine would lose all that it writes from then on.

use std::ffi::OsStr;
use std::fs::{self, File, TryLockError};
use std::os::fd::AsRawFd;
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::MetadataExt;
use std::path::Path;
use std::time::Duration;

use anyhow::{Result, bail, ensure};

/// Locking is retried, because a child process that is being started holds its parent's
/// descriptors, and so their locks, for a moment.
const ATTEMPTS: u32 = 100;
const INTERVAL: Duration = Duration::from_millis(20);
/// QEMU takes a shared lock on one byte for each thing that it does to an image, and on another for
/// each thing that it lets nobody else do. Then it looks for others' locks that contradict its own.
const READS: libc::off_t = 100;
const WRITES: libc::off_t = 101;
const RESIZES: libc::off_t = 103;
const FORBIDS_WRITING: libc::off_t = 201;
const FORBIDS_RESIZING: libc::off_t = 203;

/// How a file is to be used.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Access {
    /// For reading, beside other readers.
    Read,
    /// For reading and writing, alone.
    Write,
}

/// Locks `file` until it is closed, against this tool and QEMU. Fails if another run of this tool,
/// QEMU or a loop device is writing to it, or is using it at all when `access` is to write.
pub(crate) fn lock(file: &File, access: Access) -> Result<()> {
    if let Some(device) = loop_device(Path::new("/sys/block"), file, access) {
        bail!("it is attached to /dev/{device}");
    }
    for _ in 0..ATTEMPTS {
        let locked = match access {
            Access::Read => file.try_lock_shared(),
            Access::Write => file.try_lock(),
        };
        // Some filesystems have no locks, and the file is no less usable for that.
        if !matches!(locked, Err(TryLockError::WouldBlock)) && exclude_qemu(file, access) {
            // Whoever held it may have ended by putting a new file in its place.
            ensure!(
                file.metadata()?.nlink() > 0,
                "it was replaced meanwhile; try again"
            );
            return Ok(());
        }
        std::thread::sleep(INTERVAL);
    }
    bail!("it is in use by another program, or is given twice")
}

/// Takes the byte locks that QEMU would, unless somebody has one that contradicts them.
fn exclude_qemu(file: &File, access: Access) -> bool {
    // A length of 0 reaches to the end, so a writer stands back for any lock at all.
    let (uses, (start, length)): (&[_], _) = match access {
        Access::Read => (&[READS], (WRITES, 1)),
        Access::Write => (&[READS, WRITES, RESIZES], (0, 0)),
    };
    // Take our locks before testing for others', so that if two programs start together, at least
    // one sees the other.
    for &byte in uses.iter().chain(&[FORBIDS_WRITING, FORBIDS_RESIZING]) {
        lock_bytes(file, libc::F_OFD_SETLK, libc::F_RDLCK, byte, 1);
    }
    let found = lock_bytes(file, libc::F_OFD_GETLK, libc::F_WRLCK, start, length);
    let is_free = found.is_none_or(|kind| kind == libc::F_UNLCK);
    if !is_free {
        admit_qemu(file);
    }
    is_free
}

/// Gives up the byte locks, and keeps the lock that this tool's other runs look at.
pub(super) fn admit_qemu(file: &File) {
    lock_bytes(file, libc::F_OFD_SETLK, libc::F_UNLCK, 0, 0);
}

/// Returns the type of lock that the call reports, or `None` if the filesystem has no such locks.
fn lock_bytes(
    file: &File,
    command: libc::c_int,
    kind: libc::c_int,
    l_start: libc::off_t,
    l_len: libc::off_t,
) -> Option<libc::c_int> {
    let mut range = libc::flock {
        l_type: kind as _,
        l_whence: libc::SEEK_SET as _,
        l_start,
        l_len,
        l_pid: 0,
    };
    // SAFETY: both commands take a pointer to a `flock`, which they use only during the call.
    let status = unsafe { libc::fcntl(file.as_raw_fd(), command, &raw mut range) };
    (status == 0).then_some(range.l_type.into())
}

/// The name of a loop device over `file` that `access` conflicts with. blkback serves files so.
fn loop_device(devices: &Path, file: &File, access: Access) -> Option<String> {
    let ours = file.metadata().ok()?;
    fs::read_dir(devices).ok()?.flatten().find_map(|device| {
        let name = fs::read(device.path().join("loop/backing_file")).ok()?;
        let theirs = fs::metadata(OsStr::from_bytes(name.strip_suffix(b"\n")?)).ok()?;
        let only_reads = fs::read(device.path().join("ro")).is_ok_and(|flag| flag == b"1\n");
        let conflicts = (theirs.dev(), theirs.ino()) == (ours.dev(), ours.ino())
            && (access == Access::Write || !only_reads);
        conflicts.then(|| device.file_name().to_string_lossy().into_owned())
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_file_that_lost_its_name_before_the_lock_came_is_refused() -> Result<()> {
        let file = tempfile::NamedTempFile::new()?.into_file();
        let error = lock(&file, Access::Write).unwrap_err();
        assert!(error.to_string().contains("replaced"));
        Ok(())
    }

    #[test]
    fn a_loop_device_is_found_by_its_backing_file() -> Result<()> {
        let (devices, image) = (tempfile::tempdir()?, tempfile::NamedTempFile::new()?);
        let device = devices.path().join("loop3");
        fs::create_dir_all(device.join("loop"))?;
        let name = format!("{}\n", image.path().display());
        fs::write(device.join("loop/backing_file"), name)?;
        let user = |file, access| loop_device(devices.path(), file, access);

        let other = tempfile::tempfile()?;
        assert_eq!(user(&other, Access::Write), None);
        assert_eq!(user(image.as_file(), Access::Read).unwrap(), "loop3");
        fs::write(device.join("ro"), "1\n")?;
        assert_eq!(user(image.as_file(), Access::Read), None);
        assert_eq!(user(image.as_file(), Access::Write).unwrap(), "loop3");
        Ok(())
    }
}
