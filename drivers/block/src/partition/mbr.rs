//! The master boot record, and the chains of extended boot records that hold logical partitions.
//!
//! Partitions are found and numbered as Linux does it, so that `p6` is what Linux calls `sda6`.

use alloc::format;
use alloc::string::String;
use alloc::vec::Vec;

use zerocopy::FromBytes;
use zerocopy::little_endian::U32;

use super::reader::{Entry, Listing, Reader};
use super::{Error, MAX_PARTITIONS, Scheme};
use crate::signature::is_filesystem_boot_sector;
use crate::{Extent, Result, Sector};

const ACTIVE: u8 = 0x80;
const PROTECTIVE: u8 = 0xee;
const FIRST_LOGICAL: u32 = 5;
/// The most extended boot records that are read. Some may hold no partition.
const MAX_RECORDS: usize = 2 * MAX_PARTITIONS;

/// A master or extended boot record.
#[derive(FromBytes)]
#[repr(C)]
pub(super) struct Record {
    code: [u8; 440],
    disk_id: U32,
    reserved: [u8; 2],
    slots: [Slot; 4],
    signature: [u8; 2],
}

#[derive(Clone, Copy, FromBytes)]
#[repr(C)]
struct Slot {
    flags: u8,
    first_chs: [u8; 3],
    kind: u8,
    last_chs: [u8; 3],
    start: U32,
    blocks: U32,
}

impl Slot {
    fn is_extended(&self) -> bool {
        matches!(self.kind, 0x05 | 0x0f | 0x85)
    }

    fn has_valid_flags(&self) -> bool {
        self.flags & !ACTIVE == 0
    }

    /// Its blocks, if its start counts from the block `base`.
    fn extent(&self, base: Sector) -> Extent {
        Extent::new(base + self.start.get().into(), self.blocks.get().into())
    }
}

impl Record {
    fn parse(block: &[u8]) -> Option<Self> {
        let (record, _) = Self::read_from_prefix(block).ok()?;
        (record.signature == [0x55, 0xaa]).then_some(record)
    }

    /// The master boot record, unless the disk starts with something else.
    pub fn master(reader: &Reader<'_>) -> Option<Self> {
        // Partitioning tools keep the boot code, and with it the signature of an earlier filesystem.
        Self::parse(&reader.head).filter(|record| {
            !is_filesystem_boot_sector(&reader.head)
                || record.has_sound_slots(reader.info.block_count)
        })
    }

    /// Boot code and messages fail this test, and so does the entry at block 0 with which `mformat`
    /// and `mkfs.fat --mbr` describe the filesystem itself.
    fn has_sound_slots(&self, block_count: u64) -> bool {
        let starts_inside = |slot: &Slot| (1..block_count).contains(&slot.start.get().into());
        let mut used = self.slots.iter().filter(|slot| slot.kind != 0);
        self.slots.iter().all(Slot::has_valid_flags) && used.any(starts_inside)
    }

    /// Whether it only stands in front of a GPT. Any other entries then repeat some of the GPT's.
    pub fn is_protective(&self) -> bool {
        self.slots.iter().any(|slot| slot.kind == PROTECTIVE)
    }

    /// The slots that are in use, each with its number from 1.
    fn used(&self) -> impl Iterator<Item = (u32, &Slot)> {
        (1..).zip(&self.slots).filter(|(_, slot)| slot.blocks != 0)
    }

    fn entry(&self, number: u32, slot: &Slot, extent: Extent) -> Entry {
        Entry {
            number,
            extent,
            id: format!("{:08x}-{number:02x}", self.disk_id.get()),
            name: String::new(),
            bootable: slot.flags == ACTIVE,
            has_type: slot.kind != 0,
        }
    }

    /// The table of which this is the master boot record.
    pub async fn list(&self, reader: &Reader<'_>) -> Result<Listing> {
        if !self.slots.iter().all(Slot::has_valid_flags) {
            return Err(Error::Damaged("an MBR entry has an invalid boot flag").into());
        }
        let (mut entries, mut logical, mut blocks) = (Vec::new(), Vec::new(), 0);
        let mut visited = Vec::from([Sector(0)]);
        for (number, slot) in self.used() {
            let extent = slot.extent(Sector(0));
            blocks = extent.end().0.max(blocks);
            if slot.is_extended() {
                follow_chain(reader, *slot, &mut visited, &mut logical).await?;
            } else {
                entries.push(self.entry(number, slot, extent));
            }
        }
        for (number, (slot, extent)) in (FIRST_LOGICAL..).zip(&logical) {
            blocks = extent.end().0.max(blocks);
            entries.push(self.entry(number, slot, *extent));
        }
        Ok(Listing {
            scheme: Scheme::Mbr,
            entries,
            blocks,
        })
    }
}

/// Adds the logical partitions of the `extended` partition to `found`. A chain that breaks off or
/// loops ends there, and what came before it stands.
async fn follow_chain(
    reader: &Reader<'_>,
    extended: Slot,
    visited: &mut Vec<Sector>,
    found: &mut Vec<(Slot, Extent)>,
) -> Result {
    let whole = extended.extent(Sector(0));
    let mut link = whole;
    while !visited.contains(&link.start) {
        if visited.len() > MAX_RECORDS {
            return Err(Error::TooLarge.into());
        }
        visited.push(link.start);
        let Some(block) = reader.block(link.start.0).await? else {
            // The disk was cut before this record. What it described is listed as one partition,
            // which cannot be opened, so that nobody takes the rest for all that there was.
            found.push((extended, link));
            break;
        };
        let Some(record) = Record::parse(&block) else {
            break;
        };
        for (number, slot) in record.used().filter(|(_, slot)| !slot.is_extended()) {
            // The last two slots often hold rubbish, so they count only if they make sense.
            let extent = slot.extent(link.start);
            if number <= 2 || extent.end() <= link.end().min(whole.end()) {
                found.push((*slot, extent));
            }
        }
        match record.used().find(|(_, slot)| slot.is_extended()) {
            Some((_, next)) => link = next.extent(whole.start),
            None => break,
        }
    }
    Ok(())
}
