//! Finding who else has a disk, where no lock shows it.

use std::fs::{self, File, Metadata};
use std::os::unix::fs::{FileTypeExt, MetadataExt, OpenOptionsExt};

use anyhow::{Result, bail, ensure};

use super::loop_device::DeviceNumber;
use super::store::Store;
use crate::disk::Access;
use crate::process::open_path;

const BLKBACK: &str = "/local/domain/0/backend/vbd";

/// Fails if another process has `disk` open for writing.
pub fn refuse_writing_process(disk: &Metadata) -> Result<()> {
    let is_disk = |other: Metadata| match disk.file_type().is_block_device() {
        true => {
            other.file_type().is_block_device()
                && overlap(DeviceNumber::of(disk), DeviceNumber::of(&other))
        }
        false => (other.dev(), other.ino()) == (disk.dev(), disk.ino()),
    };
    for process in fs::read_dir("/proc")?.flatten() {
        let id = process.file_name().to_str().and_then(|id| id.parse().ok());
        let Some(id) = id.filter(|&id: &u32| id != std::process::id()) else {
            continue;
        };
        // A process may end at any moment, and then writes no more.
        let files = fs::read_dir(process.path().join("fd"));
        for file in files.into_iter().flatten().flatten() {
            // The link's own mode tells how the file was opened.
            let writes = (file.metadata()).is_ok_and(|link| link.mode() & libc::S_IWUSR != 0);
            if writes && fs::metadata(file.path()).is_ok_and(is_disk) {
                let name = fs::read_to_string(process.path().join("comm")).unwrap_or_default();
                let name = name.trim_end().escape_debug();
                bail!("it is in use: process {id} ({name}) has it open for writing");
            }
        }
    }
    Ok(())
}

/// Fails if blkback serves `device` to a domain that writes it, or to any if `access` is to write.
pub fn refuse_domain(device: DeviceNumber, access: Access) -> Result<()> {
    let mut store = Store::connect()?;
    for domain in store.directory(BLKBACK)? {
        for disk in store.directory(&format!("{BLKBACK}/{domain}"))? {
            let mut key = |name| store.read(&format!("{BLKBACK}/{domain}/{disk}/{name}"));
            let theirs = key("physical-device")?.and_then(|hex| DeviceNumber::parse(&hex, 16));
            let only_reads = key("mode")?.as_deref() == Some("r");
            if theirs.is_some_and(|theirs| overlap(device, theirs))
                && (access == Access::Write || !only_reads)
            {
                let name = store.read(&format!("/local/domain/{domain}/name"))?;
                let name = name.unwrap_or_default();
                bail!("it is in use by domain {domain} ({})", name.escape_debug());
            }
        }
    }
    Ok(())
}

/// Fails if Linux itself has the block device, as for a mount, unless both only read it. For a
/// writer, the file that is returned keeps Linux from taking it later.
pub fn claim(device: &File, access: Access) -> Result<Option<File>> {
    let mut exclusive = File::options();
    exclusive.read(true).custom_flags(libc::O_EXCL);
    match exclusive.open(open_path(device)) {
        Ok(claim) => Ok(Some(claim).filter(|_| access == Access::Write)),
        Err(error) if error.raw_os_error() == Some(libc::EBUSY) => {
            let mounts = fs::read("/proc/self/mountinfo")?;
            let number = DeviceNumber::of(&device.metadata()?);
            ensure!(
                access == Access::Read
                    && is_mounted_read_only(&String::from_utf8_lossy(&mounts), number),
                "it is in use in dom0: mounted, or beneath a volume or an array"
            );
            Ok(None)
        }
        Err(error) => Err(error.into()),
    }
}

fn is_mounted_read_only(mountinfo: &str, device: DeviceNumber) -> bool {
    mountinfo.lines().any(|mount| {
        // The last field has the filesystem's own options, which hold for all its mounts.
        let options = mount.rsplit(' ').next().unwrap_or_default();
        mount.split(' ').nth(2) == Some(&device.to_string())
            && options.split(',').next() == Some("ro")
    })
}

/// Whether the two are the same, or one is a partition of the other.
fn overlap(one: DeviceNumber, other: DeviceNumber) -> bool {
    let whole = |part: DeviceNumber| DeviceNumber::in_sysfs(&part.sysfs().join(".."));
    one == other || whole(one) == Some(other) || whole(other) == Some(one)
}

#[cfg(test)]
mod tests {
    use std::process::{Command, Stdio};

    use super::*;

    #[test]
    fn a_process_is_in_the_way_only_if_it_can_write() -> Result<()> {
        let image = tempfile::NamedTempFile::new()?.into_temp_path();
        let verdict = |held: File| -> Result<Result<()>> {
            let mut cat = Command::new("cat");
            let mut holder = cat.stdin(Stdio::piped()).stdout(held).spawn()?;
            drop(cat);
            let verdict = refuse_writing_process(&fs::metadata(&image)?);
            holder.wait()?;
            Ok(verdict)
        };
        let error = verdict(File::create(&image)?)?.unwrap_err().to_string();
        assert!(error.contains("has it open for writing"), "{error}");
        verdict(File::open(&image)?)?
    }

    #[test]
    fn a_read_only_mount_of_a_writable_filesystem_does_not_count() {
        let mounts = "30 1 7:1 / /a ro,relatime - ext4 /dev/loop1 rw\n\
                      31 1 7:2 / /b ro,relatime - ext4 /dev/loop2 ro,norecovery\n";
        let is = |minor| is_mounted_read_only(mounts, DeviceNumber { major: 7, minor });
        assert_eq!([is(1), is(2), is(3)], [false, true, false]);
    }
}
