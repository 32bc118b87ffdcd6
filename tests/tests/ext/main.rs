//! `quod-ext` by inode number, judged by e2fsck and debugfs.

mod attributes;
mod directories;
mod files;
mod layouts;
mod model;
mod odd;
mod recovery;
mod rig;
