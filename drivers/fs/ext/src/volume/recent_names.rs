//! The outcomes of the latest lookups. A path's directories are looked up again for each file in
//! them, and a name is usually looked up just before it is made.

use alloc::vec::Vec;

use crate::Ino;

const REMEMBERED: usize = 8;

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
}

impl RecentNames {
    pub fn find(&mut self, directory: Ino, name: &[u8]) -> Option<Ino> {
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

    /// Forgets the names of `target`, since one of them is changing.
    pub fn forget(&mut self, target: Ino) {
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
