//! The VHD format: fixed, dynamic and differencing.

mod header;
mod parent;
mod tables;

pub(crate) use self::header::read_header;
#[cfg(feature = "write")]
pub(crate) use self::header::{DYNAMIC, DynamicHeader, Footer, checksum};
pub(crate) use self::tables::SparseVhd;
