//! Extent trees: ext4's map from a file's blocks to the disk's.
//!
//! A change edits a copy of one leaf's entries, and then works up to the root. A node that has grown
//! too full, or has shrunk, shares its entries with its neighbours, so the tree stays compact.

use alloc::vec::Vec;

use super::Volume;
use super::allocation::Goal;
use super::inodes::{Inode, MOST_FILE_BLOCKS, Mapping};
use crate::Error;
use crate::arithmetic::{Assured, Exact};
use crate::error::Checked;
use crate::format::extent::{self, DAMAGED, Entry, Extent};
use crate::format::geometry::Run;
use crate::format::inode::MAP_SIZE;
use crate::role::Role;
use crate::step::{Step, ensure};

/// How many neighbouring nodes share their entries.
const NEIGHBOURHOOD: usize = 8;

/// A copy of a node on the way from the root to a leaf.
struct Node {
    entries: Vec<Entry>,
    /// How many entries it had when it was copied.
    original_count: usize,
    /// The entry that leads on.
    index: usize,
}

/// The nodes above a leaf, from the root down, and the leaf.
struct Path {
    above: Vec<Node>,
    leaf: Node,
}

fn root(inode: &Inode) -> Checked<(u16, &[Entry])> {
    let (depth, entries) = extent::read(&inode.raw.block)?;
    extent::check_order(depth, entries).map(|()| (depth, entries))
}

/// The last entry that starts at or before `block`, or else the first.
fn index_for(entries: &[Entry], block: u64) -> usize {
    entries
        .partition_point(|entry| entry.first() <= block)
        .saturating_sub(1)
}

impl Volume {
    /// The entries of the node that `pointer` leads to, which must be of `depth`.
    fn child(&mut self, inode: &Inode, pointer: Option<Entry>, depth: u16) -> Step<&[Entry]> {
        let number = pointer.ok_or(DAMAGED)?.child();
        let (found, entries) = extent::read(self.cache.read(number, Role::Extents(inode.seed))?)?;
        ensure!(found == depth, DAMAGED)?;
        Ok(entries)
    }

    pub(super) fn look_up_extent(&mut self, inode: &Inode, block: u64) -> Step<Mapping> {
        let (mut depth, mut entries) = root(inode)?;
        let mut end = MOST_FILE_BLOCKS;
        let entry = loop {
            let index = index_for(entries, block);
            let entry = entries.get(index).copied();
            end = entries
                .get(index.plus(1))
                .map_or(end, |next| end.min(next.first()));
            let Some(below) = depth.checked_sub(1) else {
                break entry;
            };
            (depth, entries) = (below, self.child(inode, entry, below)?);
            // Otherwise a search could miss blocks, and take them for a hole.
            let starts_there = |first: &Entry| entry.is_some_and(|it| it.first() == first.first());
            ensure!(entries.first().is_none_or(starts_there), DAMAGED)?;
        };
        Ok(
            match entry.and_then(|entry| entry.extent().slice(block, end)) {
                None => Mapping::Hole(end.saturating_sub(block)),
                Some(later) if later.first > block => Mapping::Hole(later.first.minus(block)),
                Some(Extent { run, unwritten, .. }) => {
                    self.geometry.check_run(run)?;
                    if unwritten {
                        Mapping::Unwritten(run)
                    } else {
                        Mapping::Data(run)
                    }
                }
            },
        )
    }

    fn path_to(&mut self, inode: &Inode, block: u64) -> Step<Path> {
        let copy = |entries: &[Entry]| Node {
            entries: entries.to_vec(),
            original_count: entries.len(),
            index: index_for(entries, block),
        };
        let (depth, entries) = root(inode)?;
        let (mut above, mut node) = (Vec::new(), copy(entries));
        for depth in (0..depth).rev() {
            let child = copy(self.child(inode, node.entries.get(node.index).copied(), depth)?);
            above.push(core::mem::replace(&mut node, child));
        }
        Ok(Path { above, leaf: node })
    }

    /// Puts `new` in a hole, or in place of part of an unwritten extent.
    pub(super) fn insert_extent(&mut self, inode: &mut Inode, new: Extent) -> Step {
        let mut path = self.path_to(inode, new.first)?;
        let Node { entries, index, .. } = &mut path.leaf;
        let is_append = entries
            .last()
            .is_none_or(|last| last.extent().end() <= new.first);
        // Only the extent that it falls in, and those next to that, can be cut or merged.
        let near = index.saturating_sub(1)..index.plus(2).min(entries.len());
        let old = || {
            entries
                .get(near.clone())
                .assured()
                .iter()
                .map(Entry::extent)
        };
        let before = old().filter_map(|extent| extent.slice(0, new.first));
        let after = old().filter_map(|extent| extent.slice(new.end(), u64::MAX));
        let mut merged: Vec<Entry> = Vec::new();
        for extent in before.chain([new]).chain(after) {
            match merged
                .last_mut()
                .and_then(|last| Some((last.extent().merge(extent)?, last)))
            {
                Some((both, last)) => *last = both.into(),
                None => merged.push(extent.into()),
            }
        }
        replace(entries, near, &merged);
        self.store_path(inode, path, is_append)
    }

    /// Frees some of the blocks from `keep` on, the last first. Says whether none is left.
    pub(super) fn truncate_extents(&mut self, inode: &mut Inode, keep: u64) -> Step<bool> {
        let mut path = self.path_to(inode, u64::MAX)?;
        let (is_root, entries) = (path.above.is_empty(), &mut path.leaf.entries);
        let done = loop {
            let Some(last) = entries.last().map(Entry::extent) else {
                break is_root;
            };
            let Some(doomed) = last.slice(keep, u64::MAX) else {
                break true;
            };
            if self.has_freed_enough() {
                break false;
            }
            let count = self.free_last_blocks(doomed.run)?;
            self.discount(inode, count)?;
            entries.pop();
            entries.extend(last.slice(0, last.end().minus(count)).map(Entry::from));
        };
        self.store_path(inode, path, false)?;
        Ok(done)
    }

    /// Frees some of `blocks` of the extent at their start, if there is one. Says where to go on.
    pub fn punch_extent(&mut self, inode: &mut Inode, blocks: core::ops::Range<u64>) -> Step<u64> {
        let run = match self.map(inode, blocks.start, blocks.end.minus(blocks.start))? {
            Mapping::Hole(count) => return Ok(blocks.start.plus(count)),
            Mapping::Data(run) | Mapping::Unwritten(run) => run,
        };
        let (end, count) = (blocks.start.plus(run.count), self.free_last_blocks(run)?);
        self.discount(inode, count)?;
        let mut path = self.path_to(inode, blocks.start)?;
        let Node { entries, index, .. } = &mut path.leaf;
        let old = entries.get(*index).ok_or(DAMAGED)?.extent();
        let rest = [old.slice(0, end.minus(count)), old.slice(end, u64::MAX)];
        let rest = Vec::from_iter(rest.into_iter().flatten().map(Entry::from));
        replace(entries, *index..index.plus(1), &rest);
        self.store_path(inode, path, false)?;
        self.store_modified(inode)?;
        Ok(blocks.start)
    }

    fn store_path(&mut self, inode: &mut Inode, path: Path, is_append: bool) -> Step {
        let (mut node, mut depth) = (path.leaf, 0);
        for mut parent in path.above.into_iter().rev() {
            self.store_node(inode, &node, depth, &mut parent, is_append)?;
            (node, depth) = (parent, depth.plus(1));
        }
        self.store_root(inode, depth, node.entries)
    }

    /// Stores `node`, in more or fewer blocks if need be, and makes `parent` point to them.
    fn store_node(
        &mut self,
        inode: &mut Inode,
        node: &Node,
        depth: u16,
        parent: &mut Node,
        is_append: bool,
    ) -> Step {
        let capacity = extent::capacity(self.geometry.block_size);
        let (count, own) = (node.entries.len(), parent.index..parent.index.plus(1));
        let mut shared = Vec::new();
        let (mut entries, mut among) = (&node.entries, own);
        if count > capacity || (1..node.original_count).contains(&count) {
            let end =
                (parent.index.plus(NEIGHBOURHOOD / 2).max(NEIGHBOURHOOD)).min(parent.entries.len());
            let neighbours = end.saturating_sub(NEIGHBOURHOOD)..end;
            for index in neighbours.clone() {
                shared.extend_from_slice(match index == parent.index {
                    true => &node.entries,
                    false => self.child(inode, parent.entries.get(index).copied(), depth)?,
                });
            }
            if count > capacity || shared.len().over_up(capacity) < neighbours.len() {
                (entries, among) = (&shared, neighbours);
            }
        }
        extent::check_order(depth, entries)?;

        // An append fills the nodes completely. Any other change spreads the entries evenly, to
        // leave room in each node.
        let evenly = entries
            .len()
            .over_up(entries.len().over_up(capacity).max(1));
        let per_node = if is_append { capacity } else { evenly.max(1) };
        let mut old = parent.entries.get(among.clone()).assured().iter().copied();
        let mut pointers = Vec::new();
        for entries in entries.chunks(per_node) {
            pointers.push(self.write_node(inode, old.next(), depth, entries)?);
        }
        for spare in old {
            self.free_for(inode, Run::new(spare.child(), 1))?;
        }
        replace(&mut parent.entries, among, &pointers);
        Ok(())
    }

    /// Writes a node where `old` points, or else in a new block, and returns a pointer to it.
    fn write_node(
        &mut self,
        inode: &mut Inode,
        old: Option<Entry>,
        depth: u16,
        entries: &[Entry],
    ) -> Step<Entry> {
        let role = Role::Extents(inode.seed);
        let number = match old {
            Some(pointer) => pointer.child(),
            None => self.allocate_for(inode, Goal::Anywhere, 1)?.start,
        };
        if old.is_none() {
            extent::write(self.cache.create(number, role)?, depth, entries)?;
        } else if self.child(inode, old, depth)? != entries {
            extent::write(self.cache.edit_all(number, role)?, depth, entries)?;
        }
        Ok(Entry::pointer(
            entries.first().map_or(0, Entry::first),
            number,
        ))
    }

    /// Stores the root in the inode, making the tree deeper or shallower if need be.
    fn store_root(&mut self, inode: &mut Inode, mut depth: u16, mut entries: Vec<Entry>) -> Step {
        let capacity = extent::capacity(MAP_SIZE);
        while let (Some(below), &[only]) = (depth.checked_sub(1), entries.as_slice()) {
            let child = self.child(inode, Some(only), below)?;
            if child.len() > capacity {
                break;
            }
            (depth, entries) = (below, child.to_vec());
            self.free_for(inode, Run::new(only.child(), 1))?;
        }
        extent::check_order(depth, &entries)?;
        if entries.len() > capacity {
            ensure!(depth < extent::MAX_DEPTH, Error::FileTooLarge)?;
            entries = Vec::from([self.write_node(inode, None, depth, &entries)?]);
            depth = depth.plus(1);
        }
        let depth = if entries.is_empty() { 0 } else { depth };
        Ok(extent::write(&mut inode.raw.block, depth, &entries)?)
    }
}

/// Puts `new` in place of the entries in `range`.
fn replace(entries: &mut Vec<Entry>, range: core::ops::Range<usize>, new: &[Entry]) {
    let tail = entries.get(range.end..).assured().to_vec();
    entries.truncate(range.start);
    entries.extend_from_slice(new);
    entries.extend_from_slice(&tail);
}
