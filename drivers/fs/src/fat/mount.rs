//! Reading what a mount needs to know of a volume.

use alloc::boxed::Box;
use alloc::rc::Rc;
use alloc::vec::Vec;

use hadris_fat_raw::exfat::{
    ENTRY_BITMAP, ENTRY_UPCASE, UpcaseDecoder, boot_checksum, table_checksum,
};
use hadris_fat_raw::{FSINFO_LEAD_SIG, FSINFO_STRUC_SIG};

use super::attempt::{Attempt, damaged};
use super::cache::Cache;
use super::driver::{Driver, INFO_COUNTS};
use super::geometry::Geometry;
use super::inode::{Inode, Item, Record};
use super::volume::{ROOT, Volume};
use crate::data::Sink;
use crate::error::{Error, ReadOnly, Result};
use crate::kind::Kind;
use crate::memory;
use crate::probe::number;

/// An up-case table has no more than two bytes for each UTF-16 unit.
const LONGEST_UPCASE: u64 = 128 << 10;

pub async fn mount(
    cache: Rc<Cache>,
    boot: &[u8; 512],
    kind: Kind,
    cache_bytes: usize,
    read_only: Option<ReadOnly>,
) -> Result<Driver> {
    let geometry = if cfg!(feature = "exfat") && kind == Kind::ExFat {
        Geometry::of_exfat(boot)
    } else {
        Geometry::of_fat(boot, kind)
    };
    let geometry = geometry.map_err(|detail| Error::Damaged(detail.into()))?;
    if geometry.size > cache.size {
        return Err(Error::Damaged("it reaches past the end of the disk".into()));
    }
    let volume = Volume::new(geometry, cache_bytes, cache.disk().room().is_some());
    let mut driver = Driver::new(volume, cache, read_only);
    if let Some((at, bit)) = driver.volume.geometry.dirty_flag {
        driver.state_byte = boot[at as usize];
        driver.volume.needs_check = driver.state_byte & bit != 0;
    }
    if driver.volume.geometry.is_exfat() {
        Box::pin(read_exfat(&mut driver, boot)).await?;
    } else {
        driver.run(false, &mut Volume::read_fat_state).await?;
    }
    if driver.volume.needs_check {
        log::warn!("the filesystem was not cleanly unmounted; run fsck on it");
    }
    Ok(driver)
}

impl Volume {
    fn read_fat_state(&mut self) -> Attempt {
        // Linux sets a flag in the boot sector while it has a volume mounted. DOS and Windows
        // clear the top bit of the FAT's second entry.
        let clean_bit = self.geometry.entry_mask() / 2 + 1;
        self.needs_check |= self.geometry.kind != Kind::Fat12 && self.entry(1)? & clean_bit == 0;
        let Some(at) = self.geometry.info_sector else {
            return Ok(());
        };
        if self.pages.number(at, 4)? != FSINFO_LEAD_SIG
            || self.pages.number(at + INFO_COUNTS - 4, 4)? != FSINFO_STRUC_SIG
        {
            self.geometry.info_sector = None;
        } else if !self.needs_check {
            let free = self.pages.number(at + INFO_COUNTS, 4)?;
            self.free = (free <= self.geometry.cluster_count()).then_some(free);
            self.cursor = self.pages.number(at + INFO_COUNTS + 4, 4)?;
        }
        Ok(())
    }
}

/// The file that an Allocation Bitmap or Up-case Table entry describes.
fn system_file(slot: &[u8; 32]) -> Inode {
    let inode = Inode::default();
    inode.record.set(Record {
        first: number(&slot[20..24]) as u32,
        len: number(&slot[24..32]),
        ..Record::default()
    });
    inode
}

async fn read_exfat(driver: &mut Driver, boot: &[u8; 512]) -> Result {
    let boot_is_sound = has_sound_boot_region(&driver.cache, 1 << boot[108]).await?;
    // With two FATs there are two bitmaps, and the boot sector says which pair is in use.
    let active = if boot[110] == 2 { boot[106] & 1 } else { 0 };
    let (mut cursor, mut bitmap, mut upcase) = (0, None, None);
    let find_both = &mut |volume: &mut Volume| {
        let root = volume.inode(ROOT)?;
        volume.scan(&root, &mut cursor, &mut |_, item| {
            match item {
                Item::Other(slot) if slot[0] == ENTRY_BITMAP && slot[1] & 1 == active => {
                    bitmap = Some(slot);
                }
                Item::Other(slot) if slot[0] == ENTRY_UPCASE => upcase = Some(slot),
                _ => {}
            }
            bitmap.is_none() || upcase.is_none()
        })?;
        let slot = bitmap.ok_or(damaged("it has no allocation bitmap"))?;
        volume.bitmap = Rc::new(system_file(&slot));
        Ok(())
    };
    driver.run(false, find_both).await?;
    if let Some(slot) = upcase {
        driver.volume.upcase = read_upcase(driver, &slot).await?;
    }
    if !boot_is_sound || driver.volume.upcase.is_none() {
        let reason = "its boot region or its up-case table is damaged";
        driver.read_only.get_or_insert(ReadOnly::NeedsCheck(reason));
    } else if boot[110] == 2 {
        (driver.read_only).get_or_insert(ReadOnly::Feature("TexFAT".into()));
    }
    Ok(())
}

/// Whether the twelfth sector holds the checksum of those before it.
async fn has_sound_boot_region(cache: &Cache, sector: usize) -> Result<bool> {
    let mut region = memory::zeroes(12 * sector as u64, "the boot region")?;
    let range = 0..region.len() as u64;
    cache.read(range, &mut Sink::Slice(&mut region), 0).await?;
    let (first, rest) = region[..11 * sector].split_at(sector);
    let sum = boot_checksum(boot_checksum(0, 0, first), 1, rest);
    Ok(region[11 * sector..][..4] == sum.to_le_bytes())
}

/// The units that the up-case table changes, unless it is damaged.
async fn read_upcase(driver: &mut Driver, slot: &[u8; 32]) -> Result<Option<Vec<(u16, u16)>>> {
    let file = system_file(slot);
    let len = file.record.get().len;
    if len > LONGEST_UPCASE {
        return Ok(None);
    }
    memory::ensure(4 * len, "the up-case table")?;
    let mut table = Vec::new();
    let read = &mut |volume: &mut Volume| {
        while let Some(left @ 1..) = len.checked_sub(table.len() as u64)
            && let Some(place) = volume.map(&file, table.len() as u64, left.min(512))?
        {
            table.extend(&volume.pages.rest(place.start)?[..(place.end - place.start) as usize]);
        }
        Ok(())
    };
    driver.run(false, read).await?;
    let (mut decoder, mut changed) = (UpcaseDecoder::default(), Vec::new());
    for &unit in table.as_chunks().0 {
        decoder.feed(u16::from_le_bytes(unit), &mut |code, capital, _| {
            if code != u32::from(capital) {
                changed.push((code as u16, capital));
            }
        });
    }
    Ok((u64::from(table_checksum(0, &table)) == number(&slot[4..8])).then_some(changed))
}
