//! A directory's index: a tree of up to three levels that leads from a name's hash to its block.
//!
//! Leaves split but never merge, so a hash that once began a leaf always does.

use alloc::vec::Vec;

use super::Volume;
use super::inodes::Inode;
use crate::Error;
use crate::arithmetic::{Assured, Exact};
use crate::error::Damage;
use crate::format::dir_entry::{self, Target};
use crate::format::dir_index::{self, DAMAGED, Node, Pointer, RootInfo};
use crate::format::features::Features;
use crate::format::inode::INDEX;
use crate::role::Role;
use crate::step::{Step, ensure};

/// How many blocks of a directory are read at once, if they lie in a row.
pub const DIRECTORY_READ: u64 = 8;
/// Names with one hash can fill many leaves, which a step must hold all at once. Only names that
/// were made to collide come near these limits.
const MOST_COLLIDING_BYTES: usize = 256 << 10;
const MOST_COLLIDING_LEAVES: usize = 128;

/// A node on the way to a leaf.
struct Frame {
    number: u64,
    node: Node,
    /// The pointer that leads on.
    index: usize,
    /// The hash of the pointer after that.
    next_hash: Option<u32>,
}

/// The way from the root to a leaf.
pub struct Path {
    info: RootInfo,
    frames: Vec<Frame>,
    /// Where the leaf lies on the disk.
    pub leaf: u64,
    /// The hash at which the leaf starts, once the path has moved on from its first.
    pub start: u32,
    /// How many leaves in a row have started at that hash.
    collisions: usize,
}

impl Path {
    /// The hash at which the next leaf starts.
    pub fn next_hash(&self) -> Option<u32> {
        self.frames.iter().rev().find_map(|frame| frame.next_hash)
    }
}

/// What to look for in the index.
#[derive(Clone, Copy)]
pub enum Key<'a> {
    Name(&'a [u8]),
    Hash(u32),
}

impl Volume {
    pub(super) fn is_indexed(&self, directory: &Inode) -> bool {
        directory.raw.has(INDEX) && self.geometry.has(Features::DIR_INDEX)
    }

    /// Brings `block` of a directory into the cache, and says where it lies on the disk.
    pub(super) fn directory_block(&mut self, directory: &Inode, block: u64) -> Step<u64> {
        ensure!(self.geometry.bytes(block) < directory.raw.size(), DAMAGED)?;
        let run = self.map_data(directory, block, DIRECTORY_READ)?;
        let role = Role::Directory(directory.seed);
        self.cache
            .get(run.start, role)
            .map_err(|stop| stop.read_ahead(run.count))?;
        Ok(run.start)
    }

    /// Adds a block of zeroes to a directory. Returns its number there, and on the disk.
    pub(super) fn grow_directory(&mut self, directory: &mut Inode) -> Step<(u64, u64)> {
        let block = self.geometry.blocks_for(directory.raw.size());
        let size = self.geometry.bytes(block.plus(1));
        let limit: u64 = if self.geometry.has(Features::LARGE_DIR) {
            1 << 34
        } else {
            1 << 31
        };
        ensure!(size < limit, Error::NoSpace)?;
        let (run, _) = self.map_for_writing(directory, block, 1)?;
        self.cache
            .create(run.start, Role::Directory(directory.seed))?;
        directory.raw.set_size(size);
        Ok((block, run.start))
    }

    /// The way to the first leaf that may hold `key`, and the key's hash.
    pub(super) fn probe(&mut self, directory: &Inode, key: Key) -> Step<(Path, u32)> {
        let root = self.directory_block(directory, 0)?;
        let info = RootInfo::read(self.cache.read(root, Role::Directory(directory.seed))?)?;
        let hash = match key {
            Key::Name(name) => self.hasher.hash(info.hash_version, name)?,
            Key::Hash(hash) => hash,
        };
        let mut path = Path {
            info,
            frames: Vec::new(),
            leaf: root,
            start: 0,
            collisions: 0,
        };
        while path.frames.len() <= info.indirect_levels.into() {
            self.descend(directory, &mut path, &|rest| {
                rest.partition_point(|it| it.hash() <= hash)
            })?;
        }
        Ok((path, hash))
    }

    /// Goes down from the node at `path.leaf`. `choose` is given all its pointers but the first,
    /// and says how many of them to pass over.
    fn descend(
        &mut self,
        directory: &Inode,
        path: &mut Path,
        choose: &dyn Fn(&[Pointer]) -> usize,
    ) -> Step {
        let node = if path.frames.is_empty() {
            Node::Root
        } else {
            Node::Interior
        };
        let (number, role) = (path.leaf, Role::Directory(directory.seed));
        let pointers = node.pointers(self.cache.read(number, role)?, &self.geometry)?;
        let index = choose(pointers.get(1..).assured());
        let block = pointers
            .get(index)
            .map(Pointer::block)
            .filter(|block| *block != 0);
        let next_hash = pointers.get(index.plus(1)).map(Pointer::hash);
        path.frames.push(Frame {
            number,
            node,
            index,
            next_hash,
        });
        path.leaf = self.directory_block(directory, block.ok_or(DAMAGED)?)?;
        Ok(())
    }

    /// How many leaves may continue the names of one hash.
    fn most_collisions(&self) -> usize {
        (MOST_COLLIDING_BYTES.over(self.geometry.block_size)).min(MOST_COLLIDING_LEAVES)
    }

    /// Moves `path` on to the next leaf, which must exist. A leaf that continues the names of
    /// a hash from the leaf before it starts at that hash plus one.
    pub(super) fn next_leaf(&mut self, directory: &Inode, path: &mut Path) -> Step {
        let start = path.next_hash().filter(|hash| *hash >= path.start);
        let start = start.ok_or(DAMAGED)?;
        if start != path.start {
            (path.start, path.collisions) = (start, 0);
        }
        path.collisions = path.collisions.plus(1);
        ensure!(
            path.collisions <= self.most_collisions(),
            Error::Unsupported("a directory with so many names of one hash".into()),
        )?;
        let fork = core::iter::from_fn(|| path.frames.pop()).find(|it| it.next_hash.is_some());
        let fork = fork.ok_or(DAMAGED)?;
        path.leaf = fork.number;
        self.descend(directory, path, &|_| fork.index.plus(1))?;
        while path.frames.len() <= path.info.indirect_levels.into() {
            self.descend(directory, path, &|_| 0)?;
        }
        Ok(())
    }

    /// Gives a directory of one block an index, with its names in the only leaf.
    pub(super) fn make_index(&mut self, directory: &mut Inode) -> Step {
        let (root, role) = (
            self.directory_block(directory, 0)?,
            Role::Directory(directory.seed),
        );
        let old = self.cache.read(root, role)?.to_vec();
        let names = names_in(&old)?;
        let [(b".", own), (b"..", parent), children @ ..] = names.as_slice() else {
            return Err(Damage("a directory does not start with . and ..").into());
        };
        let (block, leaf) = self.grow_directory(directory)?;
        dir_entry::write_block(self.cache.edit_all(leaf, role)?, children, &self.geometry)?;
        let bytes = self.cache.edit_all(root, role)?;
        dir_index::start_root(bytes, *own, *parent, self.hasher.default_version)?;
        Node::Root.write(bytes, &[Pointer::new(0, block)], &self.geometry)?;
        directory.raw.set_flag(INDEX, true);
        Ok(())
    }

    /// Adds a name whose leaf has no gap for it, by packing the leaf or else by splitting it.
    pub(super) fn insert_indexed(
        &mut self,
        directory: &mut Inode,
        name: &[u8],
        target: Target,
    ) -> Step {
        let ((path, own_hash), role) = (
            self.probe(directory, Key::Name(name))?,
            Role::Directory(directory.seed),
        );
        let old = self.cache.read(path.leaf, role)?.to_vec();
        let mut names = names_in(&old)?;
        names.push((name, target));
        let total = (names.iter()).fold(0, |sum: usize, (name, _)| {
            sum.plus(dir_entry::size_for(name))
        });
        if total <= dir_entry::capacity(&self.geometry) {
            return Ok(dir_entry::write_block(
                self.cache.edit_all(path.leaf, role)?,
                &names,
                &self.geometry,
            )?);
        }

        let mut order = Vec::with_capacity(names.len());
        for (index, (name, _)) in names.iter().enumerate() {
            let hash = self.hasher.hash(path.info.hash_version, name)?;
            order.push(u64::from(hash) << 32 | index as u64);
        }
        order.sort_unstable();
        let sorted: Vec<_> = order
            .iter()
            .filter_map(|key| names.get(*key as u32 as usize).copied())
            .collect();
        let mut size: usize = 0;
        let in_lower_half = |(name, _): &&(&[u8], Target)| {
            size = size.plus(dir_entry::size_for(name));
            size <= total / 2
        };
        let mut middle = sorted.iter().take_while(in_lower_half).count();
        let hash_at = |index: usize| order.get(index).map_or(0, |key| (key >> 32) as u32);
        let shared = Some(hash_at(middle)).filter(|hash| *hash == hash_at(middle.minus(1)));
        let collides = shared == Some(own_hash);
        if collides {
            self.check_room_for_collision(directory, own_hash)?;
        } else if let Some(shared) = shared {
            // Other names of one hash stay together, away from the new name's half.
            let edge = u64::from(shared | u32::from(own_hash > shared)) << 32;
            middle = order.partition_point(|key| *key < edge);
        }
        let (lower, upper) = sorted.split_at_checked(middle).ok_or(DAMAGED)?;

        let (block, new) = self.grow_directory(directory)?;
        dir_entry::write_block(self.cache.edit_all(path.leaf, role)?, lower, &self.geometry)?;
        dir_entry::write_block(self.cache.edit_all(new, role)?, upper, &self.geometry)?;
        self.add_pointer(
            directory,
            path,
            Pointer::new(hash_at(middle) | u32::from(collides), block),
        )
    }

    /// Fails unless the names of `hash` may take another leaf. They may take only half as many
    /// leaves as a lookup accepts, since e2fsck may spread them over more.
    fn check_room_for_collision(&mut self, directory: &Inode, hash: u32) -> Step {
        let (mut path, _) = self.probe(directory, Key::Hash(hash))?;
        while path.next_hash() == Some(hash | 1) {
            self.next_leaf(directory, &mut path)?;
        }
        ensure!(path.collisions < self.most_collisions() / 2, Error::NoSpace)
    }

    /// Adds `pointer` after the one that `path` ends with. Full nodes split, and a full root moves
    /// its pointers down a level.
    fn add_pointer(&mut self, directory: &mut Inode, mut path: Path, mut pointer: Pointer) -> Step {
        let role = Role::Directory(directory.seed);
        while let Some(Frame {
            number,
            node,
            index,
            ..
        }) = path.frames.pop()
        {
            let mut pointers = node
                .pointers(self.cache.read(number, role)?, &self.geometry)?
                .to_vec();
            pointers.insert(index.plus(1).min(pointers.len()), pointer);
            if pointers.len() <= node.capacity(&self.geometry) {
                return Ok(node.write(
                    self.cache.edit_all(number, role)?,
                    &pointers,
                    &self.geometry,
                )?);
            }
            let moved = pointers.split_off(if node == Node::Root {
                0
            } else {
                pointers.len() / 2
            });
            let (block, new) = self.grow_directory(directory)?;
            Node::Interior.write(self.cache.edit_all(new, role)?, &moved, &self.geometry)?;
            pointer = Pointer::new(moved.first().map_or(0, Pointer::hash), block);
            let bytes = self.cache.edit_all(number, role)?;
            if node == Node::Root {
                let most = if self.geometry.has(Features::LARGE_DIR) {
                    2
                } else {
                    1
                };
                ensure!(path.info.indirect_levels < most, Error::NoSpace)?;
                path.info.indirect_levels = path.info.indirect_levels.checked_add(1).assured();
                path.info.write(bytes)?;
                pointers.push(pointer);
            }
            node.write(bytes, &pointers, &self.geometry)?;
        }
        Ok(())
    }
}

/// The names that are in use in `bytes`.
pub fn names_in(bytes: &[u8]) -> Step<Vec<(&[u8], Target)>> {
    let mut names = Vec::new();
    for entry in dir_entry::entries(bytes) {
        let entry = entry?;
        if entry.is_used() {
            names.push((entry.name, entry.target));
        }
    }
    Ok(names)
}
