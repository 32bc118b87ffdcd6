//! A file or a block device of dom0, as a guest's disk.

use std::fs::{self, File};
use std::io::{Seek, SeekFrom};
use std::os::unix::fs::{FileExt, FileTypeExt};
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, ensure};

use super::loop_device::{DeviceNumber, LoopDevice, mapped_devices};
use super::record::{Record, lock_folder};
use super::system::{ioctl, memory_file, run};
use super::users;
use crate::disk::{self, Access, room};
use crate::process::open_path;

const SECTOR: u64 = 512;
/// Writes out a block device's page cache, and drops it.
const BLKFLSBUF: u32 = 0x1261;

/// A file or block device that a guest uses in place. It is locked until the guest has gone.
///
/// xl is told only a device's number, so no file name can change a configuration.
pub struct Disk {
    path: PathBuf,
    file: File,
    access: Access,
    length: u64,
    wants_room: bool,
    /// Set if it is a block device.
    device: Option<DeviceNumber>,
    _claim: Option<File>,
    added: Option<room::Added>,
    loops: Vec<LoopDevice>,
}

impl Disk {
    /// Opens and locks `path`. It is refused if another domain or program is writing it, or if
    /// `access` is to write and another domain has it at all.
    pub fn open(path: &Path, access: Access) -> Result<Self> {
        Self::take(path, access).with_context(|| format!("cannot attach {path:?}"))
    }

    fn take(path: &Path, access: Access) -> Result<Self> {
        // Opening a pipe would wait for its other end.
        let kind = fs::metadata(path)?.file_type();
        ensure!(
            kind.is_file() || kind.is_block_device(),
            "it is neither a file nor a block device"
        );
        let mut options = File::options();
        let mut file = (options.read(true).write(access == Access::Write)).open(path)?;
        let length = file.seek(SeekFrom::End(0))?;
        ensure!(length > 0, "it is empty");
        disk::lock(&file, access)?;
        let metadata = file.metadata()?;
        let device = (kind.is_block_device()).then(|| DeviceNumber::of(&metadata));
        let mut claim = None;
        if let Some(device) = device {
            users::refuse_domain(device, access)?;
            // Two readers that looked at the same moment would each see the other's claim.
            let _turn = lock_folder()?;
            claim = users::claim(&file, access)?;
        }
        users::refuse_writing_process(&metadata)?;
        Ok(Self {
            path: path.to_owned(),
            file,
            access,
            length,
            wants_room: true,
            device,
            _claim: claim,
            added: None,
            loops: Vec::new(),
        })
    }

    /// Gives a writable QED image no more room than its file has.
    #[must_use]
    pub fn without_room(mut self) -> Self {
        self.wants_room = false;
        self
    }

    /// Its length in bytes, without the room and the padding that the guest may see.
    pub fn length(&self) -> u64 {
        self.length
    }

    pub(super) fn is_read_only(&self) -> bool {
        self.access == Access::Read
    }

    /// Makes the block device that blkback is to serve as the guest's `vdev`.
    pub(super) fn attach(&mut self, record: &Record, vdev: &str) -> Result<DeviceNumber> {
        let attached = match self.device {
            Some(device) => self.drop_cache().map(|()| device),
            None => self.attach_file(record, vdev),
        };
        attached.with_context(|| format!("cannot attach {:?}", self.path))
    }

    fn attach_file(&mut self, record: &Record, vdev: &str) -> Result<DeviceNumber> {
        if self.access == Access::Write {
            self.added = Some(room::add(&self.file, self.wants_room)?);
        } else if !self.length.is_multiple_of(SECTOR) {
            return self.attach_padded(record, &format!("{}-{vdev}", record.name));
        }
        self.add_loop(&self.file.try_clone()?)
    }

    /// A loop device leaves out a last sector that is not whole, and this file may not be extended.
    /// So the device mapper puts a padded copy of that sector behind the others.
    fn attach_padded(&mut self, record: &Record, name: &str) -> Result<DeviceNumber> {
        let (whole, mut last) = (self.length / SECTOR, [0; SECTOR as usize]);
        let rest = &mut last[..(self.length % SECTOR) as usize];
        self.file.read_exact_at(rest, whole * SECTOR)?;
        let last = memory_file(&last)?;
        let tail = self.add_loop(&File::open(open_path(&last))?)?;
        if whole == 0 {
            return Ok(tail);
        }
        let body = self.add_loop(&self.file.try_clone()?)?;
        let device = format!("{name},,,ro,0 {whole} linear {body} 0,{whole} 1 linear {tail} 0");
        let mut dmsetup = record.program("dmsetup")?;
        run(dmsetup.args(["create", "--noudevrules", "--concise", &device]))
            .context("its length is no multiple of 512, and cannot be padded")?;
        let made = mapped_devices().find(|(found, _)| found == name);
        Ok(made.context("dmsetup made no device")?.1)
    }

    fn add_loop(&mut self, file: &File) -> Result<DeviceNumber> {
        let device = LoopDevice::over(file)?;
        let number = device.number;
        self.loops.push(device);
        Ok(number)
    }

    /// Writes out and drops dom0's page cache of the block device, because blkback bypasses it.
    fn drop_cache(&self) -> Result<()> {
        // SAFETY: this request takes nothing.
        unsafe { ioctl::<()>(&self.file, BLKFLSBUF, std::ptr::null_mut()) }?;
        Ok(())
    }

    /// Undoes [`attach`](Self::attach), once the domain has gone.
    pub(super) fn release(mut self) -> Result<()> {
        let mut release = || -> Result<()> {
            self.loops.drain(..).try_for_each(LoopDevice::release)?;
            if self.device.is_some() {
                self.drop_cache()?;
            }
            if let Some(added) = self.added.take()
                && let Some(reason) = added.remove(&self.file)?
            {
                eprintln!("{:?} is now longer: {reason}.", self.path);
            }
            Ok(())
        };
        release().with_context(|| format!("cannot release {:?}", self.path))
    }
}
