//! The disks of a test machine. A driver lasts for one boot, and its medium outlives it.

use alloc::{collections::BTreeMap, rc::Rc, vec};
use core::cell::RefCell;
use std::fs::File;
use std::io;
use std::os::unix::fs::FileExt;
use std::path::Path;

use quod_block::{DeviceFlags, Disk, Driver, Error, Info, Pool, Result, Transfer};
use quod_runtime::Runtime;
use quod_storage::Access;

const SECTOR: usize = 512;

/// The sectors of a RAM disk that are not all zeroes, by number.
pub type Sectors = Rc<RefCell<BTreeMap<u64, [u8; SECTOR]>>>;

enum Medium {
    Ram(Sectors),
    File(File),
}

pub struct HostDisk {
    medium: Medium,
    bytes: u64,
    access: Access,
    pool: Pool,
}

impl HostDisk {
    pub fn ram(runtime: &Runtime, bytes: u64, sectors: &Sectors) -> Disk {
        Self::over(runtime, Medium::Ram(sectors.clone()), bytes, Access::Write)
    }

    pub fn file(runtime: &Runtime, path: &Path, access: Access) -> io::Result<Disk> {
        let writable = access == Access::Write;
        let file = File::options().read(true).write(writable).open(path)?;
        let bytes = file.metadata()?.len();
        Ok(Self::over(runtime, Medium::File(file), bytes, access))
    }

    fn over(runtime: &Runtime, medium: Medium, bytes: u64, access: Access) -> Disk {
        let driver = Self {
            medium,
            bytes,
            access,
            pool: Pool::new(runtime),
        };
        Disk::new(runtime, Rc::new(driver))
    }
}

impl Driver for HostDisk {
    fn info(&self) -> Info {
        let mut info = Info::new(SECTOR as u32, self.bytes.div_ceil(SECTOR as u64));
        info.flags
            .set(DeviceFlags::READ_ONLY, self.access == Access::Read);
        info
    }

    fn pool(&self) -> Pool {
        self.pool.clone()
    }

    async fn read(&self, transfer: Transfer) -> Result {
        let (first, mut bytes) = (transfer.extent.start.0, vec![0; transfer.length]);
        match &self.medium {
            Medium::Ram(sectors) => {
                for (number, sector) in sectors.borrow().range(first..transfer.extent.end().0) {
                    bytes[(number - first) as usize * SECTOR..][..SECTOR].copy_from_slice(sector);
                }
            }
            Medium::File(file) => {
                // The file may end within its last sector.
                let offset = first * SECTOR as u64;
                let stored = (self.bytes - offset).min(transfer.length as u64) as usize;
                let read = file.read_exact_at(&mut bytes[..stored], offset);
                read.map_err(Error::driver)?;
            }
        }
        transfer.buffer.write(transfer.offset, &bytes);
        Ok(())
    }

    async fn write(&self, transfer: Transfer) -> Result {
        let (first, mut bytes) = (transfer.extent.start.0, vec![0; transfer.length]);
        transfer.buffer.read(transfer.offset, &mut bytes);
        match &self.medium {
            Medium::Ram(sectors) => {
                for (number, &sector) in (first..).zip(bytes.as_chunks().0) {
                    match sector == [0; SECTOR] {
                        true => sectors.borrow_mut().remove(&number),
                        false => sectors.borrow_mut().insert(number, sector),
                    };
                }
                Ok(())
            }
            Medium::File(file) => {
                let written = file.write_all_at(&bytes, first * SECTOR as u64);
                written.map_err(Error::driver)
            }
        }
    }

    /// A test's file need not survive a power cut of the host.
    async fn flush(&self) -> Result {
        Ok(())
    }
}
