//! A [`Disk`] over a file or a block device of this machine.

use std::cell::{OnceCell, RefCell};
use std::fs::File;
use std::io::{self, IoSlice, IoSliceMut, Seek, SeekFrom};
use std::os::fd::AsRawFd;
use std::os::unix::fs::FileTypeExt;
use std::path::Path;
use std::rc::Rc;
use std::sync::Arc;

use anyhow::{Context, Result, ensure};
use quod_block::runtime::{PAGE_SIZE, Runtime, yield_now};
use quod_block::{
    Allocation, DeviceFlags, Disk, Driver, Error, Extent, Info, Pool, Report, Transfer,
};
use rustix::fs::{FallocateFlags, FileType, Mode, OFlags};

use super::lock::{Access, admit_qemu, lock};
use crate::sparse;

const BLOCK_SIZE: u32 = 512;
/// From this length on, a direct (`O_DIRECT`) write costs less than a copy to the page cache.
const MIN_DIRECT_BYTES: usize = 512 << 10;

pub(super) fn open_locked(path: &Path, access: Access) -> Result<File> {
    let file = open_unlocked(path, access)?;
    lock(&file, access).with_context(|| format!("cannot use {}", path.display()))?;
    Ok(file)
}

pub(super) fn open_unlocked(path: &Path, access: Access) -> Result<File> {
    let name = path.display();
    // Opening a pipe would wait for its other end.
    if let Ok(kind) = path.metadata().map(|metadata| metadata.file_type()) {
        ensure!(!kind.is_dir(), "{name} is a folder");
        let has_blocks = kind.is_file() || kind.is_block_device();
        ensure!(has_blocks, "{name} is neither a file nor a block device");
    }
    File::options()
        .read(true)
        .write(access == Access::Write)
        .open(path)
        .with_context(|| format!("cannot open {name}"))
}

/// Writes that continue one another and arrived together, to be carried out as one.
#[derive(Default)]
struct Run {
    transfers: RefCell<Vec<Transfer>>,
    result: OnceCell<quod_block::Result>,
}

impl Run {
    fn is_continued_by(&self, next: &Transfer) -> bool {
        let follows = |last: &Transfer| last.extent.end() == next.extent.start;
        self.result.get().is_none() && self.transfers.borrow().last().is_some_and(follows)
    }
}

/// The driver. Its calls block, and a flush is `fdatasync`.
pub struct FileDisk {
    file: Arc<File>,
    /// The same file without the page cache, where the filesystem allows that.
    direct: Option<File>,
    /// The length of the file when it was opened.
    size: u64,
    info: Info,
    pool: Pool,
    latest_run: RefCell<Rc<Run>>,
}

impl FileDisk {
    /// A disk of 512-byte blocks, as many as the file holds now. The file is locked against the
    /// `quod` tool, but QEMU may still open it.
    pub fn open(runtime: &Runtime, path: &Path, access: Access) -> Result<Disk> {
        let file = open_locked(path, access)?;
        admit_qemu(&file);
        let direct = (access == Access::Write).then(|| reopen_direct(&file));
        Self::over(runtime, file.into(), direct.flatten(), access, false)
    }

    /// If `padded`, the last block of a file of odd length is filled up with zeroes, as QEMU does.
    /// This makes only system calls that the sandbox allows.
    pub(super) fn over(
        runtime: &Runtime,
        file: Arc<File>,
        direct: Option<File>,
        access: Access,
        padded: bool,
    ) -> Result<Disk> {
        let size = (&*file).seek(SeekFrom::End(0))?;
        let blocks = match padded {
            true => size.div_ceil(BLOCK_SIZE.into()),
            false => size / u64::from(BLOCK_SIZE),
        };
        let mut info = Info::new(BLOCK_SIZE, blocks);
        let kind = FileType::from_raw_mode(rustix::fs::fstat(&file)?.st_mode);
        if access == Access::Read {
            info.flags = DeviceFlags::READ_ONLY;
        } else if kind.is_file() && punch(&file, size, 1).is_ok() {
            info.flags = DeviceFlags::TRIM | DeviceFlags::NATIVE_ZERO;
        }
        let driver = Self {
            direct,
            file,
            size,
            info,
            pool: Pool::new(runtime),
            latest_run: RefCell::default(),
        };
        let disk = Disk::new(runtime, Rc::new(driver));
        disk.set_length(size);
        Ok(disk)
    }

    fn offset(&self, extent: Extent) -> u64 {
        self.info.bytes(extent.start.0)
    }

    fn write_run(&self, transfers: &[Transfer]) -> io::Result<()> {
        let mut offset = self.offset(transfers[0].extent);
        let is_aligned = |t: &Transfer| (t.offset | t.length).is_multiple_of(PAGE_SIZE);
        let is_bulk = transfers.iter().map(|t| t.length).sum::<usize>() >= MIN_DIRECT_BYTES
            && transfers.iter().all(is_aligned)
            && offset.is_multiple_of(PAGE_SIZE as u64);
        let file = self
            .direct
            .as_ref()
            .filter(|_| is_bulk)
            .unwrap_or(&self.file);

        // SAFETY: as in `read`, but the spans may overlap, since they are only read.
        let slice = |span: *mut [u8]| IoSlice::new(unsafe { &*span });
        let mut parts: Vec<_> = transfers.iter().flat_map(memory_of).map(slice).collect();
        let mut rest = &mut parts[..];
        while !rest.is_empty() {
            let moved = progress(|| rustix::io::pwritev(file, rest, offset))?;
            IoSlice::advance_slices(&mut rest, moved);
            offset += moved as u64;
        }
        Ok(())
    }
}

/// The transfer's part of each page of its buffer.
fn memory_of(transfer: &Transfer) -> impl Iterator<Item = *mut [u8]> {
    let spans = transfer.buffer.spans(transfer.offset, transfer.length);
    spans.map(|span| {
        let start = span.page.memory().as_ptr().as_ptr();
        std::ptr::slice_from_raw_parts_mut(start.wrapping_add(span.offset), span.length)
    })
}

/// How many bytes `call` moved, which is at least one.
fn progress(call: impl FnMut() -> rustix::io::Result<usize>) -> io::Result<usize> {
    match rustix::io::retry_on_intr(call)? {
        0 => Err(io::ErrorKind::UnexpectedEof.into()),
        moved => Ok(moved),
    }
}

/// The same file, opened anew with `flags`.
pub(super) fn reopen(file: &File, flags: OFlags) -> io::Result<File> {
    let path = format!("/proc/self/fd/{}", file.as_raw_fd());
    Ok(rustix::fs::open(path, flags | OFlags::CLOEXEC, Mode::empty())?.into())
}

/// The same file for writing without the page cache, where the filesystem allows that.
pub(super) fn reopen_direct(file: &File) -> Option<File> {
    reopen(file, OFlags::WRONLY | OFlags::DIRECT).ok()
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
        // SAFETY: the spans are distinct, live parts of the transfer's buffer. Only this thread can
        // reach it, and does nothing else until the slices are gone.
        let slice = |span: *mut [u8]| IoSliceMut::new(unsafe { &mut *span });
        let mut parts: Vec<_> = memory_of(&transfer).map(slice).collect();
        let (mut rest, mut offset) = (&mut parts[..], self.offset(transfer.extent));
        while !rest.is_empty() && offset < self.size {
            let moved =
                progress(|| rustix::io::preadv(&self.file, rest, offset)).map_err(Error::driver)?;
            IoSliceMut::advance_slices(&mut rest, moved);
            offset += moved as u64;
        }
        rest.iter_mut().for_each(|padding| padding.fill(0));
        Ok(())
    }

    async fn write(&self, transfer: Transfer) -> quod_block::Result {
        if !self.latest_run.borrow().is_continued_by(&transfer) {
            self.latest_run.take();
        }
        let run = self.latest_run.borrow().clone();
        run.transfers.borrow_mut().push(transfer);
        // Lets the other writes that are ready join the run. The first one back carries it out.
        yield_now().await;
        let carry_out = || self.write_run(&run.transfers.take()).map_err(Error::driver);
        run.result.get_or_init(carry_out).clone()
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

    async fn allocation(&self, extent: Extent) -> quod_block::Result<Allocation> {
        let (start, block) = (self.offset(extent), u64::from(BLOCK_SIZE));
        let data = sparse::next_data(&self.file, start..start + self.info.bytes(extent.blocks));
        Ok(match data {
            None => Allocation::zero(extent.blocks),
            Some(data) if data.start - start >= block => {
                Allocation::zero((data.start - start) / block)
            }
            Some(data) => Allocation::data((data.end - start).div_ceil(block)),
        })
    }

    fn inspect(&self, report: &mut Report) {
        report.add("driver", "file");
    }
}
