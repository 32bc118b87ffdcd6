//! A new filesystem that holds a folder's files.

use std::path::Path;

use anyhow::{Context, Result};
use quod_worker::protocol::{NewFileSystem, Request, Volume};

use super::opened::{DISK, Opened};
use super::put::{Overrides, put};
use super::{fat, volume};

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
    let (mut needed, mut folders) = (0u128, vec![folder.to_owned()]);
    while let Some(folder) = folders.pop() {
        for path in fat::entries(&folder)? {
            let metadata = path.symlink_metadata()?;
            needed += u128::from(FILE_OVERHEAD);
            match metadata.is_dir() {
                true => folders.push(path),
                false => needed += u128::from(metadata.len()),
            }
        }
    }
    let size = (2 * needed).max(1).next_multiple_of(MIN_SIZE.into());
    u64::try_from(size).context("the folder is too large")
}

/// Makes a filesystem in the empty QED image that `image` has open, and copies `folder` to it.
pub(super) fn fill(image: &mut Opened, folder: &Path, kind: FileSystem) -> Result<()> {
    let format = match kind {
        FileSystem::Fat => NewFileSystem::Fat {
            root_slots: fat::root_slots(folder)?,
        },
        FileSystem::Ext4 => NewFileSystem::Ext4,
    };
    let device = format!("{DISK}.qed");
    image.worker.run(&Request::Mkfs { device, format })?;
    let whole = Volume {
        writable: true,
        ..Volume::default()
    };
    volume::mount(image, &whole)?;
    put(image, &folder.join("."), b"/", &Overrides::default())
}
