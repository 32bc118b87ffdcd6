//! Giving a copy its original's owner, attributes, mode and times.

use std::os::fd::AsRawFd;

use quod_fs::Timestamp;
use quod_worker::protocol::{Entry, Kind, Time};
use rustix::fs::{
    AtFlags, FileType, Gid, Mode, OFlags, Timespec, Timestamps, Uid, XattrFlags, makedev,
};
use rustix::io::Errno;

use super::destination::Place;
use crate::disk::meter::Meter;

const SET_ID_BITS: u16 = 0o6000;
/// The prefixes of the extended attributes that grant no privilege: user attributes and ACLs.
const HARMLESS_ATTRIBUTES: [&[u8]; 2] = [b"user.", b"system.posix_acl_"];

/// Whether a copy keeps what could give the image's author privileges on this machine: set-ID
/// programs, device files, and attributes such as capabilities and security labels.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Privileges {
    Kept,
    Withheld,
}

/// Makes a pipe, a socket or a device file.
pub fn make_special(place: &Place, kind: &Kind) -> rustix::io::Result<()> {
    let (kind, device) = match *kind {
        Kind::Fifo => (FileType::Fifo, 0),
        Kind::Socket => (FileType::Socket, 0),
        Kind::CharDevice(major, minor) => (FileType::CharacterDevice, makedev(major, minor)),
        Kind::BlockDevice(major, minor) => (FileType::BlockDevice, makedev(major, minor)),
        _ => return Err(Errno::NOTSUP),
    };
    rustix::fs::mknodat(&place.folder, &place.name, kind, Mode::from(0o600), device)
}

/// `place` must hold a file of the type that `entry` gives. What this user or this machine's
/// filesystem cannot keep is counted in `meter`.
pub fn restore(place: &Place, entry: &Entry, privileges: Privileges, meter: &mut Meter) {
    let (folder, name, mut mode) = (&place.folder, &place.name, entry.mode & 0o7777);
    let withheld = privileges == Privileges::Withheld;
    if withheld && mode & SET_ID_BITS != 0 && entry.kind != Kind::Directory {
        mode &= !SET_ID_BITS;
        meter.lose("set-ID bits of an untrusted image (--keep-privileges)");
    }
    // The owner comes first, since changing it clears capabilities and set-ID bits. To `chown`, the
    // highest number means "as it is".
    let uid = (entry.uid != u32::MAX).then(|| Uid::from_raw(entry.uid));
    let gid = (entry.gid != u32::MAX).then(|| Gid::from_raw(entry.gid));
    let owned = rustix::fs::chownat(folder, name, uid, gid, AtFlags::SYMLINK_NOFOLLOW);
    if owned.is_err() || uid.is_none() || gid.is_none() {
        // A program that ran as somebody else must not come to run as this user.
        mode &= !SET_ID_BITS;
        meter.lose("owners and set-ID bits, which only root may give");
    }

    let (mut refused, mut failed) = (false, false);
    for (key, value) in &entry.attributes {
        if withheld
            && !HARMLESS_ATTRIBUTES
                .iter()
                .any(|start| key.starts_with(start))
        {
            refused = true;
            continue;
        }
        let folder = format!("/proc/self/fd/{}/", folder.as_raw_fd());
        let path = [folder.as_bytes(), name].concat();
        failed |= rustix::fs::lsetxattr(path, key, value, XattrFlags::empty()).is_err();
    }
    if refused {
        meter.lose("security attributes of an untrusted image (--keep-privileges)");
    }
    if failed {
        meter.lose("extended attributes");
    }

    // A link has no mode of its own.
    if !matches!(entry.kind, Kind::Symlink(_)) && set_mode(place, mode).is_err() {
        meter.lose("modes");
    }
    let time = |time: Time| Timespec {
        tv_sec: Timestamp::from(time).unix_seconds(),
        tv_nsec: Timestamp::from(time).nanoseconds().into(),
    };
    let times = Timestamps {
        last_access: time(entry.accessed),
        last_modification: time(entry.modified),
    };
    if rustix::fs::utimensat(folder, name, &times, AtFlags::SYMLINK_NOFOLLOW).is_err() {
        meter.lose("times");
    }
}

/// Sets the mode without following a symbolic link, as plain `chmod` would. Another user could put
/// a link here, if the copy has made them the folder's owner.
fn set_mode(place: &Place, mode: u16) -> rustix::io::Result<()> {
    let flags = OFlags::PATH | OFlags::NOFOLLOW | OFlags::CLOEXEC;
    let file = rustix::fs::openat(&place.folder, &place.name, flags, Mode::empty())?;
    let path = format!("/proc/self/fd/{}", file.as_raw_fd());
    rustix::fs::chmod(path, u32::from(mode).into())
}

#[cfg(test)]
mod tests {
    use std::fs::{self, File};
    use std::os::unix::fs::symlink;
    use std::rc::Rc;

    use super::*;

    #[test]
    fn a_link_in_the_place_of_a_copy_is_not_followed() -> anyhow::Result<()> {
        let here = tempfile::tempdir()?;
        let victim = File::create(here.path().join("victim"))?;
        let before = victim.metadata()?.permissions();
        symlink("victim", here.path().join("copy"))?;
        let (folder, name) = (Rc::new(File::open(&here)?.into()), "copy".into());
        _ = set_mode(&Place { folder, name }, 0o777);
        assert_eq!(
            fs::metadata(here.path().join("copy"))?.permissions(),
            before
        );
        Ok(())
    }
}
