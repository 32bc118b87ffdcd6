//! Reading directories, and finding names in them.

use alloc::rc::Rc;
use alloc::string::String;
use alloc::vec::Vec;

use hadris_fat_raw::fold_ascii;
use quod_fs_driver::arithmetic::{Arithmetic, span};
use quod_fs_driver::{FileType, Metadata, Place, memory};

use crate::attempt::{Attempt, Stop, damage, shortage};
use crate::index::{FREE, USED};
use crate::inode::{Inode, Item, Link, Record};
use crate::short_entries::Raw;
use crate::volume::{ROOT, Volume};
use crate::{case, entry_sets, short_entries};

/// The size of a directory slot.
pub const SLOT: u64 = 32;
/// How many slots one attempt reads while it looks for something.
const STEPS: usize = 4096;
/// An index of more slots than this must leave the heap some room for small allocations.
const SMALL_INDEX: usize = 1024;

impl Volume {
    /// The place on the disk of slot number `slot`, if `directory` is that long.
    pub fn slot_place(&mut self, directory: &Inode, slot: usize) -> Attempt<Option<u64>> {
        let (offset, root) = ((slot as u64).times(SLOT), &self.geometry.fixed_root);
        let record = directory.record.get();
        if directory.id == ROOT && !root.is_empty() {
            return Ok(Some(root.start.plus(offset)).filter(|at| root.contains(at)));
        } else if self.geometry.is_exfat() && directory.id != ROOT {
            if self.geometry.split(offset).0 >= self.geometry.clusters_for(record.len) {
                return Ok(None);
            }
        } else if record.first == 0 {
            return Err(damage("a directory has no cluster"));
        }
        match self.map(directory, offset, SLOT)? {
            Some(_) if slot >= self.geometry.most_slots() => Err(damage("a directory has no end")),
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
            name: String::new(),
            first_slot,
            slots: Vec::with_capacity(count),
        };
        link.slots.push(at);
        for slot in first_slot.plus(1)..first_slot.plus(count) {
            let Some(at) = self.slot_place(directory, slot)? else {
                return Ok((Item::Other(first), 1));
            };
            link.slots.push(at);
        }
        let slots = self.read_slots(&link.slots)?;
        let item = if self.geometry.is_exfat() {
            entry_sets::decode(&slots, link, self.needs_check)?
        } else {
            short_entries::decode(&slots, link, self.geometry.kind)
        };
        Ok(match item {
            Item::End => (item, 0),
            Item::File(_, record, _) if record.len > self.geometry.longest_file() => {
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
            *cursor = cursor.plus(count);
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
                (found.ok().and_then(|index| table.get(index))).map_or(unit, |pair| pair.1)
            }
            _ => case::capital(unit),
        }
    }

    /// What the index holds for `name`, in whichever case.
    pub fn hash(&self, name: &str) -> u16 {
        let step =
            |hash: u32, unit| (hash ^ u32::from(self.upcase(unit))).wrapping_mul(0x9e37_79b1);
        ((name.encode_utf16().fold(0, step) >> 16) as u16).max(USED + 1)
    }

    fn is_same_name(&self, one: &str, other: &str) -> bool {
        let upcase = |unit| self.upcase(unit);
        one == other || (one.encode_utf16().map(upcase)).eq(other.encode_utf16().map(upcase))
    }

    /// Makes sure that the index of `directory` can hold `slots` without allocating.
    pub fn grow_index(&self, directory: &Inode, slots: usize) -> Attempt {
        let index = &mut directory.index.borrow_mut().slots;
        // It doubles as it grows.
        let (purpose, bytes) = ("the directory's index", (slots as u64).times(4));
        if slots > index.capacity()
            && (slots > SMALL_INDEX && memory::ensure(bytes, purpose).is_err()
                || index.try_reserve(slots.minus(index.len())).is_err())
        {
            return Err(shortage(&self.cache, purpose, bytes));
        }
        Ok(())
    }

    /// Records a file in the index: its name at its first slot, and any other name at its last.
    pub fn index_file(&self, directory: &Inode, link: &Link, alias: Option<&str>) {
        let (first, last) = (
            self.hash(&link.name),
            alias.map_or(USED, |it| self.hash(it)),
        );
        (directory.index.borrow_mut()).record(link.numbers(), first, last);
    }

    /// Reads more of `directory` into its index, and says whether there was any more.
    fn extend_index(&mut self, directory: &Inode) -> Attempt<bool> {
        let start = directory.index.borrow().slots.len();
        if directory.index.borrow().complete {
            return Ok(false);
        }
        let (item, count) = self.item(directory, start)?;
        let slots = span(start, count);
        self.grow_index(directory, slots.end)?;
        match item {
            Item::End => directory.index.borrow_mut().complete = true,
            Item::File(link, _, alias) => self.index_file(directory, &link, alias.as_deref()),
            Item::Free => directory.index.borrow_mut().slots.push(FREE),
            Item::Other(_) => directory.index.borrow_mut().slots.push(USED),
        }
        if slots.end / STEPS > start / STEPS {
            return Err(Stop::Again);
        }
        Ok(true)
    }

    pub fn complete_index(&mut self, directory: &Inode) -> Attempt {
        while self.extend_index(directory)? {}
        Ok(())
    }

    /// The entry that has `name` as its long or its short name. `cursor` keeps the progress.
    pub fn find(
        &mut self,
        directory: &Inode,
        name: &str,
        cursor: &mut usize,
    ) -> Attempt<Option<(Link, Record)>> {
        let hash = self.hash(name);
        loop {
            let index = directory.index.borrow();
            let Some(found) = index.find(hash, *cursor) else {
                *cursor = index.slots.len();
                drop(index);
                if self.extend_index(directory)? {
                    continue;
                }
                return Ok(None);
            };
            *cursor = found;
            // A short name's entry starts at the hash before it, if there is a long name as well.
            let before = index.previous(found).filter(|_| !self.geometry.is_exfat());
            drop(index);
            for start in [before, Some(found)] {
                if let Some(start) = start
                    && let (Item::File(link, record, alias), _) = self.item(directory, start)?
                    && link.numbers().end > found
                    && (self.is_same_name(&link.name, name)
                        || alias.is_some_and(|alias| self.is_same_name(&alias, name)))
                {
                    return Ok(Some((link, record)));
                }
            }
            *cursor = found.plus(1);
        }
    }

    /// The inode of what is at `place`. `cursor` keeps the progress.
    pub fn look_up(&mut self, place: Place, cursor: &mut usize) -> Attempt<Option<Rc<Inode>>> {
        let directory = self.inode(place.directory.id)?;
        let Ok(name) = str::from_utf8(place.name) else {
            return Ok(None);
        };
        let found = self.find(&directory, name, cursor)?;
        Ok(found.map(|(link, record)| self.intern(link, record)))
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
