//! The calls that make, move and remove names. Each is one step.

use alloc::vec::Vec;

use super::Volume;
use super::directory::{DirCursor, Found, Search};
use super::inodes::Inode;
use crate::arithmetic::Exact;
use crate::error::Damage;
use crate::format::bytes::{copy_prefix, part};
use crate::format::dir_entry::{self, Target};
use crate::format::features::Features;
use crate::format::inode::{IMMUTABLE, MAP_SIZE, PROJECT_INHERIT, SET_GROUP_ID};
use crate::role::Role;
use crate::step::{Step, ensure};
use crate::{Access, Error, FileType, Ino, NewFile};

const MOST_LINKS: u16 = 65_000;
/// With `dir_nlink`, the link count of a directory that has too many subdirectories to count.
const UNCOUNTED: u16 = 1;

/// A rename, and how far its searches have come. It is kept between the attempts of the step.
pub struct Rename<'a> {
    from: Search<'a>,
    to: Search<'a>,
    /// How much of a directory that is to be replaced has been found empty.
    emptiness: DirCursor,
    ascent: Ascent,
}

impl<'a> Rename<'a> {
    pub fn new(from: Search<'a>, to: Search<'a>) -> Self {
        let ascent = Ascent {
            at: to.directory,
            landmark: to.directory,
            steps: 0,
        };
        Self {
            from,
            to,
            emptiness: DirCursor::default(),
            ascent,
        }
    }
}

/// A walk from a directory up to the root.
struct Ascent {
    at: Ino,
    /// Where the walk was when `steps` was last a power of two. Reaching it again reveals a cycle
    /// (Brent's algorithm).
    landmark: Ino,
    steps: u64,
}

fn check_name(name: &[u8]) -> Step {
    ensure!(name.len() <= dir_entry::MAX_NAME, Error::NameTooLong)?;
    ensure!(
        !matches!(name, b"." | b".."),
        Error::Invalid(". and .. cannot be made, moved or removed"),
    )?;
    ensure!(
        dir_entry::is_valid_name(name),
        Error::Invalid("a name cannot be empty, or contain / or a zero byte"),
    )
}

impl Volume {
    pub fn lookup(&mut self, search: &mut Search) -> Step<Option<Ino>> {
        let name = search.name;
        if let Some(ino) = self.recent.find(search.directory, name) {
            return Ok(Some(ino));
        }
        let directory = self.directory(search.directory)?;
        ensure!(name.len() <= dir_entry::MAX_NAME, Error::NameTooLong)?;
        match name {
            b"." => return Ok(Some(directory.ino)),
            b".." => return self.parent(&directory).map(Some),
            _ => {}
        }
        // The directory may have changed since an earlier attempt searched its first blocks.
        let is_one_search = search.next_block == 0;
        let Some(found) = self.find(&directory, search)? else {
            self.recent
                .note_absent(directory.ino, name, search.gap.filter(|_| is_one_search));
            return Ok(None);
        };
        let in_use = self.check_in_use(found.target.ino);
        self.tolerate(
            in_use,
            "a directory names a free inode, or a bitmap is damaged",
        )?;
        self.recent
            .note_present(directory.ino, name, found.target.ino);
        Ok(Some(found.target.ino))
    }

    pub fn read_link(&mut self, ino: Ino) -> Step<Vec<u8>> {
        let link = self.inode(ino)?;
        ensure!(link.file_type == FileType::Symlink, Error::NotALink)?;
        link.check_readable()?;
        let length = link.raw.size() as usize;
        let mut target: Vec<u8> = if link.is_inline() {
            self.inline_content(&link)?
        } else if link.has_map {
            let run = self.map_data(&link, 0, 1)?;
            part(self.cache.read(run.start, Role::Symlink)?, 0, length)?.into()
        } else {
            link.raw.block.into()
        };
        let found = target.iter().take_while(|byte| **byte != 0).count();
        // Linux ends the target at its length or at a zero byte, whichever comes first.
        target.truncate(found.min(length));
        let cause = "a link's length is not that of its target";
        ensure!(!target.is_empty(), Damage(cause))?;
        if found != length {
            self.tolerate::<()>(Err(Damage(cause).into()), cause)?;
        }
        Ok(target)
    }

    /// The directory in which a name is to change, and the name's entry if it has one.
    fn find_to_change(&mut self, search: &mut Search) -> Step<(Inode, Option<Found>)> {
        let directory = self.directory(search.directory)?;
        check_name(search.name)?;
        let found = self.find(&directory, search)?;
        Ok((directory, found))
    }

    /// The directory in which a name is to be made.
    fn find_vacant(&mut self, search: &mut Search) -> Step<Inode> {
        let directory = self.directory(search.directory)?;
        check_name(search.name)?;
        match self.recent.gap_for(directory.ino, search.name) {
            None => ensure!(
                self.find(&directory, search)?.is_none(),
                Error::AlreadyExists
            )?,
            known => search.gap = known,
        }
        ensure!(!directory.raw.has(IMMUTABLE), Error::Protected)?;
        Ok(directory)
    }

    /// The inode of an entry that is to be moved or removed.
    fn child_to_change(&mut self, directory: &Inode, found: Found) -> Step<Inode> {
        let ino = found.target.ino;
        ensure!(!directory.is_protected(), Error::Protected)?;
        ensure!(
            ino != directory.ino && ino != Ino::ROOT,
            Damage("a directory contains itself"),
        )?;
        self.check_in_use(ino)?;
        self.changeable_inode(ino)
    }

    fn target(&self, inode: &Inode) -> Target {
        Target::new(inode.ino, inode.file_type, &self.geometry)
    }

    /// Counts one more subdirectory, whose `..` is a link.
    fn add_subdirectory(&self, directory: &mut Inode) -> Step {
        let may_overflow = self.geometry.has(Features::DIR_NLINK) && self.is_indexed(directory);
        directory
            .raw
            .links_count
            .set(match directory.raw.links_count.get() {
                UNCOUNTED => UNCOUNTED,
                links @ ..MOST_LINKS => links.plus(1),
                _ if may_overflow => UNCOUNTED,
                _ => return Err(Error::TooManyLinks.into()),
            });
        Ok(())
    }

    fn drop_subdirectory(directory: &mut Inode) {
        if let links @ 3.. = directory.raw.links_count.get() {
            directory.raw.links_count.set(links.minus(1));
        }
    }

    pub fn create(&mut self, search: &mut Search, new: NewFile, mut access: Access) -> Step<Ino> {
        let mut directory = self.find_vacant(search)?;
        if directory.raw.mode.get() & SET_GROUP_ID != 0 {
            access.gid = directory.raw.gid();
            if matches!(new, NewFile::Directory) {
                access.mode |= SET_GROUP_ID;
            }
        }
        let mut inode = self.new_inode(new.file_type(), access.mode)?;
        inode.raw.set_owner(access.uid, access.gid);
        inode.raw.links_count.set(1);
        if directory.raw.has(PROJECT_INHERIT) {
            inode.raw.projid = directory.raw.projid;
            inode.raw.set_flag(PROJECT_INHERIT, inode.is_directory());
        }
        self.insert(&mut directory, search, self.target(&inode))?;
        match new {
            NewFile::File => self.start_map(&mut inode)?,
            NewFile::Directory => {
                inode.raw.links_count.set(2);
                self.start_map(&mut inode)?;
                self.start_directory(&mut inode, directory.ino, &[])?;
                self.add_subdirectory(&mut directory)?;
            }
            NewFile::Symlink(target) => self.write_link(&mut inode, target)?,
            NewFile::CharDevice(device) | NewFile::BlockDevice(device) => {
                let fits = device.major < 1 << 12 && device.minor < 1 << 20;
                ensure!(fits, Error::Invalid("the device's number is too large"))?;
                inode.raw.set_device(device)?;
            }
            NewFile::Fifo | NewFile::Socket => {}
        }
        self.store(&inode)?;
        self.store_modified(&mut directory)?;
        Ok(inode.ino)
    }

    fn write_link(&mut self, link: &mut Inode, target: &[u8]) -> Step {
        ensure!(
            target.len() < self.geometry.block_size.min(4096),
            Error::NameTooLong,
        )?;
        let is_valid = !target.is_empty() && !target.contains(&0);
        ensure!(
            is_valid,
            Error::Invalid("a link's target cannot be empty, or contain a zero byte"),
        )?;
        link.raw.set_size(target.len() as u64);
        let place = if target.len() < MAP_SIZE {
            &mut link.raw.block
        } else {
            self.start_map(link)?;
            let (run, _) = self.map_for_writing(link, 0, 1)?;
            self.cache.create(run.start, Role::Symlink)?
        };
        copy_prefix(place, target);
        Ok(())
    }

    pub fn link(&mut self, search: &mut Search, ino: Ino) -> Step {
        let mut directory = self.find_vacant(search)?;
        let mut inode = self.changeable_inode(ino)?;
        ensure!(!inode.is_directory(), Error::IsADirectory)?;
        let links = inode.raw.links_count.get();
        ensure!(links < MOST_LINKS, Error::TooManyLinks)?;
        inode.raw.links_count.set(links.plus(1));
        self.insert(&mut directory, search, self.target(&inode))?;
        self.store_changed(&mut inode)?;
        self.store_modified(&mut directory)
    }

    /// Takes from `inode` the link that `directory` had to it. A directory must be empty.
    fn unlink(
        &mut self,
        directory: &mut Inode,
        inode: &mut Inode,
        emptiness: &mut DirCursor,
    ) -> Step {
        let mut links = inode.raw.links_count.get().minus(1);
        if inode.is_directory() {
            while !emptiness.is_at_end() {
                ensure!(self.list(inode.ino, emptiness)?.is_empty(), Error::NotEmpty)?;
            }
            Self::drop_subdirectory(directory);
            links = 0;
        }
        inode.raw.links_count.set(links);
        match links {
            0 => self.release(inode),
            _ => self.store_changed(inode),
        }
    }

    pub fn remove(&mut self, search: &mut Search, emptiness: &mut DirCursor) -> Step {
        let (mut directory, found) = self.find_to_change(search)?;
        let found = found.ok_or(Error::NotFound)?;
        let mut inode = self.child_to_change(&directory, found)?;
        self.unlink(&mut directory, &mut inode, emptiness)?;
        self.erase(&mut directory, found)?;
        self.store_modified(&mut directory)
    }

    /// Fails if `moved` is on the way from the start of `ascent` to the root.
    fn check_not_above(&mut self, moved: Ino, ascent: &mut Ascent) -> Step {
        while ascent.at != Ino::ROOT {
            ensure!(
                ascent.at != moved,
                Error::Invalid("a directory cannot be moved into itself"),
            )?;
            let directory = self.directory(ascent.at)?;
            ascent.at = self.parent(&directory)?;
            ensure!(
                ascent.at != ascent.landmark,
                Damage("a directory contains itself"),
            )?;
            ascent.steps = ascent.steps.plus(1);
            if ascent.steps.is_power_of_two() {
                ascent.landmark = ascent.at;
            }
        }
        Ok(())
    }

    pub fn rename(
        &mut self,
        Rename {
            from,
            to,
            emptiness,
            ascent,
        }: &mut Rename,
    ) -> Step {
        let (source, found) = self.find_to_change(from)?;
        let found = found.ok_or(Error::NotFound)?;
        let mut moved = self.child_to_change(&source, found)?;
        let (mut destination, existing) = self.find_to_change(to)?;
        if existing.is_some_and(|existing| existing.target.ino == moved.ino) {
            return Ok(());
        }
        ensure!(!destination.raw.has(IMMUTABLE), Error::Protected)?;
        let changes_parent = moved.is_directory() && source.ino != destination.ino;
        if changes_parent {
            self.check_not_above(moved.ino, ascent)?;
        }

        if let Some(existing) = existing {
            let mut replaced = self.child_to_change(&destination, existing)?;
            match (moved.is_directory(), replaced.is_directory()) {
                (true, false) => return Err(Error::NotADirectory.into()),
                (false, true) => return Err(Error::IsADirectory.into()),
                _ => self.unlink(&mut destination, &mut replaced, emptiness)?,
            }
            self.redirect(&mut destination, existing, self.target(&moved))?;
        } else {
            self.insert(&mut destination, to, self.target(&moved))?;
        }
        if changes_parent {
            self.add_subdirectory(&mut destination)?;
            self.set_parent(&mut moved, destination.ino)?;
        }
        self.store_modified(&mut destination)?;
        self.store_changed(&mut moved)?;

        // Look the old name up again: if both names are in one directory, adding the new entry may
        // have moved the old one.
        let (mut source, found) = self.find_to_change(from)?;
        self.erase(
            &mut source,
            found.ok_or(Damage("a directory's index is malformed"))?,
        )?;
        if changes_parent {
            Self::drop_subdirectory(&mut source);
        }
        self.store_modified(&mut source)
    }
}
