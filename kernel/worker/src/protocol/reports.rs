//! What the worker tells of a disk. All sizes are in bytes.

use alloc::{string::String, vec::Vec};

use serde::{Deserialize, Serialize};

use super::Entry;

/// What an image's header says.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Header {
    /// `qed`, `qcow2` or `vhd`.
    pub format: String,
    /// The size of its content.
    pub size: u64,
    /// Whether it is a fixed VHD, which is a raw disk with a footer.
    pub is_fixed: bool,
    /// Whether Quod can change it in place.
    pub is_writable: bool,
    /// The backing file that it needs.
    pub backing: Option<Backing>,
    /// What is particular to its format, as keys and values.
    pub details: Vec<(String, String)>,
}

/// What an image records about its backing file.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Backing {
    /// Its name.
    pub name: String,
    /// Its format as `qemu-img -f` calls it, if that is recorded.
    pub format: Option<String>,
}

/// What an image holds, or a raw disk is.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Content {
    /// Its size.
    pub size: u64,
    /// What its first bytes look like, as a phrase.
    pub looks_like: String,
    /// Whether they are those of a compressed file.
    pub is_compressed: bool,
    /// A sentence, if it is shorter than its partition table or its filesystem.
    pub shortfall: Option<String>,
}

/// How an image's content is divided.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Layout {
    /// Its filesystem or its partition table, or what else it looks like.
    pub contents: String,
    /// Its partitions and volumes.
    pub parts: Vec<Part>,
}

/// A partition or a volume.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Part {
    /// Its name in `/dev/mapper`, if it is a logical volume.
    pub volume: Option<String>,
    /// Its number in the partition table.
    pub number: Option<u32>,
    /// Its offset on the disk.
    pub start: Option<u64>,
    /// Its size.
    pub size: u64,
    /// What it holds, or why it cannot be opened.
    pub contents: String,
}

/// What a check of a QED image found.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct QedTables {
    /// The driver's own report, as `key: value` lines.
    pub report: String,
    /// How many entries are invalid.
    pub errors: u64,
    /// The first few of those.
    pub problems: Vec<String>,
    /// Whether the header asks for a check.
    pub needs_check: bool,
    /// The size of a cluster.
    pub cluster_size: u64,
    /// What the header, the tables and the data take together.
    pub used: u64,
    /// What is free in its file.
    pub room: u64,
    /// Where the last cluster in use ends.
    pub end: u64,
    /// What it would take if all of it were written.
    pub fully_allocated: u64,
}

/// What a filesystem can hold.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Target {
    /// Whether it supports links, special files and arbitrary names. FAT and exFAT do not.
    pub has_links: bool,
    /// Whether it is exFAT, which unlike FAT holds files of 4 GiB or more. This matters only if
    /// `has_links` is false.
    pub has_large_files: bool,
}

/// An entry of a directory.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Listed {
    /// Its name and metadata, without attributes.
    pub entry: Entry,
    /// How many names it has.
    pub links: u32,
    /// What the shell's `ls -l` prints before its name.
    pub long: String,
}
