//! Checked access to the bytes of a block.

use quod_fs_driver::{Error, Result};
use zerocopy::{FromBytes, Immutable};

#[cold]
fn outside() -> Error {
    Error::damaged("a structure reaches past the end of its place")
}

/// All of `bytes` from `at` on.
#[inline]
pub fn after(bytes: &[u8], at: usize) -> Result<&[u8]> {
    bytes.get(at..).ok_or_else(outside)
}

/// The `length` bytes at `at`.
#[inline]
pub fn part(bytes: &[u8], at: usize, length: usize) -> Result<&[u8]> {
    after(bytes, at)?.get(..length).ok_or_else(outside)
}

/// The structure at `at`.
#[inline]
pub fn get<T: FromBytes>(bytes: &[u8], at: usize) -> Result<T> {
    next(&mut after(bytes, at)?)
}

/// The `count` structures at `at`.
#[inline]
pub fn array<T: FromBytes + Immutable>(bytes: &[u8], at: usize, count: usize) -> Result<&[T]> {
    let found = <[T]>::ref_from_prefix_with_elems(after(bytes, at)?, count);
    found.map(|(items, _)| items).map_err(|_| outside())
}

/// Takes a structure off the front of `bytes`.
#[inline]
pub fn next<T: FromBytes>(bytes: &mut &[u8]) -> Result<T> {
    let (value, rest) = T::read_from_prefix(bytes).map_err(|_| outside())?;
    *bytes = rest;
    Ok(value)
}

/// Takes `length` bytes off the front of `bytes`.
#[inline]
pub fn take<'a>(bytes: &mut &'a [u8], length: impl Into<usize>) -> Result<&'a [u8]> {
    bytes.split_off(..length.into()).ok_or_else(outside)
}

/// Stores `new` at `at`.
pub fn put(bytes: &mut [u8], at: usize, new: &[u8]) -> Result {
    let place = bytes.get_mut(at..).and_then(|it| it.get_mut(..new.len()));
    place.ok_or_else(outside)?.copy_from_slice(new);
    Ok(())
}

/// Fails with `complaint` unless the filesystem `is_sound`.
#[inline]
pub fn require(is_sound: bool, complaint: &'static str) -> Result {
    match is_sound {
        true => Ok(()),
        false => Err(Error::damaged(complaint)),
    }
}
