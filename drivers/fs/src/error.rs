//! An error with the path that it concerns.

use alloc::string::String;
use alloc::vec::Vec;

use quod_fs_driver::Error;

/// An error, and the file that it concerns. Calls that reach files which the caller has not named
/// give it, and so does a [`Stream`](crate::Stream).
#[derive(Clone, Debug, thiserror::Error)]
#[error("{}: {error}", String::from_utf8_lossy(path))]
#[non_exhaustive]
pub struct PathError {
    /// The file's path.
    pub path: Vec<u8>,
    /// What went wrong.
    pub error: Error,
    /// In a copy, whether the path is on the target and not on the source.
    pub is_target: bool,
}

impl PathError {
    /// `error`, as one about `path`.
    pub fn new(path: impl AsRef<[u8]>, error: Error) -> Self {
        Self {
            path: path.as_ref().into(),
            error,
            is_target: false,
        }
    }
}

impl From<PathError> for Error {
    fn from(error: PathError) -> Self {
        error.error
    }
}
