//! The header of a qcow2 image, and the extensions that follow it.

use alloc::string::String;

use quod_block::{Disk, Format};
use zerocopy::big_endian::{U32, U64};
use zerocopy::{FromBytes, FromZeros, Immutable, IntoBytes};

use super::tables::Qcow2;
use crate::decompress::Compression;
use crate::end::End;
use crate::error::{Error, Result, ensure};
use crate::header::{Backing, Header, read_bytes};

/// The header and its extensions must lie within this many bytes. QEMU's take about 500.
const REACH: u64 = 64 << 10;
const VERSION_2_BYTES: usize = 72;
pub(crate) const VERSION_3_BYTES: usize = 104;
const MAX_BACKING_NAME: u32 = 1023;
/// QEMU's limits, which also keep every offset far from overflowing.
const MAX_L1_ENTRIES: u32 = 4 << 20;
const CLUSTER_BITS: core::ops::RangeInclusive<u32> = 9..=21;
/// A subcluster is a 32nd of a cluster, and at least a sector.
const MIN_BITS_FOR_SUBCLUSTERS: u32 = 14;

/// The bits of `incompatible_features`.
mod feature {
    pub const DIRTY: u64 = 1;
    pub const CORRUPT: u64 = 1 << 1;
    pub const EXTERNAL_DATA_FILE: u64 = 1 << 2;
    pub const COMPRESSION_TYPE: u64 = 1 << 3;
    pub const EXTENDED_L2: u64 = 1 << 4;
    pub const KNOWN: u64 = (1 << 5) - 1;
}

/// The types of header extensions.
mod extension {
    pub const END: u32 = 0;
    pub const BACKING_FORMAT: u32 = 0xe279_2aca;
    pub const FEATURE_NAMES: u32 = 0x6803_f857;
}

/// The header as it is on disk. The fields that an image's header is too short for count as zero.
#[derive(FromBytes, IntoBytes, Immutable)]
#[repr(C)]
pub(crate) struct RawHeader {
    pub magic: [u8; 4],
    pub version: U32,
    pub backing_file_offset: U64,
    pub backing_file_size: U32,
    pub cluster_bits: U32,
    pub size: U64,
    pub crypt_method: U32,
    pub l1_size: U32,
    pub l1_table_offset: U64,
    pub refcount_table_offset: U64,
    pub refcount_table_clusters: U32,
    pub nb_snapshots: U32,
    pub snapshots_offset: U64,
    pub incompatible_features: U64,
    pub compatible_features: U64,
    pub autoclear_features: U64,
    pub refcount_order: U32,
    pub header_length: U32,
    pub compression_type: u8,
}

const _: () = assert!(size_of::<RawHeader>() == VERSION_3_BYTES + 1);

impl RawHeader {
    fn from_prefix(bytes: &[u8]) -> Self {
        let (mut raw, length) = (Self::new_zeroed(), bytes.len().min(size_of::<Self>()));
        raw.as_mut_bytes()[..length].copy_from_slice(&bytes[..length]);
        raw
    }

    /// The header at the start of `head`, and the bytes in which its extensions lie.
    fn parse(head: &[u8]) -> Result<(Self, &[u8])> {
        let raw = Self::from_prefix(head);
        let (version, bits) = (raw.version.get(), raw.cluster_bits.get());
        ensure(matches!(version, 2 | 3), "version", version)?;
        ensure(CLUSTER_BITS.contains(&bits), "cluster_bits", bits)?;
        let mut end = head.len().min(1 << bits);
        let length = match version {
            2 => VERSION_2_BYTES,
            _ => raw.header_length.get() as usize,
        };
        let is_sound = length <= end && (version == 2 || length >= VERSION_3_BYTES);
        ensure(is_sound, "header_length", length as u64)?;
        // Old images have no extensions, and their backing name starts right after the header.
        if raw.backing_file_offset != 0 {
            end = raw
                .backing_file_offset
                .get()
                .clamp(length as u64, end as u64) as usize;
        }
        Ok((Self::from_prefix(&head[..length]), &head[length..end]))
    }

    fn has(&self, feature: u64) -> bool {
        self.incompatible_features.get() & feature != 0
    }

    fn check_features(&self, extensions: &[u8]) -> Result {
        let unknown = self.incompatible_features.get() & !feature::KNOWN;
        if unknown != 0 {
            let bit = unknown.trailing_zeros();
            let name = feature_name(extensions, bit).unwrap_or_default();
            Err(Error::UnknownFeature { bit, name })
        } else if self.crypt_method != 0 {
            Err(Error::Unsupported("an encrypted qcow2 image"))
        } else if self.has(feature::EXTERNAL_DATA_FILE) {
            Err(Error::Unsupported(
                "a qcow2 image with an external data file",
            ))
        } else if self.has(feature::CORRUPT) {
            Err(Error::MarkedCorrupt)
        } else {
            Ok(())
        }
    }

    fn compression(&self) -> Result<Compression> {
        match (self.has(feature::COMPRESSION_TYPE), self.compression_type) {
            (false, 0) => Ok(Compression::Zlib),
            (true, 1) if cfg!(feature = "zstd") => Ok(Compression::Zstd),
            (true, 1) => Err(Error::NotBuiltIn("zstd")),
            (_, other) => Err(Error::Header {
                field: "compression_type",
                value: other.into(),
            }),
        }
    }

    fn layout(&self, end: End) -> Result<Qcow2> {
        let layout = Qcow2 {
            cluster_bits: self.cluster_bits.get(),
            l1_offset: self.l1_table_offset.get(),
            has_zero_clusters: self.version != 2,
            has_subclusters: self.has(feature::EXTENDED_L2),
            compression: self.compression()?,
        };
        let (bits, l1_offset) = (layout.cluster_bits, layout.l1_offset);
        let fits_subclusters = !layout.has_subclusters || bits >= MIN_BITS_FOR_SUBCLUSTERS;
        ensure(fits_subclusters, "cluster_bits for subclusters", bits)?;
        let needed = self.size.get().div_ceil(1 << layout.table_span_bits());
        let entries = self.l1_size.get();
        let maps_it_all = needed <= entries.into() && entries <= MAX_L1_ENTRIES;
        ensure(maps_it_all, "l1_size", entries)?;
        if needed > 0 {
            let is_aligned = l1_offset != 0 && l1_offset.trailing_zeros() >= bits;
            ensure(is_aligned, "l1_table_offset", l1_offset)?;
            // Reading a missing end of this table as zeroes would hide data without a word.
            end.check(l1_offset, needed * 8)?;
        }
        Ok(layout)
    }
}

/// The data of the first extension of this type, if there is one.
fn find_extension(mut extensions: &[u8], wanted: u32) -> Result<Option<&[u8]>> {
    while let Ok(([kind, length], rest)) = <[U32; 2]>::read_from_prefix(extensions) {
        let (kind, length) = (kind.get(), length.get() as usize);
        if kind == extension::END {
            break;
        }
        ensure(length <= rest.len(), "extension length", length as u64)?;
        if kind == wanted {
            return Ok(Some(&rest[..length]));
        }
        extensions = rest.get(length.next_multiple_of(8)..).unwrap_or_default();
    }
    Ok(None)
}

/// What the image's own table of names calls an incompatible feature.
fn feature_name(extensions: &[u8], bit: u32) -> Option<String> {
    const INCOMPATIBLE: u8 = 0;
    let table = find_extension(extensions, extension::FEATURE_NAMES).ok()??;
    let mut rows = table.as_chunks::<48>().0.iter();
    let row = rows.find(|row| row[0] == INCOMPATIBLE && u32::from(row[1]) == bit)?;
    Some(text(&row[2..]))
}

/// A name, which ends at the first zero byte if it has one.
fn text(bytes: &[u8]) -> String {
    let end = bytes.iter().position(|&byte| byte == 0);
    String::from_utf8_lossy(&bytes[..end.unwrap_or(bytes.len())]).into_owned()
}

/// Reads and validates the header of the qcow2 image on `disk`.
pub(crate) async fn read_header(disk: &Disk) -> Result<(Header, Qcow2)> {
    let end = End::of(disk);
    let head = read_bytes(disk, 0, end.bytes.min(REACH)).await?;
    let (wanted, found) = (Format::Qcow2, Format::detect(&head));
    if found != wanted {
        return Err(Error::WrongFormat { wanted, found });
    }
    let (raw, extensions) = RawHeader::parse(&head)?;
    raw.check_features(extensions)?;
    let layout = raw.layout(end)?;

    let mut header = Header::new(wanted, raw.size.get());
    let (offset, length) = (raw.backing_file_offset.get(), raw.backing_file_size.get());
    if offset != 0 {
        ensure(length <= MAX_BACKING_NAME, "backing_file_size", length)?;
        let is_inside = offset.saturating_add(length.into()) <= layout.cluster_size();
        ensure(is_inside, "backing_file_offset", offset)?;
        let name = text(&read_bytes(disk, offset, length.into()).await?);
        let format = find_extension(extensions, extension::BACKING_FORMAT)?.map(text);
        let format = format.filter(|format| !format.is_empty());
        header.backing = (!name.is_empty()).then_some(Backing {
            name,
            format,
            other_name: None,
        });
    }
    let details = &mut header.details;
    details.add("version", raw.version.get());
    details.add("cluster-size", layout.cluster_size());
    details.add("subclusters", layout.has_subclusters);
    details.add("compression", layout.compression.name());
    details.add("snapshots", raw.nb_snapshots.get());
    details.add("dirty", raw.has(feature::DIRTY));
    Ok((header, layout))
}
