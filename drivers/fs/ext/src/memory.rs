//! Running out of memory as an error.

use alloc::vec::Vec;

use crate::arithmetic::Exact;
use crate::{Error, Result};

/// What a cache leaves free when it grows, for the small allocations that any call or commit makes.
const HEADROOM: usize = 128 << 10;

/// Makes room in `vector` for `more` bytes.
pub fn reserve(vector: &mut Vec<u8>, more: usize, purpose: &'static str) -> Result {
    let bytes = vector.len().plus(more) as u64;
    (vector.try_reserve(more)).map_err(|_| Error::OutOfMemory { purpose, bytes })
}

/// A vector of `length` zeroes.
pub fn zeroes(length: usize, purpose: &'static str) -> Result<Vec<u8>> {
    let mut vector = Vec::new();
    reserve(&mut vector, length, purpose)?;
    // In pieces, since a build for size would `resize` byte by byte.
    while let rest @ 1.. = length.minus(vector.len()) {
        vector.extend_from_slice([0; 1024].get(..rest).unwrap_or(&[0; 1024]));
    }
    Ok(vector)
}

/// Fails unless the heap can give `bytes` bytes, and still have some to spare.
pub fn check_headroom(bytes: usize, purpose: &'static str) -> Result {
    let mut trial = Vec::new();
    reserve(&mut trial, bytes.plus(HEADROOM), purpose)?;
    // The compiler may otherwise drop the allocation, and assume that it succeeded.
    core::hint::black_box(&mut trial);
    Ok(())
}
