//! Files as block devices, since blkback serves nothing else.

use std::fmt;
use std::fs::{self, File};
use std::io::ErrorKind;
use std::os::fd::AsRawFd;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};
use std::time::{Duration, Instant};

use anyhow::{Context, Result, bail, ensure};

use super::system::{device, ioctl};

const LOOP_CTL_GET_FREE: u32 = 0x4c82;
const LOOP_CONFIGURE: u32 = 0x4c0a;
const LO_FLAGS_AUTOCLEAR: u32 = 4;
/// How often a free device may be taken by another program before we could set it up.
const ATTEMPTS: u32 = 1000;
/// blkback lets go of a disk a moment after its domain has gone.
const RELEASE_LIMIT: Duration = Duration::from_secs(30);

/// Linux's `struct loop_config`, with names only for the fields that are set.
#[repr(C)]
#[derive(Default)]
struct LoopConfig {
    fd: u32,
    before_flags: [u32; 14],
    lo_flags: u32,
    after_flags: [u64; 30],
}

const _: () = assert!(size_of::<LoopConfig>() == 304);

/// The number of a block device. It prints as `MAJOR:MINOR`.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct DeviceNumber {
    pub major: u32,
    pub minor: u32,
}

impl DeviceNumber {
    /// The device that a node with this metadata stands for.
    pub fn of(node: &fs::Metadata) -> Self {
        Self {
            major: rustix::fs::major(node.rdev()),
            minor: rustix::fs::minor(node.rdev()),
        }
    }

    /// Reads `MAJOR:MINOR`.
    pub fn parse(text: &str, radix: u32) -> Option<Self> {
        let (major, minor) = text.trim().split_once(':')?;
        Some(Self {
            major: u32::from_str_radix(major, radix).ok()?,
            minor: u32::from_str_radix(minor, radix).ok()?,
        })
    }

    /// The device whose folder in sysfs is `folder`.
    pub fn in_sysfs(folder: &Path) -> Option<Self> {
        Self::parse(&fs::read_to_string(folder.join("dev")).ok()?, 10)
    }

    /// Its folder in sysfs.
    pub fn sysfs(self) -> PathBuf {
        format!("/sys/dev/block/{self}").into()
    }
}

impl fmt::Display for DeviceNumber {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(out, "{}:{}", self.major, self.minor)
    }
}

/// A loop device that Linux takes down by itself once nobody has it open.
pub struct LoopDevice {
    node: File,
    pub number: DeviceNumber,
}

impl LoopDevice {
    /// A device over the whole sectors of `file`. It is read-only if `file` is.
    pub fn over(file: &File) -> Result<Self> {
        let control = device("/dev/loop-control")?;
        for _ in 0..ATTEMPTS {
            // SAFETY: this request takes nothing.
            let free = unsafe { ioctl::<()>(&control, LOOP_CTL_GET_FREE, std::ptr::null_mut()) };
            let node = match device(&format!("/dev/loop{}", free?)) {
                Ok(node) => node,
                // Another program has used it meanwhile, and is taking it down again.
                Err(error) if is_going(&error) => continue,
                Err(error) => return Err(error),
            };
            let mut config = LoopConfig {
                fd: file.as_raw_fd().cast_unsigned(),
                lo_flags: LO_FLAGS_AUTOCLEAR,
                ..LoopConfig::default()
            };
            // SAFETY: this request takes a `struct loop_config`.
            match unsafe { ioctl(&node, LOOP_CONFIGURE, &raw mut config) } {
                Err(error) if error.kind() == ErrorKind::ResourceBusy => continue,
                configured => configured.context("cannot set up a loop device")?,
            };
            let number = DeviceNumber::of(&node.metadata()?);
            return Ok(Self { node, number });
        }
        bail!("other programs keep taking each free loop device")
    }

    /// Closes the device, and waits until its other users have too and Linux has detached the file.
    pub fn release(self) -> Result<()> {
        // Another run may set it up for the same file at once, but then under a new sequence
        // number.
        let folder = self.number.sysfs();
        let usage = || ["diskseq", "loop/backing_file"].map(|key| fs::read(folder.join(key)).ok());
        let (ours, began) = (usage(), Instant::now());
        drop(self.node);
        while usage() == ours {
            ensure!(
                began.elapsed() < RELEASE_LIMIT,
                "something still holds the loop device {}",
                self.number
            );
            std::thread::sleep(Duration::from_millis(5));
        }
        Ok(())
    }
}

fn is_going(error: &anyhow::Error) -> bool {
    let error = error.downcast_ref::<std::io::Error>();
    error.and_then(std::io::Error::raw_os_error) == Some(libc::ENXIO)
}

/// The name and number of each device of the device mapper.
pub fn mapped_devices() -> impl Iterator<Item = (String, DeviceNumber)> {
    let devices = fs::read_dir("/sys/block").into_iter().flatten().flatten();
    devices.filter_map(|device| {
        let name = fs::read_to_string(device.path().join("dm/name")).ok()?;
        let number = DeviceNumber::in_sysfs(&device.path())?;
        Some((name.trim_end().to_owned(), number))
    })
}
