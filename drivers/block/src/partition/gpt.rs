//! The GUID partition table.
//!
//! A copy is valid if Linux would take it, with one exception: it may describe a longer disk than
//! there is. Linux then finds no partitions, although the checksums vouch for the table.

use alloc::format;
use alloc::string::String;
use alloc::vec::Vec;

use crc::{CRC_32_ISO_HDLC, Crc, NoTable};
use zerocopy::FromBytes;
use zerocopy::little_endian::{U16, U32, U64};

use super::reader::{Entry, Listing, Reader};
use super::{Error, MAX_PARTITIONS, Scheme};
use crate::{ByteOffset, Extent, Result, Sector};

const SIGNATURE: &[u8] = b"EFI PART";
const CRC: Crc<u32, NoTable> = Crc::<u32, NoTable>::new(&CRC_32_ISO_HDLC);
/// Where the header keeps its own checksum, which counts as zeroes in that checksum.
const CHECKSUM_FIELD: core::ops::Range<usize> = 16..20;
/// The most bytes of entries, as in Linux. Tools write 16 KiB.
const MAX_ARRAY_BYTES: u64 = 4 << 20;
/// The entries are read in pieces of this size, and none may be larger.
const PIECE_BYTES: usize = 16 << 10;
const EFI_SYSTEM: [u8; 16] = *b"\x28\x73\x2a\xc1\x1f\xf8\xd2\x11\xba\x4b\0\xa0\xc9\x3e\xc9\x3b";
const LEGACY_BOOTABLE: u64 = 1 << 2;

#[derive(FromBytes)]
#[repr(C)]
struct Header {
    signature: [u8; 8],
    revision: U32,
    length: U32,
    checksum: U32,
    reserved: U32,
    own_block: U64,
    other_block: U64,
    first_usable: U64,
    last_usable: U64,
    disk_id: [u8; 16],
    entries_block: U64,
    entry_count: U32,
    entry_bytes: U32,
    entries_checksum: U32,
}

#[derive(FromBytes)]
#[repr(C)]
struct Slot {
    kind: [u8; 16],
    id: Guid,
    first: U64,
    last: U64,
    attributes: U64,
    name: [U16; 36],
}

/// Its first three fields are little-endian, and the rest is written in the order of its text.
#[derive(FromBytes)]
#[repr(C)]
struct Guid(U32, U16, U16, zerocopy::big_endian::U64);

impl Guid {
    fn text(&self) -> String {
        let (a, b, c, rest) = (self.0.get(), self.1.get(), self.2.get(), self.3.get());
        let (d, e) = (rest >> 48, rest & 0xffff_ffff_ffff);
        format!("{a:08x}-{b:04x}-{c:04x}-{d:04x}-{e:012x}")
    }
}

impl Slot {
    fn entry(&self, number: u32) -> Entry {
        let (first, last) = (self.first.get(), self.last.get());
        // An entry that ends before it starts is empty.
        let blocks = last.checked_sub(first).and_then(|n| n.checked_add(1));
        let units = self.name.iter().map(|unit| unit.get());
        let name = char::decode_utf16(units.take_while(|&unit| unit != 0));
        Entry {
            number,
            extent: Extent::new(Sector(first), blocks.unwrap_or(0)),
            id: self.id.text(),
            name: name
                .map(|found| found.unwrap_or(char::REPLACEMENT_CHARACTER))
                .collect(),
            bootable: self.attributes.get() & LEGACY_BOOTABLE != 0 || self.kind == EFI_SYSTEM,
            has_type: true,
        }
    }
}

impl Header {
    /// The header in `block`, which is the block `number` of the disk.
    fn parse(block: &mut [u8], number: u64) -> Result<Self, Error> {
        let header = match Self::read_from_prefix(block) {
            Ok((header, _)) if header.signature == SIGNATURE => header,
            _ => return Err(Error::Damaged("the MBR announces a GPT, but there is none")),
        };
        block[CHECKSUM_FIELD].fill(0);
        let summed = block.get(..header.length.get() as usize);
        let summed = summed.filter(|summed| summed.len() >= size_of::<Self>());
        if summed.map(|summed| CRC.checksum(summed)) != Some(header.checksum.get()) {
            return Err(Error::Damaged("GPT header CRC mismatch"));
        }
        let entry_bytes = header.entry_bytes.get() as usize;
        let is_valid = header.own_block == number
            && entry_bytes.is_power_of_two()
            && (size_of::<Slot>()..=PIECE_BYTES).contains(&entry_bytes);
        is_valid
            .then_some(header)
            .ok_or(Error::Damaged("invalid GPT header"))
    }

    fn array_bytes(&self) -> u64 {
        u64::from(self.entry_count.get()) * u64::from(self.entry_bytes.get())
    }

    /// How many blocks the disk had, which ended with the backup header.
    fn disk_blocks(&self) -> u64 {
        let last = self.own_block.get().max(self.other_block.get());
        (Sector(last.max(self.last_usable.get())) + 1).0
    }
}

/// The table, from its first copy or else from the backup at the end of the disk.
pub(super) async fn list(reader: &Reader<'_>) -> Result<Listing> {
    let flaw = match read_copy(reader, 1).await? {
        Ok(listing) => return Ok(listing),
        Err(flaw) => flaw,
    };
    let backup = read_copy(reader, reader.info.block_count - 1).await?;
    backup.map_err(|_| other_block_size(reader).unwrap_or(flaw).into())
}

/// The copy whose header is the block `number`, or what is wrong with it. The outer error is the
/// disk's own.
async fn read_copy(reader: &Reader<'_>, number: u64) -> Result<Result<Listing, Error>> {
    let (info, mut block) = (reader.info, reader.block(number).await?.unwrap_or_default());
    let header = match Header::parse(&mut block, number) {
        Ok(header) => header,
        Err(flaw) => return Ok(Err(flaw)),
    };
    let (start, length) = (info.bytes(header.entries_block.get()), header.array_bytes());
    if length > MAX_ARRAY_BYTES {
        return Ok(Err(Error::TooLarge));
    }
    if info.check_range(ByteOffset(start), length).is_err() {
        return Ok(Err(Error::Damaged(
            "the disk ends before the GPT's entries",
        )));
    }
    let (mut entries, mut digest, mut numbers) = (Vec::new(), CRC.digest(), 1..);
    for done in (0..length).step_by(PIECE_BYTES) {
        let piece = PIECE_BYTES.min((length - done) as usize);
        let piece = reader.read(start + done, piece).await?;
        digest.update(&piece);
        for (bytes, number) in (piece.chunks(header.entry_bytes.get() as usize)).zip(&mut numbers) {
            // One entry more than the limit is enough to have the table refused.
            if let Ok((slot, _)) = Slot::read_from_prefix(bytes)
                && slot.kind != [0; 16]
                && entries.len() <= MAX_PARTITIONS
            {
                entries.push(slot.entry(number));
            }
        }
    }
    if header.entries_checksum != digest.finalize() {
        return Ok(Err(Error::Damaged(
            "GPT partition entry array CRC mismatch",
        )));
    }
    Ok(Ok(Listing {
        scheme: Scheme::Gpt,
        entries,
        blocks: header.disk_blocks(),
    }))
}

/// Says so if the GPT was made for blocks of another size. Its header is in block 1, so the
/// header's offset tells.
fn other_block_size(reader: &Reader<'_>) -> Option<Error> {
    let has_header = |&block_size: &u32| {
        let rest = reader.head.get(block_size as usize..);
        rest.is_some_and(|rest| rest.starts_with(SIGNATURE))
    };
    let disk = reader.info.block_size;
    match [512, 1024, 2048, 4096].into_iter().find(has_header)? {
        _ if has_header(&disk) => None,
        512 => Some(Error::WrongBlockSize(disk)),
        table => Some(Error::OtherBlockSize { table, disk }),
    }
}
