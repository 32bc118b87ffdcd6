//! POSIX access control lists. The disk holds a shorter form than `getxattr` shows, in which only
//! the entries for a named user or group have an id.

use alloc::vec::Vec;

use zerocopy::little_endian::{U16, U32};

use super::bytes::{get, word};
use crate::arithmetic::Exact;
use crate::error::Damage;

pub const DAMAGED: Damage = Damage("an access control list is malformed");

/// Whom an entry is for.
const OWNER: u16 = 1;
const NAMED_USER: u16 = 2;
const OWNING_GROUP: u16 = 4;
const NAMED_GROUP: u16 = 8;
const MASK: u16 = 0x10;
const OTHERS: u16 = 0x20;

/// The two encodings. The value of each is the version number that it starts with.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Form {
    Disk = 1,
    Portable = 2,
}

impl Form {
    fn has_id(self, tag: u16) -> bool {
        self == Self::Portable || matches!(tag, NAMED_USER | NAMED_GROUP)
    }
}

struct Entry {
    tag: u16,
    permissions: u16,
    id: u32,
}

/// Whether a list on the disk has no entries. To Linux, the file then has no list.
pub fn is_empty(stored: &[u8]) -> bool {
    matches!(stored, [] | [1, 0, 0, 0])
}

pub struct Acl(Vec<Entry>);

impl Acl {
    /// `None` unless `bytes` are a list. As on Linux, one that comes from a caller must also be in
    /// order, and have the entries that every list needs.
    pub fn decode(bytes: &[u8], form: Form) -> Option<Self> {
        let (mut entries, mut at, mut seen) = (Vec::new(), 4, 0);
        let mut is_valid = true;
        while at < bytes.len() {
            let [tag, permissions] = get::<[U16; 2]>(bytes, at).ok()?.map(U16::get);
            let mut id = u32::MAX;
            at = at.plus(4);
            if form.has_id(tag) {
                id = get::<U32>(bytes, at).ok()?.get();
                at = at.plus(4);
            }
            let in_order = tag > seen || Form::Disk.has_id(tag) && tag > seen >> 1;
            if !tag.is_power_of_two() || tag > OTHERS {
                return None;
            }
            is_valid &= in_order && permissions <= 7;
            seen |= tag;
            entries.push(Entry {
                tag,
                permissions,
                id,
            });
        }
        let has_names = seen & (NAMED_USER | NAMED_GROUP) != 0;
        is_valid &= seen & !(NAMED_USER | NAMED_GROUP | MASK) == OWNER | OWNING_GROUP | OTHERS
            && (!has_names || seen & MASK != 0);
        let has_version = word(bytes, 0).ok()? == form as u32;
        (has_version && (is_valid || form == Form::Disk)).then_some(Self(entries))
    }

    pub fn encode(&self, form: Form) -> Vec<u8> {
        let mut bytes = Vec::from((form as u32).to_le_bytes());
        for entry in &self.0 {
            bytes.extend_from_slice(&entry.tag.to_le_bytes());
            bytes.extend_from_slice(&entry.permissions.to_le_bytes());
            if form.has_id(entry.tag) {
                bytes.extend_from_slice(&entry.id.to_le_bytes());
            }
        }
        bytes
    }

    /// The three entries that a file's mode mirrors, each with the position of its bits there.
    fn mirrored(&mut self) -> impl Iterator<Item = (&mut u16, u32)> {
        let has_mask = self.0.iter().any(|entry| entry.tag == MASK);
        self.0.iter_mut().filter_map(move |entry| {
            let shift = match entry.tag {
                OWNER => 6,
                MASK => 3,
                OWNING_GROUP if !has_mask => 3,
                OTHERS => 0,
                _ => return None,
            };
            Some((&mut entry.permissions, shift))
        })
    }

    /// `mode`, with the permissions that this list gives.
    pub fn apply_to(&mut self, mode: u16) -> u16 {
        (self.mirrored()).fold(mode & !0o777, |mode, (bits, shift)| mode | *bits << shift)
    }

    /// Gives the permissions of `mode`, as `chmod` does.
    pub fn follow(&mut self, mode: u16) {
        (self.mirrored()).for_each(|(bits, shift)| *bits = mode >> shift & 7);
    }
}
