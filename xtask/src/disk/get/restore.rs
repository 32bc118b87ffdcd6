//! Giving a copy its original's owner, attributes, mode and times.

use std::os::fd::AsRawFd;

use quod_fs::{Metadata, Special, Timestamp};
use rustix::fs::{AtFlags, FileType, Gid, Mode, Timespec, Timestamps, Uid, XattrFlags, makedev};
use rustix::io::Errno;

use super::destination::Place;
use crate::disk::meter::Meter;

/// Extended attributes, by name.
pub type Attributes = Vec<(Vec<u8>, Vec<u8>)>;

const SET_ID_BITS: u16 = 0o6000;

/// Makes a pipe, a socket or a device file.
pub fn make_special(place: &Place, metadata: &Metadata) -> rustix::io::Result<()> {
    let (kind, device) = match metadata.special {
        Some(Special::Fifo) => (FileType::Fifo, 0),
        Some(Special::Socket) => (FileType::Socket, 0),
        Some(Special::CharDevice { major, minor }) => {
            (FileType::CharacterDevice, makedev(major, minor))
        }
        Some(Special::BlockDevice { major, minor }) => {
            (FileType::BlockDevice, makedev(major, minor))
        }
        _ => return Err(Errno::NOTSUP),
    };
    rustix::fs::mknodat(&place.folder, &place.name, kind, Mode::from(0o600), device)
}

/// `place` must hold an entry of the type that `metadata` gives. What this user or this machine's
/// filesystem cannot keep is counted in `meter`.
pub fn restore(place: &Place, metadata: &Metadata, attributes: &Attributes, meter: &mut Meter) {
    let (folder, name, mut mode) = (&place.folder, &place.name, metadata.mode);
    // The owner comes first, since changing it clears capabilities and set-ID bits. To `chown`, the
    // highest number means "as it is".
    let uid = (metadata.uid != u32::MAX).then(|| Uid::from_raw(metadata.uid));
    let gid = (metadata.gid != u32::MAX).then(|| Gid::from_raw(metadata.gid));
    let owned = rustix::fs::chownat(folder, name, uid, gid, AtFlags::SYMLINK_NOFOLLOW);
    if owned.is_err() || uid.is_none() || gid.is_none() {
        // A program that ran as somebody else must not come to run as this user.
        mode &= !SET_ID_BITS;
        meter.lose("owners and set-ID bits, which only root may give");
    }

    let path = [
        format!("/proc/self/fd/{}/", folder.as_raw_fd()).as_bytes(),
        name,
    ]
    .concat();
    let set = |(name, value): &(Vec<u8>, Vec<u8>)| {
        rustix::fs::lsetxattr(&path, name, value, XattrFlags::empty())
    };
    if attributes
        .iter()
        .map(set)
        .filter(|set| set.is_err())
        .count()
        > 0
    {
        meter.lose("extended attributes");
    }

    // A link has no mode of its own, and this call would follow it.
    if !metadata.is_symlink()
        && rustix::fs::chmodat(folder, name, u32::from(mode).into(), AtFlags::empty()).is_err()
    {
        meter.lose("modes");
    }
    let time = |time: Timestamp| Timespec {
        tv_sec: time.unix_seconds(),
        tv_nsec: time.nanoseconds().min(999_999_999).into(),
    };
    let times = Timestamps {
        last_access: time(metadata.accessed),
        last_modification: time(metadata.modified),
    };
    if rustix::fs::utimensat(folder, name, &times, AtFlags::SYMLINK_NOFOLLOW).is_err() {
        meter.lose("times");
    }
}
