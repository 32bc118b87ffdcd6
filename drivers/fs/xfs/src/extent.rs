//! The record that maps a run of a file's blocks to the disk.

use quod_fs_driver::Result;
use quod_fs_driver::arithmetic::Arithmetic;
use zerocopy::big_endian::U128;
use zerocopy::{FromBytes, Immutable};

use crate::bytes::require;

/// From the top: a flag, 54 bits for the place in the file, 52 for that on the disk, and 21 for
/// the length. All are in blocks.
#[derive(Clone, Copy, FromBytes, Immutable)]
#[repr(C)]
pub struct Extent(U128);

impl Extent {
    /// Whether it is only set aside, as by `fallocate`, and reads as zeroes.
    pub fn is_unwritten(self) -> bool {
        self.0.get() >> 127 != 0
    }

    /// The first block of the file that it maps.
    pub fn start(self) -> u64 {
        (self.0.get() << 1 >> 74) as u64
    }

    /// The block of the file after its last.
    pub fn end(self) -> u64 {
        self.start().plus(self.0.get() as u64 & 0x1f_ffff)
    }

    /// The block of the filesystem where it starts.
    pub fn target(self) -> u64 {
        (self.0.get() << 55 >> 76) as u64
    }
}

/// Checks what a search of `extents` relies on.
pub fn check_order(extents: &[Extent]) -> Result {
    let end = extents.iter().try_fold(0, |end, extent| {
        (end <= extent.start() && extent.start() < extent.end()).then_some(extent.end())
    });
    require(end.is_some(), "a file's extents are out of order")
}
