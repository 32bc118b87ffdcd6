//! Writing many single blocks in few requests.

use alloc::rc::Rc;

use quod_block::{Buffer, ByteOffset};
use zerocopy::IntoBytes;

use crate::Result;
use crate::arithmetic::Exact;
use crate::device::{Device, Direction};
use crate::format::geometry::Run;
use crate::format::superblock::{self, Superblock};

/// The size of the buffer that a mount keeps, so that a commit never lacks one.
pub const RESERVE_BYTES: usize = 64 << 10;
const MOST_BYTES: usize = 512 << 10;

/// Copies blocks into a buffer, and writes those that lie in a row on the disk together.
pub struct Outbox {
    device: Rc<Device>,
    pub buffer: Buffer,
    /// The blocks at the end of the used part whose write has not been started.
    unsent: Run,
    /// How many bytes of the buffer are used.
    used: usize,
}

impl Outbox {
    /// One for about `blocks` blocks. If those are few, or memory is short, it uses `reserve`.
    pub fn new(device: &Rc<Device>, reserve: &Buffer, blocks: usize) -> Self {
        let size = device.bytes(blocks as u64).min(MOST_BYTES);
        let larger = (size > reserve.size()).then(|| device.disk.pool().try_take(size).ok());
        Self {
            device: device.clone(),
            buffer: larger.flatten().unwrap_or_else(|| reserve.clone()),
            unsent: Run::default(),
            used: 0,
        }
    }

    /// Where in the buffer the content of `block` must be put, before anything is awaited.
    pub async fn place_for(&mut self, block: u64) -> Result<usize> {
        if self.used >= self.buffer.size() {
            self.settle().await?;
        } else if block != self.unsent.end() {
            self.send();
        }
        if self.unsent.count == 0 {
            self.unsent.start = block;
        }
        let at = self.used;
        self.unsent.count = self.unsent.count.plus(1);
        self.used = at.plus(self.device.block_size);
        Ok(at)
    }

    /// Writes `bytes`, followed by zeroes, as `block`.
    pub async fn put(&mut self, block: u64, bytes: &[u8]) -> Result {
        let at = self.place_for(block).await?;
        self.buffer.write(at, bytes);
        self.buffer.fill(
            at.plus(bytes.len()),
            self.device.block_size.minus(bytes.len()),
            0,
        );
        Ok(())
    }

    /// Writes the superblock, and nothing else of its block.
    pub async fn put_superblock(&mut self, superblock: &Superblock) -> Result {
        self.settle().await?;
        let (offset, bytes) = (ByteOffset(superblock::OFFSET), superblock.as_bytes());
        self.buffer.write(0, bytes);
        _ = self
            .device
            .write(offset, &self.buffer, 0, bytes.len())
            .await;
        self.device.check()
    }

    fn send(&mut self) {
        let run = core::mem::take(&mut self.unsent);
        if run.count > 0 {
            let at = self.used.minus(self.device.bytes(run.count));
            self.device.start(Direction::Write, run, &self.buffer, at);
        }
    }

    async fn settle(&mut self) -> Result {
        self.send();
        self.used = 0;
        self.device.settle().await
    }

    /// Makes all that has been written durable, through this or otherwise.
    pub async fn flush(&mut self) -> Result {
        self.settle().await?;
        self.device.flush().await
    }
}
