//! A file as a disk.

use alloc::collections::VecDeque;
use alloc::rc::Rc;
use core::cell::{Cell, RefCell};
use core::ops::Range;

use quod_block::runtime::Semaphore;
use quod_block::{
    Access, Allocation, ByteOffset, DeviceFlags, Disk, Driver, Extent, Info, Pool, Remap, Report,
    Transfer,
};
use quod_fs_driver::{Capability, Error, Result};

use super::File;

const SECTOR: u64 = 512;
/// The trim granularity, which is the usual block size of ext4. A trim frees only whole blocks of
/// the filesystem.
const TRIM_BYTES: u32 = 4096;
/// How many stretches without a hole are remembered.
const REMEMBERED: usize = 16;

/// A file that is used as a [`Disk`] with 512-byte blocks.
///
/// Whole blocks of the filesystem go straight between the caller's buffer and the file's extents.
/// A flush syncs the filesystem, and a trim makes a hole where the format can. The disk is thin,
/// and [can grow](Disk::can_grow). Until this is closed, no other handle can change the file.
/// Its time of modification may lag by as much as the filesystem waits to sync.
#[derive(Debug)]
pub struct FileDisk {
    driver: Rc<FileDriver>,
    disk: Disk,
}

impl FileDisk {
    /// Makes a disk of `file`, padded with zeroes to whole blocks. It is read-only if the mount is.
    pub async fn open(file: File) -> Result<Self> {
        let mount = file.mount().clone();
        mount.hold_as_disk(&file.open)?;
        let (length, below) = (file.len().await?, mount.disk()?);
        let mut info = Info::new(SECTOR as u32, length.div_ceil(SECTOR));
        info.physical_block_size = below.info().physical_block_size;
        if mount.read_only.is_some() {
            info.flags = DeviceFlags::READ_ONLY;
        } else if mount.supports(Capability::Holes) {
            (info.flags, info.trim_granularity) = (DeviceFlags::TRIM, TRIM_BYTES);
        }
        let driver = Rc::new(FileDriver {
            file: RefCell::new(Some(Rc::new(file))),
            info: Cell::new(info),
            below,
            room: Cell::new(0),
            changes: Semaphore::new(usize::MAX),
            filled: RefCell::default(),
        });
        driver.measure_room().await?;
        let disk = Disk::new(&mount.runtime, driver.clone());
        if length < info.size() {
            disk.set_length(length);
        }
        Ok(Self { driver, disk })
    }

    /// The disk.
    pub fn disk(&self) -> &Disk {
        &self.disk
    }

    /// Whether it is made of `file`, under whatever name.
    pub fn is(&self, file: &File) -> bool {
        (self.driver.file()).is_ok_and(|own| own.is_same_file(file))
    }

    /// Waits for the requests queued so far, and lets go of the file. It does not flush. Later
    /// requests fail.
    pub async fn close(&self) {
        self.disk.drain().await;
        self.driver.file.take();
    }
}

struct FileDriver {
    /// `None` once it is closed.
    file: RefCell<Option<Rc<File>>>,
    /// After the disk has grown, it is longer than the file until its end is written.
    info: Cell<Info>,
    /// The disk of the filesystem.
    below: Disk,
    /// The filesystem's free bytes when last asked.
    room: Cell<u64>,
    /// A readers-writer lock. A write or a trim holds one permit. Finding or filling a hole takes
    /// them all, or its zeroes could overwrite a concurrent write to that hole.
    changes: Semaphore,
    /// Stretches that are known to have no hole. Finding the end of one walks all its extents.
    filled: RefCell<VecDeque<Range<u64>>>,
}

quod_block::runtime::debug_by_name!(FileDriver);

fn bytes_of(extent: Extent) -> Range<u64> {
    extent.start.0 * SECTOR..extent.end().0 * SECTOR
}

fn for_disk<T>(result: Result<T>) -> quod_block::Result<T> {
    result.map_err(|error| match error {
        Error::Disk(error) => error,
        error => quod_block::Error::driver(error),
    })
}

impl FileDriver {
    fn file(&self) -> Result<Rc<File>> {
        self.file.borrow().clone().ok_or(Error::Unmounted)
    }

    async fn measure_room(&self) -> Result {
        let file = self.file()?;
        let free = file.mount().driver()?.space().await?.free;
        (self.room).set(free.min(self.below.room().unwrap_or(u64::MAX)));
        Ok(())
    }

    /// The first stretch from `offset` on that is not a hole.
    async fn next_data(&self, offset: u64) -> Result<Option<Range<u64>>> {
        let known = (self.filled.borrow().iter())
            .find(|it| it.contains(&offset))
            .cloned();
        if let Some(known) = known {
            return Ok(Some(offset..known.end));
        }
        // A trim must not make the answer untrue before it is remembered.
        let _alone = self.changes.acquire(usize::MAX).await;
        let data = self.file()?.next_data(offset).await?;
        if let Some(data) = &data {
            let mut filled = self.filled.borrow_mut();
            match filled.iter_mut().find(|known| known.end == data.start) {
                Some(known) => known.end = data.end,
                None => filled.push_front(data.clone()),
            }
            filled.truncate(REMEMBERED);
        }
        Ok(data)
    }

    /// Writes zeroes wherever `bytes` has a hole, or lies past the end of the file.
    async fn fill_holes(&self, mut bytes: Range<u64>) -> Result {
        static ZEROES: [u8; TRIM_BYTES as usize] = [0; _];
        while !bytes.is_empty() {
            if let Some(data) = self.next_data(bytes.start).await?
                && data.start == bytes.start
            {
                bytes.start = data.end;
                continue;
            }
            let (_alone, file) = (self.changes.acquire(usize::MAX).await, self.file()?);
            let data = file.next_data(bytes.start).await?;
            let end = data.map_or(bytes.end, |data| data.start.min(bytes.end));
            while bytes.start < end {
                let length = (end - bytes.start).min(ZEROES.len() as u64);
                file.write_at(bytes.start, &ZEROES[..length as usize])
                    .await?;
                bytes.start += length;
            }
        }
        Ok(())
    }

    async fn discard(&self, bytes: Range<u64>) -> Result {
        let (_shared, file) = (self.changes.acquire(1).await, self.file()?);
        self.filled.borrow_mut().clear();
        let ((driver, node), _changing) = (file.parts()?, file.change_content()?);
        driver.discard(node, bytes).await
    }
}

impl Driver for FileDriver {
    fn info(&self) -> Info {
        self.info.get()
    }

    fn pool(&self) -> Pool {
        self.below.pool()
    }

    fn map(&self, extent: Extent, access: Access) -> Option<Remap<'_>> {
        let file = self.file.borrow();
        let (driver, node) = file.as_ref()?.parts().ok()?;
        let offset = driver.locate(node, bytes_of(extent), access)?;
        Some(Remap::new(&self.below, ByteOffset(offset)))
    }

    async fn read(&self, transfer: Transfer) -> quod_block::Result {
        let Transfer {
            buffer,
            offset,
            length,
            ..
        } = &transfer;
        let (file, start) = (for_disk(self.file())?, bytes_of(transfer.extent).start);
        let found = for_disk(file.read_into(start, buffer, *offset, *length).await)?;
        buffer.fill(offset + found, length - found, 0);
        Ok(())
    }

    async fn write(&self, transfer: Transfer) -> quod_block::Result {
        let Transfer {
            buffer,
            offset,
            length,
            ..
        } = &transfer;
        let (file, start) = (for_disk(self.file())?, bytes_of(transfer.extent).start);
        let _shared = self.changes.acquire(1).await;
        for_disk(file.write_from(start, buffer, *offset, *length).await)
    }

    async fn flush(&self) -> quod_block::Result {
        if self.info.get().is_read_only() {
            return Ok(());
        }
        for_disk(for_disk(self.file())?.sync().await)?;
        for_disk(self.measure_room().await)
    }

    async fn trim(&self, extent: Extent, _secure: bool) -> quod_block::Result {
        for_disk(self.discard(bytes_of(extent)).await)
    }

    fn room(&self) -> Option<u64> {
        (!self.info.get().is_read_only()).then(|| self.room.get())
    }

    async fn reserve(&self, extent: Extent) -> quod_block::Result {
        for_disk(self.fill_holes(bytes_of(extent)).await)
    }

    fn grow(&self, size: u64) -> bool {
        let mut info = self.info.get();
        if !info.is_read_only() {
            info.block_count = info.block_count.max(size.div_ceil(SECTOR));
            self.info.set(info);
        }
        !info.is_read_only()
    }

    async fn allocation(&self, extent: Extent) -> quod_block::Result<Allocation> {
        let start = bytes_of(extent).start;
        Ok(match for_disk(self.next_data(start).await)? {
            None => Allocation::zero(extent.blocks),
            Some(data) if data.start - start >= SECTOR => {
                Allocation::zero((data.start - start) / SECTOR)
            }
            Some(data) => Allocation::data((data.end - start).div_ceil(SECTOR)),
        })
    }

    fn inspect(&self, report: &mut Report) {
        report.add("driver", "file");
    }
}
