//! quod-fs against what mke2fs, mkfs.fat and mkfs.exfat make, judged by their checkers.

mod api;
mod as_disk;
mod attributes;
mod conformance;
mod data;
mod ext;
mod fat;
mod fat_names;
mod fat_volumes;
mod faults;
mod journal;
mod limits;
mod listing;
mod mkfs;
mod model;
mod ordering;
mod power;
mod read_only;
mod restore;
mod rig;
mod speed;
mod trees;
mod xfs_log;
