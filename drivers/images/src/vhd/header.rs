//! The footer of a VHD, and the header of one that is dynamic or differencing.

use alloc::string::String;

use quod_block::{ByteOffset, Disk, Format};
use zerocopy::big_endian::{U16, U32, U64};
use zerocopy::{FromBytes, Immutable, IntoBytes};

use super::parent::{self, Locator};
use super::tables::SparseVhd;
use crate::end::End;
use crate::error::{Error, Result, ensure};
use crate::header::{Header, SECTOR_BYTES, read_bytes};

/// The values of `disk_type`.
const FIXED: u32 = 2;
pub(crate) const DYNAMIC: u32 = 3;
const DIFFERENCING: u32 = 4;

/// The sector count of the largest CHS geometry. Any larger disk states this geometry too.
const MAX_GEOMETRY_SECTORS: u64 = 65535 * 16 * 255;

/// The last sector of every VHD. One that is not fixed has a copy in its first sector.
#[derive(FromBytes, IntoBytes, Immutable)]
#[repr(C)]
pub(crate) struct Footer {
    pub cookie: [u8; 8],
    pub features: U32,
    pub format_version: U32,
    pub data_offset: U64,
    pub time_stamp: U32,
    pub creator_application: [u8; 4],
    pub creator_version: U32,
    pub creator_host_os: [u8; 4],
    pub original_size: U64,
    pub current_size: U64,
    pub cylinders: U16,
    pub heads: u8,
    pub sectors_per_track: u8,
    pub disk_type: U32,
    pub checksum: U32,
    pub unique_id: [u8; 16],
    pub reserved: [u8; 428],
}

#[derive(FromBytes, IntoBytes, Immutable)]
#[repr(C)]
pub(crate) struct DynamicHeader {
    pub cookie: [u8; 8],
    pub data_offset: U64,
    pub table_offset: U64,
    pub header_version: U32,
    pub max_table_entries: U32,
    pub block_size: U32,
    pub checksum: U32,
    pub parent_unique_id: [u8; 16],
    pub parent_time_stamp: U32,
    pub reserved: U32,
    pub parent_name: [U16; 256],
    pub parent_locators: [Locator; 8],
    pub unused: [u8; 256],
}

const _: () = assert!(size_of::<Footer>() == 512 && size_of::<DynamicHeader>() == 1024);

/// The complement of the sum of all the bytes of `structure` but those of its `stored` checksum.
pub(crate) fn checksum(structure: &[u8], stored: U32) -> U32 {
    let sum = |bytes: &[u8]| bytes.iter().map(|&byte| u32::from(byte)).sum::<u32>();
    (!(sum(structure) - sum(stored.as_bytes()))).into()
}

fn has_checksum(structure: &[u8], stored: U32) -> bool {
    stored == checksum(structure, stored)
}

impl Footer {
    fn parse(sector: &[u8]) -> Option<Self> {
        let (footer, _) = Self::read_from_prefix(sector).ok()?;
        (footer.cookie == *b"conectix").then_some(footer)
    }

    fn is_intact(&self) -> bool {
        has_checksum(self.as_bytes(), self.checksum)
    }

    /// The size that QEMU gives. Virtual PC, and QEMU unless it is told otherwise, make disks that
    /// are as large as their geometry. Everybody else goes by the size in bytes.
    fn size(&self) -> u64 {
        let sectors = u64::from(self.cylinders.get())
            * u64::from(self.heads)
            * u64::from(self.sectors_per_track);
        match &self.creator_application {
            b"vpc " | b"qemu" if sectors != MAX_GEOMETRY_SECTORS => sectors * SECTOR_BYTES,
            _ => self.current_size.get(),
        }
    }
}

/// The copy at the start comes first, since a logical volume is longer than the VHD in it. But the
/// start of a fixed VHD is its content, which may look like anything.
async fn read_footer(disk: &Disk) -> Result<Footer> {
    let head = read_bytes(disk, 0, disk.length().min(Format::SHORT_REACH as u64)).await?;
    // Padding counts here: old footers lack their last byte, and the checksum vouches for the rest.
    let mut sector = [0; SECTOR_BYTES as usize];
    let last = disk.info().size().checked_sub(SECTOR_BYTES);
    if let Some(last) = last {
        disk.read_at(ByteOffset(last), &mut sector).await?;
    }
    let copy = Footer::parse(&head).filter(|copy| copy.disk_type != FIXED);
    let footer = Footer::parse(&sector);
    if copy.is_none() && footer.is_none() {
        return Err(Error::WrongFormat {
            wanted: Format::Vhd,
            found: Format::detect(&head),
        });
    }
    let is_fixed = |it: &Footer| it.disk_type == FIXED && Some(it.current_size.get()) == last;
    match (
        footer.filter(Footer::is_intact),
        copy.filter(Footer::is_intact),
    ) {
        (Some(footer), _) if is_fixed(&footer) => Ok(footer),
        (footer, copy) => copy.or(footer).ok_or(Error::Checksum("footer")),
    }
}

/// A later major version is, by the specification, one that earlier readers cannot use.
fn check_version(version: U32) -> Result {
    ensure(version.get() >> 16 <= 1, "version", version.get() >> 16)
}

impl DynamicHeader {
    fn parse(bytes: &[u8]) -> Result<Self> {
        let header = Self::read_from_bytes(bytes).ok();
        let header = header.filter(|header| header.cookie == *b"cxsparse");
        let header = header.filter(|header| has_checksum(bytes, header.checksum));
        header.ok_or(Error::Checksum("dynamic disk header"))
    }

    fn layout(&self, size: u64, end: End) -> Result<SparseVhd> {
        let (block_size, entries) = (self.block_size.get(), self.max_table_entries.get());
        let is_valid = block_size.is_power_of_two() && u64::from(block_size) >= SECTOR_BYTES;
        ensure(is_valid, "block size", block_size)?;
        let blocks = size.div_ceil(block_size.into());
        ensure(blocks <= entries.into(), "number of blocks", entries)?;
        let offset = self.table_offset.get();
        ensure(offset.is_multiple_of(4), "table offset", offset)?;
        end.check(offset, blocks * 4)?;
        SparseVhd::new(offset, block_size.ilog2(), blocks)
    }

    /// Whether blktap has encrypted the data. It then keeps a hash of the key in the header of its
    /// map of full blocks, which is the sector after the block table.
    async fn is_encrypted(&self, disk: &Disk) -> Result<bool> {
        const HAS_KEY_HASH: usize = 29;
        let table_bytes = u64::from(self.max_table_entries.get()) * 4;
        let padded = table_bytes.next_multiple_of(SECTOR_BYTES);
        let offset = ByteOffset(self.table_offset.get()) + padded;
        if End::of(disk).check(offset.0, SECTOR_BYTES).is_err() {
            return Ok(false);
        }
        let sector = read_bytes(disk, offset.0, SECTOR_BYTES).await?;
        Ok(sector.starts_with(b"tdbatmap") && sector[HAS_KEY_HASH] != 0)
    }
}

/// Reads and validates the headers of the VHD on `disk`. A fixed one has no tables.
pub(crate) async fn read_header(disk: &Disk) -> Result<(Header, Option<SparseVhd>)> {
    let (footer, end) = (read_footer(disk).await?, End::of(disk));
    check_version(footer.format_version)?;
    let mut header = Header::new(Format::Vhd, footer.size());
    header.id = Some(footer.unique_id);
    let disk_type = footer.disk_type.get();
    let kind = match disk_type {
        FIXED => "fixed",
        DYNAMIC => "dynamic",
        _ => "differencing",
    };
    let is_known = (FIXED..=DIFFERENCING).contains(&disk_type);
    ensure(is_known, "disk type", disk_type)?;
    let creator = String::from_utf8_lossy(&footer.creator_application);
    header.details.add("type", kind);
    header.details.add("creator", format_args!("{creator:?}"));
    if disk_type == FIXED {
        // The footer follows the content.
        end.check(header.size, footer.cookie.len() as u64)?;
        header.is_fixed = true;
        return Ok((header, None));
    }

    // That version numbered the bits of a bitmap from the other end of each byte.
    if footer.creator_application == *b"tap\0" && footer.creator_version == 1 {
        return Err(Error::Unsupported("a VHD of tapdisk 0.1"));
    }
    let length = size_of::<DynamicHeader>() as u64;
    let bytes = read_bytes(disk, footer.data_offset.get(), length).await?;
    let dynamic = DynamicHeader::parse(&bytes)?;
    check_version(dynamic.header_version)?;
    let layout = dynamic.layout(header.size, end)?;
    if footer.creator_application == *b"tap\0" && dynamic.is_encrypted(disk).await? {
        return Err(Error::Unsupported("an encrypted VHD"));
    }
    header.details.add("cluster-size", dynamic.block_size.get());
    if disk_type == DIFFERENCING {
        header.backing = Some(parent::find(disk, &dynamic).await?);
        header.parent_id = Some(dynamic.parent_unique_id).filter(|id| *id != [0; 16]);
    }
    Ok((header, Some(layout)))
}
