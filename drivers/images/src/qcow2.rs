//! The qcow2 format, versions 2 and 3.
//!
//! Reading needs only the active L1 table and its L2 tables. Reference counts and snapshots are
//! never looked at, so an image that is marked dirty reads like any other.

mod header;
mod tables;

pub(crate) use self::header::read_header;
#[cfg(feature = "write")]
pub(crate) use self::header::{RawHeader, VERSION_3_BYTES};
pub(crate) use self::tables::Qcow2;
