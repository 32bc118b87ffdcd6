//! The lab's Linux as a guest that runs one job.

use std::path::PathBuf;

use anyhow::Result;

use super::system::System;
use super::{Suite, initramfs};

/// What it takes to boot that guest on any Xen. It runs a bash script, and powers off.
#[non_exhaustive]
pub struct LinuxGuest {
    /// The kernel's ELF file.
    pub kernel: PathBuf,
    /// Its boot module, which holds the job.
    pub initramfs: Vec<u8>,
    /// Its command line.
    pub options: String,
    /// The file of its root disk, to attach read-only.
    pub root: PathBuf,
}

impl LinuxGuest {
    /// `blkfront` holds that module's parameters, and `root_vdev` is where the root disk will be.
    pub fn new(job: &str, blkfront: &[&str], root_vdev: &str) -> Result<Self> {
        Self::of(&System::get(Suite::from_env()?)?, job, blkfront, root_vdev)
    }

    pub(super) fn of(system: &System, job: &str, blkfront: &[&str], root: &str) -> Result<Self> {
        Ok(Self {
            kernel: system.file("linux"),
            initramfs: initramfs::build(system, &[], job)?,
            options: format!(
                "console=hvc0 loglevel=1 panic=-1 mitigations=off init_on_alloc=0 \
                 cryptomgr.notests role=guest tree=/dev/{root} blkfront={}",
                blkfront.join(",")
            ),
            root: system.file("root.img"),
        })
    }
}
