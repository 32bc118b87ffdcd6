//! Reading what a mount needs to know of a volume.

use alloc::rc::Rc;
use alloc::vec::Vec;

use hadris_fat_raw::exfat::{
    ENTRY_BITMAP, ENTRY_UPCASE, RawEntry, UpcaseDecoder, boot_checksum, table_checksum,
};
use hadris_fat_raw::{FSINFO_LEAD_SIG, FSINFO_STRUC_SIG};
use quod_fs_driver::arithmetic::{Span, number, span};
use quod_fs_driver::{Kind, ReadOnly, memory};

use crate::attempt::{Attempt, damage};
use crate::commit::INFO_COUNTS;
use crate::inode::{Inode, Item, Record};
use crate::volume::{ROOT, Volume};

/// An up-case table has no more than two bytes for each UTF-16 unit.
const LONGEST_UPCASE: u64 = 128 << 10;
/// Where FSInfo has its second signature.
const INFO_SIGNATURE: u64 = 484;

impl Volume {
    /// Learns from FAT12, FAT16 or FAT32 whether it is clean, and how much is free.
    pub fn survey_fat(&mut self) -> Attempt {
        // Linux sets a flag in the boot sector while it has a volume mounted. DOS and Windows
        // clear the top bit of the FAT's second entry.
        let clean_bit = !(self.geometry.entry_mask() >> 1);
        self.needs_check |= self.geometry.kind != Kind::Fat12 && self.entry(1)? & clean_bit == 0;
        let Some(sector) = self.geometry.info_sector else {
            return Ok(());
        };
        let mut field = |at: u64| self.pages.number(sector + at, 4);
        if field(0)? != FSINFO_LEAD_SIG || field(INFO_SIGNATURE)? != FSINFO_STRUC_SIG {
            self.geometry.info_sector = None;
        } else if !self.needs_check {
            let free = field(INFO_COUNTS)?;
            self.cursor = field(INFO_COUNTS + 4)?;
            self.free = (free <= self.geometry.cluster_count()).then_some(free);
        }
        Ok(())
    }
}

/// How far the reading of exFAT's boot region, root directory and up-case table has come.
#[derive(Default)]
pub struct Survey {
    boot_read: u64,
    boot_sum: u32,
    boot_is_sound: Option<bool>,
    cursor: usize,
    bitmap: Option<RawEntry>,
    upcase: Option<RawEntry>,
    /// The up-case table, once its entry has been found.
    table: Option<Table>,
}

#[derive(Default)]
struct Table {
    file: Inode,
    read: u64,
    sum: u32,
    decoder: UpcaseDecoder,
    /// The units that it changes, with what they become.
    changed: Vec<(u16, u16)>,
}

/// The file that an Allocation Bitmap or Up-case Table entry describes.
fn system_file(slot: &RawEntry) -> Inode {
    let inode = Inode::default();
    inode.record.set(Record {
        first: number(&slot[20..24]) as u32,
        len: number(&slot[24..32]),
        ..Record::default()
    });
    inode
}

impl Survey {
    pub fn advance(&mut self, volume: &mut Volume, boot: &[u8; 512]) -> Attempt {
        if self.boot_is_sound.is_none() {
            self.boot_is_sound = Some(self.check_boot_region(volume, boot[108])?);
        }
        // With two FATs there are two bitmaps, and the boot sector says which pair is in use.
        let has_two = boot[110] == 2;
        if self.table.is_none() {
            self.find_entries(volume, if has_two { boot[106] & 1 } else { 0 })?;
            volume.bitmap = Rc::new(system_file(
                &self
                    .bitmap
                    .ok_or_else(|| damage("it has no allocation bitmap"))?,
            ));
        }
        if let Some(slot) = self.upcase {
            volume.upcase = self.read_upcase(volume, &slot)?;
        }
        if self.boot_is_sound != Some(true) || volume.upcase.is_none() {
            let reason = "its boot region or its up-case table is damaged";
            volume.read_only.get_or_insert(ReadOnly::NeedsCheck(reason));
        }
        Ok(())
    }

    /// Whether the twelfth sector holds the checksum of the eleven before it.
    fn check_boot_region(&mut self, volume: &mut Volume, sector_shift: u8) -> Attempt<bool> {
        let end = 11 << sector_shift;
        while self.boot_read < end {
            let piece = span(self.boot_read, 512);
            let bytes = volume.pages.bytes(&piece)?;
            self.boot_sum = boot_checksum(self.boot_sum, piece.start / 512, bytes);
            self.boot_read = piece.end;
        }
        Ok(volume.pages.number(end, 4)? == self.boot_sum)
    }

    fn find_entries(&mut self, volume: &mut Volume, active: u8) -> Attempt {
        let root = volume.inode(ROOT)?;
        volume.scan(&root, &mut self.cursor, &mut |_, item| {
            match item {
                Item::Other(slot) if slot[0] == ENTRY_BITMAP && slot[1] & 1 == active => {
                    self.bitmap = Some(slot);
                }
                Item::Other(slot) if slot[0] == ENTRY_UPCASE => self.upcase = Some(slot),
                _ => {}
            }
            self.bitmap.is_none() || self.upcase.is_none()
        })
    }

    /// The units that the up-case table changes, unless it is damaged.
    fn read_upcase(
        &mut self,
        volume: &mut Volume,
        slot: &RawEntry,
    ) -> Attempt<Option<Vec<(u16, u16)>>> {
        let len = number(&slot[24..32]);
        if len > LONGEST_UPCASE {
            return Ok(None);
        } else if self.table.is_none() {
            memory::ensure(len * 4, "the up-case table")?;
        }
        let table = self.table.get_or_insert_with(|| Table {
            file: system_file(slot),
            ..Table::default()
        });
        while table.read < len {
            let place = match volume.map(&table.file, table.read, (len - table.read).min(512)) {
                Ok(Some(place)) => place,
                Ok(None) => return Ok(None),
                Err(stop) if stop.is_damage() => return Ok(None),
                Err(stop) => return Err(stop),
            };
            let bytes = volume.pages.bytes(&place)?;
            for &unit in bytes.as_chunks().0 {
                (table.decoder).feed(u16::from_le_bytes(unit), &mut |code, capital, _| {
                    if code != u32::from(capital) {
                        table.changed.push((code as u16, capital));
                    }
                });
            }
            table.sum = table_checksum(table.sum, bytes);
            table.read += place.length();
        }
        let is_sound = u64::from(table.sum) == number(&slot[4..8]);
        Ok(is_sound.then(|| core::mem::take(&mut table.changed)))
    }
}
