//! What the toolstack asks for, and what the server's owner answers with.

use alloc::boxed::Box;
use alloc::string::String;
use core::any::Any;

use quod_block::Disk;
use quod_xen::DomainId;

/// A disk that the toolstack wants served. The frontend has no say in any of this.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Target {
    /// What follows `target=` in the disk's configuration.
    pub name: String,
    /// Whether the frontend may write to it.
    pub writable: bool,
    /// The frontend's domain.
    pub domain: DomainId,
    /// The `vdev` by which the frontend knows it, such as `xvda`.
    pub device: String,
}

/// The disk for a [`Target`], or the reason why there is none.
pub type Opened = Result<Export, Box<dyn core::error::Error>>;

/// A disk to serve. It is flushed and dropped when its frontend has gone.
pub struct Export {
    pub(crate) disk: Disk,
    _guard: Option<Box<dyn Any>>,
}

impl Export {
    /// Serves `disk`, read-only if it or the target is.
    pub fn new(disk: Disk) -> Self {
        Self { disk, _guard: None }
    }

    /// Keeps `guard`, such as a lock on the disk, for as long as the disk is served.
    #[must_use]
    pub fn holding(mut self, guard: impl Any) -> Self {
        self._guard = Some(Box::new(guard));
        self
    }
}
