//! The on-disk structures, a file for each. Nothing here does I/O or keeps state.
//!
//! Fields have the names that the kernel's `Documentation/filesystems/ext4` gives them, without
//! their prefixes.

pub mod acl;
pub mod attribute;
pub mod bitmap;
pub mod bytes;
pub mod checksum;
pub mod dir_entry;
pub mod dir_hash;
pub mod dir_index;
pub mod extent;
pub mod features;
pub mod geometry;
pub mod group_descriptor;
pub mod inode;
pub mod journal_block;
pub mod journal_superblock;
pub mod orphan_block;
pub mod superblock;
