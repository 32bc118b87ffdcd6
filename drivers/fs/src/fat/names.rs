//! Making, removing and moving directory entries.

use alloc::rc::Rc;
use alloc::string::String;
use alloc::vec::Vec;

use hadris_fat_raw::exfat::{ENTRY_FILE, IN_USE};
use hadris_fat_raw::{ATTR_ARCHIVE, ATTR_DIRECTORY, ENTRY_FREE, lfn, short_name};

use super::attempt::{Attempt, Fault, Stop, damaged};
use super::directory::{SLOT, position};
use super::inode::{FREE, Inode, Link, Record, USED};
use super::pages::Stage;
use super::short_entries::Raw;
use super::volume::{ROOT, Volume};
use super::{entry_sets, short_entries};
use crate::error::{Error, Result};

/// How many slots the smallest sector holds.
const SECTOR_SLOTS: usize = 16;
const NO_SPACE: Stop = Stop::Failed(Fault::NoSpace);

/// `name` as text, if a new entry can have it.
pub fn storable(name: &[u8]) -> Result<&str> {
    match str::from_utf8(name) {
        Ok(name) if name.encode_utf16().count() > lfn::MAX_UNITS => Err(Error::NameTooLong),
        Ok(name) if short_name::is_valid_long_name(name) && !name.ends_with(['.', ' ']) => Ok(name),
        Ok(_) => Err(Error::InvalidPath(
            "FAT does not allow that name (no control characters, none of \"*:<>?\\|, \
             and no dot or space at the end)",
        )),
        Err(_) => Err(Error::InvalidPath(
            "FAT does not allow a name that is not UTF-8",
        )),
    }
}

/// A name that has been given slots, which are not written yet.
struct NewEntry {
    link: Link,
    slots: Vec<Raw>,
    alias: Option<String>,
}

impl Volume {
    /// Writes `record` to the entry at `link`.
    pub fn store(&mut self, link: &Link, record: &Record) -> Attempt {
        let places = match link.slots.split_last() {
            None => return Ok(()),
            Some(_) if self.geometry.is_exfat() => &link.slots[..],
            Some((short, _)) => core::slice::from_ref(short),
        };
        let mut slots = self.read_slots(places)?;
        self.write_slots(places, &mut slots, record)
    }

    fn write_slots(&mut self, places: &[u64], slots: &mut [Raw], record: &Record) -> Attempt {
        if self.geometry.is_exfat() {
            entry_sets::store(slots, record);
        } else if let Some(short) = slots.last_mut() {
            short_entries::store(short, record, self.geometry.kind);
        }
        for (&at, slot) in places.iter().zip(slots) {
            self.patch(at, slot, Stage::Directory)?;
        }
        Ok(())
    }

    /// Dates a directory whose names have changed.
    fn touch(&mut self, directory: &Inode) -> Attempt {
        let mut record = directory.record.get();
        if directory.id != ROOT {
            // On exFAT this changes only the first slot, so a power cut cannot tear it.
            record.modified = self.now;
            self.store(&directory.link.borrow(), &record)?;
            directory.record.set(record);
        }
        Ok(())
    }

    /// Marks the slot at `at` as free.
    fn erase(&mut self, at: u64) -> Attempt {
        let mark = match self.pages.rest(at)?[0] & !IN_USE {
            _ if !self.geometry.is_exfat() => ENTRY_FREE,
            // Zero would end the directory.
            0 => ENTRY_FILE & !IN_USE,
            kind => kind,
        };
        self.patch(at, &[mark], Stage::Directory)
    }

    fn unindex(directory: &Inode, link: &Link) {
        let mut index = directory.index.borrow_mut();
        index.first_free = index.first_free.min(link.first_slot);
        let slots = index.slots.iter_mut().skip(link.first_slot);
        slots.take(link.slots.len()).for_each(|slot| *slot = FREE);
    }

    /// Adds a cluster to `directory`, which has `slots` now, as a step of its own.
    fn grow(&mut self, directory: &Inode, slots: usize) -> Attempt {
        let is_fixed = directory.id == ROOT && !self.geometry.fixed_root.is_empty();
        if is_fixed || slots >= self.geometry.most_slots() {
            return Err(NO_SPACE);
        }
        let (mut record, cluster) = (directory.record.get(), self.find_zeroed()?);
        let had = self.geometry.clusters_for(slots as u64 * SLOT);
        self.append(directory, &mut record, had, cluster.clone())?;
        if self.geometry.is_exfat() {
            record.len = self.geometry.bytes(had + 1);
            record.valid = record.len;
            self.store(&directory.link.borrow(), &record)?;
        }
        self.pages.keep();
        self.note_taken(&cluster);
        self.table_first = true;
        directory.record.set(record);
        Ok(())
    }

    /// The first of `count` free slots in a row. They may lie beyond the directory's end.
    fn find_slots(&self, directory: &Inode, count: usize, is_directory: bool) -> usize {
        let index = &mut *directory.index.borrow_mut();
        let next_free = |slots: &[u16], from: usize| match slots.get(from..) {
            Some(rest) => from + position(rest, FREE).unwrap_or(rest.len()),
            None => from,
        };
        index.first_free = next_free(&index.slots, index.first_free.min(index.slots.len()));
        let mut start = index.first_free;
        loop {
            // An exFAT directory's length is in its second slot and the checksum in its first.
            // They share a sector, so that a power cut cannot come between them when it grows.
            let is_split = is_directory
                && self.geometry.is_exfat()
                && (start + 1).is_multiple_of(SECTOR_SLOTS);
            let mut slots = index.slots.iter().skip(start).take(count);
            if !is_split && slots.all(|&slot| slot == FREE) {
                return start;
            }
            start = next_free(&index.slots, start + 1);
        }
    }

    /// A short name for `name` that nothing in `directory` has.
    fn choose_short_name(&self, directory: &Inode, name: &str) -> Attempt<[u8; 11]> {
        if short_entries::is_short(name) {
            return Ok(short_entries::short_name(name, 0));
        }
        let index = &directory.index.borrow().slots;
        // Tails from ~1 to ~4 would be taken in a large directory. From the fifth on they are hashes.
        let first = if index.len() < 256 { 1 } else { 5 };
        let mut names = (first..=u8::MAX).map(|attempt| short_entries::short_name(name, attempt));
        names
            .find(|short| position(index, self.hash(&short_entries::display(short, 0))).is_none())
            .ok_or(NO_SPACE)
    }

    /// Finds slots for `name`: those of `vacated` if they are enough. It may first grow the
    /// directory, so it must come before the attempt's changes.
    fn plan(
        &mut self,
        directory: &Inode,
        name: &str,
        record: &Record,
        extensions: &[Raw],
        vacated: Option<&Link>,
    ) -> Attempt<NewEntry> {
        self.complete_index(directory)?;
        let (slots, alias) = if self.geometry.is_exfat() {
            (
                entry_sets::encode(name, &|unit| self.upcase(unit), extensions),
                None,
            )
        } else {
            let short = self.choose_short_name(directory, name)?;
            let slots = short_entries::encode(name, short);
            let alias = (slots.len() > 1).then(|| short_entries::display(&short, 0));
            (slots, alias)
        };
        let first_slot = match vacated.filter(|old| old.slots.len() >= slots.len()) {
            Some(old) if self.geometry.is_exfat() => old.first_slot,
            Some(old) => old.first_slot + old.slots.len() - slots.len(),
            None => self.find_slots(directory, slots.len(), record.is_directory()),
        };
        let (known, end) = (
            directory.index.borrow().slots.len(),
            first_slot + slots.len(),
        );
        Self::grow_index(directory, end)?;
        let mut places = Vec::with_capacity(slots.len() + 1);
        for slot in first_slot.min(known)..end {
            let Some(at) = self.slot_place(directory, slot)? else {
                return self.grow(directory, slot).and(Err(Stop::Again));
            };
            places.push(at);
        }
        // What lies after the mark of a directory's end may be anything, so the mark moves on.
        if end > known
            && let Some(at) = self.slot_place(directory, end)?
        {
            self.patch(at, &[0], Stage::Directory)?;
        }
        if places.len() > slots.len() {
            self.erase(places.remove(0))?;
        }
        let link = Link {
            name: name.into(),
            first_slot,
            slots: places,
        };
        Ok(NewEntry { link, slots, alias })
    }

    /// The cluster by which the entry `..` refers to `directory`.
    fn parent_cluster(directory: &Inode) -> u32 {
        if directory.id == ROOT {
            0
        } else {
            directory.record.get().first
        }
    }

    /// Makes an empty file or directory. Nothing in `parent` has `name` yet.
    pub fn create(&mut self, parent: &Inode, name: &str, is_directory: bool) -> Attempt<Rc<Inode>> {
        let mut record = Record {
            attributes: if is_directory {
                ATTR_DIRECTORY
            } else {
                ATTR_ARCHIVE
            },
            created: self.now,
            modified: self.now,
            accessed: self.now,
            ..Record::default()
        };
        let mut new = self.plan(parent, name, &record, &[], None)?;
        let cluster = is_directory.then(|| self.find_zeroed()).transpose()?;
        if let Some(cluster) = &cluster {
            self.append(parent, &mut record, 0, cluster.clone())?;
            let place = self.geometry.place(cluster);
            if self.geometry.is_exfat() {
                (record.len, record.valid) = (place.end - place.start, place.end - place.start);
            } else {
                let first = Self::parent_cluster(parent);
                for (at, dots, record) in [(0, 1, record), (SLOT, 2, Record { first, ..record })] {
                    let slot = short_entries::dots(dots, &record, self.geometry.kind);
                    self.patch(place.start + at, &slot, Stage::Directory)?;
                }
            }
        }
        self.write_slots(&new.link.slots, &mut new.slots, &record)?;
        self.touch(parent)?;
        if let Some(cluster) = cluster {
            self.note_taken(&cluster);
        }
        self.index_file(parent, &new.link, new.alias.as_deref());
        Ok(self.intern(new.link, record))
    }

    /// Removes a file or an empty directory. `checked` keeps the progress.
    pub fn remove(&mut self, parent: &Inode, inode: &Inode, checked: &mut u32) -> Attempt {
        if inode.record.get().is_directory() {
            self.complete_index(inode)?;
            if inode.index.borrow().slots.iter().any(|&slot| slot > USED) {
                return Err(Stop::Failed(Fault::NotEmpty));
            }
        }
        let (orphan, link) = (self.surplus(inode, 0, checked)?, inode.link.borrow());
        link.slots.iter().try_for_each(|&at| self.erase(at))?;
        self.touch(parent)?;
        Self::unindex(parent, &link);
        self.orphans.extend(orphan);
        self.forget(inode);
        Ok(())
    }

    /// Moves `inode` from one directory to `name` in another or the same, where it may replace a
    /// file. `checked` keeps the progress.
    pub fn rename(
        &mut self,
        [from, to]: [&Inode; 2],
        inode: &Inode,
        name: &str,
        replaced: Option<&Inode>,
        checked: &mut u32,
    ) -> Attempt {
        let orphan = match replaced {
            Some(replaced) => self.surplus(replaced, 0, checked)?,
            None => None,
        };
        let (old, record) = (inode.link.borrow().clone(), inode.record.get());
        let gone = replaced.map(|replaced| replaced.link.borrow().clone());
        let old_slots = self.read_slots(&old.slots)?;
        let mut extensions = &[][..];
        let mut dot_dot = None;
        if self.geometry.is_exfat() {
            extensions = entry_sets::extensions(&old_slots);
        } else if record.is_directory() {
            dot_dot = Some(
                self.slot_place(inode, 1)?
                    .ok_or(damaged("a directory has no cluster"))?,
            );
        }
        // In the place of the file that it replaces, the name leads to one of the two at all times.
        let vacated = gone.as_ref().or((from.id == to.id).then_some(&old));
        let mut new = self.plan(to, name, &record, extensions, vacated)?;
        for link in gone.iter().chain([&old]) {
            link.slots.iter().try_for_each(|&at| self.erase(at))?;
        }
        self.write_slots(&new.link.slots, &mut new.slots, &record)?;
        if let Some(at) = dot_dot {
            let mut slot = self.pages.slot(at)?;
            short_entries::set_parent(&mut slot, Self::parent_cluster(to), self.geometry.kind);
            self.patch(at, &slot, Stage::Directory)?;
        }
        self.touch(from)?;
        self.touch(to)?;
        Self::unindex(from, &old);
        if let Some((replaced, link)) = replaced.zip(gone) {
            Self::unindex(to, &link);
            self.forget(replaced);
            self.table_first = true;
        }
        self.index_file(to, &new.link, new.alias.as_deref());
        self.orphans.extend(orphan);
        inode.link.replace(new.link);
        Ok(())
    }
}
