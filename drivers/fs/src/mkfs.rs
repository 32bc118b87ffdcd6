//! Making a new filesystem.

use alloc::boxed::Box;
use alloc::string::String;

use quod_block::Disk;

use crate::error::{Error, ReadOnly, Result};
use crate::finish::Finish;
use crate::kind::{Contents, Kind};
use crate::options::Options;
use crate::probe::probe;

/// A format that [`mkfs`] can make.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum NewFileSystem {
    /// FAT12, FAT16 or FAT32, by the size of the disk.
    Fat,
    /// ext4 with a journal and checksums.
    Ext4,
}

/// What [`mkfs_with`] is to make.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct MkfsOptions {
    format: NewFileSystem,
    label: String,
    root_entries: u16,
}

impl MkfsOptions {
    /// A filesystem of `format`, without a label.
    pub fn new(format: NewFileSystem) -> Self {
        Self {
            format,
            label: String::new(),
            root_entries: 512,
        }
    }

    /// Gives it a label: up to 11 ASCII characters on FAT, and 16 bytes on ext4.
    #[must_use]
    pub fn label(mut self, label: &str) -> Self {
        self.label = label.into();
        self
    }

    /// How many slots the root directory of FAT12 or FAT16 has, which cannot grow. The default is
    /// 512. A name takes one, and one more for each 13 characters unless it fits 8.3.
    #[must_use]
    pub fn root_entries(mut self, slots: u16) -> Self {
        self.root_entries = slots.max(16);
        self
    }
}

/// What [`mkfs_with`] has done.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Made {
    /// The new filesystem's format.
    pub kind: Kind,
    /// What the disk held before.
    pub replaced: Contents,
}

/// Replaces whatever `disk` holds with an empty filesystem, durably, and says which kind. A disk of
/// an unsuitable size is left as it was.
///
/// Dropping the future does not stop the work.
pub async fn mkfs(disk: &Disk, format: NewFileSystem, options: &Options) -> Result<Kind> {
    Ok(mkfs_with(disk, &MkfsOptions::new(format), options)
        .await?
        .kind)
}

/// [`mkfs`] with a label. It also says what it has overwritten.
pub async fn mkfs_with(disk: &Disk, what: &MkfsOptions, options: &Options) -> Result<Made> {
    if options.read_only {
        return Err(Error::ReadOnly(ReadOnly::Requested));
    } else if disk.info().is_read_only() {
        return Err(Error::ReadOnly(ReadOnly::Disk));
    }
    let work = Box::pin(make(disk.clone(), what.clone(), options.clone()));
    Finish::new(disk.runtime(), work).await
}

#[cfg_attr(not(any(feature = "fat", feature = "ext4")), expect(unused))]
async fn make(disk: Disk, what: MkfsOptions, options: Options) -> Result<Made> {
    // A start that cannot be read is no reason not to overwrite it.
    let replaced = probe(&disk).await.unwrap_or(Contents::Unknown);
    // What sets a new filesystem's identifier apart. There is no source of randomness but two clocks.
    let seed = options.now().as_nanos() ^ u128::from(disk.runtime().now().as_nanos()) << 64;
    let kind = match what.format {
        #[cfg(feature = "fat")]
        NewFileSystem::Fat => {
            let serial = (seed ^ seed >> 32 ^ seed >> 64 ^ seed >> 96) as u32;
            crate::fat::format(
                &disk,
                &what.label,
                what.root_entries,
                serial,
                options.timestamp(),
            )
            .await
        }
        #[cfg(not(feature = "fat"))]
        NewFileSystem::Fat => Err(Error::NotBuilt(Kind::Fat32)),
        #[cfg(feature = "ext4")]
        NewFileSystem::Ext4 => crate::ext::format(&disk, &what.label, seed, options.now()).await,
        #[cfg(not(feature = "ext4"))]
        NewFileSystem::Ext4 => Err(Error::NotBuilt(Kind::Ext4)),
    }?;
    Ok(Made { kind, replaced })
}
