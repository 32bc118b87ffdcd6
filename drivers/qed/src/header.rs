//! The header: what it says, and where it allows tables and data to be.

use alloc::string::String;
use core::ops::Range;

use quod_block::{ByteOffset, Disk};
use zerocopy::little_endian::{U32, U64};
use zerocopy::{FromBytes, Immutable, IntoBytes};

use crate::error::{Error, Fault, HeaderError, Owner, Problem, Result};
use crate::geometry::Geometry;

pub(crate) const MAGIC: [u8; 4] = *b"QED\0";
pub(crate) const HEADER_BYTES: usize = size_of::<RawHeader>();
/// The longest backing name that QEMU accepts on Linux.
pub(crate) const MAX_BACKING_NAME: usize = 4095;

/// The entry of a table or cluster that does not exist.
pub(crate) const UNALLOCATED: u64 = 0;
/// The entry of a cluster that reads as zeroes, whatever the backing disk holds.
pub(crate) const ZERO_CLUSTER: u64 = 1;

bitflags::bitflags! {
    #[derive(Clone, Copy, Debug, PartialEq, Eq)]
    pub(crate) struct Features: u64 {
        const BACKING_FILE = 1;
        const NEED_CHECK = 2;
        const BACKING_FORMAT_NO_PROBE = 4;
    }
}

/// The header as it is on disk.
#[derive(Clone, Copy, Debug, PartialEq, Eq, FromBytes, IntoBytes, Immutable)]
#[repr(C)]
pub(crate) struct RawHeader {
    pub magic: [u8; 4],
    pub cluster_size: U32,
    pub table_size: U32,
    pub header_size: U32,
    pub features: U64,
    pub compat_features: U64,
    pub autoclear_features: U64,
    pub l1_table_offset: U64,
    pub image_size: U64,
    pub backing_filename_offset: U32,
    pub backing_filename_size: U32,
}

const _: () = assert!(HEADER_BYTES == 64);

impl RawHeader {
    /// Durably replaces the header on `disk`. It lies in one sector, so that is atomic.
    pub async fn store(&self, disk: &Disk) -> Result {
        disk.write_at(ByteOffset(0), self.as_bytes()).await?;
        Ok(disk.flush().await?)
    }
}

/// What an image records about the disk that shows through its unallocated clusters.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Backing {
    /// The stored name, with any bytes that are not UTF-8 replaced.
    pub name: String,
    /// The backing disk is raw, and must not be opened as an image whatever it holds (`NO_PROBE`).
    pub raw: bool,
}

impl Backing {
    /// A backing disk called `name`.
    pub fn new(name: impl Into<String>, raw: bool) -> Self {
        Self {
            name: name.into(),
            raw,
        }
    }
}

/// A header whose fields are all valid.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Header {
    pub(crate) raw: RawHeader,
    pub(crate) layout: Layout,
    pub(crate) backing: Option<Backing>,
}

impl Header {
    /// Validates every field. The backing name is still to be read, from [`Self::name_bytes`].
    pub(crate) fn parse(raw: RawHeader, disk_bytes: u64) -> Result<Self, HeaderError> {
        let unknown = raw.features.get() & !Features::all().bits();
        if unknown != 0 {
            return Err(HeaderError::UnknownFeatures(unknown));
        }
        let geometry = Geometry::new(raw.cluster_size.get().into(), raw.table_size.get())?;
        geometry.check_image_size(raw.image_size.get())?;

        let header_end = geometry.offset_of(raw.header_size.get().into());
        if header_end == 0 || header_end > u32::MAX.into() {
            return Err(HeaderError::HeaderSize(raw.header_size.get()));
        }
        let l1 = raw.l1_table_offset.get();
        let layout = Layout {
            geometry,
            header_end,
            l1,
        };
        layout
            .check_bounds(l1, geometry.table_bytes(), disk_bytes)
            .map_err(|fault| HeaderError::L1Table { offset: l1, fault })?;

        let header = Self {
            raw,
            layout,
            backing: None,
        };
        if let Some(name) = header.name_bytes() {
            if name.end - name.start > MAX_BACKING_NAME as u64 {
                return Err(HeaderError::BackingNameTooLong(name.end - name.start));
            }
            if name.end > header_end {
                return Err(HeaderError::BackingNameOutside(name.start));
            }
        }
        Ok(header)
    }

    /// Where the backing name is. As in QEMU, an empty name means that there is no backing disk.
    pub(crate) fn name_bytes(&self) -> Option<Range<u64>> {
        let start = u64::from(self.raw.backing_filename_offset.get());
        let len = u64::from(self.raw.backing_filename_size.get());
        (self.features().contains(Features::BACKING_FILE) && len > 0).then_some(start..start + len)
    }

    pub(crate) fn features(&self) -> Features {
        Features::from_bits_retain(self.raw.features.get())
    }

    /// This header as it must be before a checked image is changed: no bit asks for a check, and
    /// none vouches for an extension that we would not keep up to date.
    pub(crate) fn settled(&self) -> RawHeader {
        RawHeader {
            features: (self.features() - Features::NEED_CHECK).bits().into(),
            autoclear_features: U64::ZERO,
            ..self.raw
        }
    }

    /// Makes the header [`Self::settled`], here and on `disk`.
    pub(crate) async fn settle(&mut self, disk: &Disk) -> Result {
        self.change_to(self.settled(), disk).await
    }

    /// Readies an image that still needs its check for changes.
    pub(crate) async fn clear_autoclear(&mut self, disk: &Disk) -> Result {
        let raw = RawHeader {
            autoclear_features: U64::ZERO,
            ..self.raw
        };
        self.change_to(raw, disk).await
    }

    async fn change_to(&mut self, raw: RawHeader, disk: &Disk) -> Result {
        if raw != self.raw {
            raw.store(disk).await?;
            self.raw = raw;
        }
        Ok(())
    }

    /// The size in bytes of the disk that the image presents.
    pub fn size(&self) -> u64 {
        self.raw.image_size.get()
    }

    /// The unit of allocation, in bytes.
    pub fn cluster_size(&self) -> u64 {
        self.layout.geometry.cluster_size()
    }

    /// The size of each table, in clusters.
    pub fn table_size(&self) -> u32 {
        self.layout.geometry.table_size()
    }

    /// Whether a writer left the image without closing it (`NEED_CHECK`).
    pub fn needs_check(&self) -> bool {
        self.features().contains(Features::NEED_CHECK)
    }

    /// The backing disk that the image needs, if any.
    pub fn backing(&self) -> Option<&Backing> {
        self.backing.as_ref()
    }

    /// The least room that the image can use: its header and its L1 table.
    pub fn empty_size(&self) -> u64 {
        self.layout.header_end + self.layout.geometry.table_bytes()
    }

    /// The most room that the image can ever use: all its tables and all its clusters.
    pub fn fully_allocated_size(&self) -> u64 {
        let geometry = self.layout.geometry;
        let clusters = geometry.clusters_of(&(0..self.size())).end;
        let tables = clusters.div_ceil(geometry.table_entries());
        (self.empty_size() + tables * geometry.table_bytes())
            .saturating_add(geometry.offset_of(clusters))
    }
}

/// The parts of an image that never move.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Layout {
    pub geometry: Geometry,
    pub header_end: u64,
    /// The offset of the L1 table.
    pub l1: u64,
}

impl Layout {
    pub fn l1_bytes(&self) -> Range<u64> {
        self.l1..self.l1 + self.geometry.table_bytes()
    }

    /// The offsets after the L1 table at which an aligned cluster passes [`Self::check_target`].
    pub fn cluster_starts(&self, disk_bytes: u64) -> Range<u64> {
        let whole_clusters = self.geometry.cluster_of(disk_bytes);
        self.l1_bytes().end.max(self.header_end)..self.geometry.offset_of(whole_clusters)
    }

    /// The bytes of the table or cluster that an entry points to, if it may.
    pub fn target(&self, owner: Owner, offset: u64, disk_bytes: u64) -> Result<Range<u64>> {
        let len = match owner {
            Owner::Table(_) => self.geometry.table_bytes(),
            Owner::Cluster(_) => self.geometry.cluster_size(),
        };
        match self.check_target(offset, len, disk_bytes) {
            Ok(()) => Ok(offset..offset + len),
            Err(fault) => Err(Error::Corrupt(Problem {
                owner,
                offset,
                fault,
            })),
        }
    }

    /// Checks that an entry may point to `len` bytes at `offset`.
    pub fn check_target(&self, offset: u64, len: u64, disk_bytes: u64) -> Result<(), Fault> {
        self.check_bounds(offset, len, disk_bytes)?;
        if offset < self.l1_bytes().end && self.l1 < offset + len {
            return Err(Fault::OverlapsL1);
        }
        Ok(())
    }

    fn check_bounds(&self, offset: u64, len: u64, disk_bytes: u64) -> Result<(), Fault> {
        if !self.geometry.is_aligned(offset) {
            Err(Fault::Misaligned)
        } else if offset < self.header_end {
            Err(Fault::OverlapsHeader)
        } else if offset.checked_add(len).is_none_or(|end| end > disk_bytes) {
            Err(Fault::PastEnd)
        } else {
            Ok(())
        }
    }
}
