//! How an operation ends when it cannot finish at once.
//!
//! Operations on FAT's metadata are plain functions over what is in memory. One that lacks
//! something returns a [`Stop`]. Its changes are then undone, the thing is fetched, and it is
//! called again. So each takes effect whole or not at all, wherever its caller's future is dropped.
//! A long one keeps its progress outside the attempt, so that calling it again costs little.

use crate::error::Error;

pub type Attempt<T = ()> = Result<T, Stop>;

#[derive(Clone, Copy)]
pub enum Stop {
    Failed(Fault),
    /// It needs the page of metadata with this number.
    Load(u64),
    /// It needs room in a thin disk for the bytes from the first offset to the second.
    Reserve(u64, u64),
    /// It needs this free cluster filled with zeroes.
    Zero(u32),
    /// It needs room in the cache to write from `start` to `end`.
    Prepare {
        start: u64,
        end: u64,
        direct: bool,
    },
    /// It needs the clusters that the next commit will free.
    Commit,
    /// It has made progress, and other tasks may have a turn.
    Again,
}

/// The errors that an attempt can meet, in a form that is cheap to pass up.
#[derive(Clone, Copy)]
pub enum Fault {
    Damaged(&'static str),
    NoSpace,
    NotEmpty,
    NotFound,
    OutOfMemory { purpose: &'static str, bytes: u64 },
}

pub fn damaged(detail: &'static str) -> Stop {
    Stop::Failed(Fault::Damaged(detail))
}

impl Fault {
    pub fn into_error(self) -> Error {
        match self {
            Self::Damaged(detail) => Error::Damaged(detail.into()),
            Self::NoSpace => Error::NoSpace,
            Self::NotEmpty => Error::NotEmpty,
            Self::NotFound => Error::NotFound,
            Self::OutOfMemory { purpose, bytes } => Error::OutOfMemory { purpose, bytes },
        }
    }
}
