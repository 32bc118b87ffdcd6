//! A [`Disk`] over a file or a block device of this machine.

use std::cell::RefCell;
use std::fs::{File, TryLockError};
use std::io::{self, IoSlice, IoSliceMut, Seek, SeekFrom};
use std::ops::Range;
use std::os::fd::AsRawFd;
use std::path::Path;
use std::rc::Rc;
use std::time::Duration;

use anyhow::{Context, Result, bail, ensure};
use quod_block::runtime::{PAGE_SIZE, Runtime};
use quod_block::{DeviceFlags, Disk, Driver, Error, Extent, Info, Pool, Report, Transfer};
use rustix::fs::FallocateFlags;

const BLOCK_SIZE: u32 = 512;
/// Well within the 1024 pieces that one vectored call takes.
const MAX_TRANSFER: u32 = 512 * PAGE_SIZE as u32;

/// A run of writes is started on its way to the medium whenever it has grown by this much.
const WRITE_BEHIND: u64 = 1 << 20;

/// A lock outlives its owner's use of it for a moment if a child process is just being started.
const LOCK_ATTEMPTS: u32 = 100;
const LOCK_INTERVAL: Duration = Duration::from_millis(20);

/// How a file is to be used.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Access {
    /// For reading, beside other readers.
    Read,
    /// For reading and writing, alone.
    Write,
}

pub(super) fn open_locked(path: &Path, access: Access) -> Result<File> {
    let name = path.display();
    let file = File::options()
        .read(true)
        .write(access == Access::Write)
        .open(path)
        .with_context(|| format!("cannot open {name}"))?;
    ensure!(!file.metadata()?.is_dir(), "{name} is a folder");
    for _ in 0..LOCK_ATTEMPTS {
        let locked = match access {
            Access::Read => file.try_lock_shared(),
            Access::Write => file.try_lock(),
        };
        match locked {
            Err(TryLockError::WouldBlock) => std::thread::sleep(LOCK_INTERVAL),
            // Some filesystems have no locks, and the file is no less usable for that.
            _ => return Ok(file),
        }
    }
    bail!("{name} is in use by another program")
}

/// The driver. Its calls block, and a flush is `fdatasync`.
pub struct FileDisk {
    file: File,
    info: Info,
    pool: Pool,
    /// The latest bytes that were written one after the other, and are only in the page cache.
    unsent: RefCell<Range<u64>>,
}

impl FileDisk {
    /// A disk of 512-byte blocks, as many as the file holds now. The file is locked.
    pub fn open(runtime: &Runtime, path: &Path, access: Access) -> Result<Disk> {
        Self::over(runtime, open_locked(path, access)?, access)
    }

    pub(super) fn over(runtime: &Runtime, mut file: File, access: Access) -> Result<Disk> {
        let size = file.seek(SeekFrom::End(0))?;
        let mut info = Info::new(BLOCK_SIZE, size / u64::from(BLOCK_SIZE));
        info.max_transfer = Some(MAX_TRANSFER);
        if access == Access::Read {
            info.flags = DeviceFlags::READ_ONLY;
        } else if file.metadata()?.is_file() && punch(&file, size, 1).is_ok() {
            info.flags = DeviceFlags::TRIM | DeviceFlags::NATIVE_ZERO;
        }
        let driver = Self {
            file,
            info,
            pool: Pool::new(runtime),
            unsent: RefCell::default(),
        };
        Ok(Disk::new(runtime, Rc::new(driver)))
    }

    fn offset(&self, extent: Extent) -> u64 {
        self.info.bytes(extent.start.0)
    }

    /// Keeps the medium busy during a long run of writes, so that its flush has little left to do.
    fn write_behind(&self, written: Extent) {
        let (start, mut unsent) = (self.offset(written), self.unsent.borrow_mut());
        if unsent.end != start {
            unsent.start = start;
        }
        unsent.end = start + self.info.bytes(written.blocks);
        if unsent.end - unsent.start >= WRITE_BEHIND {
            let (offset, length) = (unsent.start as i64, (unsent.end - unsent.start) as i64);
            let (file, start_only) = (self.file.as_raw_fd(), libc::SYNC_FILE_RANGE_WRITE);
            // SAFETY: the call takes no pointers. If the writing fails, the next flush says so.
            unsafe { libc::sync_file_range(file, offset, length, start_only) };
            unsent.start = unsent.end;
        }
    }

    /// Calls `step` with the rest of the transfer's memory and its place in the file, until it has
    /// moved all of it.
    fn transfer(
        &self,
        transfer: &Transfer,
        step: impl Fn(&mut dyn Iterator<Item = *mut [u8]>, u64) -> rustix::io::Result<usize>,
    ) -> quod_block::Result {
        let mut done = 0;
        while done < transfer.length {
            let spans = transfer
                .buffer
                .spans(transfer.offset + done, transfer.length - done);
            let mut memory = spans.map(|span| {
                let start = span.page.memory().as_ptr().as_ptr();
                std::ptr::slice_from_raw_parts_mut(start.wrapping_add(span.offset), span.length)
            });
            done += match step(&mut memory, self.offset(transfer.extent) + done as u64) {
                Ok(0) => return Err(Error::driver(io::Error::from(io::ErrorKind::UnexpectedEof))),
                Ok(moved) => moved,
                Err(rustix::io::Errno::INTR) => 0,
                Err(error) => return Err(Error::driver(error)),
            };
        }
        Ok(())
    }
}

fn punch(file: &File, offset: u64, length: u64) -> rustix::io::Result<()> {
    let mode = FallocateFlags::PUNCH_HOLE | FallocateFlags::KEEP_SIZE;
    rustix::fs::fallocate(file, mode, offset, length)
}

impl Driver for FileDisk {
    fn info(&self) -> Info {
        self.info
    }

    fn pool(&self) -> Pool {
        self.pool.clone()
    }

    async fn read(&self, transfer: Transfer) -> quod_block::Result {
        self.transfer(&transfer, |memory, offset| {
            // SAFETY: the spans are distinct, live parts of the transfer's buffer. Only this thread
            // can reach it, and does nothing else until the slices are gone.
            let mut parts: Vec<_> = memory
                .map(|part| IoSliceMut::new(unsafe { &mut *part }))
                .collect();
            rustix::io::preadv(&self.file, &mut parts, offset)
        })
    }

    async fn write(&self, transfer: Transfer) -> quod_block::Result {
        self.transfer(&transfer, |memory, offset| {
            // SAFETY: as in `read`.
            let parts: Vec<_> = memory.map(|part| IoSlice::new(unsafe { &*part })).collect();
            rustix::io::pwritev(&self.file, &parts, offset)
        })?;
        self.write_behind(transfer.extent);
        Ok(())
    }

    async fn flush(&self) -> quod_block::Result {
        self.file.sync_data().map_err(Error::driver)
    }

    async fn trim(&self, extent: Extent, _secure: bool) -> quod_block::Result {
        self.zero(extent).await
    }

    async fn zero(&self, extent: Extent) -> quod_block::Result {
        let length = self.info.bytes(extent.blocks);
        punch(&self.file, self.offset(extent), length).map_err(Error::driver)
    }

    fn inspect(&self, report: &mut Report) {
        report.add("driver", "file");
    }
}
