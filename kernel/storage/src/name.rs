//! The names of devices: a disk, and then the images and partitions inside it.

use alloc::vec::Vec;
use core::cmp::Ordering;

use quod_block::Format;

use crate::{
    error::{Error, Result},
    formats::format_of_suffix,
};

/// The most images and partitions in one name.
const MAX_STEPS: usize = 8;

pub(crate) struct DeviceName<'a> {
    pub disk: &'a str,
    pub steps: Vec<Step>,
}

pub(crate) enum Step {
    Image(Format),
    Partition(u32),
}

impl<'a> DeviceName<'a> {
    pub fn parse(name: &'a str) -> Result<Self> {
        let step = |part: &str| match format_of_suffix(part) {
            Some(format) => Some(Step::Image(format)),
            None => part.strip_prefix('p')?.parse().ok().map(Step::Partition),
        };
        let mut parts = name.strip_prefix("/dev/").unwrap_or(name).split('.');
        let disk = parts.next().filter(|disk| is_disk_name(disk));
        let steps: Option<_> = parts.by_ref().take(MAX_STEPS).map(step).collect();
        match (disk, steps, parts.next()) {
            (Some(disk), Some(steps), None) => Ok(Self { disk, steps }),
            _ => Err(Error::BadName(name.into())),
        }
    }
}

/// The disk in a device's name, such as `xvda` in `xvda.qed.p1` or in `/dev/xvda`. It is `None` if
/// the text cannot name a device.
pub fn disk_of(device: &str) -> Option<&str> {
    Some(DeviceName::parse(device).ok()?.disk)
}

/// The start of `device` that names the host of its first image, or all of it if it names no image.
pub(crate) fn outermost_host(device: &str) -> &str {
    let mut dots = device.match_indices('.').map(|(at, _)| at);
    let starts_image = |&at: &usize| {
        let step = device[at + 1..].split('.').next();
        step.and_then(format_of_suffix).is_some()
    };
    dots.find(starts_image).map_or(device, |at| &device[..at])
}

pub(crate) fn is_disk_name(name: &str) -> bool {
    !name.is_empty() && name.bytes().all(|byte| byte.is_ascii_alphanumeric())
}

/// Sorts `xvdz` before `xvdaa`.
pub(crate) fn natural_order(a: &str, b: &str) -> Ordering {
    let key = |name: &str| (name.bytes().next(), name.len());
    key(a).cmp(&key(b)).then(a.cmp(b))
}
