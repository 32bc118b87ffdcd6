//! Moving a lot of data, with several large requests in flight and little memory.

use alloc::{string::String, vec::Vec};
use core::{cell::Cell, ops::Range};

use futures_util::future::{join, join_all};
use quod_block::ByteOffset;
use quod_fs::File;
use quod_runtime::yield_now;
use quod_storage::{About, Access, Device};

use crate::{
    Shell,
    error::{Error, Result},
    progress::Progress,
    text::Size,
};

/// How many chunks [`in_parallel`] keeps in flight.
const LANES: usize = 4;

/// A file with its path, or a device.
pub enum Endpoint {
    File(File, String),
    Device(Device),
}

pub fn is_path(name: &str) -> bool {
    name.contains('/')
}

impl Endpoint {
    /// Opens the file or device `name` for reading.
    pub async fn source(shell: &Shell, name: String) -> Result<Self> {
        Ok(if is_path(&name) {
            Self::File(shell.attend(shell.storage.open(&name)).await?, name)
        } else {
            let device = shell.device(&name, Access::Read).await?;
            shell.attend(shell.storage.sync_contents(&device)).await?;
            Self::Device(device)
        })
    }

    pub fn name(&self) -> &str {
        match self {
            Self::File(_, path) => path,
            Self::Device(device) => device.name(),
        }
    }

    pub async fn size(&self) -> Result<u64> {
        Ok(match self {
            Self::File(file, path) => file.len().await.about(path)?,
            Self::Device(device) => device.disk().info().size(),
        })
    }

    /// The range of `length` bytes at `offset`, if it has them all.
    pub async fn range(&self, offset: u64, length: u64) -> Result<Range<u64>> {
        if let Self::Device(device) = self {
            return device_range(device, offset, length);
        }
        let size = self.size().await?;
        match offset.checked_add(length) {
            Some(end) if end <= size => Ok(offset..end),
            _ => Err(Error::BeyondFile {
                name: self.name().into(),
                offset,
                length,
                size,
            }),
        }
    }

    pub async fn write_at(&self, offset: u64, bytes: &[u8]) -> Result {
        match self {
            Self::File(file, path) => file.write_at(offset, bytes).await.about(path)?,
            Self::Device(device) => {
                let written = device.disk().write_at(ByteOffset(offset), bytes).await;
                written.about(device.name())?;
            }
        }
        Ok(())
    }

    /// Gives `range` to `sink` in order, each piece of up to `piece` bytes with its offset, while
    /// the next chunk is being read.
    pub async fn pump(
        &self,
        shell: &Shell,
        range: Range<u64>,
        piece: usize,
        mut sink: impl AsyncFnMut(u64, &[u8]) -> Result,
    ) -> Result {
        let chunk = chunk_size(shell) as u64;
        let (mut current, mut next) = (Vec::new(), Vec::new());
        let mut offset = range.start;
        while offset < range.end {
            let ahead = offset + current.len() as u64;
            let read = self.read(ahead, chunk.min(range.end - ahead) as usize, &mut next);
            let consume = async {
                for bytes in current.chunks(piece) {
                    // The read only makes progress while other tasks get their turn.
                    yield_now().await;
                    shell.terminal.check()?;
                    sink(offset, bytes).await?;
                    offset += bytes.len() as u64;
                }
                Ok(())
            };
            let (read, consumed): (Result, Result) = join(read, consume).await;
            consumed.and(read)?;
            core::mem::swap(&mut current, &mut next);
        }
        Ok(())
    }

    async fn read(&self, offset: u64, length: usize, into: &mut Vec<u8>) -> Result {
        let reserved = into.try_reserve_exact(length.saturating_sub(into.len()));
        reserved.map_err(|_| Error::NoMemory(Size(length as u64)))?;
        into.resize(length, 0);
        match self {
            Self::File(file, path) => {
                if file.read_at(offset, into).await.about(path)? < length {
                    return Err(Error::Shrank(path.clone()));
                }
            }
            Self::Device(device) => {
                let read = device.disk().read_at(ByteOffset(offset), into).await;
                read.about(device.name())?;
            }
        }
        Ok(())
    }
}

/// The range of `length` bytes at `offset`, checked before any of it is touched.
pub fn device_range(device: &Device, offset: u64, length: u64) -> Result<Range<u64>> {
    let checked = device.disk().info().check_range(ByteOffset(offset), length);
    checked.about(device.name())?;
    Ok(offset..offset + length)
}

/// The bytes to move at once: a power of two, and 1 MiB unless memory is short.
pub fn chunk_size(shell: &Shell) -> usize {
    let share = shell.machine.counters().memory_free / 32;
    1 << share.clamp(64 << 10, 1 << 20).ilog2()
}

/// Calls `work` on every part of `range`, several at once, cutting it at multiples of `chunk`.
///
/// After a failure or a Ctrl-C it starts no more, but lets those in flight end.
pub async fn in_parallel(
    shell: &Shell,
    range: Range<u64>,
    chunk: u64,
    work: impl AsyncFn(Range<u64>) -> Result,
) -> Result {
    let progress = Progress::new(shell, range.end - range.start);
    let next = Cell::new(range.start);
    let lane = async |_| {
        while next.get() < range.end {
            let start = next.get();
            let end = range.end.min((start - start % chunk).saturating_add(chunk));
            next.set(end);
            let outcome = work(start..end)
                .await
                .and_then(|()| progress.advance(end - start));
            outcome.inspect_err(|_| next.set(range.end))?;
        }
        Ok(())
    };
    join_all((0..LANES).map(lane)).await.into_iter().collect()
}
