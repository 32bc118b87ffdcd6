//! Running out of memory as an error, where a disk or a caller decides how much is needed.

use alloc::vec::Vec;

use crate::error::{Error, Result};

/// What must stay free for the small allocations that any call makes.
const HEADROOM: u64 = 256 << 10;
/// Larger amounts are refused without a trial, since a host that overcommits memory would grant any
/// amount.
const MOST: u64 = 256 << 20;

/// Checks that the heap could spare `bytes` now, for code that is about to allocate them
/// infallibly.
pub fn ensure(bytes: u64, purpose: &'static str) -> Result<()> {
    let mut trial = Vec::<u8>::new();
    if bytes > MOST
        || trial
            .try_reserve_exact((bytes + HEADROOM) as usize)
            .is_err()
    {
        return Err(Error::OutOfMemory { purpose, bytes });
    }
    // The compiler may otherwise drop the allocation, and assume that it succeeded.
    core::hint::black_box(&mut trial);
    Ok(())
}

/// An empty vector with room for `bytes`.
pub fn reserve(bytes: u64, purpose: &'static str) -> Result<Vec<u8>> {
    let mut vector = Vec::new();
    match usize::try_from(bytes).map(|bytes| vector.try_reserve_exact(bytes)) {
        Ok(Ok(())) => Ok(vector),
        _ => Err(Error::OutOfMemory { purpose, bytes }),
    }
}

/// A vector of `bytes` zeroes.
pub fn zeroes(bytes: u64, purpose: &'static str) -> Result<Vec<u8>> {
    let mut vector = reserve(bytes, purpose)?;
    let bytes = bytes as usize;
    // By doubling, which is quick even in a build without optimisation.
    vector.extend_from_slice(&[0; 256][..bytes.min(256)]);
    while vector.len() < bytes {
        vector.extend_from_within(..vector.len().min(bytes - vector.len()));
    }
    Ok(vector)
}
