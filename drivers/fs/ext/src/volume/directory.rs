//! Finding, adding, removing and listing the names of one directory, whether it is indexed, a plain
//! list of blocks, or inline.

use alloc::vec::Vec;

use super::Volume;
use super::hash_tree::{Key, names_in};
use super::inodes::{Inode, Mapping};
use super::recent_names::Gap;
use crate::arithmetic::{Assured, Exact};
use crate::error::{Checked, Damage};
use crate::format::bytes::{part, part_mut, put, word};
use crate::format::dir_entry::{self, Entry, HEADER_SIZE, Target};
use crate::format::dir_index;
use crate::format::features::Features;
use crate::format::inode::{CASEFOLD, INDEX};
use crate::role::Role;
use crate::step::{Step, ensure};
use crate::{DirEntry, Error, FileType, Ino};

/// An inline directory has no `.` and `..`. It starts with its parent's number instead.
const INLINE_ENTRIES_AT: usize = 4;
/// A listing avoids stopping between two leaves that share a hash, since a split could then show it
/// a name twice. To bound its memory, it stops anyway after this many such leaves in a row.
const MOST_LINKED_LEAVES: u32 = 8;

/// How far a listing has come. The default is the start.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct DirCursor {
    /// The hash that the next leaf starts at or, without an index, the next block.
    next: u64,
    at_end: bool,
    follows_index: bool,
}

impl DirCursor {
    pub(crate) fn follows_index(self) -> bool {
        self.follows_index
    }

    pub(crate) fn is_at_end(self) -> bool {
        self.at_end
    }
}

/// The search for one name in one directory. It is kept between the attempts of a step, so that a
/// directory without an index is read only once, and need not fit in the cache.
pub struct Search<'a> {
    pub directory: Ino,
    pub name: &'a [u8],
    /// Without an index, the first block that may have the name.
    pub(super) next_block: u64,
    /// Where the name would fit.
    pub(super) gap: Option<Gap>,
    /// Whether the name is also found with its ASCII letters in the other case.
    ignores_case: bool,
}

impl<'a> Search<'a> {
    pub fn new(directory: Ino, name: &'a [u8]) -> Self {
        Self {
            directory,
            name,
            next_block: 0,
            gap: None,
            ignores_case: false,
        }
    }
}

/// An entry that was found.
#[derive(Clone, Copy)]
pub struct Found {
    pub target: Target,
    /// The block that holds it, or `None` in an inline directory.
    block: Option<u64>,
    at: usize,
    length: usize,
    /// Where the entry before it starts, if it is not the first.
    previous: Option<usize>,
}

/// Looks for the name in `bytes`, which are `block`. Notes the first gap that ends by `capacity`.
fn scan(
    bytes: &[u8],
    block: Option<u64>,
    capacity: usize,
    search: &mut Search,
) -> Checked<Option<Found>> {
    let (name, needed) = (search.name, dir_entry::size_for(search.name));
    let [.., last] = *name else { return Ok(None) };
    let (mut at, mut previous) = (0, 0);
    while at < bytes.len() {
        let entry = Entry::read(bytes, at)?;
        let Entry { length, target, .. } = entry;
        // Names that are made together tend to differ at their ends.
        let is_same = matches!(*entry.name, [.., end] if end == last) && entry.name == name
            || search.ignores_case && entry.name.eq_ignore_ascii_case(name);
        if is_same && entry.is_used() {
            let previous = (at > 0).then_some(previous);
            return Ok(Some(Found {
                target,
                block,
                at,
                length,
                previous,
            }));
        }
        let end = at.wrapping_add(length);
        if length >= needed.wrapping_add(entry.used()) && search.gap.is_none() && end <= capacity {
            search.gap = block.map(|block| (block, at));
        }
        (at, previous) = (end, at);
    }
    Ok(None)
}

fn gather(bytes: &[u8], into: &mut Vec<DirEntry>) -> Checked {
    for entry in dir_entry::entries(bytes) {
        let entry = entry?;
        if entry.is_child() {
            if !dir_entry::is_valid_name(entry.name) {
                return Err(Damage("a directory has an impossible name"));
            }
            into.push(DirEntry {
                name: entry.name.into(),
                ino: entry.target.ino,
            });
        }
    }
    Ok(())
}

impl Volume {
    pub(super) fn directory(&mut self, ino: Ino) -> Step<Inode> {
        let inode = self.inode(ino)?;
        ensure!(inode.is_directory(), Error::NotADirectory)?;
        inode.check_readable()?;
        Ok(inode)
    }

    /// For a linear search: advances `block` past any hole, and returns where that block lies on
    /// the disk.
    fn next_block(&mut self, directory: &Inode, block: &mut u64) -> Step<Option<u64>> {
        let count = self.geometry.blocks_for(directory.raw.size());
        while *block < count {
            match self.map(directory, *block, 1)? {
                Mapping::Data(_) => return self.directory_block(directory, *block).map(Some),
                _ => *block = block.plus(self.map(directory, *block, u64::MAX)?.count()),
            }
        }
        Ok(None)
    }

    fn scan_block(
        &mut self,
        directory: &Inode,
        number: u64,
        search: &mut Search,
    ) -> Step<Option<Found>> {
        let bytes = self.cache.read(number, Role::Directory(directory.seed))?;
        Ok(scan(
            bytes,
            Some(number),
            dir_entry::capacity(&self.geometry),
            search,
        )?)
    }

    /// Finds any name but `.` and `..`.
    pub(super) fn find(&mut self, directory: &Inode, search: &mut Search) -> Step<Option<Found>> {
        // Linux folds the case of a name only if it is UTF-8.
        search.ignores_case = directory.raw.has(CASEFOLD) && str::from_utf8(search.name).is_ok();
        if directory.is_inline() {
            let content = self.inline_content(directory)?;
            return Ok(scan(
                content.get(INLINE_ENTRIES_AT..).assured(),
                None,
                0,
                search,
            )?);
        }
        // Hashing a case-folded name that is not ASCII would need Unicode's tables, so such a name
        // is found by a linear search.
        if self.is_indexed(directory) && (!search.ignores_case || search.name.is_ascii()) {
            let found = self.find_by_index(directory, search);
            if let Some(found) = self.tolerate(found, dir_index::DAMAGED.0)? {
                return Ok(found);
            }
        }
        // A caller that goes through a listing wants a name from the block that was listed last.
        if let (0, Some(mut block)) = (search.next_block, self.recent.listed_block(directory.ino))
            && let Some(number) = self.next_block(directory, &mut block)?
            && let Some(found) = self.scan_block(directory, number, search)?
        {
            return Ok(Some(found));
        }
        while let Some(number) = self.next_block(directory, &mut search.next_block)? {
            if let Some(found) = self.scan_block(directory, number, search)? {
                return Ok(Some(found));
            }
            search.next_block = search.next_block.plus(1);
        }
        Ok(None)
    }

    fn find_by_index(&mut self, directory: &Inode, search: &mut Search) -> Step<Option<Found>> {
        let folded = search
            .ignores_case
            .then(|| search.name.to_ascii_lowercase());
        let key = Key::Name(folded.as_deref().unwrap_or(search.name));
        let (mut path, hash) = self.probe(directory, key)?;
        search.gap = None;
        loop {
            let found = self.scan_block(directory, path.leaf, search)?;
            if found.is_some() || path.next_hash() != Some(hash | 1) {
                return Ok(found);
            }
            self.next_leaf(directory, &mut path)?;
        }
    }

    /// Adds a name that [`find`](Self::find) has just failed to find. The directory must then be stored.
    pub(super) fn insert(
        &mut self,
        directory: &mut Inode,
        search: &Search,
        target: Target,
    ) -> Step {
        let (name, role) = (search.name, Role::Directory(directory.seed));
        if !self.is_indexed(directory) {
            // An index that the filesystem does not keep up would be wrong from now on.
            directory.raw.set_flag(INDEX, false);
        }
        if let Some((number, at)) = search.gap {
            let entry = Entry::read(self.cache.read(number, role)?, at)?;
            let (used, rest) = (entry.used(), entry.length.minus(entry.used()));
            let bytes = self
                .cache
                .edit(number, role, at, used.plus(dir_entry::size_for(name)))?;
            dir_entry::set_length(bytes, used)?;
            return Ok(dir_entry::write(bytes, used, rest, name, target)?);
        }
        if directory.is_inline() {
            let content = self.take_inline(directory)?;
            directory.raw.set_size(0);
            let children = names_in(content.get(INLINE_ENTRIES_AT..).assured())?;
            self.start_directory(directory, Ino(word(&content, 0)?), &children)?;
            let mut search = Search::new(directory.ino, name);
            self.find(directory, &mut search)?;
            return self.insert(directory, &search, target);
        }
        let has_one_block = directory.raw.size() == self.geometry.bytes(1);
        if has_one_block && self.geometry.has(Features::DIR_INDEX) && !self.is_indexed(directory) {
            self.make_index(directory)?;
        }
        if self.is_indexed(directory) {
            return self.insert_indexed(directory, name, target);
        }
        let (_, number) = self.grow_directory(directory)?;
        Ok(dir_entry::write_block(
            self.cache.edit_all(number, role)?,
            &[(name, target)],
            &self.geometry,
        )?)
    }

    /// Gives a directory with an empty map its first block.
    pub(super) fn start_directory(
        &mut self,
        directory: &mut Inode,
        parent: Ino,
        children: &[(&[u8], Target)],
    ) -> Step {
        let target = |ino| Target::new(ino, FileType::Directory, &self.geometry);
        let dots = [(&b"."[..], target(directory.ino)), (b"..", target(parent))];
        let (_, number) = self.grow_directory(directory)?;
        let bytes = self
            .cache
            .edit_all(number, Role::Directory(directory.seed))?;
        Ok(dir_entry::write_block(
            bytes,
            &[&dots, children].concat(),
            &self.geometry,
        )?)
    }

    /// Makes an entry stand for `target`. The directory must then be stored.
    pub(super) fn redirect(&mut self, directory: &mut Inode, found: Found, target: Target) -> Step {
        self.recent.forget(directory.ino, found.target.ino);
        let Some(number) = found.block else {
            let mut content = self.inline_content(directory)?;
            dir_entry::set_target(
                part_mut(&mut content, found.at.plus(INLINE_ENTRIES_AT), HEADER_SIZE)?,
                target,
            )?;
            return self.overwrite_inline(directory, &content);
        };
        let role = Role::Directory(directory.seed);
        Ok(dir_entry::set_target(
            self.cache.edit(number, role, found.at, HEADER_SIZE)?,
            target,
        )?)
    }

    /// Removes an entry, giving its room to the one before it. The directory must then be stored.
    pub(super) fn erase(&mut self, directory: &mut Inode, found: Found) -> Step {
        self.redirect(directory, found, Target::NONE)?;
        if let (Some(number), Some(previous)) = (found.block, found.previous) {
            let bytes = self.cache.edit(
                number,
                Role::Directory(directory.seed),
                previous,
                HEADER_SIZE,
            )?;
            dir_entry::set_length(bytes, found.at.plus(found.length).minus(previous))?;
        }
        Ok(())
    }

    /// The entry `..` of a directory that is not inline.
    fn dot_dot(&mut self, directory: &Inode) -> Step<Found> {
        let number = self.directory_block(directory, 0)?;
        let bytes = self.cache.read(number, Role::Directory(directory.seed))?;
        let Entry {
            at,
            length,
            target,
            name,
        } = Entry::read(bytes, Entry::read(bytes, 0)?.length)?;
        ensure!(
            name == b"..",
            Damage("a directory does not start with . and .."),
        )?;
        Ok(Found {
            target,
            block: Some(number),
            at,
            length,
            previous: None,
        })
    }

    pub(super) fn parent(&mut self, directory: &Inode) -> Step<Ino> {
        Ok(match directory.is_inline() {
            true => Ino(word(&directory.raw.block, 0)?),
            false => self.dot_dot(directory)?.target.ino,
        })
    }

    /// The directory must then be stored.
    pub(super) fn set_parent(&mut self, directory: &mut Inode, parent: Ino) -> Step {
        if directory.is_inline() {
            return Ok(put(&mut directory.raw.block, 0, &parent.0.to_le_bytes())?);
        }
        let found = self.dot_dot(directory)?;
        self.redirect(
            directory,
            found,
            Target {
                ino: parent,
                ..found.target
            },
        )
    }

    /// The names of the next block, which may be none. `cursor` moves only if it succeeds.
    ///
    /// An indexed directory is listed in the order of its hashes, since a split moves names to
    /// another block but never past a hash at which a listing can have stopped.
    pub fn list(&mut self, ino: Ino, cursor: &mut DirCursor) -> Step<Vec<DirEntry>> {
        let (directory, mut entries) = (self.directory(ino)?, Vec::new());
        let role = Role::Directory(directory.seed);
        let next = if directory.is_inline() {
            let content = self.inline_content(&directory)?;
            gather(
                part(
                    &content,
                    INLINE_ENTRIES_AT,
                    content.len().minus(INLINE_ENTRIES_AT),
                )?,
                &mut entries,
            )?;
            None
        } else if self.is_listed_by_index(&directory, cursor)? {
            let next = self.list_leaves(&directory, cursor.next as u32, &mut entries)?;
            next.map(u64::from)
        } else {
            if let Some(number) = self.next_block(&directory, &mut cursor.next)? {
                gather(self.cache.read(number, role)?, &mut entries)?;
                self.recent.note_listed_block(ino, cursor.next);
            }
            Some(cursor.next.plus(1))
                .filter(|next| self.geometry.bytes(*next) < directory.raw.size())
        };
        *cursor = DirCursor {
            next: next.unwrap_or(0),
            at_end: next.is_none(),
            ..*cursor
        };
        Ok(entries)
    }

    /// Whether a listing follows the directory's index. One that finds it damaged at the start
    /// takes the blocks in order instead.
    fn is_listed_by_index(&mut self, directory: &Inode, cursor: &mut DirCursor) -> Step<bool> {
        if self.is_indexed(directory) && *cursor == DirCursor::default() {
            let start = self.probe(directory, Key::Hash(0));
            cursor.follows_index = self.tolerate(start, dir_index::DAMAGED.0)?.is_some();
        }
        Ok(cursor.follows_index)
    }

    /// Gathers the names of the leaf that starts at `from`, and of those that share a hash with it.
    /// Returns where the next leaf starts.
    fn list_leaves(
        &mut self,
        directory: &Inode,
        from: u32,
        entries: &mut Vec<DirEntry>,
    ) -> Step<Option<u32>> {
        let (mut path, _) = self.probe(directory, Key::Hash(from & !1))?;
        if from & 1 != 0 {
            self.next_leaf(directory, &mut path)?;
        }
        let mut leaves: u32 = 0;
        loop {
            let bytes = (self.cache).read(path.leaf, Role::Directory(directory.seed))?;
            gather(bytes, entries)?;
            leaves = leaves.plus(1);
            let Some(next) = path.next_hash() else {
                return Ok(None);
            };
            ensure!(next > from.max(path.start) & !1, dir_index::DAMAGED)?;
            if next & 1 == 0 || (leaves >= MOST_LINKED_LEAVES && next != path.start) {
                return Ok(Some(next));
            }
            self.next_leaf(directory, &mut path)?;
        }
    }
}
