//! The directory entries of exFAT: a File entry, a Stream entry and the parts of a name, under one
//! checksum.

use alloc::string::String;
use alloc::vec::Vec;

use hadris_fat_raw::exfat::{
    ALLOCATION_POSSIBLE, ENTRY_END, ENTRY_FILE, ENTRY_LABEL, ENTRY_NAME, ENTRY_STREAM, IN_USE,
    MAX_LABEL_UNITS, NAME_UNITS_PER_ENTRY, NO_FAT_CHAIN, RawEntry, hash_unit, seal, set_checksum,
};
use hadris_fat_raw::name::utf16_chars;
use quod_fs_driver::arithmetic::number;

use crate::attempt::{Attempt, damage};
use crate::inode::{Item, Link, Record, Stamp};

/// The type bits of an entry that is in use and follows another.
const SECONDARY: u8 = 0xc0;
/// The most slots that a set may have after its name. A rename needs up to five sets in memory at
/// once. Longer ones, scattered over small clusters, could keep evicting each other for ever.
const MOST_EXTENSIONS: usize = 16;

/// How many slots the set that starts with `first` claims to have.
pub fn claimed_slots(first: &RawEntry) -> usize {
    match first[0] {
        ENTRY_FILE => usize::from(first[1]) + 1,
        _ => 1,
    }
}

fn text<'a>(parts: impl Iterator<Item = &'a RawEntry>, len: usize) -> String {
    let units = parts.flat_map(|part| part[2..].as_chunks().0).take(len);
    utf16_chars(units.map(|&unit| u16::from_le_bytes(unit))).collect()
}

/// The slots of a set after its name, which some vendor has added.
pub fn extensions(slots: &[RawEntry]) -> &[RawEntry] {
    let units = slots.get(1).map_or(0, |stream| usize::from(stream[3]));
    let after_name = slots.get(units.div_ceil(NAME_UNITS_PER_ENTRY) + 2..);
    after_name.unwrap_or_default()
}

/// Whether the checksum of a set is right.
pub fn is_sealed(slots: &[RawEntry]) -> bool {
    u64::from(set_checksum(slots)) == number(&slots[0][2..4])
}

/// What `slots` hold. A set of which only some slots were written is passed over one by one.
pub fn decode(slots: &[RawEntry], mut link: Link) -> Attempt<Item> {
    let [file, stream, rest @ ..] = slots else {
        return Ok(match slots.first() {
            None | Some([ENTRY_END, ..]) => Item::End,
            Some([kind, ..]) if kind & IN_USE == 0 => Item::Free,
            Some(&slot) => Item::Other(slot),
        });
    };
    let units = usize::from(stream[3]);
    let names = rest.iter().take_while(|part| part[0] == ENTRY_NAME);
    if stream[0] != ENTRY_STREAM
        || !(1..=names.clone().count() * NAME_UNITS_PER_ENTRY).contains(&units)
        || rest.iter().any(|slot| slot[0] & SECONDARY != SECONDARY)
    {
        return Ok(Item::Other(*file));
    } else if extensions(slots).len() > MOST_EXTENSIONS {
        return Err(damage("a directory entry has too many vendor extensions"));
    }
    link.name = text(names, units);
    let stamp = |packed, hundredths, zone| Stamp {
        packed: number(packed) as u32,
        hundredths,
        zone,
    };
    let len = number(&stream[24..32]);
    let record = Record {
        attributes: file[4],
        first: if len == 0 {
            0
        } else {
            number(&stream[20..24]) as u32
        },
        len,
        valid: number(&stream[8..16]).min(len),
        contiguous: stream[1] & NO_FAT_CHAIN != 0,
        created: stamp(&file[8..12], file[20], file[22]),
        modified: stamp(&file[12..16], file[21], file[23]),
        accessed: stamp(&file[16..20], 0, file[24]),
    };
    Ok(Item::File(link, record))
}

/// The slots for `name`, whose record is yet to be [stored](store) in them.
pub fn encode(name: &str, upcase: &dyn Fn(u16) -> u16, extensions: &[RawEntry]) -> Vec<RawEntry> {
    let (mut slots, mut hash, mut count) = (Vec::from([[0; 32]; 2]), 0, 0u8);
    let mut units = name.encode_utf16().peekable();
    while units.peek().is_some() {
        let mut part = [0; 32];
        part[0] = ENTRY_NAME;
        for (place, unit) in part[2..].as_chunks_mut().0.iter_mut().zip(&mut units) {
            *place = unit.to_le_bytes();
            (hash, count) = (hash_unit(hash, upcase(unit)), count + 1);
        }
        slots.push(part);
    }
    slots.extend(extensions);
    (slots[0][0], slots[0][1]) = (ENTRY_FILE, (slots.len() - 1) as u8);
    (slots[1][0], slots[1][3]) = (ENTRY_STREAM, count);
    slots[1][4..6].copy_from_slice(&hash.to_le_bytes());
    slots
}

/// Puts `record` into a set, and renews its checksum.
pub fn store(slots: &mut [RawEntry], record: &Record) {
    let [file, stream, ..] = slots else {
        unreachable!("a set has at least three slots");
    };
    file[4] = record.attributes;
    file[8..12].copy_from_slice(&record.created.packed.to_le_bytes());
    file[12..16].copy_from_slice(&record.modified.packed.to_le_bytes());
    file[16..20].copy_from_slice(&record.accessed.packed.to_le_bytes());
    file[22..25].copy_from_slice(&[
        record.created.zone,
        record.modified.zone,
        record.accessed.zone,
    ]);
    (file[20], file[21]) = (record.created.hundredths, record.modified.hundredths);
    let contiguous = record.contiguous && record.first != 0;
    stream[1] = ALLOCATION_POSSIBLE | if contiguous { NO_FAT_CHAIN } else { 0 };
    stream[8..16].copy_from_slice(&record.valid.to_le_bytes());
    stream[20..24].copy_from_slice(&record.first.to_le_bytes());
    stream[24..32].copy_from_slice(&record.len.to_le_bytes());
    seal(slots);
}

/// The volume's label, if `slot` holds it.
pub fn label(slot: &RawEntry) -> Option<String> {
    let len = usize::from(slot[1]).min(MAX_LABEL_UNITS);
    (slot[0] == ENTRY_LABEL).then(|| text([slot].into_iter(), len))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_set_too_long_to_keep_in_memory_is_damage() {
        for (count, is_file) in [(MOST_EXTENSIONS, true), (MOST_EXTENSIONS + 1, false)] {
            let mut slots = encode("name", &|unit| unit, &alloc::vec![[0xe0; 32]; count]);
            store(&mut slots, &Record::default());
            let decoded = decode(&slots, Link::default());
            assert_eq!(matches!(decoded, Ok(Item::File(..))), is_file);
            assert_eq!(decoded.is_ok(), is_file);
        }
    }
}
