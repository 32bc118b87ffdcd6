//! Directories, in their four forms.
//!
//! A *short* directory is within its inode. A *block* directory has one block, with its entries at
//! the front and their hashes at the back. A larger one has blocks of entries from the start of its
//! data fork, and a hash tree at 32 GiB, which is one *leaf* or has *nodes*.

use alloc::vec::Vec;

use quod_fs_driver::Result;
use quod_fs_driver::arithmetic::Arithmetic;
use zerocopy::big_endian::{U16, U32, U64};

use crate::block::Kind;
use crate::block_cache::Block;
use crate::bytes::{after, array, get, next, part, require, take};
use crate::fork::Fork;
use crate::hash_tree::{Leaf, Pointer};
use crate::inode::{Content, Side};
use crate::superblock::Superblock;

const HASH_TREE_OFFSET: u64 = 32 << 30;
/// Entries start at multiples of this, and a hash points at one in such units.
const ALIGNMENT: usize = 8;
/// What an unused stretch of a block starts with, before its length.
const UNUSED: u16 = 0xffff;
const NAMES_AT_ONCE: usize = 64;

/// The inode that has `name` in `directory`.
pub async fn find(directory: Fork<'_>, name: &[u8]) -> Result<Option<u64>> {
    let superblock = &directory.volume.superblock;
    if let Content::Local(bytes) = directory.inode.content(Side::Data)? {
        let entries = short_entries(superblock, bytes)?;
        let found = entries.iter().find(|(stored, _)| *stored == name);
        return Ok(found.map(|(_, inode)| *inode));
    }
    let hash = hash(superblock, name);
    if directory.inode.metadata.len == block_size(superblock) {
        let block = read(directory, 0).await?;
        if let (_, Some(hashes)) = split(&block)? {
            return find_by_hash(directory, hashes, hash, name).await;
        }
    }
    let root = superblock.block_of(HASH_TREE_OFFSET) as u32;
    let mut leaf = Leaf::find(directory, root, hash).await?;
    loop {
        let hashes = leaf.entries::<Pointer>()?;
        let found = find_by_hash(directory, hashes, hash, name).await?;
        // Names with one hash may go on in the next leaf.
        let may_go_on = hashes.last().is_none_or(|last| last.hash == hash);
        if found.is_some() || !may_go_on || !leaf.advance().await? {
            return Ok(found);
        }
    }
}

async fn find_by_hash(
    directory: Fork<'_>,
    hashes: &[Pointer],
    hash: u32,
    name: &[u8],
) -> Result<Option<u64>> {
    let superblock = &directory.volume.superblock;
    let first = hashes.partition_point(|pointer| pointer.hash.get() < hash);
    let candidates = hashes.iter().skip(first).take_while(|it| it.hash == hash);
    // The hash of a name that was removed stays for a while, and points nowhere.
    for pointer in candidates.filter(|pointer| pointer.target != 0) {
        let offset = u64::from(pointer.target).times(ALIGNMENT as u64);
        let block = read(directory, offset).await?;
        let within = offset.modulo(block_size(superblock)) as usize;
        let (stored, inode) = entry(after(&block, within)?)?;
        if stored == name {
            return Ok(Some(inode));
        }
    }
    Ok(None)
}

/// The next few names from `position` on, with their inodes. There are none only at the end.
pub async fn list(directory: Fork<'_>, position: &mut u64) -> Result<Vec<(Vec<u8>, u64)>> {
    let superblock = &directory.volume.superblock;
    let mut names = Vec::new();
    if let Content::Local(bytes) = directory.inode.content(Side::Data)? {
        let entries = short_entries(superblock, bytes)?;
        for (name, inode) in entries.into_iter().skip(*position as usize) {
            names.push((name.into(), inode));
        }
        *position = position.plus(names.len() as u64);
        return Ok(names);
    }
    let size = block_size(superblock);
    while names.is_empty() && *position < directory.inode.metadata.len {
        let start = position.round_down(size);
        let run = directory.map(superblock.block_of(start)).await?;
        if run.at.is_none() {
            *position = start.plus(superblock.bytes(run.blocks).max(size));
            continue;
        }
        let block = read(directory, start).await?;
        let (entries, _) = split(&block)?;
        let mut at = (position.minus(start) as usize).max(Kind::Names.header_length(superblock));
        while at < entries.len() && names.len() < NAMES_AT_ONCE {
            let (length, found) = entry_or_gap(superblock, after(entries, at)?)?;
            if let Some((name, inode)) = found.filter(|(name, _)| !matches!(*name, b"." | b"..")) {
                names.push((name.into(), inode));
            }
            at = at.plus(length);
        }
        *position = start.plus(if at < entries.len() { at as u64 } else { size });
    }
    Ok(names)
}

fn block_size(superblock: &Superblock) -> u64 {
    superblock.bytes(superblock.directory_blocks())
}

/// The block of entries that holds byte `offset` of `directory`.
async fn read(directory: Fork<'_>, offset: u64) -> Result<Block> {
    let superblock = &directory.volume.superblock;
    let count = superblock.directory_blocks();
    let first = superblock.block_of(offset).round_down(count);
    directory.read(Kind::Names, first, count).await
}

/// The part of a block up to the end of its entries and, in a block directory, the hashes.
fn split(block: &[u8]) -> Result<(&[u8], Option<&[Pointer]>)> {
    if !matches!(&get(block, 0)?, b"XD2B" | b"XDB3") {
        return Ok((block, None));
    }
    // The block ends with the count of hashes, and the count of those that point nowhere.
    let tail = block.len().minus(size_of::<[U32; 2]>());
    let count = get::<U32>(block, tail)?.get() as usize;
    let start = tail.minus(count.times(size_of::<Pointer>()));
    Ok((part(block, 0, start)?, Some(array(block, start, count)?)))
}

/// A name and its inode.
type Named<'a> = (&'a [u8], u64);

fn entry(mut bytes: &[u8]) -> Result<Named<'_>> {
    let inode = next::<U64>(&mut bytes)?.get();
    let length = next::<u8>(&mut bytes)?;
    Ok((take(&mut bytes, length)?, inode))
}

/// The length of the entry or unused stretch that `bytes` start with, and the entry if it is one.
fn entry_or_gap<'a>(
    superblock: &Superblock,
    bytes: &'a [u8],
) -> Result<(usize, Option<Named<'a>>)> {
    let (length, found) = match get::<[U16; 2]>(bytes, 0)?.map(U16::get) {
        [UNUSED, length] => (length.into(), None),
        _ => {
            let (name, inode) = entry(bytes)?;
            // The inode, the name's length, perhaps a type, and at the end the entry's own offset.
            let others = usize::from(superblock.has_file_types()).plus(11);
            let length = name.len().plus(others).round_up(ALIGNMENT);
            (length, Some((name, inode)))
        }
    };
    let fits = (1..=bytes.len()).contains(&length) && length.is_multiple_of(ALIGNMENT);
    require(fits, "a directory entry has an impossible length")?;
    Ok((length, found))
}

fn short_entries<'a>(superblock: &Superblock, mut bytes: &'a [u8]) -> Result<Vec<Named<'a>>> {
    let [count, long_numbers] = next::<[u8; 2]>(&mut bytes)?;
    let next_inode = |bytes: &mut &[u8]| match long_numbers {
        0 => next::<U32>(bytes).map(u64::from),
        _ => next::<U64>(bytes).map(u64::from),
    };
    let _parent = next_inode(&mut bytes)?;
    let mut entries = Vec::with_capacity(count.into());
    for _ in 0..count {
        let [length, _offset @ ..] = next::<[u8; 3]>(&mut bytes)?;
        let name = take(&mut bytes, length)?;
        let _file_type = take(&mut bytes, superblock.has_file_types())?;
        entries.push((name, next_inode(&mut bytes)?));
    }
    Ok(entries)
}

fn hash(superblock: &Superblock, name: &[u8]) -> u32 {
    let ignores_case = superblock.ignores_case();
    name.iter().fold(0, |hash, &byte| {
        // These are the capitals of Latin-1.
        let lower = ignores_case && matches!(byte, b'A'..=b'Z' | 0xc0..=0xd6 | 0xd8..=0xde);
        hash.rotate_left(7) ^ u32::from(if lower { byte | 0x20 } else { byte })
    })
}
