//! An open file.

mod copy;
mod disk;

use alloc::boxed::Box;
use alloc::rc::Rc;
use alloc::vec::Vec;
use core::fmt;
use core::ops::Range;

use quod_block::Buffer;
use quod_block::runtime::yield_now;
use quod_fs_driver::{
    Capability, Driver, Error, Metadata, Node, Result, SetMetadata, Sink, Source,
};

pub(crate) use self::copy::copy_range;
pub use self::disk::FileDisk;

use crate::mount::{Changing, Mount, Open, Owner};

/// An open file. It has no position: every call gives an offset. Dropping it closes it, and neither
/// loses its changes nor makes them durable.
///
/// Its errors name no path. Those of a [`Stream`](crate::Stream) over it do.
pub struct File {
    owner: Rc<Owner>,
    open: Rc<Open>,
    path: Vec<u8>,
}

fn check_range(buffer: &Buffer, offset: usize, length: usize) -> Result {
    match offset.checked_add(length) {
        Some(end) if end <= buffer.size() => Ok(()),
        _ => Err(Error::Disk(quod_block::Error::OutOfBuffer {
            offset: offset as u64,
            length: length as u64,
            size: buffer.size() as u64,
        })),
    }
}

pub(crate) fn check_changes(changes: &SetMetadata) -> Result {
    if changes.mode.is_some_and(|mode| mode > 0o7777) {
        return Err(Error::InvalidInput("a mode is at most 07777"));
    }
    Ok(())
}

impl File {
    pub(crate) fn new(owner: Rc<Owner>, open: Rc<Open>, path: Vec<u8>) -> Self {
        Self { owner, open, path }
    }

    /// The path by which it was opened.
    pub fn path(&self) -> &[u8] {
        &self.path
    }

    /// Gives it another path for errors to name, such as one that includes its mount point.
    #[must_use]
    pub fn with_path(mut self, path: impl AsRef<[u8]>) -> Self {
        self.path = path.as_ref().into();
        self
    }

    /// Reads from `offset` and says how many bytes: fewer than `into` holds only at the end.
    pub async fn read_at(&self, offset: u64, into: &mut [u8]) -> Result<usize> {
        self.read(offset, Sink::Slice(into)).await
    }

    /// Writes all of `bytes` at `offset`. A gap before them reads as zeroes. If it fails, or the
    /// future is dropped, only the start of them may have been written.
    pub async fn write_at(&self, offset: u64, bytes: &[u8]) -> Result<()> {
        self.write(offset, Source::Slice(bytes)).await
    }

    /// Writes all of `bytes` at the end, and says where that was. Concurrent appends do not
    /// interleave.
    pub async fn append(&self, bytes: &[u8]) -> Result<u64> {
        let _turn = self.mount().appending.lock().await;
        let end = self.len().await?;
        self.write_at(end, bytes).await.map(|()| end)
    }

    /// A zeroed buffer of `size` bytes that this file's disk uses without a copy.
    pub async fn buffer(&self, size: usize) -> Result<Buffer> {
        Ok(self.mount().disk()?.buffer(size).await?)
    }

    /// The pool of those buffers, for a caller that fills them itself and needs no zeroes.
    pub fn pool(&self) -> Result<quod_block::Pool> {
        Ok(self.mount().disk()?.pool())
    }

    /// [`read_at`](Self::read_at) into `length` bytes of a buffer, from `buffer_offset` on. Whole
    /// blocks go straight from the disk, with no copy.
    pub async fn read_into(
        &self,
        offset: u64,
        buffer: &Buffer,
        buffer_offset: usize,
        length: usize,
    ) -> Result<usize> {
        check_range(buffer, buffer_offset, length)?;
        self.read(offset, Sink::Buffer(buffer, buffer_offset, length))
            .await
    }

    /// [`write_at`](Self::write_at) from `length` bytes of a buffer, from `buffer_offset` on. Whole
    /// blocks go straight to the disk, with no copy. The buffer may be changed once this has
    /// returned; if the future is dropped, not until the buffer [is unique](Buffer::is_unique).
    pub async fn write_from(
        &self,
        offset: u64,
        buffer: &Buffer,
        buffer_offset: usize,
        length: usize,
    ) -> Result<()> {
        check_range(buffer, buffer_offset, length)?;
        self.write(offset, Source::Buffer(buffer, buffer_offset, length))
            .await
    }

    /// Copies up to `len` bytes at `offset` in `source`, which may be on another filesystem, to the
    /// same offset here, and says how many there were. Several reads and writes are in flight at
    /// once, with no copy in memory if both files are on one device. Holes and long runs of zeroes
    /// that go past the end of this file become holes.
    ///
    /// If it fails, or the future is dropped, only the start may have been copied.
    pub async fn copy_from(&self, source: &Self, offset: u64, len: u64) -> Result<u64> {
        let end = source.len().await?.min(offset.saturating_add(len));
        drop(self.change_content()?);
        let (old_len, mut at) = (self.len().await?, offset);
        // Holes can be skipped only past this file's old end. Before that, the old data must be
        // overwritten.
        let holes_from = if self.mount().supports(Capability::Holes) {
            old_len
        } else {
            u64::MAX
        };
        while at < end {
            let mut part = at..end.min(holes_from);
            if at >= holes_from {
                let data = source.next_data(at).await?.unwrap_or(end..end);
                part = data.start.min(end)..data.end.min(end);
            }
            let copied = copy_range(source.side()?, self.side()?, part.clone(), holes_from);
            at = Box::pin(copied).await.map_err(|(error, _)| error)?;
            if at < part.end {
                break;
            }
        }
        if at > offset && at > self.len().await? {
            self.set_len(at).await?;
        }
        Ok(at - offset)
    }

    /// Its length in bytes.
    pub async fn len(&self) -> Result<u64> {
        Ok(self.metadata().await?.len)
    }

    /// Whether its length is zero.
    pub async fn is_empty(&self) -> Result<bool> {
        Ok(self.len().await? == 0)
    }

    /// The facts about it.
    pub async fn metadata(&self) -> Result<Metadata> {
        let (driver, node) = self.parts()?;
        driver.metadata(node).await
    }

    /// Changes its mode, owner or times, as [`FileSystem::set_metadata`](crate::FileSystem::set_metadata) does.
    pub async fn set_metadata(&self, changes: SetMetadata) -> Result<()> {
        let ((driver, node), _changing) = (self.parts()?, self.mount().change()?);
        check_changes(&changes)?;
        driver.set_metadata(node, &changes).await
    }

    /// The first range from `offset` on that is not a hole, if there is any.
    pub async fn next_data(&self, offset: u64) -> Result<Option<Range<u64>>> {
        let (driver, node) = self.parts()?;
        driver.next_data(node, offset).await
    }

    /// Cuts it short, or extends it with zeroes. On FAT those are written, and if the future is
    /// dropped, only some of them may have been.
    pub async fn set_len(&self, len: u64) -> Result<()> {
        let ((driver, node), _changing) = (self.parts()?, self.change_content()?);
        driver.set_len(node, len).await
    }

    /// Makes its content, length and name durable, along with the filesystem's other changes.
    pub async fn sync(&self) -> Result<()> {
        self.mount().sync().await
    }

    /// Whether both are one file, under whatever names they were opened.
    pub fn is_same_file(&self, other: &Self) -> bool {
        Rc::ptr_eq(&self.owner, &other.owner) && self.open.id() == other.open.id()
    }

    async fn read(&self, offset: u64, sink: Sink<'_>) -> Result<usize> {
        if self.mount().is_turn_due(sink.len() as u64) {
            yield_now().await;
        }
        let (driver, node) = self.parts()?;
        driver.read(node, offset, sink).await
    }

    async fn write(&self, offset: u64, source: Source<'_>) -> Result {
        if source.is_empty() {
            return Ok(());
        } else if self.mount().is_turn_due(source.len()) {
            yield_now().await;
        }
        let ((driver, node), _changing) = (self.parts()?, self.change_content()?);
        if offset.checked_add(source.len()).is_none() {
            return Err(Error::FileTooLarge);
        }
        driver.write(node, offset, source).await
    }

    fn change_content(&self) -> Result<Changing<'_>> {
        (self.mount()).check_not_disk(self.open.node()?, Some(&self.open))?;
        self.mount().change()
    }

    fn mount(&self) -> &Rc<Mount> {
        &self.owner.0
    }

    fn parts(&self) -> Result<(Rc<dyn Driver>, &Node)> {
        Ok((self.mount().driver()?, self.open.node()?))
    }

    pub(crate) fn side(&self) -> Result<copy::Side<'_>> {
        Ok((self.mount(), self.open.node()?))
    }
}

impl fmt::Debug for File {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("File").finish_non_exhaustive()
    }
}
