//! The caller's side of a read or a write.

use quod_block::Buffer;

/// What a write stores. Its methods panic on a range that it does not have.
#[derive(Clone, Copy, Debug)]
pub enum Source<'a> {
    /// Bytes that must be copied.
    Slice(&'a [u8]),
    /// A buffer that the disk can write from, an offset in it, and a length.
    Buffer(&'a Buffer, usize, usize),
    /// So many zeroes.
    Zeroes(u64),
}

impl Source<'_> {
    /// How many bytes it has.
    #[inline]
    pub fn len(&self) -> u64 {
        match *self {
            Self::Slice(bytes) => bytes.len() as u64,
            Self::Buffer(.., len) => len as u64,
            Self::Zeroes(len) => len,
        }
    }

    /// Whether it has none.
    #[inline]
    pub fn is_empty(&self) -> bool {
        self.len() == 0
    }

    /// All but its first `count` bytes.
    #[inline]
    #[must_use]
    pub fn skip(self, count: u64) -> Self {
        match self {
            Self::Slice(bytes) => Self::Slice(&bytes[count as usize..]),
            Self::Buffer(buffer, at, len) => {
                Self::Buffer(buffer, at + count as usize, len - count as usize)
            }
            Self::Zeroes(len) => Self::Zeroes(len - count),
        }
    }

    /// Copies its first `len` bytes to `offset` in `target`.
    #[inline]
    pub fn copy_out(&self, target: &Buffer, offset: usize, len: usize) {
        match *self {
            Self::Slice(bytes) => target.write(offset, &bytes[..len]),
            Self::Buffer(buffer, at, _) => target.copy_from(offset, buffer, at, len),
            Self::Zeroes(_) => target.fill(offset, len, 0),
        }
    }
}

/// Where a read puts its bytes. Its methods panic on a range that it does not have.
#[derive(Debug)]
pub enum Sink<'a> {
    /// Memory that they must be copied to.
    Slice(&'a mut [u8]),
    /// A buffer that the disk can read into, an offset in it, and a length.
    Buffer(&'a Buffer, usize, usize),
}

impl Sink<'_> {
    /// How many bytes it takes.
    #[inline]
    pub fn len(&self) -> usize {
        match self {
            Self::Slice(bytes) => bytes.len(),
            Self::Buffer(.., len) => *len,
        }
    }

    /// Whether it takes none.
    #[inline]
    pub fn is_empty(&self) -> bool {
        self.len() == 0
    }

    /// Puts `bytes` at `offset`.
    pub fn put(&mut self, offset: usize, bytes: &[u8]) {
        match self {
            Self::Slice(slice) => slice[offset..][..bytes.len()].copy_from_slice(bytes),
            Self::Buffer(buffer, at, _) => buffer.write(*at + offset, bytes),
        }
    }

    /// Fills `len` bytes at `offset` from `source`, from its byte `from` on.
    #[inline]
    pub fn copy_in(&mut self, offset: usize, source: &Buffer, from: usize, len: usize) {
        match self {
            Self::Slice(bytes) => source.read(from, &mut bytes[offset..][..len]),
            Self::Buffer(buffer, at, _) => buffer.copy_from(*at + offset, source, from, len),
        }
    }

    /// Fills `len` bytes at `offset` with zeroes.
    pub fn zero(&mut self, offset: usize, len: usize) {
        match self {
            Self::Slice(bytes) => bytes[offset..][..len].fill(0),
            Self::Buffer(buffer, at, _) => buffer.fill(*at + offset, len, 0),
        }
    }
}
