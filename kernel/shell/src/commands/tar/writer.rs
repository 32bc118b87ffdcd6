//! Writing an archive to a file or a device, in large requests.

use alloc::vec::Vec;
use core::ops::Range;

use super::format::{BLOCK, padding};
use crate::{
    commands::stream::{Endpoint, chunk_size},
    error::{Error, Result},
    progress::Progress,
    shell::Shell,
};

/// GNU tar reads and writes twenty blocks at a time, and some readers need a whole last record.
const RECORD: u64 = 20 * BLOCK as u64;

pub struct Writer {
    target: Endpoint,
    /// The size of a device. A file has no such limit.
    capacity: u64,
    /// How many bytes have gone to the target.
    written: u64,
    pending: Vec<u8>,
    chunk: usize,
}

impl Writer {
    pub async fn new(shell: &Shell, target: Endpoint) -> Result<Self> {
        let capacity = match target {
            Endpoint::File(..) => u64::MAX,
            Endpoint::Device(_) => target.size().await?,
        };
        let chunk = chunk_size(shell);
        shell.ensure_memory(chunk as u64)?;
        Ok(Self {
            target,
            capacity,
            written: 0,
            pending: Vec::with_capacity(chunk),
            chunk,
        })
    }

    pub fn target(&self) -> &Endpoint {
        &self.target
    }

    pub fn position(&self) -> u64 {
        self.written + self.pending.len() as u64
    }

    pub async fn write(&mut self, mut bytes: &[u8]) -> Result {
        while !bytes.is_empty() {
            let (now, later) = bytes.split_at(bytes.len().min(self.space().await?));
            self.pending.extend_from_slice(now);
            bytes = later;
        }
        Ok(())
    }

    pub async fn copy(
        &mut self,
        source: &Endpoint,
        mut range: Range<u64>,
        progress: &Progress<'_>,
    ) -> Result {
        while !range.is_empty() {
            let length = (range.end - range.start).min(self.space().await? as u64);
            source
                .read_onto(range.start, length as usize, &mut self.pending)
                .await?;
            range.start += length;
            progress.advance(length)?;
        }
        Ok(())
    }

    /// Fills the current block with zeroes.
    pub async fn pad(&mut self) -> Result {
        self.write(&[0; BLOCK][..padding(self.position())]).await
    }

    /// Writes the end mark, which is two blocks of zeroes, and all that is still pending.
    pub async fn finish(mut self) -> Result {
        let marked = self.position() + 2 * BLOCK as u64;
        let end = marked
            .next_multiple_of(RECORD)
            .min(self.capacity)
            .max(marked);
        while self.position() < end {
            self.write(&[0; BLOCK]).await?;
        }
        self.flush().await
    }

    /// How many more bytes can be held, which is at least one.
    async fn space(&mut self) -> Result<usize> {
        if self.pending.len() == self.chunk {
            self.flush().await?;
        }
        Ok(self.chunk - self.pending.len())
    }

    async fn flush(&mut self) -> Result {
        if self.position() > self.capacity {
            return Err(Error::ArchiveTooLarge(
                self.target.name().into(),
                self.capacity,
            ));
        }
        self.target.write_at(self.written, &self.pending).await?;
        self.written = self.position();
        self.pending.clear();
        Ok(())
    }
}
