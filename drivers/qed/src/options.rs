//! How to open an image.

use quod_block::Disk;

use crate::check::MAP_BYTES;

/// At the default cluster size, this maps 4 GiB.
const CACHE_BYTES: usize = 512 << 10;

/// How to open an image.
#[derive(Clone, Debug)]
#[must_use]
pub struct OpenOptions {
    pub(crate) read_only: bool,
    pub(crate) backing: Option<Disk>,
    pub(crate) cache_bytes: usize,
    pub(crate) map_bytes: usize,
}

impl Default for OpenOptions {
    /// For writing if the disk is writable, with no backing disk.
    fn default() -> Self {
        Self {
            read_only: false,
            backing: None,
            cache_bytes: CACHE_BYTES,
            map_bytes: MAP_BYTES,
        }
    }
}

impl OpenOptions {
    /// Refuses writes. Such an open reads only the header, and entries are checked as they are
    /// used, so it also serves to rescue data from a damaged image.
    pub fn read_only(mut self, read_only: bool) -> Self {
        self.read_only = read_only;
        self
    }

    /// The disk that [`Header::backing`](crate::Header::backing) names: a raw disk, or the [`Image::disk`](crate::Image::disk) of another
    /// image. It is only read, and may have any size.
    ///
    /// It is taken as it is. Unless [`Backing::raw`](crate::Backing::raw) is set, the caller must
    /// first look at its [`Format`](quod_block::Format), and open or refuse an image found there.
    pub fn backing(mut self, disk: Option<Disk>) -> Self {
        self.backing = disk;
        self
    }

    /// The most memory for cached tables; 512 KiB by default. It is taken as it is needed.
    pub fn cache_bytes(mut self, bytes: usize) -> Self {
        self.cache_bytes = bytes;
        self
    }

    /// The most memory for the map of used clusters; 4 MiB by default. That is enough for 30
    /// million clusters however they are scattered, and far more if they are not.
    pub fn map_bytes(mut self, bytes: usize) -> Self {
        self.map_bytes = bytes;
        self
    }
}
