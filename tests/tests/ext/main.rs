//! `quod-ext` by inode number, judged by e2fsck and debugfs.

mod attributes;
mod directories;
mod files;
mod layouts;
mod model;
mod recovery;
mod rig;
