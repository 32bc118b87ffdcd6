//! What is kept in memory about a file or directory that is in use. FAT has no inodes on disk: all
//! that it knows of a file is in the file's directory entry.

use alloc::rc::Rc;
use alloc::string::String;
use alloc::vec::Vec;
use core::cell::{Cell, RefCell};
use core::ops::Range;

use hadris_fat_raw::exfat::{decode_time, encode_time};
use hadris_fat_raw::{ATTR_DIRECTORY, ATTR_READ_ONLY};
use hadris_fs::DateTime;
use quod_fs_driver::Timestamp;
use quod_fs_driver::arithmetic::span;

use crate::index::Index;

/// A moment as a directory entry has it.
#[derive(Clone, Copy, Default)]
pub struct Stamp {
    /// The date in the high half and the time, to two seconds, in the low half.
    pub packed: u32,
    pub hundredths: u8,
    /// exFAT's offset from UTC.
    pub zone: u8,
}

const START_OF_1980: i64 = 315_532_800;
const END_OF_2107: i64 = 4_354_819_199;

impl Stamp {
    /// The nearest that can be stored at or before `time`.
    pub fn new(time: Timestamp) -> Self {
        let seconds = time.unix_seconds().clamp(START_OF_1980, END_OF_2107);
        DateTime::new(seconds, time.nanoseconds()).map_or(Self::default(), |time| {
            let (packed, hundredths, zone) = encode_time(time);
            Self {
                packed,
                hundredths,
                zone,
            }
        })
    }

    /// As on Linux, a month or a day of zero is the first, and a day, hour, minute or second that is
    /// too large runs on into the next. Cameras and other devices write such dates.
    pub fn timestamp(self) -> Timestamp {
        let field = |shift: u32, bits: u32| self.packed >> shift & !(u32::MAX << bits);
        let month_start = field(25, 7) << 25 | field(21, 4).clamp(1, 12) << 21 | 1 << 16;
        let hours = (field(16, 5).max(1) - 1) * 24 + field(11, 5);
        let seconds = i64::from((hours * 60 + field(5, 6)) * 60 + field(0, 5) * 2);
        match decode_time(month_start, self.hundredths, self.zone, None) {
            Some(time) => Timestamp::new(time.unix_seconds() + seconds, time.nanoseconds()),
            None => Timestamp::new(START_OF_1980, 0),
        }
    }
}

/// The fields of a directory entry, but for its name.
#[derive(Clone, Copy, Default)]
pub struct Record {
    pub attributes: u8,
    /// Its first cluster, or zero.
    pub first: u32,
    pub len: u64,
    /// How much of it has been written. On exFAT the rest reads as zeroes.
    pub valid: u64,
    /// exFAT: its clusters follow one another, and the FAT says nothing about them.
    pub contiguous: bool,
    pub created: Stamp,
    pub modified: Stamp,
    pub accessed: Stamp,
}

impl Record {
    pub fn is_directory(&self) -> bool {
        self.attributes & ATTR_DIRECTORY != 0
    }

    /// The mode that is shown for it.
    pub fn mode(&self) -> u16 {
        match self.attributes & ATTR_READ_ONLY {
            _ if self.is_directory() => 0o755,
            0 => 0o644,
            _ => 0o444,
        }
    }
}

/// A name in a directory.
#[derive(Clone, Default)]
pub struct Link {
    pub name: String,
    /// On FAT, its short name, if it has a long one as well.
    pub alias: Option<String>,
    /// The number of its first slot in the directory.
    pub first_slot: usize,
    /// The place on the disk of each of its slots. The root has none.
    pub slots: Vec<u64>,
}

impl Link {
    /// The numbers of its slots in the directory.
    pub fn numbers(&self) -> Range<usize> {
        span(self.first_slot, self.slots.len())
    }
}

/// What a directory holds at some slot.
pub enum Item {
    /// Nothing, here or after.
    End,
    /// A slot that can be reused.
    Free,
    /// A slot that is in use but no part of a file's entry.
    Other([u8; 32]),
    /// A file or directory.
    File(Link, Record),
}

/// Clusters that follow one another both in a file and on the disk.
#[derive(Clone, Copy)]
pub struct Run {
    /// How many of the file's clusters come before.
    pub index: u32,
    pub cluster: u32,
    pub count: u32,
}

impl Run {
    pub fn clusters(&self) -> Range<u32> {
        span(self.cluster, self.count)
    }
}

#[derive(Default)]
pub struct Inode {
    /// Never reused within a mount.
    pub id: u64,
    /// It stays in memory while a clone of this is held.
    pub pin: Rc<()>,
    pub link: RefCell<Link>,
    pub record: Cell<Record>,
    /// The parts of its chain that are known, in order. There may be gaps between them.
    pub runs: RefCell<Vec<Run>>,
    pub index: RefCell<Index>,
    /// How many clusters of a contiguous file have been given a chain, so that it can grow.
    pub chained: Cell<u32>,
    /// Counts truncations, by which a reader learns that its clusters may be another file's now.
    pub truncations: Cell<u32>,
}
