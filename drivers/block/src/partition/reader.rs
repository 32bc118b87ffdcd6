//! A disk as the partition library reads it: a block at a time, here from a window of many.

use core::convert::Infallible;
use core::pin::Pin;
use core::task::{Context, Poll, ready};

use hadris_io::{ErrorKind, ErrorType};
use hadris_storage::async_::BlockDevice;
use hadris_storage::{BlockIndex, BlockSize};

use super::Error;
use crate::{Buffer, Completion, Disk, Extent, Info, Request, Result, Sector};

/// Holds the first block, the GPT header and the usual entries, so that one request reads them.
const WINDOW: usize = 24 << 10;
/// Enough for the longest chain of logical partitions; it cuts short a GPT that claims megabytes.
const MAX_REQUESTS: u32 = 300;

/// A master boot record.
pub(super) type FirstBytes = [u8; 512];

pub(super) struct Reader<'a> {
    disk: &'a Disk,
    info: Info,
    block_size: BlockSize,
    buffer: Buffer,
    window: Extent,
    filling: Option<Completion>,
    requests: u32,
    /// Kept here because the library's errors must be `Send`, and ours are not.
    failure: Option<crate::Error>,
}

impl<'a> Reader<'a> {
    /// A reader whose window holds the start of the disk.
    pub(super) async fn new(disk: &'a Disk) -> Result<Self> {
        let info = disk.info();
        let mut reader = Self {
            disk,
            info,
            block_size: BlockSize::new(info.block_size).ok_or(crate::Error::ZeroLength)?,
            buffer: disk.buffer(WINDOW.max(info.block_size as usize)).await?,
            window: Extent::default(),
            filling: None,
            requests: 0,
            failure: None,
        };
        core::future::poll_fn(|context| reader.poll_window(context, Sector(0))).await?;
        Ok(reader)
    }

    /// The start of the disk. Call it before the window moves.
    pub(super) fn first_bytes(&self) -> FirstBytes {
        let mut bytes = [0; _];
        self.buffer.read(0, &mut bytes);
        bytes
    }

    /// The block size that the disk's GPT was made for, if that is not the disk's own. A GPT's
    /// header is in block 1, so its offset tells. Call it before the window moves.
    pub(super) fn foreign_gpt_block_size(&self) -> Option<u32> {
        let has_header = |&block_size: &u32| {
            let mut signature = [0; 8];
            self.buffer.read(block_size as usize, &mut signature);
            signature == *b"EFI PART"
        };
        let mut sizes = [512, 1024, 2048, 4096].into_iter();
        sizes.find(|size| has_header(size) && !has_header(&self.info.block_size))
    }

    /// The error behind the library's `complaint`.
    pub(super) fn explain(self, complaint: &'static str) -> crate::Error {
        self.failure.unwrap_or(Error::Damaged(complaint).into())
    }

    /// Brings `block` into the window, and gives its offset there.
    fn poll_window(&mut self, context: &mut Context<'_>, block: Sector) -> Poll<Result<usize>> {
        if !(self.window.start..self.window.end()).contains(&block) {
            self.requests += 1;
            if self.requests > MAX_REQUESTS {
                return Poll::Ready(Err(Error::TooLarge.into()));
            }
            let capacity = self.buffer.size() as u64 / u64::from(self.info.block_size);
            let blocks = self
                .info
                .block_count
                .saturating_sub(block.0)
                .clamp(1, capacity);
            self.window = Extent::new(block, blocks);
            self.filling = Some(
                self.disk
                    .queue(Request::read(block, blocks, &self.buffer, 0)),
            );
        }
        if let Some(filling) = &mut self.filling {
            ready!(Pin::new(filling).poll(context))?;
        }
        Poll::Ready(Ok(self.info.bytes(block.0 - self.window.start.0) as usize))
    }
}

impl ErrorType for Reader<'_> {
    type Error = Infallible;
}

impl BlockDevice for Reader<'_> {
    /// The blocks of the call that have been copied.
    type State = usize;

    fn block_size(&self) -> BlockSize {
        self.block_size
    }

    fn block_count(&self) -> u64 {
        self.info.block_count
    }

    fn poll_read_blocks(
        &mut self,
        done: &mut usize,
        context: &mut Context<'_>,
        first: BlockIndex,
        into: &mut [u8],
    ) -> Poll<Result<(), hadris_io::Error<Infallible>>> {
        for block in into.chunks_mut(self.info.block_size as usize).skip(*done) {
            match ready!(self.poll_window(context, Sector(first.get()) + *done as u64)) {
                Ok(offset) => self.buffer.read(offset, block),
                Err(error) => {
                    self.failure = Some(error);
                    return Poll::Ready(Err(hadris_io::Error::new(ErrorKind::Io, "read failed")));
                }
            }
            *done += 1;
        }
        Poll::Ready(Ok(()))
    }

    /// A read in flight touches only the window, which it keeps alive.
    fn cancel(&mut self, _done: &mut usize) {}
}
