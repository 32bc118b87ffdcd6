//! What a block backend offers, after the real ones.

use quod_xen::DomainId;

use super::request::WRITE;

pub(super) const TAPDISK: &str = "vbd3";
pub(super) const NETBSD: &str = "netbsd";
pub(super) const FREEBSD: &str = "freebsd";

/// How a backend offers rings of more than one page.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum RingScheme {
    /// It does not, and refuses the keys.
    Single,
    /// `max-ring-page-order` and `ring-page-order`.
    Order(u32),
    /// `max-ring-pages` and `num-ring-pages`.
    Count(u32),
}

/// What a backend says of discard.
#[derive(Clone, Copy, Debug)]
pub struct Discard {
    /// `discard-granularity`, in bytes.
    pub granularity: u32,
    /// `discard-alignment`, in bytes.
    pub alignment: u32,
    /// `discard-secure`.
    pub secure: bool,
}

/// A backend's features and habits, and its device's properties.
#[derive(Clone, Debug)]
pub struct Personality {
    /// Whose habits it has: `vbd` (Linux), `qdisk`, `vbd3` (tapdisk), `netbsd` or `freebsd`. The
    /// first three are also its name in xenstore paths, where the BSDs are `vbd`.
    pub kind: &'static str,
    /// Whether it counts in the device's own sectors, and not in 512 bytes. FreeBSD then still
    /// counts segments in 512 bytes. The others serve large sectors only to a frontend that agrees.
    pub logical_units: bool,
    /// The domain that it runs in.
    pub domain: DomainId,
    /// The logical sector size.
    pub sector_size: u32,
    /// The physical sector size, if it says.
    pub physical_sector_size: Option<u32>,
    /// The `VDISK_*` bits: 1 CD-ROM, 2 removable, 4 read-only.
    pub info: u32,
    /// Its largest ring.
    pub ring: RingScheme,
    /// The most queues, if it has more than one.
    pub max_queues: Option<u32>,
    /// The most segments in an indirect request, if it has them.
    pub max_indirect: Option<u32>,
    /// How many grants a ring keeps mapped, if it has persistent grants.
    pub persistent: Option<usize>,
    /// Whether it offers flushes. With neither these nor barriers it has no write cache.
    pub flush: bool,
    /// Whether it offers barriers.
    pub barrier: bool,
    /// Its discard, if any.
    pub discard: Option<Discard>,
    /// The status for an operation that it does not have.
    pub unknown_status: i16,
    /// Whether the device's properties appear before the handshake, or only at its end.
    pub early_properties: bool,
    /// Whether it goes to `Initialised` in place of `InitWait`.
    pub skips_init_wait: bool,
}

impl Personality {
    /// Linux's blkback.
    pub fn blkback() -> Self {
        Self {
            physical_sector_size: Some(512),
            ring: RingScheme::Order(4),
            max_queues: Some(4),
            max_indirect: Some(256),
            persistent: Some(1056),
            flush: true,
            barrier: true,
            discard: Some(Discard {
                granularity: 4096,
                alignment: 0,
                secure: false,
            }),
            ..Self::minimal()
        }
    }

    /// QEMU's qdisk.
    pub fn qdisk() -> Self {
        Self {
            ring: RingScheme::Order(4),
            flush: true,
            discard: Some(Discard {
                granularity: 512,
                alignment: 0,
                secure: false,
            }),
            kind: "qdisk",
            logical_units: true,
            unknown_status: -1,
            early_properties: true,
            ..Self::minimal()
        }
    }

    /// The qdisk of QEMU's own Xen emulation.
    pub fn emulated() -> Self {
        Self {
            ring: RingScheme::Single,
            ..Self::qdisk()
        }
    }

    /// The tapdisk of XenServer and XCP-ng. Its barrier flushes no cache, and it scales the start
    /// of a write, but not of a read, by the sector size.
    pub fn tapdisk() -> Self {
        Self {
            kind: TAPDISK,
            ring: RingScheme::Order(3),
            barrier: true,
            ..Self::minimal()
        }
    }

    /// NetBSD 10's xbdback. It says `Connected` before it has a ring, and serves one connection.
    pub fn netbsd() -> Self {
        Self {
            kind: NETBSD,
            max_indirect: Some(16),
            flush: true,
            unknown_status: -1,
            early_properties: true,
            ..Self::minimal()
        }
    }

    /// FreeBSD's blkback before September 2024. Since then it has no `logical_units`.
    pub fn freebsd() -> Self {
        Self {
            kind: FREEBSD,
            logical_units: true,
            ring: RingScheme::Order(5),
            flush: true,
            barrier: true,
            unknown_status: -1,
            ..Self::minimal()
        }
    }

    /// An old backend, with barriers but no flush, and rings by page count.
    pub fn legacy() -> Self {
        Self {
            ring: RingScheme::Count(4),
            barrier: true,
            ..Self::minimal()
        }
    }

    /// A backend with no optional feature.
    pub fn minimal() -> Self {
        Self {
            kind: "vbd",
            logical_units: false,
            domain: DomainId(0),
            sector_size: 512,
            physical_sector_size: None,
            info: 0,
            ring: RingScheme::Single,
            max_queues: None,
            max_indirect: None,
            persistent: None,
            flush: false,
            barrier: false,
            discard: None,
            unknown_status: -2,
            early_properties: false,
            skips_init_wait: false,
        }
    }

    /// Bytes in the unit that it counts in.
    pub(super) fn unit(&self) -> u64 {
        if self.logical_units {
            self.sector_size.into()
        } else {
            512
        }
    }

    /// Bytes in the unit of a request's segments.
    pub(super) fn segment_unit(&self) -> u64 {
        if self.kind == FREEBSD {
            512
        } else {
            self.unit()
        }
    }

    /// Bytes in the unit of the start of a request for `operation`.
    pub(super) fn start_unit(&self, operation: u8) -> u64 {
        if self.kind == TAPDISK && operation == WRITE {
            self.sector_size.into()
        } else {
            self.unit()
        }
    }

    /// Its name in xenstore paths.
    pub(super) fn directory(&self) -> &'static str {
        match self.kind {
            NETBSD | FREEBSD => "vbd",
            kind => kind,
        }
    }

    /// The same backend over a device with `size`-byte sectors.
    pub fn with_sector_size(self, size: u32) -> Self {
        Self {
            sector_size: size,
            physical_sector_size: self.physical_sector_size.map(|_| size),
            ..self
        }
    }
}
