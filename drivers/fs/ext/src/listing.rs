//! Listing a directory in the order of its inodes, for a caller that will look at each of them.
//!
//! An index orders names by their hashes, and so scatters their inodes all over the tables. Once
//! those outgrow the cache, every name would cost a read. So the names are gathered first, as many
//! as memory allows, and sorted.

use alloc::boxed::Box;
use alloc::rc::Rc;
use alloc::vec::Vec;

use crate::arithmetic::{Assured, Exact};
use crate::engine::Engine;
use crate::format::bytes::{get, part};
use crate::volume::{DirCursor, Search};
use crate::{DirEntry, Ino, Result, memory};

const PURPOSE: &str = "a directory's names";
/// How many entries of a batch are returned at a time.
const PIECE: usize = 32;
/// The most memory that a batch takes, which holds about a million short names.
const MOST_BYTES: usize = 32 << 20;
/// How many bytes a batch grows by between two checks for free memory.
const CHECK_EVERY: usize = 64 << 10;

/// Where a batch keeps one name.
#[derive(PartialEq, Eq, PartialOrd, Ord)]
struct Slot {
    ino: u32,
    leaf: u32,
    at: u32,
}

/// The names of some leaves that follow each other in the index.
#[derive(Default)]
struct Batch {
    slots: Vec<Slot>,
    /// The names of each leaf, each after a byte for its length.
    leaves: Vec<Box<[u8]>>,
    /// The directory's count of removals from before the first leaf was read.
    removals: u64,
}

impl Batch {
    /// Adds the names of a leaf, and says how many bytes they take.
    fn add(&mut self, entries: &[DirEntry]) -> usize {
        let (leaf, mut names) = (self.leaves.len() as u32, Vec::new());
        for DirEntry { name, ino } in entries {
            let (ino, at) = (ino.0, names.len() as u32);
            self.slots.push(Slot { ino, leaf, at });
            names.push(name.len() as u8);
            names.extend_from_slice(name);
        }
        let bytes = names.len().plus(entries.len().times(size_of::<Slot>()));
        self.leaves.push(names.into());
        bytes.plus(size_of::<Box<[u8]>>())
    }

    fn entry(&self, slot: &Slot) -> Result<DirEntry> {
        let names = self.leaves.get(slot.leaf as usize).map(|names| &**names);
        let (names, at) = (names.assured(), slot.at as usize);
        Ok(DirEntry {
            name: part(names, at.plus(1), get::<u8>(names, at)?.into())?.into(),
            ino: Ino(slot.ino),
        })
    }
}

/// How far a listing has come. The default is the start.
#[derive(Clone, Default)]
pub struct Listing {
    batch: Rc<Batch>,
    /// How many entries of the batch have been returned.
    done: usize,
    /// Where the names after the batch start.
    rest: DirCursor,
}

impl Listing {
    /// The next few entries of `directory`. There are none only at its end. A name that is neither
    /// made nor removed during the listing comes exactly once.
    pub async fn next(&mut self, engine: &Rc<Engine>, directory: Ino) -> Result<Vec<DirEntry>> {
        let mut entries = Vec::new();
        while entries.is_empty() {
            if self.done < self.batch.slots.len() {
                entries = self.next_of_batch(engine, directory).await?;
            } else if self.rest.is_at_end() {
                break;
            } else {
                entries = self.read_on(engine, directory).await?;
            }
        }
        Ok(entries)
    }

    /// Gathers another batch or, if the directory has no index, returns the names of its next block.
    async fn read_on(&mut self, engine: &Rc<Engine>, directory: Ino) -> Result<Vec<DirEntry>> {
        let mut batch = Batch {
            removals: engine.state.borrow_mut().volume.recent.removals(directory),
            ..Batch::default()
        };
        let (mut bytes, mut checked) = (0, 0);
        while !self.rest.is_at_end() && bytes < MOST_BYTES {
            let leaf = engine.inspect(|state| state.volume.list(directory, &mut self.rest));
            let entries = match leaf.await {
                Ok(entries) if !self.rest.follows_index() && batch.leaves.is_empty() => {
                    return Ok(entries);
                }
                Ok(entries) => entries,
                // The next batch starts with this leaf, and reports the error.
                Err(_) if !batch.leaves.is_empty() => break,
                Err(error) => return Err(error),
            };
            bytes = batch.add(&entries).plus(bytes);
            if bytes.minus(checked) >= CHECK_EVERY {
                // Twice as much must stay free, for the slots to grow into and for the caller.
                if memory::check_headroom(bytes.times(2), PURPOSE).is_err() {
                    break;
                }
                checked = bytes;
            }
        }
        batch.slots.shrink_to_fit();
        batch.slots.sort_unstable();
        (self.batch, self.done) = (Rc::new(batch), 0);
        Ok(Vec::new())
    }

    async fn next_of_batch(
        &mut self,
        engine: &Rc<Engine>,
        directory: Ino,
    ) -> Result<Vec<DirEntry>> {
        let removals = engine.state.borrow_mut().volume.recent.removals(directory);
        let mut entries = Vec::with_capacity(PIECE);
        for slot in self.batch.slots.iter().skip(self.done).take(PIECE) {
            let mut entry = self.batch.entry(slot)?;
            if removals != self.batch.removals {
                // The name may be gone, or stand for another file.
                let mut search = Search::new(directory, &entry.name);
                match engine.inspect(|it| it.volume.lookup(&mut search)).await? {
                    Some(ino) => entry.ino = ino,
                    None => continue,
                }
            }
            entries.push(entry);
        }
        self.done = self.done.plus(PIECE);
        if self.batch.slots.len() > PIECE * PIECE {
            // The caller is likely to look these up, and their leaves have left the cache.
            let recent = &mut engine.state.borrow_mut().volume.recent;
            recent.note_listed(directory, removals, entries.clone());
        }
        if self.done >= self.batch.slots.len() {
            self.batch = Rc::default();
        }
        Ok(entries)
    }
}
