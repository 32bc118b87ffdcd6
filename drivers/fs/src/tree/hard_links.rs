//! Recognising a file that has already been met under another name.

use alloc::collections::BTreeMap;
use alloc::collections::btree_map::Entry;
use alloc::vec::Vec;
use core::fmt;

use crate::driver::memory;
use crate::{Error, Result};

/// How many paths are stored together.
const GROUP: u32 = 32;
/// About what the table takes for one file, besides its path.
const FILE_BYTES: usize = 45;
/// How much the table may grow between two checks for free memory.
const STEP_BYTES: usize = 32 << 10;
/// What the table leaves free, since the caches of a copy's filesystems may still be filling.
const SPARE_BYTES: u64 = 512 << 10;

/// The files of one filesystem that have been met under some of their names, and not yet under all.
///
/// Each takes about 45 bytes, and the part of its path that differs from the one before it.
#[derive(Default)]
pub struct HardLinks {
    /// By inode.
    files: BTreeMap<u64, Waiting>,
    /// By the number of their first path, divided by [`GROUP`].
    groups: BTreeMap<u32, Group>,
    next_number: u32,
    latest_path: Vec<u8>,
    unchecked_bytes: usize,
}

struct Waiting {
    /// The number of its first path.
    number: u32,
    names_left: u32,
}

/// Paths in the order in which they came. Each is stored as how many bytes it shares with the one
/// before it (two bytes), the rest of it, and a NUL.
#[derive(Default)]
struct Group {
    bytes: Vec<u8>,
    /// How many of them are still needed.
    waiting: u32,
}

impl Group {
    fn path(&self, index: u32) -> Vec<u8> {
        let (mut path, mut rest) = (Vec::new(), &self.bytes[..]);
        for _ in 0..=index {
            path.truncate(u16::from_le_bytes([rest[0], rest[1]]).into());
            let len = rest[2..].iter().take_while(|&&byte| byte != 0).count();
            path.extend_from_slice(&rest[2..][..len]);
            rest = &rest[len + 3..];
        }
        path
    }
}

impl HardLinks {
    /// An empty table.
    pub fn new() -> Self {
        Self::default()
    }

    /// The path that was first given with `inode`, a file of `links` names that is no directory.
    /// If this is the first time, it remembers `path`. A file is forgotten at its last name.
    pub fn earlier_name(&mut self, inode: u64, links: u32, path: &[u8]) -> Result<Option<Vec<u8>>> {
        let Entry::Occupied(mut file) = self.files.entry(inode) else {
            if links > 1 {
                let (number, names_left) = (self.store(path)?, links - 1);
                self.files.insert(inode, Waiting { number, names_left });
            }
            return Ok(None);
        };
        let number = file.get().number;
        let Entry::Occupied(mut group) = self.groups.entry(number / GROUP) else {
            unreachable!("a group stays while a file waits in it");
        };
        let first = group.get().path(number % GROUP);
        file.get_mut().names_left -= 1;
        if file.get().names_left == 0 {
            file.remove();
            group.get_mut().waiting -= 1;
            if group.get().waiting == 0 {
                group.remove();
                // If it was still being filled, the next path starts it afresh.
                if self.next_number / GROUP == number / GROUP {
                    self.next_number -= self.next_number % GROUP;
                }
            }
        }
        Ok(Some(first))
    }

    fn store(&mut self, path: &[u8]) -> Result<u32> {
        if path.contains(&0) {
            return Err(Error::InvalidPath("a path cannot hold a NUL"));
        }
        self.unchecked_bytes += FILE_BYTES + path.len();
        if self.unchecked_bytes > STEP_BYTES {
            let bytes = SPARE_BYTES + 2 * self.unchecked_bytes as u64;
            memory::ensure(bytes, "more hard links")?;
            self.unchecked_bytes = 0;
        }
        let number = self.next_number;
        self.next_number = number.checked_add(1).ok_or(Error::TooManyLinks)?;
        if number.is_multiple_of(GROUP) {
            self.latest_path.clear();
        }
        let pairs = path.iter().zip(&self.latest_path).take(u16::MAX.into());
        let shared = pairs.take_while(|(new, old)| new == old).count();
        let group = self.groups.entry(number / GROUP).or_default();
        group.bytes.extend((shared as u16).to_le_bytes());
        group.bytes.extend(path[shared..].iter().chain(&[0]));
        group.waiting += 1;
        if self.next_number.is_multiple_of(GROUP) {
            group.bytes.shrink_to_fit();
        }
        self.latest_path.truncate(shared);
        self.latest_path.extend_from_slice(&path[shared..]);
        Ok(number)
    }
}

impl fmt::Debug for HardLinks {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("HardLinks").finish_non_exhaustive()
    }
}

#[cfg(test)]
mod tests {
    use alloc::format;

    use super::*;

    #[test]
    fn first_paths_come_back_in_any_order_and_nothing_stays() {
        let path = |inode: u64| format!("{}/{inode}", "d".repeat(inode as usize % 7)).into_bytes();
        // Each file's other names come this many files later.
        for delay in [0, 1, 31, 32, 33, 500] {
            let mut links = HardLinks::new();
            for step in 0..200 + delay {
                if step < 200 {
                    assert_eq!(links.earlier_name(step, 3, &path(step)).unwrap(), None);
                }
                for inode in [step.checked_sub(delay); 2].into_iter().flatten() {
                    let first = links.earlier_name(inode, 3, b"other").unwrap();
                    assert_eq!(first, Some(path(inode)));
                }
            }
            assert!(links.files.is_empty() && links.groups.is_empty());
        }
    }
}
