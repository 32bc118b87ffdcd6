//! The superblock's three sets of feature flags, and what this crate can do with each.

use alloc::format;
use alloc::string::String;

/// Where the incompatible and the read-only compatible flags start in [`Features`].
pub const INCOMPAT: u32 = 32;
pub const RO_COMPAT: u32 = 64;

bitflags::bitflags! {
    /// All three sets as one.
    #[derive(Clone, Copy, Debug, PartialEq, Eq)]
    pub struct Features: u128 {
        const HAS_JOURNAL = 1 << 2;
        const EXT_ATTR = 1 << 3;
        const DIR_INDEX = 1 << 5;
        const SPARSE_SUPER2 = 1 << 9;
        const ORPHAN_FILE = 1 << 12;

        const FILETYPE = 1 << (INCOMPAT + 1);
        const NEEDS_RECOVERY = 1 << (INCOMPAT + 2);
        const META_BG = 1 << (INCOMPAT + 4);
        const EXTENTS = 1 << (INCOMPAT + 6);
        const BIT64 = 1 << (INCOMPAT + 7);
        const MMP = 1 << (INCOMPAT + 8);
        const FLEX_BG = 1 << (INCOMPAT + 9);
        const EA_INODE = 1 << (INCOMPAT + 10);
        const CSUM_SEED = 1 << (INCOMPAT + 13);
        const LARGE_DIR = 1 << (INCOMPAT + 14);
        const INLINE_DATA = 1 << (INCOMPAT + 15);
        const ENCRYPT = 1 << (INCOMPAT + 16);
        const CASEFOLD = 1 << (INCOMPAT + 17);

        const SPARSE_SUPER = 1 << RO_COMPAT;
        const LARGE_FILE = 1 << (RO_COMPAT + 1);
        const HUGE_FILE = 1 << (RO_COMPAT + 3);
        const GDT_CSUM = 1 << (RO_COMPAT + 4);
        const DIR_NLINK = 1 << (RO_COMPAT + 5);
        const EXTRA_ISIZE = 1 << (RO_COMPAT + 6);
        const BIGALLOC = 1 << (RO_COMPAT + 9);
        const METADATA_CSUM = 1 << (RO_COMPAT + 10);
        const PROJECT = 1 << (RO_COMPAT + 13);
        const ORPHAN_PRESENT = 1 << (RO_COMPAT + 16);
    }
}

/// What e2fsprogs calls the features that stand in the way, by the number of their bit.
const NAMES: [(u32, &str); 13] = [
    (INCOMPAT, "compression"),
    (INCOMPAT + 3, "journal_dev"),
    (INCOMPAT + 8, "mmp"),
    (INCOMPAT + 10, "ea_inode"),
    (INCOMPAT + 12, "dirdata"),
    (INCOMPAT + 16, "encrypt"),
    (INCOMPAT + 17, "casefold"),
    (RO_COMPAT + 8, "quota"),
    (RO_COMPAT + 9, "bigalloc"),
    (RO_COMPAT + 11, "replica"),
    (RO_COMPAT + 12, "read-only"),
    (RO_COMPAT + 14, "shared_blocks"),
    (RO_COMPAT + 15, "verity"),
];

impl Features {
    /// The names of those that prevent reading, if there are any.
    pub fn unreadable(self) -> Option<String> {
        names(self.difference(Self::all()).bits(), INCOMPAT..RO_COMPAT)
    }

    /// The names of those that prevent writing, if there are any.
    pub fn unwritable(self) -> Option<String> {
        let only_read =
            Self::MMP | Self::EA_INODE | Self::ENCRYPT | Self::CASEFOLD | Self::BIGALLOC;
        let writable = Self::all().difference(only_read);
        names(self.bits() & !writable.bits(), INCOMPAT..u128::BITS)
    }
}

fn names(bits: u128, among: core::ops::Range<u32>) -> Option<String> {
    let mut list = String::new();
    for bit in among.filter(|bit| bits >> bit & 1 != 0) {
        if !list.is_empty() {
            list.push_str(", ");
        }
        match NAMES.iter().find(|(known, _)| *known == bit) {
            Some((_, name)) => list.push_str(name),
            None => list.push_str(&format!("unknown flag {:#x}", 1u32 << (bit % 32))),
        }
    }
    (!list.is_empty()).then_some(list)
}
