//! quod-fs against what mke2fs, mkfs.fat and mkfs.exfat make, judged by their checkers.

mod api;
mod ext;
mod faults;
mod limits;
mod mkfs;
mod model;
mod power;
mod rig;
mod speed;
mod workload;
