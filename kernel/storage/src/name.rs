//! The names of devices: a disk, and then the images, partitions and volumes inside it.

use alloc::{string::String, vec::Vec};
use core::cmp::Ordering;

use quod_block::Format;

use crate::{
    error::{Error, Result},
    formats::format_of_suffix,
};

/// The most images and partitions in one name.
const MAX_STEPS: usize = 8;

/// The most logical volumes in one name: one of a host, and one of a guest that lives in that.
const MAX_VOLUMES: usize = 2;

pub(crate) struct DeviceName<'a> {
    pub disk: &'a str,
    pub steps: Vec<Step>,
    /// What follows each colon: the name of a logical volume, perhaps with more steps.
    pub volumes: Vec<&'a str>,
}

pub(crate) enum Step {
    Image(Format),
    Partition(u32),
}

impl<'a> DeviceName<'a> {
    pub fn parse(name: &'a str) -> Result<Self> {
        let mut parts = name.strip_prefix("/dev/").unwrap_or(name).split(':');
        let first = parts.next().unwrap_or_default();
        let (disk, steps) = first.split_at(first.find('.').unwrap_or(first.len()));
        let volumes = Vec::from_iter(parts);
        let is_valid = is_disk_name(disk)
            && volumes.len() <= MAX_VOLUMES
            && volumes.iter().all(|volume| is_mapper_name(volume));
        match parse_steps(steps).filter(|_| is_valid) {
            Some(steps) => Ok(Self {
                disk,
                steps,
                volumes,
            }),
            None => Err(Error::BadName(name.into())),
        }
    }
}

/// The steps in `text`, which has a dot before each.
pub(crate) fn parse_steps(text: &str) -> Option<Vec<Step>> {
    let step = |part: &str| match format_of_suffix(part) {
        Some(format) => Some(Step::Image(format)),
        None => part.strip_prefix('p')?.parse().ok().map(Step::Partition),
    };
    let mut parts = text.split('.').skip(1);
    let steps: Option<_> = parts.by_ref().take(MAX_STEPS).map(step).collect();
    steps.filter(|_| parts.next().is_none())
}

/// Whether `name` could be a device-mapper name, `GROUP-VOLUME`. No disk's name has a dash.
fn is_mapper_name(name: &str) -> bool {
    let is_allowed = |byte: u8| byte.is_ascii_alphanumeric() || b"+_.-".contains(&byte);
    name.contains('-') && !name.starts_with('-') && name.bytes().all(is_allowed)
}

/// The name in `/dev/mapper` of the logical volume that Linux calls `device`: `rl-root` for
/// `rl-root`, `/dev/mapper/rl-root` and `/dev/rl/root`. It is `None` for any other text.
pub fn volume_of(device: &str) -> Option<String> {
    let name = match device
        .strip_prefix("/dev/")
        .map(|rest| rest.split_once('/'))
    {
        Some(Some(("mapper", name))) => name.into(),
        Some(Some((_, ""))) | Some(None) => return None,
        Some(Some((group, volume))) => quod_lvm::mapper_name(group, volume),
        None => String::from(device),
    };
    is_mapper_name(&name).then_some(name)
}

/// The disk in a device's name, such as `xvda` in `xvda.qed.p1` or in `/dev/xvda`. It is `None` if
/// the text cannot name a device, or names a [volume](volume_of) without its disk.
pub fn disk_of(device: &str) -> Option<&str> {
    Some(DeviceName::parse(device).ok()?.disk)
}

/// The start of `device` that names the host of its first image, or all of it if it names no image.
pub(crate) fn outermost_host(device: &str) -> &str {
    let mut dots = device.match_indices('.').map(|(at, _)| at);
    let starts_image = |&at: &usize| {
        let step = device[at + 1..].split(['.', ':']).next();
        step.and_then(format_of_suffix).is_some()
    };
    dots.find(starts_image).map_or(device, |at| &device[..at])
}

/// The prefix that makes a path mean the file's raw bytes, whatever its extension, as in QEMU.
pub(crate) const BYTES_OF: &str = "file:";

/// Whether `device` names a file on a mount, or something inside one. Without the feature
/// `file-disks`, nothing does.
pub fn is_file_name(device: &str) -> bool {
    let path = device.strip_prefix(BYTES_OF).unwrap_or(device);
    cfg!(feature = "file-disks")
        && path.starts_with('/')
        && DeviceName::parse(device).is_err()
        && volume_of(device).is_none()
}

/// The format that a file's name gives it.
pub(crate) fn format_of_path(path: &str) -> Option<Format> {
    format_of_suffix(path.rsplit_once('.')?.1)
}

/// The name of the device that holds the image, for a call that takes one. The path of a file would
/// otherwise stand for the image itself.
pub(crate) fn host_name(name: &str) -> alloc::string::String {
    match is_file_name(name) && name.starts_with('/') && format_of_path(name).is_some() {
        true => [BYTES_OF, name].concat(),
        false => name.into(),
    }
}

pub(crate) fn is_disk_name(name: &str) -> bool {
    !name.is_empty() && name.bytes().all(|byte| byte.is_ascii_alphanumeric())
}

/// Sorts `xvdz` before `xvdaa`.
pub(crate) fn natural_order(a: &str, b: &str) -> Ordering {
    let key = |name: &str| (name.bytes().next(), name.len());
    key(a).cmp(&key(b)).then(a.cmp(b))
}
