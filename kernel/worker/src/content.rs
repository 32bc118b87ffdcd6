//! Reading all that an image holds, without touching what is unallocated.

use alloc::{
    collections::VecDeque,
    string::{String, ToString},
    vec::Vec,
};
use core::{mem, ops::Range};

use quod_block::{ByteOffset, Disk, Extent, Sector};

use crate::{
    error::{Error, Result},
    protocol::{Reply, Source},
    worker::Worker,
};

/// Pieces start and end at multiples of this, so that they split no compressed cluster.
const PIECE_BYTES: u64 = 2 << 20;
/// How many pieces each reader may have in hand, so that it never waits for the next.
const PIECES_PER_READER: usize = 2;
/// Progress is reported to the tool once in this many pieces.
const PIECES_PER_REPORT: u32 = 8;

impl Worker {
    /// The first problem with the image, if any. Its tables are checked only as they are used, so
    /// this reads all its content.
    pub async fn verify(&mut self, source: &Source) -> Result<Option<String>> {
        let device = self.open(source).await?;
        let read = self.read_all(source, device.disk(), async |_, _| Ok(()));
        Ok(read.await.err().map(|problem| problem.to_string()))
    }

    /// Gives `take` the offset and bytes of every piece that is not known to be zeroes, in order.
    /// `disk` is the content of `source`.
    pub async fn read_all(
        &mut self,
        source: &Source,
        disk: &Disk,
        mut take: impl AsyncFnMut(u64, &[u8]) -> Result,
    ) -> Result {
        let readers = self.link.sender.host.readers(source);
        let (mut turns, mut waiting) = (readers.iter().cycle(), VecDeque::new());
        let (mut next, mut bytes) = (next_piece(disk, 0).await?, Vec::new());
        let mut count = 0u32;
        loop {
            while waiting.len() < (readers.len() * PIECES_PER_READER).max(1)
                && let Some(range) = next.take()
            {
                bytes.resize((range.end - range.start) as usize, 0);
                let reader = turns.next();
                if let Some(reader) = reader {
                    reader.ask(range.start, mem::take(&mut bytes));
                }
                waiting.push_back((range.start, reader));
                next = next_piece(disk, range.end).await?;
            }
            let Some((offset, reader)) = waiting.pop_front() else {
                return Ok(());
            };
            match reader {
                Some(reader) => bytes = reader.answer().map_err(Error::Other)?,
                None => disk.read_at(ByteOffset(offset), &mut bytes).await?,
            }
            take(offset, &bytes).await?;
            count = (count + 1) % PIECES_PER_REPORT;
            if count == 0 {
                let (done, total) = (offset, disk.info().size());
                self.link.send(&Reply::Progress { done, total }).await?;
            }
        }
    }
}

/// The first piece at or after `offset` that may hold data.
async fn next_piece(disk: &Disk, mut offset: u64) -> Result<Option<Range<u64>>> {
    let info = disk.info();
    while offset < info.size() {
        let first = offset / u64::from(info.block_size);
        let rest = Extent::new(Sector(first), info.block_count - first);
        let found = disk.allocation(rest).await?;
        if !found.is_zero {
            let length = (PIECE_BYTES - offset % PIECE_BYTES).min(info.size() - offset);
            return Ok(Some(offset..offset + length));
        }
        offset += info.bytes(found.blocks);
    }
    Ok(None)
}
