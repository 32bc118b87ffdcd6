//! The caller's side of a read or a write.

use quod_block::Buffer;

/// What a write stores.
#[derive(Clone, Copy)]
pub enum Source<'a> {
    Slice(&'a [u8]),
    /// A buffer, an offset in it, and a length.
    Buffer(&'a Buffer, usize, usize),
    #[cfg(any(feature = "fat", feature = "exfat"))]
    Zeroes(u64),
}

/// Where a read puts its bytes.
pub enum Sink<'a> {
    Slice(&'a mut [u8]),
    /// A buffer, an offset in it, and a length.
    Buffer(&'a Buffer, usize, usize),
}

impl Sink<'_> {
    pub fn len(&self) -> usize {
        match self {
            Self::Slice(bytes) => bytes.len(),
            Self::Buffer(.., len) => *len,
        }
    }
}

impl Source<'_> {
    pub fn len(&self) -> u64 {
        match *self {
            Self::Slice(bytes) => bytes.len() as u64,
            Self::Buffer(.., len) => len as u64,
            #[cfg(any(feature = "fat", feature = "exfat"))]
            Self::Zeroes(len) => len,
        }
    }
}

#[cfg(any(feature = "fat", feature = "exfat"))]
impl Source<'_> {
    /// All but its first `count` bytes.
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
    pub fn copy_out(&self, target: &Buffer, offset: usize, len: usize) {
        match *self {
            Self::Slice(bytes) => target.write(offset, &bytes[..len]),
            Self::Buffer(buffer, at, _) => target.copy_from(offset, buffer, at, len),
            Self::Zeroes(_) => target.fill(offset, len, 0),
        }
    }
}

#[cfg(any(feature = "fat", feature = "exfat"))]
impl Sink<'_> {
    /// Fills `len` bytes at `offset` from `source`, from its byte `from` on.
    pub fn copy_in(&mut self, offset: usize, source: &Buffer, from: usize, len: usize) {
        match self {
            Self::Slice(bytes) => source.read(from, &mut bytes[offset..][..len]),
            Self::Buffer(buffer, at, _) => buffer.copy_from(*at + offset, source, from, len),
        }
    }

    pub fn zero(&mut self, offset: usize, len: usize) {
        match self {
            Self::Slice(bytes) => bytes[offset..][..len].fill(0),
            Self::Buffer(buffer, at, _) => buffer.fill(*at + offset, len, 0),
        }
    }
}
