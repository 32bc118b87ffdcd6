//! The VHD format: fixed, dynamic and differencing.

mod header;
mod tables;

pub(crate) use self::header::read_header;
pub(crate) use self::tables::SparseVhd;
