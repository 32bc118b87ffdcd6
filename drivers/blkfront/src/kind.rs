//! Telling the implementations of blkif's backend apart.
//!
//! They differ in ways that no key announces, so each is recognised by its path in xenstore or by
//! which keys it writes.

use quod_xen::Device;

/// Whose backend it is.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Kind {
    /// Linux's blkback, since 3.11.
    Linux,
    /// QEMU's.
    Qdisk,
    /// XenServer's and XCP-ng's.
    Tapdisk,
    /// NetBSD's xbdback.
    NetBsd,
    /// FreeBSD's, an older Linux's, or one that is not known here.
    Other,
}

/// Which of some telling keys a connected backend has written, whatever their values.
pub(crate) struct Keys {
    pub(crate) physical_sector_size: bool,
    pub(crate) flush: bool,
    pub(crate) barrier: bool,
    pub(crate) persistent: bool,
}

impl Kind {
    pub(crate) fn of(device: &Device, keys: &Keys) -> Self {
        if device.is_qdisk() {
            Self::Qdisk
        } else if device.backend_path().split('/').any(|part| part == "vbd3") {
            Self::Tapdisk
        } else if keys.physical_sector_size {
            Self::Linux
        } else if keys.flush && !keys.barrier && !keys.persistent {
            // Linux and FreeBSD write `feature-barrier` beside the key for flushes, if only as 0.
            Self::NetBsd
        } else {
            Self::Other
        }
    }
}
