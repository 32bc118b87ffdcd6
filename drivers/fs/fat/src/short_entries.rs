//! The directory entries of FAT12, FAT16 and FAT32: a short one, after the parts of a long name.

use alloc::string::String;
use alloc::vec::Vec;

use hadris_fat_raw::lfn::{Assembler, Encoded};
use hadris_fat_raw::{
    FatKind, LFN_LAST_ENTRY, LongEntry, NT_LOWER_BASE, NT_LOWER_EXTENSION, ShortEntry, Slot, name,
    short_name,
};
use hadris_fs::{CodePage, Cp437};
use quod_fs_driver::Kind;

use crate::attempt::{Attempt, damage};
use crate::inode::{Item, Link, Record, Stamp};

pub type Raw = [u8; 32];

/// Only FAT32 has a high half to the number of the first cluster.
fn width(kind: Kind) -> FatKind {
    if kind == Kind::Fat32 {
        FatKind::Fat32
    } else {
        FatKind::Fat16
    }
}

/// How many slots the entry that starts with `first` claims to have.
pub fn claimed_slots(first: &Raw) -> usize {
    match Slot::parse(first) {
        Slot::Long(part) if part.sequence() & LFN_LAST_ENTRY != 0 => {
            usize::from(part.sequence() & 0x1f) + 1
        }
        _ => 1,
    }
}

/// What `slots` hold. Parts of a long name that belong to no short entry are passed over one by one.
pub fn decode(slots: &[Raw], mut link: Link, kind: Kind) -> Item {
    let (first, (parts, last)) = (&slots[0], slots.split_at(slots.len() - 1));
    let other = Item::Other(*first);
    let entry = match (Slot::parse(first), Slot::parse(&last[0])) {
        (Slot::End, _) => return Item::End,
        (Slot::Free, _) => return Item::Free,
        (_, Slot::Short(entry)) if entry.is_visible() => entry,
        _ => return other,
    };

    link.name = display(&entry.name(), entry.nt_case());
    if !parts.is_empty() {
        let mut assembler = Assembler::new();
        for part in parts {
            let Slot::Long(part) = Slot::parse(part) else {
                return other;
            };
            assembler.push(&part);
        }
        let Some(units @ [_, ..]) = assembler.finish(entry.lfn_checksum()) else {
            return other;
        };
        let long = name::utf16_chars(units.iter().copied()).collect();
        link.alias = Some(core::mem::replace(&mut link.name, long));
    }
    if link.name.is_empty() {
        return other;
    }
    let stamp = |date: u16, time: u16, hundredths| Stamp {
        packed: u32::from(date) << 16 | u32::from(time),
        hundredths,
        zone: 0,
    };
    let (created, modified) = (entry.created(), entry.modified());
    let len = if entry.is_dir() {
        0
    } else {
        entry.size().into()
    };
    let record = Record {
        attributes: entry.attributes(),
        first: entry.first_cluster(width(kind)),
        len,
        valid: len,
        contiguous: false,
        created: stamp(created.0, created.1, created.2),
        modified: stamp(modified.0, modified.1, 0),
        accessed: stamp(entry.accessed_date(), 0, 0),
    };
    Item::File(link, record)
}

/// A short name as text. `case` has the flags that put either part in lower case.
pub fn display(stored: &[u8; 11], case: u8) -> String {
    let (mut stored, mut text) = (*stored, String::with_capacity(12));
    short_name::from_disk(&mut stored);
    for (part, flag) in [
        (&stored[..8], NT_LOWER_BASE),
        (&stored[8..], NT_LOWER_EXTENSION),
    ] {
        // Some devices pad with NULs.
        let part = part[..part.iter().take_while(|&&byte| byte != 0).count()].trim_ascii_end();
        if flag == NT_LOWER_EXTENSION && !part.is_empty() {
            text.push('.');
        }
        match str::from_utf8(part) {
            Ok(plain) if plain.is_ascii() && case & flag == 0 => text.push_str(plain),
            _ => text.extend(part.iter().map(|&byte| character(byte, case & flag != 0))),
        }
    }
    text
}

/// A byte of code page 437, which is Linux's default.
pub fn character(byte: u8, lower: bool) -> char {
    let upper = if byte.is_ascii() {
        byte.into()
    } else {
        Cp437.decode(byte)
    };
    // In these three alphabets the small letters come 32 places after the capitals.
    let is_capital = matches!(upper, 'A'..='Z' | 'À'..='Þ' | 'Α'..='Ω');
    let small = char::from_u32(u32::from(upper) + 32).filter(|_| lower && is_capital);
    let exists = |small: &char| small.is_ascii() || Cp437.encode(*small).is_some();
    small.filter(exists).unwrap_or(upper)
}

/// The slots for `name`, whose record is yet to be [stored](store) in the last. With the `case`
/// that makes `short` the name itself, that is the only one.
pub fn encode(name: &str, short: [u8; 11], case: Option<u8>) -> Vec<Raw> {
    let (mut entry, mut slots) = (ShortEntry::new(short, 0), Vec::new());
    if let Some(case) = case {
        entry.set_nt_case(case);
    } else if let Some(long) = Encoded::new(name) {
        for index in 0..long.entries() {
            let (sequence, units) = long.entry(index);
            slots.push(LongEntry::new(sequence, entry.lfn_checksum(), &units).encode());
        }
    }
    slots.push(entry.encode());
    slots
}

/// An entry that has no long name: `.`, `..` or the label.
pub fn lone(name: &[u8; 11], record: &Record, kind: Kind) -> Raw {
    let mut entry = ShortEntry::new(*name, 0);
    fill(&mut entry, record, kind);
    entry.encode()
}

/// What the parts of a long name hold of their short name.
pub fn checksum(short: [u8; 11]) -> u8 {
    ShortEntry::new(short, 0).lfn_checksum()
}

/// Puts `record` into a short entry.
pub fn store(slot: &mut Raw, record: &Record, kind: Kind) -> Attempt {
    let Slot::Short(mut entry) = Slot::parse(slot) else {
        return Err(damage(
            "a directory shares its clusters with something else",
        ));
    };
    fill(&mut entry, record, kind);
    *slot = entry.encode();
    Ok(())
}

fn fill(entry: &mut ShortEntry, record: &Record, kind: Kind) {
    let halves = |stamp: Stamp| ((stamp.packed >> 16) as u16, stamp.packed as u16);
    let (created, modified) = (halves(record.created), halves(record.modified));
    entry.set_attributes(record.attributes);
    entry.set_first_cluster(width(kind), record.first);
    entry.set_size(if record.is_directory() {
        0
    } else {
        record.len as u32
    });
    entry.set_created(created.0, created.1, record.created.hundredths);
    entry.set_modified(modified.0, modified.1);
    entry.set_accessed_date(halves(record.accessed).0);
}

/// Makes `slot` point to `cluster` if it is the entry `..`.
pub fn set_parent(slot: &mut Raw, cluster: u32, kind: Kind) {
    if let Slot::Short(mut entry) = Slot::parse(slot)
        && entry.is_dot_dot()
    {
        entry.set_first_cluster(width(kind), cluster);
        *slot = entry.encode();
    }
}

/// The volume's label, if `slot` holds it.
pub fn label(slot: &Raw) -> Option<String> {
    let is_label = matches!(Slot::parse(slot), Slot::Short(entry) if entry.is_label());
    let bytes = slot[..11].trim_ascii_end().iter();
    is_label.then(|| bytes.map(|&byte| character(byte, false)).collect())
}
