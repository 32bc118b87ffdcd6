//! Making, removing and moving directory entries.

use alloc::rc::Rc;

use alloc::vec::Vec;

use hadris_fat_raw::exfat::{ENTRY_FILE, IN_USE};
use hadris_fat_raw::{ATTR_ARCHIVE, ATTR_DIRECTORY, ENTRY_FREE, lfn};
use quod_fs_driver::arithmetic::Span;
use quod_fs_driver::{Error, Result};

use crate::attempt::{Attempt, Stop, damage};
use crate::directory::{MOST_SLOTS, SLOT};

use crate::inode::{Inode, Link, Record};
use crate::pages::Stage;
use crate::short_entries::Raw;
use crate::short_name::{Basis, FIRST_HASHED};
use crate::volume::{ROOT, Volume};
use crate::{entry_sets, short_entries};

/// `name` as text, if a new entry can have it.
pub fn storable(name: &[u8]) -> Result<&str> {
    let is_allowed = |&byte: &u8| byte >= b' ' && !br#""*/:<>?\|"#.contains(&byte);
    let is_valid = name.iter().all(is_allowed) && !matches!(name.last(), None | Some(b'.' | b' '));
    match str::from_utf8(name) {
        Ok(name) if name.encode_utf16().count() > lfn::MAX_UNITS => Err(Error::NameTooLong),
        Ok(name) if is_valid => Ok(name),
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
}

impl Volume {
    /// Writes `record` to the entry at `link`.
    pub fn store(&mut self, link: &Link, record: &Record) -> Attempt {
        let places = match link.slots.split_last() {
            None => return Ok(()),
            Some(_) if self.geometry.is_exfat() => link.slots.as_slice(),
            Some((short, _)) => core::slice::from_ref(short),
        };
        let mut slots = self.read_slots(places)?;
        self.write_slots(places, &mut slots, record)
    }

    fn write_slots(&mut self, places: &[u64], slots: &mut [Raw], record: &Record) -> Attempt {
        if self.geometry.is_exfat() {
            entry_sets::store(slots, record);
        } else {
            short_entries::store(&mut slots[slots.len() - 1], record, self.geometry.kind)?;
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
        let mark = match self.pages.byte(at)? & !IN_USE {
            _ if !self.geometry.is_exfat() => ENTRY_FREE,
            // Zero would end the directory.
            0 => ENTRY_FILE & !IN_USE,
            kind => kind,
        };
        self.patch(at, &[mark], Stage::Directory)
    }

    fn erase_all(&mut self, link: &Link) -> Attempt {
        link.slots.iter().try_for_each(|&at| self.erase(at))
    }

    /// Adds a cluster to `directory`, which has `slots` now, as a step of its own.
    fn grow(&mut self, directory: &Inode, slots: usize) -> Attempt {
        let is_fixed = directory.id == ROOT && !self.geometry.fixed_root.is_empty();
        if is_fixed {
            let limit = "the root of FAT12 and FAT16 cannot grow, so put files in a subdirectory";
            return Err(Error::DirectoryFull(limit).into());
        } else if slots
            >= if self.geometry.is_exfat() {
                MOST_SLOTS
            } else {
                1 << 16
            }
        {
            return Err(Error::DirectoryFull("it has as many entries as the format allows").into());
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

    /// A short name with a `~N` tail that nothing in `directory` has. If `checksum` is given, the
    /// name has that checksum.
    fn make_up_short_name(
        &self,
        directory: &Inode,
        name: &str,
        basis: &Basis,
        checksum: Option<u8>,
    ) -> Attempt<[u8; 11]> {
        let index = directory.index.borrow();
        // Tails from ~1 to ~4 would be taken in a large directory.
        let first = if index.known < 256 { 1 } else { FIRST_HASHED };
        let found = (first..u16::MAX)
            .map(|attempt| basis.with_tail(name, attempt))
            .filter(|&short| checksum.is_none_or(|sum| sum == short_entries::checksum(short)))
            .find(|short| (index.find(self.hash(&short_entries::display(short, 0)), 0)).is_none());
        Ok(found.ok_or(Error::DirectoryFull(
            "it has no short name left for this file",
        ))?)
    }

    /// Gives `inode` another short name, so that a new entry can have the old one as its name.
    pub fn change_alias(&mut self, directory: &Inode, inode: &Inode) -> Attempt {
        self.complete_index(directory)?;
        let link = &mut *inode.link.borrow_mut();
        let at = link.slots[link.slots.len() - 1];
        // With the same checksum, the long name's slots stay as they are. They may lie in another
        // sector, and a power cut between the two would lose that name.
        let mut old = [0; 11];
        old.copy_from_slice(&self.pages.slot(at)?[..11]);
        let (basis, checksum) = (Basis::new(&link.name), short_entries::checksum(old));
        let short = self.make_up_short_name(directory, &link.name, &basis, Some(checksum))?;
        self.patch(at, &short, Stage::Directory)?;
        self.unindex(directory, link);
        link.alias = Some(short_entries::display(&short, 0));
        self.index(directory, link);
        Ok(())
    }

    /// Finds slots for `name`: those of `vacated` if they are enough. It may first grow the
    /// directory, so it must come before the attempt's changes.
    fn plan(
        &mut self,
        directory: &Inode,
        name: &str,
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
            let basis = Basis::new(name);
            let namesake = vacated.filter(|old| old.name == name && old.alias.is_some());
            let short = match namesake.and_then(|old| old.slots.last()) {
                _ if basis.fits => basis.stored,
                // With the short name of the file that it replaces, the slots of the long name stay
                // as they are. So only one slot changes, and a power cut cannot tear the name.
                Some(&at) => {
                    let slot = self.pages.slot(at)?;
                    core::array::from_fn(|index| slot[index])
                }
                None => self.make_up_short_name(directory, name, &basis, None)?,
            };
            let slots = short_entries::encode(name, short, basis.case);
            let alias = (slots.len() > 1).then(|| short_entries::display(&short, 0));
            (slots, alias)
        };
        let first_slot = match vacated.filter(|old| old.slots.len() >= slots.len()) {
            Some(old) if self.geometry.is_exfat() => old.first_slot,
            Some(old) => old.numbers().end - slots.len(),
            None => {
                // An exFAT file's length is in its second slot and the checksum in its first.
                // They share a sector, so that a power cut cannot come between them when it grows.
                let is_paired = self.geometry.is_exfat();
                directory.index.borrow().find_room(slots.len(), is_paired)
            }
        };
        let known = directory.index.borrow().known;
        let end = first_slot + slots.len();
        self.check_index_room(directory)?;
        let (mut places, mut skipped) = (Vec::with_capacity(slots.len()), None);
        for slot in first_slot.min(known)..end {
            match self.slot_place(directory, slot)? {
                None => return self.grow(directory, slot).and(Err(Stop::Again)),
                Some(at) if slot < first_slot => skipped = Some(at),
                Some(at) => places.push(at),
            }
        }
        // Slots after the end-of-directory mark may hold garbage, so a new mark is written after
        // the entry.
        if end > known
            && let Some(at) = self.slot_place(directory, end)?
        {
            self.patch(at, &[0], Stage::Directory)?;
        }
        if let Some(at) = skipped {
            self.erase(at)?;
        }
        let link = Link {
            name: name.into(),
            alias,
            first_slot,
            slots: places,
        };
        Ok(NewEntry { link, slots })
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
        let mut new = self.plan(parent, name, &[], None)?;
        let cluster = is_directory.then(|| self.find_zeroed()).transpose()?;
        if let Some(cluster) = &cluster {
            self.append(parent, &mut record, 0, cluster.clone())?;
            let place = self.geometry.place(cluster);
            if self.geometry.is_exfat() {
                (record.len, record.valid) = (place.length(), place.length());
            } else {
                let first = Self::parent_cluster(parent);
                let kind = self.geometry.kind;
                let dot = short_entries::lone(b".          ", &record, kind);
                self.patch(place.start, &dot, Stage::Directory)?;
                let dots = short_entries::lone(b"..         ", &Record { first, ..record }, kind);
                self.patch(place.start + SLOT, &dots, Stage::Directory)?;
            }
        }
        self.write_slots(&new.link.slots, &mut new.slots, &record)?;
        self.touch(parent)?;
        if let Some(cluster) = cluster {
            self.note_taken(&cluster);
        }
        self.index(parent, &new.link);
        Ok(self.intern(new.link, record))
    }

    /// Removes a file or an empty directory. `checked` keeps the progress.
    pub fn remove(&mut self, parent: &Inode, inode: &Inode, checked: &mut u32) -> Attempt {
        if inode.record.get().is_directory() {
            self.complete_index(inode)?;
            if inode.index.borrow().has_names() {
                return Err(Error::NotEmpty.into());
            }
        }
        let (orphan, link) = (self.surplus(inode, 0, checked)?, inode.link.borrow());
        self.erase_all(&link)?;
        self.touch(parent)?;
        self.unindex(parent, &link);
        self.abandon(orphan);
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
        let mut extensions = [].as_slice();
        let mut dot_dot = None;
        if self.geometry.is_exfat() {
            extensions = entry_sets::extensions(&old_slots);
        } else if record.is_directory() {
            dot_dot = Some(
                self.slot_place(inode, 1)?
                    .ok_or_else(|| damage("a directory has no cluster"))?,
            );
        }
        // Reuse the slots of the replaced file, so that after a power cut the name leads to either
        // the old file or the new one.
        let vacated = gone.as_ref().or((from.id == to.id).then_some(&old));
        let mut new = self.plan(to, name, extensions, vacated)?;
        for link in gone.iter().chain([&old]) {
            self.erase_all(link)?;
        }
        self.write_slots(&new.link.slots, &mut new.slots, &record)?;
        if let Some(at) = dot_dot {
            let mut slot = *self.pages.slot(at)?;
            short_entries::set_parent(&mut slot, Self::parent_cluster(to), self.geometry.kind);
            self.patch(at, &slot, Stage::Directory)?;
        }
        self.touch(from)?;
        self.touch(to)?;
        self.unindex(from, &old);
        if let Some((replaced, link)) = replaced.zip(gone) {
            self.unindex(to, &link);
            self.forget(replaced);
            self.table_first = true;
        }
        self.index(to, &new.link);
        self.abandon(orphan);
        inode.link.replace(new.link);
        Ok(())
    }
}
