//! A file with a position, for code that is written against `embedded-io-async`.

use embedded_io_async::{ErrorKind, ErrorType, Read, Seek, SeekFrom, Write};
use quod_fs_driver::{Error, Result};

use crate::error::PathError;
use crate::file::File;

/// A [`File`] with a position. It implements [`Read`], [`Write`] and [`Seek`], and its errors name
/// the file's path. [`Write::flush`] syncs.
#[derive(Debug)]
pub struct Stream {
    file: File,
    position: u64,
    appends: bool,
}

impl File {
    /// A stream at the start of this file.
    pub fn into_stream(self) -> Stream {
        Stream {
            file: self,
            position: 0,
            appends: false,
        }
    }
}

impl Stream {
    /// Makes every write go to the end of the file, wherever the position is.
    #[must_use]
    pub fn appending(mut self) -> Self {
        self.appends = true;
        self
    }

    /// Where the next read starts.
    pub fn position(&self) -> u64 {
        self.position
    }

    /// The file.
    pub fn file(&self) -> &File {
        &self.file
    }

    /// The file, without the position.
    pub fn into_file(self) -> File {
        self.file
    }

    fn named<T>(&self, outcome: Result<T>) -> Result<T, PathError> {
        outcome.map_err(|error| PathError::new(self.file.path(), error))
    }
}

impl ErrorType for Stream {
    type Error = PathError;
}

impl Read for Stream {
    async fn read(&mut self, into: &mut [u8]) -> Result<usize, PathError> {
        let len = self.named(self.file.read_at(self.position, into).await)?;
        self.position += len as u64;
        Ok(len)
    }
}

impl Write for Stream {
    async fn write(&mut self, bytes: &[u8]) -> Result<usize, PathError> {
        if self.appends {
            self.position = self.named(self.file.append(bytes).await)?;
        } else {
            self.named(self.file.write_at(self.position, bytes).await)?;
        }
        self.position += bytes.len() as u64;
        Ok(bytes.len())
    }

    async fn flush(&mut self) -> Result<(), PathError> {
        self.named(self.file.sync().await)
    }
}

impl Seek for Stream {
    async fn seek(&mut self, to: SeekFrom) -> Result<u64, PathError> {
        let position = match to {
            SeekFrom::Start(position) => Some(position),
            SeekFrom::Current(distance) => self.position.checked_add_signed(distance),
            SeekFrom::End(distance) => self
                .named(self.file.len().await)?
                .checked_add_signed(distance),
        };
        let outside = Error::InvalidInput("the position would be outside any file");
        self.position = self.named(position.ok_or(outside))?;
        Ok(self.position)
    }
}

impl embedded_io_async::Error for PathError {
    fn kind(&self) -> ErrorKind {
        embedded_io_async::Error::kind(&self.error)
    }
}
