//! The commands, a file for each family.

mod bench;
mod content;
mod control;
#[cfg(feature = "convert")]
mod convert;
mod copy;
mod devices;
mod files;
mod find;
mod fsbench;
mod help;
mod list;
mod losses;
mod lsblk;
mod mounts;
mod permissions;
mod qed;
mod raw;
#[cfg(feature = "pvscsi")]
mod scsi;
#[cfg(feature = "serve")]
mod serve;
mod stream;
mod table;
mod tar;
mod transfer;

pub use table::COMMANDS;
