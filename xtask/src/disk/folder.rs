//! A raw filesystem that holds a folder's files, made by the lab's mkfs tools.

use std::collections::HashSet;
use std::fs;
use std::path::Path;

use anyhow::{Context, Result, bail, ensure};

use super::draft::Draft;
use super::size::Size;
use crate::lab::Tree;
use crate::process::capture;

/// The least size that is chosen unasked.
const MIN_SIZE: u64 = 64 << 20;
/// What each file is reckoned to cost beyond its bytes: a partly used cluster, and an inode.
const FILE_OVERHEAD: u64 = 16 << 10;
const FAT_FORBIDDEN: &str = "\"*:<>?\\|";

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

    let tools = Tree::tools()?;
    let filled = match kind {
        FileSystem::Fat => {
            capture(tools.tool("mkfs.fat")?.arg(raw.path()))?;
            let entries = fs::read_dir(&folder)?.map(|entry| Ok(entry?.path()));
            let entries = entries.collect::<Result<Vec<_>>>()?;
            entries.chunks(256).try_for_each(|entries| {
                let mut mcopy = tools.tool("mcopy")?;
                mcopy
                    .env("MTOOLS_SKIP_CHECK", "1")
                    .args(["-s", "-m", "-Q", "-i"]);
                capture(mcopy.arg(raw.path()).args(entries).arg("::")).map(drop)
            })
        }
        FileSystem::Ext4 => {
            let mut mke2fs = tools.tool("mke2fs")?;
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
            check_for_fat(&path, &metadata, &mut names).with_context(|| {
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

fn check_for_fat(path: &Path, metadata: &fs::Metadata, names: &mut HashSet<String>) -> Result<()> {
    let name = path.file_name().and_then(|name| name.to_str());
    let name = name.context("its name is not UTF-8")?;
    if let Some(bad) = name
        .chars()
        .find(|&c| c.is_control() || FAT_FORBIDDEN.contains(c))
    {
        bail!("its name has {bad:?}");
    }
    ensure!(
        !name.ends_with(['.', ' ']),
        "its name ends in a dot or a space"
    );
    ensure!(
        names.insert(name.to_uppercase()),
        "another name differs from it only in case"
    );
    ensure!(
        metadata.is_file() || metadata.is_dir(),
        "it is not a plain file or folder"
    );
    ensure!(metadata.len() <= u32::MAX.into(), "it is 4 GiB or more");
    Ok(())
}
