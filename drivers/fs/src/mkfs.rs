//! Making a new filesystem.

use alloc::boxed::Box;
use alloc::rc::Rc;
use alloc::string::String;
use core::time::Duration;

use quod_block::Disk;
use quod_fs_driver::{Contents, Error, Kind, ReadOnly, Result, Settings};

use crate::finish::Finish;
use crate::formats::NewFileSystem;
use crate::options::Options;
use crate::probe::probe;

/// A filesystem that is to be made.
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

    /// Replaces whatever `disk` holds with the empty filesystem, durably. A disk of an unsuitable
    /// size is left as it was. `now` is the time since the start of 1970 in UTC: it dates the
    /// filesystem, and sets its identifier apart.
    ///
    /// Dropping the future does not stop the work.
    pub async fn make(&self, disk: &Disk, now: Duration) -> Result<Made> {
        if disk.info().is_read_only() {
            return Err(Error::ReadOnly(ReadOnly::Disk));
        }
        let settings = Options::default().clock(Rc::new(move || now)).settings;
        let work = Box::pin(make(disk.clone(), self.clone(), settings));
        Finish::new(disk.runtime(), work).await
    }
}

/// What [`MkfsOptions::make`] has done.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Made {
    /// The new filesystem's format.
    pub kind: Kind,
    /// What the disk held before.
    pub replaced: Contents,
}

/// [`MkfsOptions::make`] without a label, at the time that `options` give.
#[deprecated(note = "use `MkfsOptions::make`")]
#[expect(deprecated)]
pub async fn mkfs(disk: &Disk, format: NewFileSystem, options: &Options) -> Result<Kind> {
    let made = mkfs_with(disk, &MkfsOptions::new(format), options).await?;
    Ok(made.kind)
}

/// [`MkfsOptions::make`], at the time that `options` give. It refuses if they are read-only.
#[deprecated(note = "use `MkfsOptions::make`")]
pub async fn mkfs_with(disk: &Disk, what: &MkfsOptions, options: &Options) -> Result<Made> {
    if options.settings.read_only.is_some() {
        return Err(Error::ReadOnly(ReadOnly::Requested));
    }
    what.make(disk, options.now()).await
}

async fn make(disk: Disk, what: MkfsOptions, settings: Settings) -> Result<Made> {
    // A disk whose first bytes cannot be read can still be formatted.
    let replaced = probe(&disk).await.unwrap_or(Contents::Unknown);
    // The seed of the UUID or serial number. There is no source of randomness here, so it mixes the
    // wall clock and the monotonic clock.
    let seed = settings.now().as_nanos() ^ u128::from(disk.runtime().now().as_nanos()) << 64;
    let making = (what.format).make(&disk, &what.label, what.root_entries, seed, &settings);
    let kind = making.await?;
    Ok(Made { kind, replaced })
}
