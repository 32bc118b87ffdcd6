//! Reading directories, and finding names in them.

use alloc::borrow::Cow;
use alloc::rc::Rc;
use alloc::vec::Vec;

use hadris_fat_raw::fold_ascii;
use quod_fs_driver::arithmetic::span;
use quod_fs_driver::{FileType, Metadata, Place, ReadOnly, memory};

use crate::attempt::{Attempt, Stop, damage, shortage};
use crate::inode::{Inode, Item, Link, Record};
use crate::short_entries::Raw;
use crate::volume::{ROOT, Volume};
use crate::{case, entry_sets, short_entries};

/// The size of a directory slot.
pub const SLOT: u64 = 32;
/// How many slots one attempt reads while it looks for something.
const STEPS: usize = 4096;
/// The most slots that are read of a directory. It is exFAT's limit.
pub const MOST_SLOTS: usize = 8 << 20;
/// How many pairs an index may gain between two checks for free memory, and the bytes that each may
/// take.
const INDEX_STEP: usize = 1024;
const PAIR_BYTES: usize = 24;

/// How well a name fits an entry, the best last.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub enum Match {
    /// It is the short name of an entry that has a long one.
    Alias,
    OtherCase,
    Exact,
}

/// The progress of a search for a name.
#[derive(Default)]
pub struct Search {
    next_slot: usize,
    best: Option<(Match, Link, Record)>,
}

impl Volume {
    /// The place on the disk of slot number `slot`, if `directory` is that long.
    pub fn slot_place(&mut self, directory: &Inode, slot: usize) -> Attempt<Option<u64>> {
        let (offset, root) = (slot as u64 * SLOT, &self.geometry.fixed_root);
        let record = directory.record.get();
        if directory.id == ROOT && !root.is_empty() {
            return Ok(Some(root.start + offset).filter(|at| root.contains(at)));
        } else if self.geometry.is_exfat() && directory.id != ROOT {
            if self.geometry.split(offset).0 >= self.geometry.clusters_for(record.len) {
                return Ok(None);
            }
        } else if record.first == 0 {
            return Err(damage("a directory has no cluster"));
        }
        match self.map(directory, offset, SLOT)? {
            Some(_) if slot >= MOST_SLOTS => Err(damage("a directory has no end")),
            place => Ok(place.map(|place| place.start)),
        }
    }

    /// The content of the slots at `places`.
    pub fn read_slots(&mut self, places: &[u64]) -> Attempt<Vec<Raw>> {
        let mut slots = Vec::with_capacity(places.len());
        for &at in places {
            slots.push(*self.pages.slot(at)?);
        }
        Ok(slots)
    }

    /// What starts at slot number `first_slot`, and how many slots it has.
    pub fn item(&mut self, directory: &Inode, first_slot: usize) -> Attempt<(Item, usize)> {
        let Some(at) = self.slot_place(directory, first_slot)? else {
            return Ok((Item::End, 0));
        };
        let first = *self.pages.slot(at)?;
        let count = if self.geometry.is_exfat() {
            entry_sets::claimed_slots(&first)
        } else {
            short_entries::claimed_slots(&first)
        };
        let mut link = Link {
            first_slot,
            slots: Vec::with_capacity(count),
            ..Link::default()
        };
        link.slots.push(at);
        for slot in first_slot + 1..first_slot + count {
            let Some(at) = self.slot_place(directory, slot)? else {
                return Ok((Item::Other(first), 1));
            };
            link.slots.push(at);
        }
        // A short name has one slot, which has been read already.
        let slots = match count {
            1 => Cow::Borrowed(core::slice::from_ref(&first)),
            _ => Cow::Owned(self.read_slots(&link.slots)?),
        };
        let item = if self.geometry.is_exfat() {
            let item = entry_sets::decode(&slots, link)?;
            // An entry set that another system has laid across two sectors cannot be updated
            // atomically. So after an unclean unmount a wrong checksum is accepted: it may belong
            // to a directory that was growing.
            if matches!(item, Item::File(..)) && !self.needs_check && !entry_sets::is_sealed(&slots)
            {
                const REASON: &str = "a directory entry has the wrong checksum";
                log::warn!("the filesystem is damaged ({REASON}); run fsck on it");
                self.needs_check = true;
                self.read_only.get_or_insert(ReadOnly::NeedsCheck(REASON));
            }
            item
        } else {
            short_entries::decode(&slots, link, self.geometry.kind)
        };
        Ok(match item {
            Item::End => (item, 0),
            Item::File(_, record) if record.len > self.geometry.longest_file() => {
                return Err(damage("a file's length is impossible"));
            }
            Item::File(..) => (item, count),
            _ => (item, 1),
        })
    }

    /// Shows `visit` each item from slot `cursor` on, until it returns false or the directory ends.
    /// The cursor keeps the progress.
    pub fn scan(
        &mut self,
        directory: &Inode,
        cursor: &mut usize,
        visit: &mut dyn FnMut(&Self, Item) -> bool,
    ) -> Attempt {
        for _ in 0..STEPS {
            let (item, count) = self.item(directory, *cursor)?;
            *cursor += count;
            if count == 0 || !visit(self, item) {
                return Ok(());
            }
        }
        Err(Stop::Again)
    }

    /// The capital that `unit` is compared as.
    pub fn upcase(&self, unit: u16) -> u16 {
        match &self.upcase {
            _ if unit < 0x80 => fold_ascii(unit),
            Some(table) if self.geometry.is_exfat() => {
                let found = table.binary_search_by_key(&unit, |pair| pair.0);
                found.map_or(unit, |index| table[index].1)
            }
            _ => case::capital(unit),
        }
    }

    /// What the index holds for `name`, in whichever case.
    pub fn hash(&self, name: &str) -> u32 {
        let step = |hash: u32, unit: u16| (hash ^ u32::from(unit)).wrapping_mul(0x9e37_79b1);
        let mut hash = 0;
        // Most names are ASCII, which needs no decoding.
        for (at, &byte) in name.as_bytes().iter().enumerate() {
            if !byte.is_ascii() {
                let rest = name[at..].encode_utf16();
                return rest.map(|unit| self.upcase(unit)).fold(hash, step);
            }
            hash = step(hash, byte.to_ascii_uppercase().into());
        }
        hash
    }

    fn is_same_name(&self, one: &str, other: &str) -> bool {
        let upcase = |unit| self.upcase(unit);
        (one.encode_utf16().map(upcase)).eq(other.encode_utf16().map(upcase))
    }

    /// Makes sure that the heap can take one more change to the index of `directory`.
    pub fn check_index_room(&self, directory: &Inode) -> Attempt {
        let index = &mut *directory.index.borrow_mut();
        if index.size() > index.checked + INDEX_STEP {
            let (purpose, bytes) = ("the directory's index", (INDEX_STEP * PAIR_BYTES) as u64);
            if memory::ensure(bytes, purpose).is_err() {
                return Err(shortage(&self.cache, purpose, bytes));
            }
            index.checked = index.size();
        }
        Ok(())
    }

    fn hashes(&self, link: &Link) -> [Option<u32>; 2] {
        [
            Some(self.hash(&link.name)),
            link.alias.as_ref().map(|alias| self.hash(alias)),
        ]
    }

    pub fn index(&self, directory: &Inode, link: &Link) {
        (directory.index.borrow_mut()).record(link.numbers(), self.hashes(link));
    }

    pub fn unindex(&self, directory: &Inode, link: &Link) {
        (directory.index.borrow_mut()).free(link.numbers(), self.hashes(link));
    }

    /// Reads the next item of `directory` into its index.
    fn extend_index(&mut self, directory: &Inode) -> Attempt<Item> {
        let start = directory.index.borrow().known;
        if directory.index.borrow().complete {
            return Ok(Item::End);
        }
        self.check_index_room(directory)?;
        let (item, count) = self.item(directory, start)?;
        match &item {
            Item::End => directory.index.borrow_mut().complete = true,
            Item::File(link, _) => self.index(directory, link),
            Item::Free => directory.index.borrow_mut().known += 1,
            Item::Other(_) => (directory.index.borrow_mut()).record(span(start, 1), [None; 2]),
        }
        if (start + count) / STEPS > start / STEPS {
            return Err(Stop::Again);
        }
        Ok(item)
    }

    pub fn complete_index(&mut self, directory: &Inode) -> Attempt {
        while !matches!(self.extend_index(directory)?, Item::End) {}
        Ok(())
    }

    /// The entry that fits the name of `place` best. Linux can store two names that differ only in
    /// the case of a letter beyond ASCII, so nothing but an exact match ends the search early.
    pub fn find(
        &mut self,
        place: Place,
        search: &mut Search,
    ) -> Attempt<Option<(Match, Rc<Inode>)>> {
        let directory = self.inode(place.directory.id)?;
        let Ok(name) = str::from_utf8(place.name) else {
            return Ok(None);
        };
        let hash = self.hash(name);
        while !matches!(search.best, Some((Match::Exact, ..))) {
            let indexed = directory.index.borrow().find(hash, search.next_slot);
            let item = match indexed {
                Some(slot) => self.item(&directory, slot)?.0,
                None => self.extend_index(&directory)?,
            };
            search.next_slot = indexed.map_or(directory.index.borrow().known, |slot| slot + 1);
            match item {
                Item::End if indexed.is_none() => break,
                Item::File(link, record) => {
                    if let Some(fit) = self.fit(&link, name)
                        && search.best.as_ref().is_none_or(|best| fit > best.0)
                    {
                        search.best = Some((fit, link, record));
                    }
                }
                _ => {}
            }
        }
        Ok((search.best.take()).map(|(fit, link, record)| (fit, self.intern(link, record))))
    }

    fn fit(&self, link: &Link, name: &str) -> Option<Match> {
        if link.name == name {
            Some(Match::Exact)
        } else if self.is_same_name(&link.name, name) {
            Some(Match::OtherCase)
        } else {
            self.is_same_name(link.alias.as_ref()?, name)
                .then_some(Match::Alias)
        }
    }

    pub fn metadata_of(&self, inode: &Inode) -> Metadata {
        self.metadata(&inode.link.borrow(), &inode.record.get())
    }

    pub fn metadata(&self, link: &Link, record: &Record) -> Metadata {
        let is_directory = record.is_directory();
        let (mut modified, mut accessed) = (record.modified, record.accessed);
        accessed.hundredths = 0;
        if !self.geometry.is_exfat() {
            (modified.hundredths, accessed.packed) = (0, accessed.packed & !0xffff);
        }
        let file_type = match is_directory {
            true => FileType::Directory,
            false => FileType::File,
        };
        let mut metadata = Metadata::new(file_type, link.slots.last().map_or(ROOT, |at| at / SLOT));
        metadata.len = if is_directory { 0 } else { record.len };
        metadata.modified = modified.timestamp();
        metadata.accessed = accessed.timestamp();
        metadata.changed = metadata.modified;
        metadata.created = (record.created.packed != 0).then(|| record.created.timestamp());
        metadata.mode = record.mode();
        let clusters = self.geometry.clusters_for(record.len);
        metadata.allocated = self
            .geometry
            .bytes(clusters.max((record.first != 0).into()));
        metadata
    }
}
