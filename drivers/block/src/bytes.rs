//! Reads and writes at any byte offset, staged through the disk's own pages.

use alloc::boxed::Box;

use quod_runtime::Boxed;

use crate::{Buffer, ByteOffset, Disk, Error, Request, Result, Sector};

/// The most bytes that one call stages at once.
const CHUNK: usize = 1 << 20;

/// Copies between the caller's bytes and a stage: (stage, offset in it, bytes done so far, length).
type Copier<'a> = &'a mut dyn FnMut(&Buffer, usize, usize, usize);

impl Disk {
    /// Fills `into` from `offset`. Neither needs any alignment.
    pub async fn read_at(&self, offset: ByteOffset, into: &mut [u8]) -> Result {
        self.staged_read(offset, into.len(), &mut |stage, at, done, length| {
            stage.read(at, &mut into[done..][..length]);
        })
        .await
    }

    /// Writes `bytes` at `offset`. Neither needs any alignment, and concurrent calls may change
    /// different bytes of one block. If the future is dropped, any part may still be written.
    pub async fn write_at(&self, offset: ByteOffset, bytes: &[u8]) -> Result {
        self.staged_write(offset, bytes.len(), &mut |stage, at, done, length| {
            stage.write(at, &bytes[done..][..length]);
        })
        .await
    }

    /// [`read_at`](Self::read_at) into `length` bytes of a buffer, from `buffer_offset` on. Whole blocks
    /// need no copy.
    pub async fn read_into(
        &self,
        offset: ByteOffset,
        buffer: &Buffer,
        buffer_offset: usize,
        length: usize,
    ) -> Result {
        if let Some((sector, blocks)) = self.whole_blocks(offset, length) {
            return self
                .queue(Request::read(sector, blocks, buffer, buffer_offset))
                .await;
        }
        buffer.check_range(buffer_offset, length as u64)?;
        self.staged_read(offset, length, &mut |stage, at, done, length| {
            buffer.copy_from(buffer_offset + done, stage, at, length);
        })
        .await
    }

    /// [`write_at`](Self::write_at) from `length` bytes of a buffer, from `buffer_offset` on. Whole
    /// blocks need no copy.
    pub async fn write_from(
        &self,
        offset: ByteOffset,
        buffer: &Buffer,
        buffer_offset: usize,
        length: usize,
    ) -> Result {
        if let Some((sector, blocks)) = self.whole_blocks(offset, length) {
            return self
                .queue(Request::write(sector, blocks, buffer, buffer_offset))
                .await;
        }
        buffer.check_range(buffer_offset, length as u64)?;
        self.staged_write(offset, length, &mut |stage, at, done, length| {
            stage.copy_from(at, buffer, buffer_offset + done, length);
        })
        .await
    }

    fn whole_blocks(&self, offset: ByteOffset, length: usize) -> Option<(Sector, u64)> {
        let (block, length) = (u64::from(self.info().block_size), length as u64);
        let whole = length > 0 && offset.0.is_multiple_of(block) && length.is_multiple_of(block);
        whole.then(|| (Sector(offset.0 / block), length / block))
    }

    #[inline(never)]
    fn staged_read<'a>(
        &'a self,
        offset: ByteOffset,
        length: usize,
        copy: Copier<'a>,
    ) -> Boxed<'a, Result> {
        Box::pin(async move {
            let mut cursor = Cursor::new(self, offset, length)?;
            if length == 0 {
                return Ok(());
            }
            let _budget = self.0.staging.budget.acquire(cursor.stage_size()).await;
            let stage = self
                .pool()
                .take_up_to(cursor.stage_size(), cursor.block)
                .await?;
            while cursor.left() > 0 {
                let (sector, skip) = cursor.position();
                let step = cursor.left().min(stage.size() - skip);
                let blocks = (skip + step).div_ceil(cursor.block) as u64;
                self.queue(Request::read(sector, blocks, &stage, 0)).await?;
                copy(&stage, skip, cursor.done, step);
                cursor.done += step;
            }
            Ok(())
        })
    }

    #[inline(never)]
    fn staged_write<'a>(
        &'a self,
        offset: ByteOffset,
        length: usize,
        copy: Copier<'a>,
    ) -> Boxed<'a, Result> {
        Box::pin(async move {
            let mut cursor = Cursor::new(self, offset, length)?;
            if self.info().is_read_only() {
                return Err(Error::ReadOnly);
            }
            if length == 0 {
                return Ok(());
            }
            let _budget = self.0.staging.budget.acquire(cursor.stage_size()).await;
            let stage = self
                .pool()
                .take_up_to(cursor.stage_size(), cursor.block)
                .await?;
            while cursor.left() > 0 {
                let (sector, skip) = cursor.position();
                let blocks = cursor.left().min(stage.size()) / cursor.block;
                if skip == 0 && blocks > 0 {
                    copy(&stage, 0, cursor.done, blocks * cursor.block);
                    self.queue(Request::write(sector, blocks as u64, &stage, 0))
                        .await?;
                    cursor.done += blocks * cursor.block;
                    continue;
                }
                let step = cursor.left().min(cursor.block - skip);
                let mut last_patch = self.0.staging.patching.lock().await;
                if let Some(write) = last_patch.as_mut() {
                    // Its error, if any, belonged to its own caller.
                    _ = write.await;
                }
                self.queue(Request::read(sector, 1, &stage, 0)).await?;
                copy(&stage, skip, cursor.done, step);
                last_patch
                    .insert(self.queue(Request::write(sector, 1, &stage, 0)))
                    .await?;
                cursor.done += step;
            }
            Ok(())
        })
    }
}

/// Progress through a byte range that lies within the disk.
struct Cursor {
    offset: ByteOffset,
    length: usize,
    block: usize,
    done: usize,
}

impl Cursor {
    fn new(disk: &Disk, offset: ByteOffset, length: usize) -> Result<Self> {
        let info = disk.info();
        info.check_range(offset, length as u64)?;
        Ok(Self {
            offset,
            length,
            block: info.block_size as usize,
            done: 0,
        })
    }

    fn left(&self) -> usize {
        self.length - self.done
    }

    /// The current block, and how far into it the next byte is.
    fn position(&self) -> (Sector, usize) {
        let (at, block) = (self.offset.0 + self.done as u64, self.block as u64);
        (Sector(at / block), (at % block) as usize)
    }

    fn stage_size(&self) -> usize {
        (self.position().1 + self.left())
            .min(CHUNK)
            .next_multiple_of(self.block)
    }
}
