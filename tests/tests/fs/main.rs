//! quod-fs against what mke2fs, mkfs.fat and mkfs.exfat make, judged by their checkers.

mod api;
mod attributes;
mod ext;
mod faults;
mod journal;
mod limits;
mod mkfs;
mod model;
mod ordering;
mod power;
mod rig;
mod speed;
