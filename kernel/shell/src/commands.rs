//! The commands, a file for each family.

mod bench;
mod control;
mod copy;
mod devices;
mod files;
mod fsbench;
mod help;
mod lsblk;
mod mounts;
mod qed;
mod raw;
#[cfg(feature = "pvscsi")]
mod scsi;
mod stream;
mod table;

pub use table::COMMANDS;
