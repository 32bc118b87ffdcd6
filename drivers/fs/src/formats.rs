//! The one table of formats: which driver mounts each kind, and which makes it.

use alloc::boxed::Box;
use alloc::rc::Rc;

use quod_block::{Disk, Format};
use quod_fs_driver::{Cache, Call, Contents, Driver, Error, Kind, Result, Settings, ready};

use crate::probe;

/// A mount that is under way.
type Mounting<'a> = Call<'a, Rc<dyn Driver>>;

/// Starts to mount a volume of `kind`.
#[allow(unused_variables, reason = "a build may have no format")]
fn mount_as(kind: Kind, cache: Cache, settings: &Settings) -> Mounting<'_> {
    match kind {
        #[cfg(feature = "fat")]
        Kind::Fat12 | Kind::Fat16 | Kind::Fat32 => erase(quod_fat::mount(cache, kind, settings)),
        #[cfg(feature = "exfat")]
        Kind::ExFat => erase(quod_fat::mount(cache, kind, settings)),
        #[cfg(feature = "ext4")]
        Kind::Ext2 | Kind::Ext3 | Kind::Ext4 => erase(quod_ext::mount(cache, kind, settings)),
        #[cfg(feature = "iso9660")]
        Kind::Iso9660 => erase(quod_iso9660::mount(cache, kind, settings)),
        #[cfg(feature = "xfs")]
        Kind::Xfs => erase(quod_xfs::mount(cache, kind, settings)),
        _ => ready(Err(Error::NotBuilt(kind))),
    }
}

/// A format that [`MkfsOptions`](crate::MkfsOptions) can make.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum NewFileSystem {
    /// FAT12, FAT16 or FAT32, by the size of the disk.
    Fat,
    /// ext4 with a journal and checksums.
    Ext4,
}

impl NewFileSystem {
    /// Makes one on `disk`. `seed` sets its identifier apart.
    #[allow(unused_variables, reason = "a build may have no format")]
    pub(crate) async fn make(
        self,
        disk: &Disk,
        label: &str,
        root_entries: u16,
        seed: u128,
        settings: &Settings,
    ) -> Result<Kind> {
        match self {
            #[cfg(feature = "fat")]
            Self::Fat => quod_fat::format(disk, label, root_entries, seed, settings).await,
            #[cfg(not(feature = "fat"))]
            Self::Fat => Err(Error::NotBuilt(Kind::Fat32)),
            #[cfg(feature = "ext4")]
            Self::Ext4 => quod_ext::format(disk, label, seed, settings).await,
            #[cfg(not(feature = "ext4"))]
            Self::Ext4 => Err(Error::NotBuilt(Kind::Ext4)),
        }
    }
}

/// Mounts whatever the disk beneath `cache` holds.
pub async fn mount(cache: Cache, settings: &Settings) -> Result<Rc<dyn Driver>> {
    // Through the cache, this read also brings most of what the mount needs.
    let mut head = probe::head(cache.disk(), Format::SHORT_REACH)?;
    cache.read_at(0, &mut head).await?;
    let contents = match probe::identify(&head) {
        found @ Contents::FileSystem(_) => found,
        _ => Box::pin(probe::probe(cache.disk())).await?,
    };
    match contents {
        Contents::FileSystem(kind) => mount_as(kind, cache, settings).await,
        other => Err(Error::NoFileSystem(other)),
    }
}

/// The way to mount a format that Quod does not know, for [`Options::driver`](crate::Options::driver).
#[derive(Clone)]
pub struct Mounter(Rc<dyn Fn(Cache, Settings) -> Mounting<'static>>);

impl Mounter {
    /// `mount` gets the disk behind a cache, and should fail if it does not find its format there.
    pub fn new<D: Driver + 'static>(
        mount: impl AsyncFn(Cache, &Settings) -> Result<D> + 'static,
    ) -> Self {
        let mount = Rc::new(mount);
        Self(Rc::new(move |cache, settings| {
            let mount = mount.clone();
            erase(async move { mount(cache, &settings).await })
        }))
    }

    pub(crate) fn mount(&self, cache: Cache, settings: Settings) -> Mounting<'static> {
        self.0(cache, settings)
    }
}

quod_block::runtime::debug_by_name!(Mounter);

/// Hides the type of the driver that `mount` gives.
fn erase<'a, D: Driver + 'static>(mount: impl Future<Output = Result<D>> + 'a) -> Mounting<'a> {
    Box::pin(async { Ok(Rc::new(mount.await?) as Rc<dyn Driver>) })
}
