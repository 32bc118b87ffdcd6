//! The limits on a copy: the user's on its size, and ours on the memory that it takes.

use anyhow::{Context, Result, ensure};
use quod_worker::protocol::{Entry, Kind};

use crate::disk::size::Size;

/// What any entry is reckoned to take on this machine's disk, so that empty files count too.
const LEAST_ENTRY: u64 = 4 << 10;
/// The most memory for the records of folders and hard-linked files. It is enough for millions.
const MAX_MEMORY: usize = 1 << 30;
/// The estimated size of one such record, not counting its name.
const RECORD_BYTES: usize = 128;

pub struct Budget {
    limit: Size,
    left: u64,
    memory: usize,
}

impl Budget {
    pub fn new(max_bytes: Option<Size>) -> Self {
        let limit = max_bytes.unwrap_or(Size(u64::MAX));
        Self {
            limit,
            left: limit.0,
            memory: 0,
        }
    }

    pub fn spend(&mut self, bytes: u64) -> Result<()> {
        let (left, limit) = (self.left.checked_sub(bytes), self.limit);
        self.left = left.with_context(|| format!("the copy would pass {limit} (--max-bytes)"))?;
        Ok(())
    }

    /// Counts an entry that is about to be made.
    pub fn spend_on(&mut self, entry: &Entry) -> Result<()> {
        let length = match entry.kind {
            Kind::File(length) => length,
            _ => 0,
        };
        self.spend(length.max(LEAST_ENTRY))?;
        self.spend(attribute_bytes(entry) as u64)?;
        if entry.kind == Kind::Directory {
            self.memory += held_while_open(entry);
        }
        if entry.kind == Kind::Directory || entry.shared.is_some() {
            self.memory += RECORD_BYTES + entry.name.len();
        }
        ensure!(
            self.memory <= MAX_MEMORY,
            "the tree has too many folders and hard links to remember in 1 GiB; copy it in parts"
        );
        Ok(())
    }

    /// Notes that a folder's metadata is no longer held.
    pub fn forget(&mut self, folder: &Entry) {
        self.memory -= held_while_open(folder);
    }
}

fn attribute_bytes(entry: &Entry) -> usize {
    let attributes = entry.attributes.iter();
    attributes
        .map(|(name, value)| name.len() + value.len())
        .sum()
}

fn held_while_open(folder: &Entry) -> usize {
    size_of::<Entry>() + size_of_val(&*folder.attributes) + attribute_bytes(folder)
}
