//! Where bytes of an image are: the answer that each format's tables give.

use core::ops::Range;

use crate::cache::Cache;
use crate::end::End;
use crate::error::Error;

/// Tables are read and cached in aligned pages of this size: one block of any disk.
pub(crate) const PAGE_BYTES: u64 = 4096;

/// Where bytes of the image are.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Mapping {
    /// On the backing disk as far as that goes, and zeroes beyond.
    Unallocated,
    Zero,
    /// On the lower disk, from this offset on.
    Data(u64),
    /// In one cluster, whose compressed form starts at `offset` and has at most `length` bytes.
    Compressed {
        offset: u64,
        length: u64,
    },
}

/// Bytes of the image that are all mapped alike.
#[derive(Clone, Debug)]
pub(crate) struct Run {
    pub bytes: Range<u64>,
    pub mapping: Mapping,
}

impl Run {
    /// The bytes of `wanted` before `end`.
    #[inline]
    pub fn until(end: u64, wanted: &Range<u64>, mapping: Mapping) -> Self {
        Self {
            bytes: wanted.start..wanted.end.min(end),
            mapping,
        }
    }

    #[inline]
    pub fn length(&self) -> u64 {
        self.bytes.end - self.bytes.start
    }

    /// Adds `next`, which starts where this ends, if one request can read both.
    pub fn join(&mut self, next: &Self) -> bool {
        let continues = match (self.mapping, next.mapping) {
            (Mapping::Data(first), Mapping::Data(second)) => first + self.length() == second,
            (Mapping::Compressed { .. }, _) => false,
            (first, second) => first == second,
        };
        if continues {
            self.bytes.end = next.bytes.end;
        }
        continues
    }
}

/// Why a lookup has no answer.
pub(crate) enum Miss {
    /// The page that holds this byte of the lower disk must be loaded first.
    Page(u64),
    Failed(Error),
}

impl From<Error> for Miss {
    fn from(error: Error) -> Self {
        Self::Failed(error)
    }
}

/// The lower disk, as far as it is cached.
pub(crate) struct Tables<'a> {
    pub pages: &'a mut Cache,
    pub end: End,
}

impl Tables<'_> {
    /// The table entries from `offset`, which is a multiple of their size, to the end of its page or
    /// of the disk. There is at least one.
    #[inline(always)]
    pub fn entries<const BYTES: usize>(&mut self, offset: u64) -> Result<&[[u8; BYTES]], Miss> {
        let within = offset % PAGE_BYTES;
        let page = self.pages.get(offset - within);
        match page.and_then(|page| page.get(within as usize..)) {
            Some(rest) if rest.len() >= BYTES => Ok(rest.as_chunks().0),
            _ => {
                self.end.check(offset, BYTES as u64)?;
                Err(Miss::Page(offset))
            }
        }
    }
}
