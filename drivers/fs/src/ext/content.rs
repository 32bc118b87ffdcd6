//! Changing what a file holds, around the library's weak spots.

use alloc::vec::Vec;

use rsext4::{
    DirectoryCursor, DirectoryEntryType, InodeFlags, InodeInfo, PreallocationOptions, UnlinkOutcome,
};

use super::journal::{Library, Work};
use super::{Ext, attributes, survey};
use crate::engine::{Engine, Node};
use crate::{Error, Result, memory};

/// The library lists every block of a file that it frees. Up to this many are no burden.
const FEW_BLOCKS: u64 = 4096;
/// An extent in the lists that the library makes to cut a file.
const BYTES_PER_EXTENT: u64 = 96;
/// The most that is gathered for one write.
const GATHER_BYTES: usize = 128 << 10;

/// Small appends, held back to go as one. The library never joins the extents of separate writes.
#[derive(Default)]
pub(super) struct Gathered {
    /// The file, and where in it `bytes` start.
    place: Option<(Node, u64)>,
    bytes: Vec<u8>,
    /// Why bytes that had been accepted could not be written.
    loss: Option<Error>,
}

impl Ext<'_> {
    pub(super) fn write_or_gather(&mut self, file: Node, offset: u64, bytes: &[u8]) -> Result<()> {
        let Gathered {
            place, bytes: held, ..
        } = &mut self.gathered;
        if *place == Some((file, offset.wrapping_sub(held.len() as u64)))
            && held.len() + bytes.len() <= GATHER_BYTES
        {
            held.extend_from_slice(bytes);
            return Ok(());
        }
        self.write_gathered()?;
        let info = self.unprotected(file)?;
        // Only what cannot fail for want of room may be put off.
        let room = self.space()?.free;
        if bytes.len() <= GATHER_BYTES / 4
            && (1..1 << 32).contains(&offset)
            && offset == info.size
            && self.journal.is_writing()
            && room >= 8 * GATHER_BYTES as u64
            && !self.is_hazardous(&info, offset)?
            && self.gathered.bytes.try_reserve_exact(GATHER_BYTES).is_ok()
        {
            self.gathered.place = Some((file, offset));
            self.gathered.bytes.extend_from_slice(bytes);
            return Ok(());
        }
        self.write_now(&info, offset, bytes)
    }

    /// Must come before anything else is asked of the library.
    pub(super) fn write_gathered(&mut self) -> Result<()> {
        if let Some((file, offset)) = self.gathered.place.take() {
            let bytes = core::mem::take(&mut self.gathered.bytes);
            let info = self.info(file);
            let outcome = info.and_then(|info| self.write_now(&info, offset, &bytes));
            self.gathered.loss = outcome.err();
        }
        self.gathered.loss.clone().map_or(Ok(()), Err)
    }

    fn write_now(&mut self, info: &InodeInfo, offset: u64, bytes: &[u8]) -> Result<()> {
        if (offset + bytes.len() as u64).div_ceil(self.block_bytes) >= u32::MAX.into() {
            return Err(Error::FileTooLarge);
        }
        if self.is_hazardous(info, offset)? {
            let what = "writing before the first data of a sparse file in hundreds of pieces";
            return Err(Error::Unsupported(what.into()));
        }
        // With its first block mapped, the file can never become hazardous.
        let anchor = info.flags.contains(InodeFlags::EXTENTS)
            && offset >= self.block_bytes
            && !self.is_hazardous(info, 0)?;
        self.forget_map(info.number);
        let outcome = self.journal.change(Work::Write, |library| {
            if anchor {
                library.preallocate_inode(info.number, 0, 1, PreallocationOptions::KEEP_SIZE)?;
            }
            if offset > info.size {
                // Only this zeroes the rest of the last block, where a power cut can leave bytes.
                library.truncate_inode(info.number, offset)?;
            }
            library.write_inode(info.number, offset, bytes)
        });
        if matches!(outcome, Err(Error::NoSpace)) && self.check_freeing(info).is_ok() {
            // The blocks that it did get lie past the end of the file.
            self.cut(info, info.size)?;
        }
        outcome
    }

    /// Whether mapping `offset` would put a new first extent in a tree of three levels or more. The
    /// library would leave the middle level's key as it was, which ruins the file.
    fn is_hazardous(&mut self, info: &InodeInfo, offset: u64) -> Result<bool> {
        let block = offset / self.block_bytes;
        let seems = |survey: &survey::Survey| {
            let root = survey.root(info.number.raw());
            root.map(|root| root.depth >= 2 && block < root.first_block)
        };
        if !info.flags.contains(InodeFlags::EXTENTS) || !seems(&self.journal.survey)? {
            return Ok(false);
        }
        self.journal.bring_home()?;
        seems(&self.journal.survey)
    }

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

    /// Fails unless a file may be `len` bytes long.
    pub(super) fn check_len(&self, len: u64) -> Result<()> {
        let allowed = len < 1 << 31 || self.journal.survey.allows_large_files();
        allowed.then_some(()).ok_or(Error::FileTooLarge)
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
