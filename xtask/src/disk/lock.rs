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

/// A lock outlives its owner's use of it for a moment if a child process is just being started.
const ATTEMPTS: u32 = 100;
const INTERVAL: Duration = Duration::from_millis(20);
/// QEMU locks one byte for each thing that it does to an image. This one is for writing.
const QEMU_WRITER_BYTE: libc::off_t = 101;

/// How a file is to be used.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Access {
    /// For reading, beside other readers.
    Read,
    /// For reading and writing, alone.
    Write,
}

/// Locks `file` until it is closed. Fails if another run of this tool, QEMU or a loop device is
/// writing to it, or is using it at all when `access` is to write.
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
        if !matches!(locked, Err(TryLockError::WouldBlock)) && !is_held_by_qemu(file, access) {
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

fn is_held_by_qemu(file: &File, access: Access) -> bool {
    let (l_start, l_len) = match access {
        Access::Read => (QEMU_WRITER_BYTE, 1),
        Access::Write => (0, 0),
    };
    let mut range = libc::flock {
        l_type: libc::F_WRLCK as _,
        l_whence: libc::SEEK_SET as _,
        l_start,
        l_len,
        l_pid: 0,
    };
    // SAFETY: this command takes a pointer to a `flock`, which it uses only during the call.
    let status = unsafe { libc::fcntl(file.as_raw_fd(), libc::F_OFD_GETLK, &raw mut range) };
    status == 0 && i32::from(range.l_type) != libc::F_UNLCK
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
