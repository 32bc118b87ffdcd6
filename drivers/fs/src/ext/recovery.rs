//! What a crash can leave in the superblock that the library would refuse. Each case is first
//! tried with the journal replayed in memory.

use alloc::rc::Rc;

use rsext4::InodeNumber;

use super::device::{Device, Writes};
use super::journal::{Library, READ_ONLY, open};
use super::superblock::{self, Superblock};
use super::survey::Survey;
use crate::cache::Cache;
use crate::{Error, Options, Result, memory};

/// The superblock to mount with.
pub(super) fn superblock<'a>(cache: &'a Cache<'a>, options: &Options) -> Result<Superblock> {
    let mut superblock = Device::new(cache, options, Writes::ToMemory).superblock()?;
    if !superblock.is_intact() {
        superblock = mend(cache, options, superblock)?;
    }
    if superblock.may_have_orphans()
        && superblock.needs_recovery()
        && orphan_file_is_empty(cache, options, &superblock)?
    {
        superblock.deny_orphans();
        superblock.seal();
    }
    Ok(superblock)
}

/// Makes good a superblock whose checksum is wrong, if a power cut between its two sectors explains it.
fn mend<'a>(cache: &'a Cache<'a>, options: &Options, torn: Superblock) -> Result<Superblock> {
    let mut mended = torn.clone();
    mended.set_needs_recovery(!torn.needs_recovery());
    let mut explained = mended.is_intact();
    mended.set_needs_recovery(true);
    mended.seal();
    // Any other write came from the journal, which then still holds it.
    if !explained && torn.needs_recovery() {
        let trial = replay(cache, options, &mended);
        explained = trial.is_ok_and(|(_, device)| device.superblock_written.get());
    }
    if explained && mended.fields().has_journal() {
        return Ok(mended);
    }
    Err(Error::Damaged("the superblock's checksum is wrong".into()))
}

/// The library cannot free the inodes in the orphan file, but mostly there are none.
fn orphan_file_is_empty<'a>(
    cache: &'a Cache<'a>,
    options: &Options,
    superblock: &Superblock,
) -> Result<bool> {
    const TAIL_BYTES: usize = 8;
    const MOST_BLOCKS: u64 = 4096;
    let fields = superblock.fields();
    let (mut library, _) = replay(cache, options, superblock)?;
    let file = InodeNumber::new(fields.s_orphan_file_inum)?;
    let mut block = memory::zeroes(fields.block_size(), "the orphan file")?;
    for index in 0..MOST_BLOCKS {
        if library.read_inode(file, index * fields.block_size(), &mut block)? == 0 {
            return Ok(true);
        } else if block.iter().rev().skip(TAIL_BYTES).any(|&byte| byte != 0) {
            break;
        }
    }
    Ok(false)
}

fn replay<'a>(
    cache: &'a Cache<'a>,
    options: &Options,
    superblock: &Superblock,
) -> Result<(Library<'a>, Rc<Device<'a>>)> {
    let device = Rc::new(Device::new(cache, options, Writes::ToMemory));
    superblock::judge(&superblock.fields())?;
    Survey::new(&device, superblock.fields())?.check_memory()?;
    device.write_at(superblock::OFFSET, &superblock.0)?;
    device.superblock_written.set(false);
    Ok((open(&device, READ_ONLY)?, device))
}
