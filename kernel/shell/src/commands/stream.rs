//! Moving a lot of data, with several large requests in flight and little memory.

use alloc::{boxed::Box, string::String, vec::Vec};
use core::{cell::Cell, ops::Range};

use futures_util::future::{join, join_all};
use quod_block::{Buffer, ByteOffset, Extent, Sector};
use quod_fs::{File, OpenOptions, ReplaceError};
use quod_runtime::Boxed;
use quod_storage::{About, Access, Device, path::display};

use crate::{
    error::{Error, Result},
    names::Name,
    progress::Progress,
    shell::Shell,
    text::Size,
};

/// How many chunks are kept in flight.
pub const LANES: usize = 3;

/// A file with its path, or a device.
pub enum Endpoint {
    File(File, String),
    Device(Device),
}

impl Endpoint {
    /// Opens the file or device `name` for reading.
    pub async fn source(shell: &Shell, name: Name) -> Result<Self> {
        Ok(match name {
            Name::Path(path) => {
                let file = shell.storage.open_with(&path[..], OpenOptions::new());
                Self::File(shell.interruptible(file).await?, display(&path))
            }
            Name::Device(name) => {
                let device = shell.device(&name, Access::Read).await?;
                shell
                    .interruptible(shell.storage.sync_contents(&device))
                    .await?;
                Self::Device(device)
            }
        })
    }

    /// Opens the device `name`, to which this endpoint is about to be copied, read-only so that the
    /// caller can inspect it. Fails if writing to that device would change the source.
    pub async fn target(&self, shell: &Shell, name: &str) -> Result<Device> {
        let target = shell.device(name, Access::Read).await?;
        let onto_itself = match self {
            Self::Device(source) => target.reaches(source),
            Self::File(source, _) => target.is_stored_in(source),
        };
        match onto_itself {
            true => Err(Error::CopyOntoItself(self.name().into(), name.into())),
            false => Ok(target),
        }
    }

    /// The file at `path`, or `None` if there is nothing of that name.
    pub async fn existing_file(shell: &Shell, path: &[u8]) -> Result<Option<File>> {
        match shell.storage.open_with(path, OpenOptions::new()).await {
            Ok(file) => Ok(Some(file)),
            Err(error) if error.is_not_found() => Ok(None),
            Err(error) => Err(error.into()),
        }
    }

    /// Has `write` make the whole content of the file `path`. If that fails, the file is as it was.
    pub async fn overwrite<T>(
        shell: &Shell,
        path: &[u8],
        write: impl AsyncFnOnce(File) -> Result<T>,
    ) -> Result<T> {
        let (mount, inner) = shell.storage.locate_target(path).await?;
        match mount.file_system().overwrite_with(inner, write).await {
            Ok(value) => Ok(value),
            Err(ReplaceError::Content(error)) => Err(error),
            Err(ReplaceError::File(error)) => Ok(Err(error).about(&display(path))?),
        }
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

    /// Makes a file `size` bytes long. A device stays as it is.
    pub async fn extend_to(&self, size: u64) -> Result {
        if let Self::File(file, path) = self {
            file.set_len(size).await.about(path)?;
        }
        Ok(())
    }

    /// Where the run at `offset` ends, and whether it is known to read as zeroes. The end is after
    /// `offset` and at most `size`, and the next run may be of the same kind.
    pub async fn run_at(&self, offset: u64, size: u64) -> Result<(u64, bool)> {
        let (end, is_hole) = match self {
            Self::File(file, path) => match file.next_data(offset).await.about(path)? {
                Some(data) if data.start <= offset => (data.end, false),
                Some(data) => (data.start, true),
                None => (size, true),
            },
            Self::Device(device) => {
                let block = u64::from(device.disk().info().block_size);
                let (start, blocks) = (Sector(offset / block), size / block - offset / block);
                let found = device.disk().allocation(Extent { start, blocks }).await;
                let found = found.about(device.name())?;
                ((start.0 + found.blocks) * block, found.is_zero)
            }
        };
        Ok((end.max(offset + 1).min(size), is_hole))
    }

    /// A buffer from the pool of the underlying disk, which can do I/O on it without copying.
    pub async fn buffer(&self, size: usize) -> Result<Buffer> {
        Ok(match self {
            Self::File(file, path) => file.pool().about(path)?.take(size).await.about(path)?,
            Self::Device(device) => device.disk().pool().take(size).await.about(device.name())?,
        })
    }

    pub async fn read_into(&self, offset: u64, buffer: &Buffer, length: usize) -> Result {
        match self {
            Self::File(file, path) => {
                if file
                    .read_into(offset, buffer, 0, length)
                    .await
                    .about(path)?
                    < length
                {
                    return Err(Error::Changed(path.clone()));
                }
            }
            Self::Device(device) => {
                let read = device
                    .disk()
                    .read_into(ByteOffset(offset), buffer, 0, length);
                read.await.about(device.name())?;
            }
        }
        Ok(())
    }

    pub async fn write_from(&self, offset: u64, buffer: &Buffer, length: usize) -> Result {
        match self {
            Self::File(file, path) => file
                .write_from(offset, buffer, 0, length)
                .await
                .about(path)?,
            Self::Device(device) => {
                let written = device
                    .disk()
                    .write_from(ByteOffset(offset), buffer, 0, length);
                written.await.about(device.name())?;
            }
        }
        Ok(())
    }

    /// Gives `range` to `sink` in order, in pieces of up to `piece` bytes, while the next chunk is
    /// being read.
    pub async fn read_all(
        &self,
        shell: &Shell,
        range: Range<u64>,
        piece: usize,
        sink: &mut dyn FnMut(&[u8]) -> Result,
    ) -> Result {
        let chunk = chunk_size(shell) as u64;
        let (mut current, mut next) = (Vec::new(), Vec::new());
        let mut offset = range.start;
        while offset < range.end {
            offset += current.len() as u64;
            next.clear();
            let read = self.read_onto(offset, chunk.min(range.end - offset) as usize, &mut next);
            let consume = async {
                for bytes in current.chunks(piece) {
                    // The read only makes progress while other tasks get their turn.
                    shell.checkpoint().await?;
                    sink(bytes)?;
                }
                Ok(())
            };
            let (read, consumed): (Result, Result) = join(read, consume).await;
            consumed.and(read)?;
            core::mem::swap(&mut current, &mut next);
        }
        Ok(())
    }

    /// Adds the `length` bytes at `offset` to the end of `bytes`.
    pub async fn read_onto(&self, offset: u64, length: usize, bytes: &mut Vec<u8>) -> Result {
        let (start, reserved) = (bytes.len(), bytes.try_reserve_exact(length));
        reserved.map_err(|_| Error::NoMemory(Size(length as u64)))?;
        bytes.resize(start + length, 0);
        self.read_at(offset, &mut bytes[start..]).await
    }

    /// Fills `into` from `offset` on.
    pub async fn read_at(&self, offset: u64, into: &mut [u8]) -> Result {
        match self {
            _ if into.is_empty() => {}
            Self::File(file, path) => {
                if file.read_at(offset, into).await.about(path)? < into.len() {
                    return Err(Error::Changed(path.clone()));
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
    run_lanes((0..LANES).map(lane)).await
}

/// Runs `lanes` at once and each to its end, and returns the first failure.
pub fn run_lanes<'a>(
    lanes: impl Iterator<Item: Future<Output = Result> + 'a>,
) -> impl Future<Output = Result> {
    // `join_all` costs kilobytes of code for each type of future, so all are boxed into one type.
    async fn run(lanes: Vec<Boxed<'_, Result>>) -> Result {
        join_all(lanes).await.into_iter().collect()
    }
    run(lanes.map(|lane| Box::pin(lane) as _).collect())
}
