//! A regular file that a restorer is filling.

use alloc::boxed::Box;
use core::fmt;

use super::{Begun, Restorer};
use crate::file::copy_range;
use crate::tree::member::Member;
use crate::{Capability, Error, File, PathError, Result};

/// How much of a file is copied between two reports of progress.
const REPORT_BYTES: u64 = 16 << 20;

/// A regular file that waits for its content. What is not written of its
/// [length](Member::len) becomes a hole. Dropping it removes it, and leaves any old file as it was.
#[must_use = "the file is removed unless it is finished"]
pub struct NewFile<'r, 'a> {
    restorer: &'r mut Restorer<'a>,
    member: &'r Member,
    /// It comes before `begun`, so that it is closed before that is removed.
    file: File,
    begun: Begun,
    written: u64,
    /// Where the furthest write ended.
    end: u64,
}

impl<'r, 'a> NewFile<'r, 'a> {
    pub(super) fn new(restorer: &'r mut Restorer<'a>, member: &'r Member, begun: Begun) -> Self {
        Self {
            restorer,
            member,
            file: begun.handle.clone().into_file(),
            begun,
            written: 0,
            end: 0,
        }
    }

    /// Writes `bytes` at `offset`. They must lie within the member's length.
    pub async fn write_at(&mut self, offset: u64, bytes: &[u8]) -> Result<(), PathError> {
        let len = bytes.len() as u64;
        let written = match offset.checked_add(len) {
            Some(end) if end <= self.member.len => self.file.write_at(offset, bytes).await,
            _ => Err(Error::InvalidInput("it has more data than its length")),
        };
        written.map_err(|error| self.failure(error))?;
        self.count(offset, len)
    }

    /// Copies the data of `source`, with several reads and writes in flight. An error of the source
    /// names [its path](File::path).
    pub async fn copy_from(&mut self, source: &File) -> Result<(), PathError> {
        let in_source = |error| PathError::new(source.path(), error);
        let (len, mut at) = (self.member.len, 0);
        while at < len
            && let Some(data) = source.next_data(at).await.map_err(in_source)?
            && data.start < len
        {
            let end = data.end.min(len);
            let part = data.start..data.start + (end - data.start).min(REPORT_BYTES);
            let from = source.side().map_err(in_source)?;
            let to = self.file.side().map_err(|error| self.failure(error))?;
            at = match Box::pin(copy_range(from, to, part.clone(), u64::MAX)).await {
                Ok(end) => end,
                Err((error, true)) => return Err(self.failure(error)),
                Err((error, false)) => return Err(in_source(error)),
            };
            self.count(part.start, at - part.start)?;
            if at < part.end {
                break;
            }
        }
        if at < len && source.len().await.map_err(in_source)? < len {
            let shrank = Error::InvalidInput("the file shrank while it was copied");
            return Err(in_source(shrank));
        }
        Ok(())
    }

    /// Gives it its length, its metadata and its name.
    pub async fn finish(self) -> Result<(), PathError> {
        let member = self.member;
        if self.end < member.len {
            let extended = self.file.set_len(member.len).await;
            extended.map_err(|error| self.failure(error))?;
        }
        let keeps_holes = self.begun.handle.files.supports(Capability::Holes);
        drop(self.file);
        let restorer = self.restorer;
        let completed = Box::pin(restorer.complete(member, self.begun)).await;
        completed.map_err(|error| restorer.failure(&member.path, error))?;
        let copied = &mut restorer.report.copied;
        copied.lose(Capability::Holes, self.written < member.len && !keeps_holes);
        copied.entries += 1;
        restorer.tell(&member.path, None)
    }

    fn count(&mut self, offset: u64, len: u64) -> Result<(), PathError> {
        let reports = self.written / REPORT_BYTES;
        self.written += len;
        self.end = self.end.max(offset + len);
        self.restorer.report.copied.bytes += len;
        if self.written / REPORT_BYTES > reports {
            self.restorer.tell(&self.member.path, None)?;
        }
        Ok(())
    }

    fn failure(&self, error: Error) -> PathError {
        self.restorer.failure(&self.member.path, error)
    }
}

impl fmt::Debug for NewFile<'_, '_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("NewFile").finish_non_exhaustive()
    }
}
