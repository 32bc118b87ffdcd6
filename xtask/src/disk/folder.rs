//! A raw filesystem that holds a folder's files, made with the lab's mkfs tools.

use std::collections::HashSet;
use std::fs;
use std::path::Path;

use anyhow::{Context, Result};

use super::fat;
use super::size::Size;
use crate::draft::Draft;
use crate::lab::Tree;
use crate::process::capture;

/// The least size that is chosen unasked.
const MIN_SIZE: u64 = 64 << 20;
/// What each file is reckoned to cost beyond its bytes: a partly used cluster, and an inode.
const FILE_OVERHEAD: u64 = 16 << 10;

/// A filesystem that an image can be made with.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, clap::ValueEnum)]
pub enum FileSystem {
    /// FAT12, 16 or 32, by size
    #[default]
    Fat,
    /// ext4, which also keeps symlinks and permissions
    Ext4,
}

/// Fills `raw` with the filesystem. Without a `size`, that is at most half full.
pub(super) fn build(raw: &Draft, folder: &Path, kind: FileSystem, size: Option<u64>) -> Result<()> {
    let folder = folder.canonicalize()?;
    let needed = measure(&folder, kind)?;
    let size = size.unwrap_or((2 * needed).next_multiple_of(MIN_SIZE).max(MIN_SIZE));
    raw.file().set_len(size)?;

    let filled = match kind {
        FileSystem::Fat => fat::fill(raw, &folder),
        FileSystem::Ext4 => {
            let mut mke2fs = Tree::tools()?.tool("mke2fs")?;
            mke2fs.args(["-q", "-t", "ext4", "-d"]).arg(&folder);
            capture(mke2fs.arg(raw.path())).map(drop)
        }
    };
    filled.with_context(|| {
        format!(
            "cannot put {} on a disk of {}",
            folder.display(),
            Size(size)
        )
    })
}

/// Roughly how much room the folder needs. Refuses what the filesystem would drop or rename.
fn measure(folder: &Path, kind: FileSystem) -> Result<u64> {
    let entries = fs::read_dir(folder).with_context(|| format!("cannot list {}", folder.display()));
    let (mut total, mut names) = (0, HashSet::new());
    for entry in entries? {
        let path = entry?.path();
        let metadata = path.symlink_metadata()?;
        if kind == FileSystem::Fat {
            fat::check(&path, &metadata, &mut names).with_context(|| {
                format!("FAT cannot hold {} (ext4 can: --fs ext4)", path.display())
            })?;
        }
        total += FILE_OVERHEAD;
        total += match metadata.is_dir() {
            true => measure(&path, kind)?,
            false => metadata.len(),
        };
    }
    Ok(total)
}
