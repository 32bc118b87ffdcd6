//! The memory that a request moves.

use quod_block::{Access, Buffer};
use quod_runtime::PAGE_SIZE;

/// Which way data moves.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Direction {
    /// A read.
    FromDevice,
    /// A write.
    ToDevice,
}

impl From<Access> for Direction {
    #[inline]
    fn from(access: Access) -> Self {
        match access {
            Access::Read => Self::FromDevice,
            Access::Write => Self::ToDevice,
        }
    }
}

/// The memory of one request.
#[derive(Clone, Copy, Debug)]
pub struct Data<'a> {
    /// A buffer whose pages the link may grant, as those from [`Link::pool`](crate::Link::pool).
    pub buffer: &'a Buffer,
    /// Where the data starts in it, in bytes.
    pub offset: usize,
    /// Its length in bytes, which is not zero.
    pub length: usize,
    /// Which way it moves.
    pub direction: Direction,
}

impl<'a> Data<'a> {
    /// All of `buffer`.
    pub fn whole(buffer: &'a Buffer, direction: Direction) -> Self {
        Self {
            buffer,
            offset: 0,
            length: buffer.size(),
            direction,
        }
    }

    /// How many pages it touches.
    #[inline]
    pub fn segments(&self) -> usize {
        (self.offset % PAGE_SIZE + self.length).div_ceil(PAGE_SIZE)
    }
}
