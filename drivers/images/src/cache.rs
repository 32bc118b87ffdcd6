//! A bounded cache of pieces that take equal memory: pages of tables, or decompressed clusters.
//!
//! The image never changes, so any piece can be evicted at any time. The cache does no I/O.

use alloc::vec::Vec;
use core::cell::RefCell;

use quod_block::runtime::Signal;

use crate::error::{Error, Result};
use crate::header::zeroes;

struct Piece {
    key: u64,
    last_used: u64,
    bytes: Vec<u8>,
}

pub(crate) struct Cache {
    /// Sorted by key.
    pieces: Vec<Piece>,
    /// By a hash of the key, where a piece was last found. That saves most lookups their search.
    hints: [u16; 256],
    piece_bytes: usize,
    capacity: usize,
    clock: u64,
}

/// Fibonacci hashing spreads both offsets of pages and numbers of clusters.
#[inline(always)]
fn hash(key: u64) -> usize {
    (key.wrapping_mul(0x9e37_79b9_7f4a_7c15) >> 56) as usize
}

#[inline(never)]
fn search(pieces: &[Piece], key: u64) -> Option<usize> {
    pieces.binary_search_by_key(&key, |piece| piece.key).ok()
}

impl Cache {
    /// Memory is taken as it is needed.
    pub fn new(piece_bytes: usize, capacity: usize) -> Self {
        Self {
            pieces: Vec::new(),
            hints: [0; _],
            piece_bytes,
            capacity,
            clock: 0,
        }
    }

    pub fn len(&self) -> usize {
        self.pieces.len()
    }

    #[inline]
    pub fn get(&mut self, key: u64) -> Option<&[u8]> {
        let hint = &mut self.hints[hash(key)];
        let mut position = usize::from(*hint);
        if (self.pieces.get(position)).is_none_or(|piece| piece.key != key) {
            position = search(&self.pieces, key)?;
            *hint = position as u16;
        }
        self.use_at(position, key)
    }

    /// The same without a search, so it may miss a piece that is there.
    #[inline(always)]
    pub fn get_if_hinted(&mut self, key: u64) -> Option<&[u8]> {
        self.use_at(self.hints[hash(key)].into(), key)
    }

    #[inline(always)]
    fn use_at(&mut self, position: usize, key: u64) -> Option<&[u8]> {
        let piece = self.pieces.get_mut(position).filter(|it| it.key == key)?;
        self.clock += 1;
        piece.last_used = self.clock;
        Some(&piece.bytes)
    }

    /// The piece `key`. If it is not cached, `fill` makes its `length` bytes over whatever its memory
    /// held before.
    pub fn get_or_fill(
        &mut self,
        key: u64,
        length: usize,
        fill: &mut dyn FnMut(&mut [u8]) -> Result,
    ) -> Result<&[u8]> {
        if self.get(key).is_none() {
            let mut bytes = self.find_memory()?;
            bytes.resize(length, 0);
            fill(&mut bytes)?;
            let piece = Piece {
                key,
                last_used: 0,
                bytes,
            };
            let position = self.pieces.partition_point(|other| other.key < key);
            self.pieces.insert(position, piece);
        }
        self.get(key).ok_or(Error::OutOfMemory)
    }

    /// Memory for another piece: new if there is any, or else that of the least recently used.
    fn find_memory(&mut self) -> Result<Vec<u8>> {
        if self.pieces.len() < self.capacity
            && self.pieces.try_reserve(1).is_ok()
            && let Ok(bytes) = zeroes(self.piece_bytes)
        {
            return Ok(bytes);
        }
        let oldest = (0..self.pieces.len()).min_by_key(|&index| self.pieces[index].last_used);
        Ok(self.pieces.remove(oldest.ok_or(Error::OutOfMemory)?).bytes)
    }
}

/// The pieces that are being read, so that requests for the same one do not all read it.
#[derive(Default)]
pub(crate) struct Loads {
    keys: RefCell<Vec<u64>>,
    ended: Signal,
}

/// The right to read one piece. It ends on drop.
pub(crate) struct Load<'a> {
    loads: &'a Loads,
    key: u64,
}

impl Loads {
    /// Waits until nobody else is reading `key`. The piece may be in the cache by then.
    pub async fn begin(&self, key: u64) -> Load<'_> {
        let is_free = || !self.keys.borrow().contains(&key);
        self.ended.wait_until(is_free).await;
        self.keys.borrow_mut().push(key);
        Load { loads: self, key }
    }
}

impl Drop for Load<'_> {
    fn drop(&mut self) {
        self.loads.keys.borrow_mut().retain(|&key| key != self.key);
        self.loads.ended.notify();
    }
}
