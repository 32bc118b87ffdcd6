//! Shortening and removing files, around the library's weak spots.

use rsext4::{DirectoryCursor, DirectoryEntryType, InodeFlags, InodeInfo, UnlinkOutcome};

use super::journal::{Library, Work};
use super::{Ext, attributes, survey};
use crate::{Error, Result, memory};

/// The library lists every block of a file that it frees. Up to this many are no burden.
const FEW_BLOCKS: u64 = 4096;
/// An extent in the lists that the library makes to cut a file.
const BYTES_PER_EXTENT: u64 = 96;

impl Ext<'_> {
    /// Checks that there is memory to free blocks of a file.
    pub(super) fn check_freeing(&mut self, info: &InodeInfo) -> Result<()> {
        let blocks = self.allocated_blocks(info);
        if blocks <= FEW_BLOCKS {
            return Ok(());
        }
        let purpose = "the map of a large file";
        if !info.flags.contains(InodeFlags::EXTENTS) {
            return memory::ensure(
                blocks.saturating_mul(survey::BYTES_PER_MAPPED_BLOCK),
                purpose,
            );
        }
        // Counting is dear, and not needed if there is room for the worst.
        if memory::ensure(blocks.saturating_mul(BYTES_PER_EXTENT), purpose).is_ok() {
            return Ok(());
        }
        self.journal.bring_home()?;
        let extents = self.journal.survey.extents(info.number.raw())?;
        memory::ensure(extents.count * BYTES_PER_EXTENT, purpose)
    }

    /// Gets an inode ready to lose a name, which may be its last.
    pub(super) fn prepare_unlink(&mut self, info: &InodeInfo) -> Result<()> {
        use DirectoryEntryType::{BlockDevice, CharacterDevice};
        self.check_freeing(info)?;
        let is_device = matches!(info.file_type(), BlockDevice | CharacterDevice);
        let is_last = info.links == 1 || info.is_directory();
        if !is_last || !is_device && !self.has_miscounted_block(info)? {
            return Ok(());
        }
        if info.is_directory() {
            let library = &mut self.journal.library;
            // Besides `.` and `..`.
            if library
                .read_directory(info.number, DirectoryCursor::Start, 3)?
                .len()
                > 2
            {
                return Err(Error::NotEmpty);
            }
        }
        self.journal.edit(|filesystem, device| {
            if is_device {
                // The library would take the device's number for a block's, and free that block.
                filesystem.modify_inode(device, info.number, |inode| inode.i_block.fill(0))?;
            }
            attributes::release_block(filesystem, device, info.number)
        })
    }

    /// Cuts a file to `len`, and frees all blocks after that, even those past its end.
    pub(super) fn cut(&mut self, info: &InodeInfo, len: u64) -> Result<()> {
        self.forget_map(info.number);
        self.shortened |= len > 0;
        let sectors = self.block_bytes / 512;
        let uncounted = self.journal.change(Work::Free, |library| {
            let total = |library: &mut Library| {
                let free = library.statfs().free_blocks.saturating_mul(sectors);
                (library.inode(info.number)).map(|info| info.blocks.saturating_add(free))
            };
            let before = total(library)?;
            if len == info.size {
                // The library frees nothing unless the length falls.
                library.truncate_inode(info.number, len.saturating_add(1))?;
            }
            library.truncate_inode(info.number, len)?;
            Ok(before.saturating_sub(total(library)?))
        })?;
        if uncounted == sectors && self.has_miscounted_block(info)? {
            self.recount(info.number, sectors)?;
        }
        Ok(())
    }

    /// Frees an inode if it has lost its last name. Until then it is an orphan, which recovery frees.
    pub(super) fn reap(&mut self, info: &InodeInfo, unlinked: UnlinkOutcome) -> Result<()> {
        if !unlinked.requires_reap() {
            return Ok(());
        }
        // Cutting goes extent by extent, where reaping would go block by block.
        if info.file_type() == DirectoryEntryType::RegularFile {
            self.cut(info, 0)?;
        }
        (self.journal).change(Work::Free, |library| {
            library.reap_unlinked_inode(info.number)
        })
    }
}
