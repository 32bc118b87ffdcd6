//! A new filesystem that holds a folder's files.

use std::path::Path;

use anyhow::{Context, Result};
use quod_fs::{MkfsOptions, NewFileSystem};
use quod_storage::Access;

use super::fat;
use super::meter::Meter;
use super::opened::{DISK, Opened, file_system_options};
use super::put::put;
use super::task::text;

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

/// A size of filesystem that `folder` fills at most half.
pub(super) fn size_for(folder: &Path) -> Result<u64> {
    let (mut needed, mut folders) = (0u64, vec![folder.to_owned()]);
    while let Some(folder) = folders.pop() {
        for path in fat::entries(&folder)? {
            let metadata = path.symlink_metadata()?;
            needed = needed.saturating_add(FILE_OVERHEAD);
            match metadata.is_dir() {
                true => folders.push(path),
                false => needed = needed.saturating_add(metadata.len()),
            }
        }
    }
    let size = needed.saturating_mul(2).checked_next_multiple_of(MIN_SIZE);
    Ok(size.context("the folder is too large")?.max(MIN_SIZE))
}

/// Makes a filesystem in the empty QED image that `image` has open, and copies `folder` to it.
pub(super) fn fill(
    image: &Opened,
    folder: &Path,
    kind: FileSystem,
    mut meter: Meter,
) -> Result<()> {
    let options = match kind {
        FileSystem::Fat => {
            MkfsOptions::new(NewFileSystem::Fat).root_entries(fat::root_slots(folder)?)
        }
        FileSystem::Ext4 => MkfsOptions::new(NewFileSystem::Ext4),
    };
    image.wait(async {
        let name = format!("{DISK}.qed");
        let device = image
            .storage
            .open_device(&name, Access::Write)
            .await
            .map_err(text)?;
        let made = quod_fs::mkfs_with(device.disk(), &options, &file_system_options()).await;
        made.map_err(text)
    })?;
    let files = image.mount(None)?;
    let copied = image.wait(put(&files, &folder.join("."), b"/", &mut meter));
    meter.finish(copied)
}
