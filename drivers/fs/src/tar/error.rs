//! What can go wrong with an archive.

use crate::PathError;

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
    /// There is too little memory, or a member cannot be stored as it was given.
    #[error(transparent)]
    Other(#[from] crate::Error),
}
