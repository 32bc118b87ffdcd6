//! Writing an archive, member by member and in large pieces.

use alloc::format;
use alloc::string::String;
use alloc::vec::Vec;
use core::fmt;
use core::ops::Range;

use embedded_io_async::Write;

use super::encode::headers;
use super::error::{Error, Result};
use super::format::{BLOCK, BUFFER_BYTES, padding};
use crate::Error::InvalidInput;
use crate::driver::memory;
use crate::{File, Member, MemberKind, PathError};

/// GNU tar reads and writes twenty blocks at a time, and some readers need a whole last record.
const RECORD: u64 = 20 * BLOCK as u64;

/// An archive that is being written. After an error it is not fit to go on with.
pub struct Writer<W> {
    target: W,
    buffer: Vec<u8>,
    /// How much of the buffer is filled.
    pending: usize,
    /// How many bytes have gone to the target.
    written: u64,
    /// Where the current member's data is to end.
    member_end: u64,
    padding_limit: u64,
    /// Once the top is a member, names start with `./`, as they do from `tar -C TOP -c .`.
    prefix: &'static [u8],
}

/// The size of a file's data, and of the map that a sparse one needs.
#[derive(Default)]
struct Layout {
    runs: u64,
    map_bytes: u64,
    data_bytes: u64,
}

impl Layout {
    fn add(&mut self, run: &Range<u64>) {
        self.runs += 1;
        self.map_bytes += map_line(run).len() as u64;
        self.data_bytes += run.end - run.start;
    }
}

impl<W: Write> Writer<W> {
    /// An archive with no members yet.
    pub fn new(target: W) -> Result<Self, W::Error> {
        Self::with_capacity(target, BUFFER_BYTES)
    }

    /// [`new`](Self::new), writing `capacity` bytes at once.
    pub fn with_capacity(target: W, capacity: usize) -> Result<Self, W::Error> {
        Ok(Self {
            target,
            buffer: memory::zeroes(capacity.max(BLOCK) as u64, "an archive's buffer")?,
            pending: 0,
            written: 0,
            member_end: 0,
            padding_limit: u64::MAX,
            prefix: b"",
        })
    }

    /// Does not pad the last record beyond `size` bytes, for a target that ends there.
    #[must_use]
    pub fn pad_within(mut self, size: u64) -> Self {
        self.padding_limit = size - size % BLOCK as u64;
        self
    }

    /// Starts a member, which cannot be a socket. For a regular file, `runs` are the ranges of it
    /// that are not holes, in order, and their bytes must follow by [`write`](Self::write). GNU tar
    /// needs each run but the last to be a multiple of 512 bytes long.
    pub async fn add(&mut self, member: &Member, runs: &[Range<u64>]) -> Result<(), W::Error> {
        let (mut layout, mut end) = (Layout::default(), 0);
        for run in runs {
            if run.start < end || run.end < run.start || run.end > member.len {
                return Err(InvalidInput("a file's runs must be in order, and within it").into());
            }
            layout.add(run);
            end = run.end;
        }
        if self.begin(member, layout).await? {
            for run in runs {
                self.put(map_line(run).as_bytes()).await?;
            }
            self.end_map(member.len).await?;
        }
        Ok(())
    }

    /// Adds to the data of the current member.
    pub async fn write(&mut self, bytes: &[u8]) -> Result<(), W::Error> {
        if self.position() + bytes.len() as u64 > self.member_end {
            return Err(InvalidInput("a member has more data than its runs").into());
        }
        self.put(bytes).await
    }

    /// Adds a regular file with the content of `file`. Errors name [its path](File::path).
    pub async fn add_file(&mut self, member: &Member, file: &File) -> Result<(), W::Error> {
        let changed = || PathError::new(file.path(), InvalidInput("it changed while it was read"));
        // The archive needs the stored size first, then the sparse map, then the data. The file's
        // runs are looked up again for each, since a list of them might not fit in memory.
        let (mut layout, mut run) = (Layout::default(), 0..0);
        while next_run(file, &mut run, member.len).await? {
            layout.add(&run);
        }
        if self.begin(member, layout).await? {
            run = 0..0;
            while next_run(file, &mut run, member.len).await? {
                self.put(map_line(&run).as_bytes()).await?;
            }
            self.end_map(member.len).await?;
        }
        run = 0..0;
        while next_run(file, &mut run, member.len).await? {
            while !run.is_empty() {
                let room = self.room().await?;
                let len = (run.end - run.start).min(room.len() as u64) as usize;
                let read = file.read_at(run.start, &mut room[..len]).await;
                if read.map_err(|error| PathError::new(file.path(), error))? < len {
                    return Err(changed().into());
                }
                self.pending += len;
                run.start += len as u64;
            }
        }
        match self.position() == self.member_end {
            true => Ok(()),
            false => Err(changed().into()),
        }
    }

    /// Writes the end mark, flushes the target, and returns the archive's length.
    pub async fn finish(mut self) -> Result<u64, W::Error> {
        self.end_member().await?;
        let marked = self.position() + 2 * BLOCK as u64;
        let end = marked.next_multiple_of(RECORD).min(self.padding_limit);
        while self.position() < end.max(marked) {
            self.put(&[0; BLOCK]).await?;
        }
        self.drain().await?;
        self.target.flush().await.map_err(Error::Stream)?;
        Ok(self.written)
    }

    /// Writes a member's headers, and says whether the runs of a map must follow.
    async fn begin(&mut self, member: &Member, mut layout: Layout) -> Result<bool, W::Error> {
        self.end_member().await?;
        let is_sparse = member.kind == MemberKind::File && layout.data_bytes < member.len;
        let (mut stored, mut count) = (layout.data_bytes, String::new());
        if is_sparse {
            layout.add(&(member.len..member.len));
            count = format!("{}\n", layout.runs);
            stored += (count.len() as u64 + layout.map_bytes).next_multiple_of(BLOCK as u64);
        }
        if member.path.is_empty() {
            self.prefix = b"./";
        }
        let headers = headers(member, self.prefix, stored, is_sparse);
        let headers = headers.ok_or(InvalidInput("an archive cannot hold a socket"))?;
        self.put(&headers).await?;
        self.member_end = self.position() + stored;
        self.put(count.as_bytes()).await.map(|()| is_sparse)
    }

    /// A map ends with an empty run at the end of the file, which tells readers its length.
    async fn end_map(&mut self, len: u64) -> Result<(), W::Error> {
        self.put(map_line(&(len..len)).as_bytes()).await?;
        self.put(&[0; BLOCK][..padding(self.position())]).await
    }

    async fn end_member(&mut self) -> Result<(), W::Error> {
        if self.position() != self.member_end {
            return Err(InvalidInput("a member has less data than its runs").into());
        }
        self.put(&[0; BLOCK][..padding(self.position())]).await
    }

    fn position(&self) -> u64 {
        self.written + self.pending as u64
    }

    async fn put(&mut self, mut bytes: &[u8]) -> Result<(), W::Error> {
        while !bytes.is_empty() {
            let room = self.room().await?;
            let (now, later) = bytes.split_at(bytes.len().min(room.len()));
            room[..now.len()].copy_from_slice(now);
            self.pending += now.len();
            bytes = later;
        }
        Ok(())
    }

    /// The part of the buffer that is free, which is at least a byte.
    async fn room(&mut self) -> Result<&mut [u8], W::Error> {
        if self.pending == self.buffer.len() {
            self.drain().await?;
        }
        Ok(&mut self.buffer[self.pending..])
    }

    async fn drain(&mut self) -> Result<(), W::Error> {
        let written = self.target.write_all(&self.buffer[..self.pending]).await;
        written.map_err(Error::Stream)?;
        (self.written, self.pending) = (self.position(), 0);
        Ok(())
    }
}

/// Moves `run` on to the next run of data before `len`, and says whether there was one.
async fn next_run(file: &File, run: &mut Range<u64>, len: u64) -> crate::Result<bool, PathError> {
    run.start = run.end;
    while run.end < len {
        let data = file.next_data(run.end).await;
        match data.map_err(|error| PathError::new(file.path(), error))? {
            Some(data) if data.start == run.end => run.end = data.end.min(len),
            Some(data) if run.is_empty() => *run = data.start.min(len)..data.end.min(len),
            _ => break,
        }
    }
    Ok(!run.is_empty())
}

fn map_line(run: &Range<u64>) -> String {
    format!("{}\n{}\n", run.start, run.end - run.start)
}

impl<W> fmt::Debug for Writer<W> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Writer").finish_non_exhaustive()
    }
}
