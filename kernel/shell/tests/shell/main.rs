//! Storage and the shell on the host, over RAM disks.

mod archives;
mod bench;
mod chains;
mod console;
mod endings;
mod faulty;
mod file_disks;
mod files;
mod growth;
mod hot_plug;
mod names;
mod partitions;
mod protection;
mod raw;
mod replacing;
mod rig;
mod systems;
mod tar;
mod trees;
mod volumes;
