//! A physical volume: its label, and the areas in which it keeps copies of its group's metadata.

use alloc::vec::Vec;

use crc::{Algorithm, CRC_32_ISO_HDLC, Crc, NoTable};
use quod_block::{ByteOffset, Disk};
use zerocopy::FromBytes;
use zerocopy::little_endian::{U32, U64};

use crate::error::{Error, MAX_METADATA_BYTES, Result};
use crate::metadata::{Id, Metadata, SECTOR_BYTES};

const SECTOR: usize = SECTOR_BYTES as usize;
/// The label is in one of the first four sectors.
const LABEL_REACH: u64 = 4 * SECTOR_BYTES;
/// LVM makes at most one area at each end of a disk.
const MAX_AREAS: usize = 2;
/// An area with this flag is no longer kept up to date.
const IGNORED: u32 = 1;

/// The usual CRC-32, but with a start of LVM's own and no inversion at the end.
const CRC: Crc<u32, NoTable> = Crc::<u32, NoTable>::new(&Algorithm {
    init: 0xf597_a6cf_u32.reverse_bits(),
    xorout: 0,
    ..CRC_32_ISO_HDLC
});

#[derive(FromBytes)]
#[repr(C)]
struct Label {
    signature: [u8; 8],
    sector: U64,
    /// Of all that follows it in the sector.
    checksum: U32,
    header_offset: U32,
    format: [u8; 8],
}

/// Two lists of places follow it, each up to an offset of zero: the data, and the metadata areas.
#[derive(FromBytes)]
#[repr(C)]
struct Header {
    id: [u8; 32],
    device_size: U64,
}

/// The first sector of an area. The rest of the area is a ring, in which each new version of the
/// text follows the one before.
#[derive(FromBytes)]
#[repr(C)]
struct AreaHeader {
    /// Of all that follows it in the sector.
    checksum: U32,
    signature: [u8; 16],
    version: U32,
    start: U64,
    size: U64,
    text_offset: U64,
    text_size: U64,
    text_checksum: U32,
    text_flags: U32,
}

/// A disk that LVM has labelled. Clones share the disk.
#[derive(Clone, Debug)]
pub struct PhysicalVolume {
    pub(crate) disk: Disk,
    pub(crate) id: Id,
    /// Its newest valid copy of the metadata, or why it has none.
    pub(crate) newest: Result<Version>,
}

/// One copy of a group's metadata. The text is read again when it is needed, so that looking at
/// many disks takes little memory.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Version {
    pub group: Id,
    pub sequence: u64,
    area: ByteOffset,
}

impl PhysicalVolume {
    /// Reads the label and the metadata of `disk`, or gives `None` if it has no label. Damaged
    /// metadata is no error yet, since another disk of the group may have a good copy.
    pub async fn read(disk: &Disk) -> Result<Option<Self>> {
        let mut head = Vec::new();
        append(
            &mut head,
            disk,
            Some(0),
            LABEL_REACH.min(disk.info().size()),
        )
        .await?;
        let mut sectors = head.as_chunks::<SECTOR>().0.iter().zip(0_u64..=3);
        let Some((sector, label)) = sectors.find_map(|(sector, number)| {
            let (label, _) = Label::read_from_prefix(sector).ok()?;
            (label.signature == *b"LABELONE" && label.sector == number).then_some((sector, label))
        }) else {
            return Ok(None);
        };
        let (_, summed) = sector.split_at(core::mem::offset_of!(Label, header_offset));
        if label.checksum != CRC.checksum(summed) {
            return Err(Error::Damaged("the disk's label has the wrong checksum"));
        }
        let rest = sector.get(label.header_offset.get() as usize..);
        let rest = rest.filter(|_| label.format == *b"LVM2 001");
        let header = rest.and_then(|rest| Header::read_from_prefix(rest).ok());
        let (header, lists) = header.ok_or(Error::Field("label"))?;

        let places = lists.as_chunks::<16>().0.iter();
        let offsets = places.filter_map(|place| Some(u64::from_le_bytes(*place.first_chunk()?)));
        let areas = offsets.skip_while(|&offset| offset != 0).skip(1);
        let areas = areas.take_while(|&offset| offset != 0).take(MAX_AREAS);
        let mut newest = Err::<Version, _>(Error::NoGroup);
        for area in areas.map(ByteOffset) {
            let copy = load(disk, area).await.map(|metadata| Version {
                group: metadata.id,
                sequence: metadata.sequence,
                area,
            });
            newest = match (newest, copy) {
                // A copy that could not be read might have been the newest.
                (_, Err(error @ (Error::Disk(_) | Error::OutOfMemory))) => return Err(error),
                (Ok(known), Ok(copy)) if copy.sequence > known.sequence => Ok(copy),
                (Err(Error::NoGroup), copy) | (Err(_), copy @ Ok(_)) => copy,
                (known, _) => known,
            };
        }
        Ok(Some(Self {
            disk: disk.clone(),
            id: Id(header.id),
            newest,
        }))
    }

    /// The disk that it is on.
    pub fn disk(&self) -> &Disk {
        &self.disk
    }

    /// Its newest metadata.
    pub(crate) async fn metadata(&self) -> Result<Metadata> {
        load(&self.disk, self.newest.clone()?.area).await
    }
}

/// The current text in the `area` of `disk`.
async fn load(disk: &Disk, area: ByteOffset) -> Result<Metadata> {
    let mut sector = Vec::new();
    append(&mut sector, disk, Some(area.0), SECTOR_BYTES).await?;
    let summed = sector.get(size_of::<U32>()..).unwrap_or_default();
    let header = AreaHeader::read_from_prefix(&sector).ok();
    let header = header.map(|(header, _)| header).filter(|header| {
        header.checksum == CRC.checksum(summed)
            && header.signature == *b" LVM2 x[5A%r0N*>"
            && header.version == 1
            && header.start == area.0
    });
    let header = header.ok_or(Error::Damaged("the header of its area is invalid"))?;
    let (offset, size) = (header.text_offset.get(), header.text_size.get());
    if offset == 0 || header.text_flags.get() & IGNORED != 0 {
        return Err(Error::NoGroup);
    }
    if size > MAX_METADATA_BYTES {
        return Err(Error::TooLarge);
    }
    let room = header.size.get().checked_sub(offset);
    let room = room.ok_or(Error::Field("place of the text"))?;
    let mut text = Vec::new();
    append(&mut text, disk, area.0.checked_add(offset), size.min(room)).await?;
    if let Some(wrapped) = size.checked_sub(room) {
        append(&mut text, disk, area.0.checked_add(SECTOR_BYTES), wrapped).await?;
    }
    if header.text_checksum != CRC.checksum(&text) {
        return Err(Error::Damaged("its text has the wrong checksum"));
    }
    Metadata::parse(&text)
}

/// Adds to `text` the `length` bytes of `disk` from `start`, which is `None` if it has overflowed.
/// The caller has limited the length.
async fn append(text: &mut Vec<u8>, disk: &Disk, start: Option<u64>, length: u64) -> Result {
    let is_inside = |start: &ByteOffset| disk.info().check_range(*start, length).is_ok();
    let start = start.map(ByteOffset).filter(is_inside);
    let start = start.ok_or(Error::Damaged("it passes the end of the disk"))?;
    let known = text.len();
    text.try_reserve_exact(length as usize)?;
    text.extend(core::iter::repeat_n(0, length as usize));
    let (_, new) = text.split_at_mut(known);
    Ok(disk.read_at(start, new).await?)
}
