//! The outcomes of the latest lookups. A path's directories are looked up again for each file in
//! them, and a name is usually looked up just before it is made, or just after it is listed.

use alloc::vec::Vec;

use crate::{DirEntry, Ino};

const REMEMBERED: usize = 8;
const DIRECTORIES: usize = 13;

/// A block of a directory and, in it, an entry with room for another after it.
pub type Gap = (u64, usize);

#[derive(Default)]
struct Name {
    directory: u32,
    bytes: Vec<u8>,
}

impl Name {
    fn is(&self, directory: Ino, bytes: &[u8]) -> bool {
        self.directory == directory.0 && self.bytes == bytes
    }

    fn set(&mut self, directory: Ino, bytes: &[u8]) {
        self.directory = directory.0;
        self.bytes.clear();
        self.bytes.extend_from_slice(bytes);
    }
}

#[derive(Default)]
pub struct RecentNames {
    /// Names and what they stand for, with when each was last used.
    present: [(Name, Option<Ino>, u64); REMEMBERED],
    uses: u64,
    /// A name that was not found, and where it would fit.
    absent: Name,
    gap: Option<Gap>,
    /// Indexed by a directory's inode number modulo `DIRECTORIES`.
    directories: [Directory; DIRECTORIES],
}

/// What is known about the directories that share one slot of `RecentNames::directories`.
#[derive(Default)]
struct Directory {
    /// How many of their names have been removed, or made to stand for another file.
    removals: u64,
    /// The inode number of the large directory that was listed last.
    listed: u32,
    /// Its latest entries if it has an index, and otherwise its latest block.
    entries: Vec<DirEntry>,
    block: Option<u64>,
}

impl RecentNames {
    fn directory(&mut self, ino: Ino) -> &mut Directory {
        #[expect(clippy::indexing_slicing, reason = "a remainder is in range")]
        &mut self.directories[ino.0 as usize % DIRECTORIES]
    }

    /// A number that changes whenever a name of `directory` goes, or comes to stand for another file.
    pub fn removals(&mut self, directory: Ino) -> u64 {
        self.directory(directory).removals
    }

    /// Notes `entries` of `directory`, which were right when its count was at `removals`.
    pub fn note_listed(&mut self, directory: Ino, removals: u64, entries: Vec<DirEntry>) {
        let known = self.directory(directory);
        if known.removals == removals {
            (known.listed, known.entries, known.block) = (directory.0, entries, None);
        }
    }

    pub fn note_listed_block(&mut self, directory: Ino, block: u64) {
        if block > 0 {
            let known = self.directory(directory);
            (known.listed, known.entries, known.block) = (directory.0, Vec::new(), Some(block));
        }
    }

    /// The block of `directory` that was listed last, unless that was its first.
    pub fn listed_block(&mut self, directory: Ino) -> Option<u64> {
        let known = self.directory(directory);
        known.block.filter(|_| known.listed == directory.0)
    }

    pub fn find(&mut self, directory: Ino, name: &[u8]) -> Option<Ino> {
        let known = self.directory(directory);
        if known.listed == directory.0
            && let Some(entry) = known.entries.iter().find(|entry| entry.name == name)
        {
            return Some(entry.ino);
        }
        let mut known = self.present.iter_mut();
        let (_, ino, used) = known.find(|(it, ino, _)| ino.is_some() && it.is(directory, name))?;
        self.uses = self.uses.wrapping_add(1);
        *used = self.uses;
        *ino
    }

    pub fn note_present(&mut self, directory: Ino, name: &[u8], target: Ino) {
        self.uses = self.uses.wrapping_add(1);
        if let Some((oldest, ino, used)) = self.present.iter_mut().min_by_key(|(.., used)| *used) {
            oldest.set(directory, name);
            (*ino, *used) = (Some(target), self.uses);
        }
    }

    /// Forgets the names of `target`, since the one in `directory` is changing.
    pub fn forget(&mut self, directory: Ino, target: Ino) {
        let known = self.directory(directory);
        known.removals = known.removals.wrapping_add(1);
        known.entries.clear();
        for (_, ino, used) in &mut self.present {
            if *ino == Some(target) {
                (*ino, *used) = (None, 0);
            }
        }
    }

    /// Where `name` fits, if it is known to be absent.
    pub fn gap_for(&self, directory: Ino, name: &[u8]) -> Option<Gap> {
        self.gap.filter(|_| self.absent.is(directory, name))
    }

    pub fn note_absent(&mut self, directory: Ino, name: &[u8], gap: Option<Gap>) {
        self.absent.set(directory, name);
        self.gap = gap;
    }

    /// Any change may have taken the name, or the gap.
    pub fn forget_absent(&mut self) {
        self.gap = None;
    }
}
