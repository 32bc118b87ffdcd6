//! The caller's choices for a mount, and for opening a file.

use alloc::rc::Rc;
use core::fmt;
use core::time::Duration;

use quod_fs_driver::{ReadOnly, Settings};

use crate::formats::Mounter;

/// The smallest cache.
const MIN_CACHE_BYTES: usize = 512 << 10;

/// How to mount or make a filesystem. The default is read-write, with 1 MiB of cache and no clock.
#[derive(Clone, Default)]
pub struct Options {
    pub(crate) settings: Settings,
    pub(crate) driver: Option<Mounter>,
}

impl Options {
    /// The default options. The stacks are not used.
    #[deprecated(note = "filesystems need no stacks: use `Options::default()`")]
    #[expect(deprecated)]
    pub fn new(_stacks: Rc<dyn crate::stack::Stacks>) -> Self {
        Self::default()
    }

    /// Whether to leave every byte of the disk as it is.
    #[must_use]
    pub fn read_only(mut self, read_only: bool) -> Self {
        self.settings.read_only = read_only.then_some(ReadOnly::Requested);
        self
    }

    /// Whether to show ext or XFS read-only, without the changes in its journal or log.
    /// If that has any, or cannot be read, the mount has a [warning](crate::FileSystem::warning).
    #[must_use]
    pub fn no_recovery(mut self, no_recovery: bool) -> Self {
        self.settings.no_recovery = no_recovery;
        self
    }

    /// The most that each mount holds of its disk's buffers, which it takes as it needs them. Less
    /// than 512 KiB counts as 512 KiB.
    #[must_use]
    pub fn cache_bytes(mut self, bytes: usize) -> Self {
        self.settings.cache_bytes = bytes.max(MIN_CACHE_BYTES);
        self
    }

    /// The wall clock, as the time since the start of 1970 in UTC. Without one, files are dated
    /// 1980-01-01, the first day that every format can store.
    #[must_use]
    pub fn clock(mut self, clock: Rc<dyn Fn() -> Duration>) -> Self {
        self.settings.clock = Some(clock);
        self
    }

    /// The time that a mount would give a new file, by the [clock](Self::clock).
    pub fn now(&self) -> Duration {
        self.settings.now()
    }

    /// Mounts with a driver of the appliance's own, whatever the disk holds.
    #[must_use]
    pub fn driver(mut self, mounter: Mounter) -> Self {
        self.driver = Some(mounter);
        self
    }
}

impl fmt::Debug for Options {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Options")
            .field("read_only", &self.settings.read_only.is_some())
            .field("cache_bytes", &self.settings.cache_bytes)
            .finish_non_exhaustive()
    }
}

/// What opening a file does about its presence and its content. The default opens one that exists.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct OpenOptions {
    pub(crate) create: bool,
    pub(crate) create_new: bool,
    pub(crate) truncate: bool,
    pub(crate) no_follow: bool,
}

impl OpenOptions {
    /// The default options.
    pub fn new() -> Self {
        Self::default()
    }

    /// Whether to make the file if it is not there.
    #[must_use]
    pub fn create(mut self, create: bool) -> Self {
        self.create = create;
        self
    }

    /// Whether to make the file, and fail if anything has its name, even a symbolic link.
    #[must_use]
    pub fn create_new(mut self, create_new: bool) -> Self {
        self.create_new = create_new;
        self
    }

    /// Whether to empty the file.
    #[must_use]
    pub fn truncate(mut self, truncate: bool) -> Self {
        self.truncate = truncate;
        self
    }

    /// Whether to follow a symbolic link that is the path's last name, which is the default.
    /// Otherwise one is [`Error::NotAFile`](crate::Error::NotAFile).
    #[must_use]
    pub fn follow_links(mut self, follow: bool) -> Self {
        self.no_follow = !follow;
        self
    }

    /// Whether a symbolic link that is the path's last name is followed, all options considered.
    pub fn follows_last_link(&self) -> bool {
        !self.no_follow && !self.create_new
    }
}
