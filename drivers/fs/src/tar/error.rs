//! What can go wrong with an archive.

use alloc::boxed::Box;
use alloc::vec::Vec;

use crate::{PathError, Report};

pub type Result<T, E> = core::result::Result<T, Error<E>>;

/// Why an archive could not be read or written. `E` is the error of its stream.
#[derive(Clone, Debug, thiserror::Error)]
#[non_exhaustive]
pub enum Error<E> {
    /// The stream failed.
    #[error(transparent)]
    Stream(E),
    /// A file could not be archived or extracted.
    #[error(transparent)]
    File(#[from] PathError),
    /// The stream holds something else, such as "xz data".
    #[error("not a tar archive: found {0}")]
    NotAnArchive(&'static str),
    /// The archive contradicts itself, or ends too soon.
    #[error("the archive cannot be read at byte {offset}: {problem}")]
    Damaged {
        /// How far it had been read, counted after any decompression.
        offset: u64,
        /// What is wrong.
        problem: &'static str,
    },
    /// One member cannot be read. The rest of the archive may be sound.
    #[error("the archive cannot be read at byte {offset}: {problem}")]
    BadMember {
        /// Its path, as far as that is known.
        path: Vec<u8>,
        /// How far the archive had been read, counted after any decompression.
        offset: u64,
        /// What is wrong.
        problem: &'static str,
    },
    /// An extraction went on to the end, but had to leave members out.
    #[error("{first}")]
    Incomplete {
        /// Why the first of them was left out.
        first: Box<Self>,
        /// What was done, with a [warning](crate::Warning::LeftOut) for each of them.
        report: Box<Report>,
    },
    /// There is too little memory, or a member cannot be stored as it was given.
    #[error(transparent)]
    Other(#[from] crate::Error),
}
