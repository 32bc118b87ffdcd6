//! Where an image's file ends. Nothing past that is ever taken for zeroes.

use quod_block::Disk;

use crate::error::{Error, Result};

/// The end of the disk that holds an image.
#[derive(Clone, Copy, Debug)]
pub(crate) struct End {
    pub bytes: u64,
    /// How many bytes the image's file may have beyond `bytes`. A loop device leaves out a partial
    /// last block.
    hidden: u32,
}

impl End {
    pub fn of(disk: &Disk) -> Self {
        let info = disk.info();
        let (bytes, hidden) = match disk.exact_length() {
            Some(length) => (length, 0),
            None => (info.size(), info.block_size - 1),
        };
        Self { bytes, hidden }
    }

    /// Fails unless the disk has `length` bytes at `offset`.
    #[inline]
    pub fn check(self, offset: u64, length: u64) -> Result {
        match offset.checked_add(length) {
            Some(end) if end <= self.bytes => Ok(()),
            _ => Err(self.passed_by(offset, length)),
        }
    }

    /// The error for `length` bytes at `offset`, which the disk does not have.
    #[cold]
    pub fn passed_by(self, offset: u64, length: u64) -> Error {
        let first = offset.max(self.bytes);
        let end = offset.checked_add(length);
        match end.and_then(|end| end.checked_sub(self.bytes)) {
            Some(missing) if missing <= self.hidden.into() => Error::OddLength {
                offset: first,
                block_size: self.hidden + 1,
            },
            _ => Error::PastEnd(first),
        }
    }
}
