//! Using and growing directories, around the library's weak spots.

use alloc::vec::Vec;

use rsext4::bmalloc::AbsoluteBN;
use rsext4::checksum::update_ext4_dirblock_csum32;
use rsext4::disknode::{Ext4Extent, Ext4Inode};
use rsext4::extents_tree::ExtentTree;
use rsext4::loopfile::resolve_inode_block;
use rsext4::superblock::Ext4Superblock as Fields;
use rsext4::{
    DirectoryCursor, ErrorContext, Ext4Error, Ext4ErrorKind, Ext4FileSystem, Ext4Result, FileName,
    FilePermissions, InodeFlags, InodeInfo, InodeNumber, Jbd2Dev, RenameOptions, UnlinkOutcome,
};

use super::device::Handle;

use super::journal::{Library, Work};
use super::{Ext, OWNER, inode, survey};
use crate::engine::Node;
use crate::probe::number;
use crate::{Result, memory};

/// From this many blocks on, a directory needs our help. Without extents the library stops at 12,
/// and one new name may take three.
const LARGE_BLOCKS: u64 = 10;
/// The bytes of an entry with the longest name.
const LONGEST_ENTRY: usize = 264;
const SHORTEST_ENTRY: usize = 12;
/// A block, and the most that its place in a map could take.
const BLOCKS_TO_GROW: u64 = 6;
/// How many directories are remembered as vetted.
const VETTED: usize = 16;

impl Ext<'_> {
    /// Checks that there is memory for the library to map all of a directory's blocks.
    pub(super) fn vet(&mut self, directory: Node) -> Result<InodeNumber> {
        if !self.vetted.contains(&directory) {
            let info = self.info(directory)?;
            let mut blocks = (info.size / self.block_bytes).max(self.allocated_blocks(&info));
            // A damaged one may have extents that neither its length nor its count admits to. One
            // that this mount has made is not home yet, and has none such.
            if !self.journal.survey.is_stale(&info)? {
                blocks = blocks.max(self.journal.survey.extents(info.number.raw())?.blocks);
            }
            let bytes = blocks.saturating_mul(survey::BYTES_PER_MAPPED_BLOCK);
            if bytes > 64 << 10 {
                memory::ensure(bytes, "the map of a directory")?;
            }
            self.vetted.truncate(VETTED - 1);
            self.vetted.insert(0, directory);
        }
        inode(directory)
    }

    /// Makes a `change` that adds a name to `directory`, and takes `own_blocks` for other purposes.
    pub(super) fn add_name<T>(
        &mut self,
        directory: Node,
        own_blocks: u64,
        change: impl FnOnce(&mut Library, InodeNumber) -> Ext4Result<T>,
    ) -> Result<T> {
        let number = self.prepare_for_name(directory)?;
        let counted = self.info(directory)?.blocks;
        let (value, taken) = self.journal.change(Work::Create, |library| {
            let free = library.statfs().free_blocks;
            let value = change(library, number)?;
            Ok((value, free.saturating_sub(library.statfs().free_blocks)))
        })?;
        // When an indexed directory grows, the library forgets to count new nodes of its extent tree.
        let taken = taken.saturating_sub(own_blocks);
        // Far more than one name can take means that a wrong count of free blocks was corrected.
        if (1..=4 * BLOCKS_TO_GROW).contains(&taken) {
            let sectors = taken * (self.block_bytes / 512);
            let grown = self.info(directory)?.blocks;
            if grown > counted && grown < counted + sectors {
                self.recount(number, counted + sectors - grown)?;
            }
        }
        Ok(value)
    }

    /// Makes up for `sectors` that the library has left out of an inode's count.
    pub(super) fn recount(&mut self, number: InodeNumber, sectors: u64) -> Result<()> {
        self.journal.edit(|filesystem, device| {
            let mut inode = filesystem.get_inode_by_num(device, number)?;
            count_more(&filesystem.superblock, &mut inode, sectors.cast_signed())?;
            filesystem.modify_inode(device, number, |stored| *stored = inode)
        })
    }

    /// Sees to it that the library can add a name to `directory`.
    ///
    /// It fails, and not cleanly, in two kinds of large directory. It does not grow one without
    /// extents beyond its direct blocks. And in one without an index, such as `mke2fs -d` makes, it
    /// charges each full block that it passes to its transaction. Room near the start cures both.
    pub(super) fn prepare_for_name(&mut self, directory: Node) -> Result<InodeNumber> {
        let info = self.unprotected(directory)?;
        let indexed = info.flags.contains(InodeFlags::DIRECTORY_INDEX);
        let copes = info.size < LARGE_BLOCKS * self.block_bytes
            || if indexed {
                info.flags.contains(InodeFlags::EXTENTS)
            } else {
                self.second_block_has_room(info.number)?
            };
        if !copes {
            (self.journal).edit(|filesystem, device| make_room(filesystem, device, info.number))?;
        }
        Ok(info.number)
    }

    /// What [`has_room`] would say, from a listing, which tells where each used entry ends.
    fn second_block_has_room(&mut self, directory: InodeNumber) -> Result<bool> {
        let (library, start) = (&mut self.journal.library, self.block_bytes);
        let mut list = |offset, most| {
            library.read_directory(directory, DirectoryCursor::Linear { offset }, most)
        };
        let entries = list(start, start as usize / SHORTEST_ENTRY)?;
        let starts_unused = entries.first() == list(start + 1, 1)?.first();
        let mut at = start;
        for entry in &entries {
            match entry.next_cursor {
                DirectoryCursor::Linear { offset: end } if end <= 2 * start => {
                    if starts_unused || spare(end - at, entry.name.len()) >= LONGEST_ENTRY {
                        return Ok(!starts_unused);
                    }
                    at = end;
                }
                _ => break,
            }
        }
        Ok(at == start)
    }
}

/// Renames, and says what that replaced.
///
/// Within one directory, the new name may split the block that holds the old one. The library then
/// misses the old one and undoes its work, so the new name is made first. No commit comes between.
pub(super) fn rename(
    library: &mut Library,
    moved: &InodeInfo,
    (old_parent, old): (InodeNumber, FileName),
    (parent, new): (InodeNumber, FileName),
) -> Ext4Result<Option<UnlinkOutcome>> {
    let rename = |library: &mut Library| {
        let outcome = library.rename(old_parent, old, parent, new, RenameOptions::REPLACE);
        outcome.map(|outcome| outcome.replaced)
    };
    match rename(library) {
        Err(error) if old_parent == parent && misses_entry(error) => {}
        outcome => return outcome,
    }
    if moved.is_directory() {
        let stand_in = library.create_directory(OWNER, parent, new, FilePermissions::new(0)?)?;
        rename(library)?;
        library.reap_unlinked_inode(stand_in.number)?;
    } else {
        library.hard_link(moved.number, parent, new)?;
        // It has another name, so there is nothing to free.
        _ = library.unlink(parent, old)?;
    }
    Ok(None)
}

fn misses_entry(error: Ext4Error) -> bool {
    let in_removal = |op: &str| op.starts_with("directory:delete");
    error.kind() == Ext4ErrorKind::NotFound
        || matches!(error.context(), Some(ErrorContext::Operation { op }) if in_removal(op))
}

/// How much of an entry of `len` bytes its name does not need.
fn spare(len: u64, name_bytes: usize) -> usize {
    (len as usize).saturating_sub((8 + name_bytes).next_multiple_of(4))
}

/// Makes a directory a plain list whose second block has room for any name. The first has `.` and `..`.
fn make_room(
    filesystem: &mut Ext4FileSystem,
    device: &mut Jbd2Dev<Handle>,
    directory: InodeNumber,
) -> Ext4Result<()> {
    let mut inode = filesystem.get_inode_by_num(device, directory)?;
    let block_bytes = filesystem.superblock.block_size();
    let count = u32::try_from(inode.size() / block_bytes).map_err(|_| Ext4Error::corrupted())?;
    if !inode.size().is_multiple_of(block_bytes) {
        return Err(Ext4Error::corrupted().with_operation("directory:length"));
    }
    if inode.i_flags & Ext4Inode::EXT4_INDEX_FL != 0 {
        if has_checksums(&filesystem.superblock) {
            let what = "growing an indexed directory that has checksums but no extents";
            return Err(Ext4Error::unsupported().with_operation(what));
        }
        // An index reads as unused entries, which is how ext2 has always coped with one.
        inode.i_flags &= !Ext4Inode::EXT4_INDEX_FL;
        filesystem.modify_inode(device, directory, |stored| *stored = inode)?;
    }

    let mut roomy = 1;
    while roomy < count && !has_room(&read(filesystem, device, directory, roomy)?.1) {
        roomy += 1;
    }
    if roomy == count {
        append_block(filesystem, device, directory, count)?;
    }
    // A block's checksum does not depend on its place.
    let (near, full) = read(filesystem, device, directory, 1)?;
    let (far, spare) = read(filesystem, device, directory, roomy)?;
    device.write_blocks(&full, far, 1, true)?;
    device.write_blocks(&spare, near, 1, true)
}

pub(super) fn has_checksums(fields: &Fields) -> bool {
    fields.has_feature_ro_compat(Fields::EXT4_FEATURE_RO_COMPAT_METADATA_CSUM)
}

fn read(
    filesystem: &mut Ext4FileSystem,
    device: &mut Jbd2Dev<Handle>,
    directory: InodeNumber,
    index: u32,
) -> Ext4Result<(AbsoluteBN, Vec<u8>)> {
    let mut inode = filesystem.get_inode_by_num(device, directory)?;
    let block = resolve_inode_block(filesystem, device, directory, &mut inode, index)?;
    let block = block.ok_or(Ext4Error::corrupted().with_operation("directory:hole"))?;
    device.read_block(block)?;
    Ok((block, device.buffer().into()))
}

/// Whether the library would find room in `block`. It looks no further than an unused entry.
fn has_room(mut block: &[u8]) -> bool {
    while let Some(entry) = block.first_chunk::<8>() {
        let len = number(&entry[4..6]) as usize;
        if entry[..4] == [0; 4] || len < 8 {
            return len >= LONGEST_ENTRY;
        } else if spare(len as u64, entry[6].into()) >= LONGEST_ENTRY {
            return true;
        }
        block = block.get(len..).unwrap_or_default();
    }
    false
}

/// Gives a directory of `count` blocks an empty one more.
fn append_block(
    filesystem: &mut Ext4FileSystem,
    device: &mut Jbd2Dev<Handle>,
    directory: InodeNumber,
    count: u32,
) -> Ext4Result<()> {
    const CHECKSUM_ENTRY: [u8; 12] = [0, 0, 0, 0, 12, 0, 0, 0xde, 0, 0, 0, 0];
    let (fields, mut inode) = (
        filesystem.superblock,
        filesystem.get_inode_by_num(device, directory)?,
    );
    if fields.free_blocks_count() < BLOCKS_TO_GROW {
        return Err(Ext4Error::no_space());
    }
    let block_bytes = device.block_size();
    let tail: &[u8] = if has_checksums(&fields) {
        &CHECKSUM_ENTRY
    } else {
        &[]
    };
    let mut empty = alloc::vec![0; block_bytes as usize - tail.len()];
    let unused = empty.len() as u16;
    empty[4..6].copy_from_slice(&unused.to_le_bytes());
    empty.extend_from_slice(tail);
    update_ext4_dirblock_csum32(&fields, directory.raw(), inode.i_generation, &mut empty);
    if !inode.uses_extents() {
        return rsext4::write_inode_data(device, filesystem, directory, inode.size(), &empty);
    }

    let block = filesystem.alloc_block(device)?;
    device.write_blocks(&empty, block, 1, true)?;
    let mut tree = ExtentTree::with_filesystem(&mut inode, filesystem, directory);
    tree.insert_extent(filesystem, Ext4Extent::new(count, block.raw(), 1), device)?;
    count_more(&fields, &mut inode, (block_bytes / 512).into())?;
    inode.set_size(inode.size() + u64::from(block_bytes));
    filesystem.modify_inode(device, directory, |stored| *stored = inode)
}

/// Adds to the count of an inode's sectors.
pub(super) fn count_more(fields: &Fields, inode: &mut Ext4Inode, sectors: i64) -> Ext4Result<()> {
    let block_bytes = fields.block_size() as u32;
    let huge = fields.has_feature_ro_compat(Fields::EXT4_FEATURE_RO_COMPAT_HUGE_FILE);
    inode.set_blocks_count(
        inode
            .blocks_count(block_bytes, huge)
            .saturating_add_signed(sectors),
        block_bytes,
        huge,
    )
}
