//! Filling a disk from its start, in large writes.

use quod_block::{Buffer, ByteOffset, Disk, Request, Sector};

use super::CLUSTER_BYTES;
use crate::error::{Error, Result};

const BUFFER_BYTES: usize = 1 << 20;

pub(super) struct Appender {
    disk: Disk,
    block_bytes: u64,
    buffer: Buffer,
    /// Where on the disk the buffer belongs, which is at the start of a block.
    start: u64,
    /// How much of the buffer is in use.
    filled: usize,
    /// The disk's count of lost writes at the start. Another user's flush may be told of one first.
    losses: u64,
}

impl Appender {
    pub async fn new(disk: &Disk) -> Result<Self> {
        Ok(Self {
            disk: disk.clone(),
            block_bytes: disk.info().block_size.into(),
            buffer: disk.pool().take(BUFFER_BYTES).await?,
            start: 0,
            filled: 0,
            losses: disk.info().losses,
        })
    }

    /// Where the next byte will go.
    pub fn position(&self) -> u64 {
        self.start + self.filled as u64
    }

    pub async fn append(&mut self, mut bytes: &[u8]) -> Result {
        while !bytes.is_empty() {
            let (front, rest) = bytes.split_at(bytes.len().min(BUFFER_BYTES - self.filled));
            self.buffer.write(self.filled, front);
            self.advance(front.len()).await?;
            bytes = rest;
        }
        Ok(())
    }

    /// Appends copies of `byte` as far as `end`.
    pub async fn fill_to(&mut self, end: u64, byte: u8) -> Result {
        while self.position() < end {
            let length = (end - self.position()).min((BUFFER_BYTES - self.filled) as u64);
            self.buffer.fill(self.filled, length as usize, byte);
            self.advance(length as usize).await?;
        }
        Ok(())
    }

    /// Appends zeroes as far as `end`. A long run is left to the disk, where it may become a hole.
    pub async fn zero_to(&mut self, end: u64) -> Result {
        let first = self.position().div_ceil(self.block_bytes);
        let last = end / self.block_bytes;
        if last >= first + CLUSTER_BYTES / self.block_bytes {
            self.write_buffer().await?;
            self.check_fits(end)?;
            let zero = Request::zero(Sector(first), last - first);
            self.disk.queue(zero).await?;
            self.start = last * self.block_bytes;
        }
        self.fill_to(end, 0).await
    }

    /// Changes bytes that have been appended already.
    pub async fn rewrite(&mut self, offset: u64, bytes: &[u8]) -> Result {
        let end = offset + bytes.len() as u64;
        debug_assert!(end <= self.position());
        let boundary = self.start.clamp(offset, end);
        let (on_disk, buffered) = bytes.split_at((boundary - offset) as usize);
        if !buffered.is_empty() {
            self.buffer
                .write((boundary - self.start) as usize, buffered);
        }
        if !on_disk.is_empty() {
            self.disk.write_at(ByteOffset(offset), on_disk).await?;
        }
        Ok(())
    }

    /// Makes all that was appended durable, and only then `header`, at the start. Returns the length.
    pub async fn finish(mut self, header: &[u8]) -> Result<u64> {
        let length = self.position();
        self.write_buffer().await?;
        self.flush().await?;
        if !header.is_empty() {
            self.rewrite(0, header).await?;
            self.flush().await?;
        }
        Ok(length)
    }

    async fn flush(&self) -> Result {
        self.disk.flush().await?;
        Ok(self.disk.info().no_loss_since(self.losses)?)
    }

    async fn advance(&mut self, length: usize) -> Result {
        self.filled += length;
        match self.filled {
            BUFFER_BYTES => self.write_buffer().await,
            _ => Ok(()),
        }
    }

    /// Empties the buffer, with zeroes to complete its last block.
    async fn write_buffer(&mut self) -> Result {
        let length = self.filled.next_multiple_of(self.block_bytes as usize);
        if length > 0 {
            self.check_fits(self.start + length as u64)?;
            self.buffer.fill(self.filled, length - self.filled, 0);
            let offset = ByteOffset(self.start);
            self.disk
                .write_from(offset, &self.buffer, 0, length)
                .await?;
            (self.start, self.filled) = (self.start + length as u64, 0);
        }
        Ok(())
    }

    fn check_fits(&self, end: u64) -> Result {
        match self.disk.info().size() {
            size if size < end => Err(Error::TargetTooSmall(size)),
            _ => Ok(()),
        }
    }
}
