//! The formats that Quod only reads. Linux in dom0 is the judge of what they hold.

pub mod iso9660;
mod view;
pub mod xfs;
