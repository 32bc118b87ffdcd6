//! Checked access to the bytes of a block.

use zerocopy::little_endian::U32;
use zerocopy::{FromBytes, Immutable, IntoBytes};

use crate::arithmetic::Exact;
use crate::error::{Checked, Damage};

const OUTSIDE: Damage = Damage("a structure reaches past the end of its block");

/// The `length` bytes at `at`.
#[inline]
pub fn part(bytes: &[u8], at: usize, length: usize) -> Checked<&[u8]> {
    match bytes.get(at..at.plus(length)) {
        Some(part) => Ok(part),
        None => Err(OUTSIDE),
    }
}

/// The `length` bytes at `at`, to change.
#[inline]
pub fn part_mut(bytes: &mut [u8], at: usize, length: usize) -> Checked<&mut [u8]> {
    match bytes.get_mut(at..at.plus(length)) {
        Some(part) => Ok(part),
        None => Err(OUTSIDE),
    }
}

/// The structure at `at`.
#[inline]
pub fn get<T: FromBytes>(bytes: &[u8], at: usize) -> Checked<T> {
    T::read_from_bytes(part(bytes, at, size_of::<T>())?).map_err(|_| OUTSIDE)
}

/// Stores a structure, or a slice of them, at `at`.
#[inline]
pub fn put<T: IntoBytes + Immutable + ?Sized>(bytes: &mut [u8], at: usize, value: &T) -> Checked {
    part_mut(bytes, at, size_of_val(value))?.copy_from_slice(value.as_bytes());
    Ok(())
}

/// The little-endian word at `at`.
#[inline]
pub fn word(bytes: &[u8], at: usize) -> Checked<u32> {
    get(bytes, at).map(U32::get)
}

/// Copies as many bytes as both slices have.
#[inline]
pub fn copy_prefix(to: &mut [u8], from: &[u8]) {
    let length = to.len().min(from.len());
    if let (Some(to), Some(from)) = (to.get_mut(..length), from.get(..length)) {
        to.copy_from_slice(from);
    }
}

/// A number that the format stores as two words.
#[inline]
pub fn join(low: u32, high: u32) -> u64 {
    u64::from(high) << 32 | u64::from(low)
}

/// The low and the high word of `number`.
#[inline]
pub fn split(number: u64) -> (U32, U32) {
    (U32::new(number as u32), U32::new((number >> 32) as u32))
}
