//! The journal, and how much of its log is in use.
//!
//! Transactions are written one after another from the log's start. When the log is getting full, a
//! checkpoint empties it, so it never wraps. Only the front of a large journal is used, which keeps
//! a replay short and a thin disk small.

use alloc::vec::Vec;

use crate::arithmetic::Exact;
use crate::error::Damage;
use crate::format::bytes::get;
use crate::format::geometry::Run;
use crate::format::journal_block::LogFormat;
use crate::format::journal_superblock::JournalSuperblock;
use crate::role::Role;
use crate::room::Room;
use crate::step::{Step, ensure};
use crate::volume::{Inode, Volume};
use crate::{Error, FileType, Ino};

/// The format allows no shorter journal.
const LEAST_BLOCKS: u64 = 1024;

/// The journal's inode, and its superblock, checked against the filesystem.
pub fn find(volume: &mut Volume) -> Step<(Inode, JournalSuperblock)> {
    let inode = volume.any_inode(Ino(volume.superblock.journal_inum.get()))?;
    let damaged = Damage("the journal's superblock is malformed");
    let is_plain_file = inode.file_type == FileType::File
        && inode.has_map
        && inode.raw.links_count != 0
        && !inode.is_encrypted();
    ensure!(is_plain_file, Damage("the journal's inode is malformed"))?;
    ensure!(
        volume.superblock.journal_dev == 0,
        Damage("the journal is both internal and external")
    )?;
    let run = volume.map_data(&inode, 0, 1)?;
    let superblock: JournalSuperblock =
        get(volume.cache.read(run.start, Role::JournalSuperblock)?, 0)?;
    let geometry = &volume.geometry;
    let longest = geometry.locate(inode.raw.size()).0.min(geometry.blocks);
    let (log, start) = (superblock.log(), superblock.start.get().into());
    let sound = superblock.is_intact()
        && superblock.blocksize.get() as usize == geometry.block_size
        && u64::from(superblock.maxlen.get()) <= longest
        && log.end() >= LEAST_BLOCKS
        && log.start > 0
        && log.count > 0
        && (start == 0 || log.contains(Run::new(start, 1)));
    ensure!(sound, damaged)?;
    ensure!(
        !superblock.has_unknown_features(),
        Error::Unsupported("an unknown feature of the journal".into())
    )?;
    Ok((inode, superblock))
}

/// The reason for a check, if Linux has given up on the journal after an error.
pub fn recorded_error(superblock: &JournalSuperblock) -> Option<&'static str> {
    (superblock.errno != 0).then_some("its journal records an error")
}

/// Why the journal of a filesystem that needs no recovery must not be written, if so.
pub fn objection(volume: &mut Volume) -> Step<Option<&'static str>> {
    let (_, superblock) = find(volume)?;
    Ok(if superblock.start != 0 {
        Some("its journal has changes, though it is marked as clean")
    } else if superblock.log().start >= LEAST_BLOCKS / 2 {
        Some("its journal's log starts in an unusual place")
    } else {
        recorded_error(&superblock)
    })
}

/// A journal that is open for writing. Positions in it count blocks from its start.
pub struct Journal {
    superblock: JournalSuperblock,
    pub format: LogFormat,
    /// Where its front lies on the disk.
    runs: Vec<Run>,
    /// The length of that front.
    length: u64,
    /// Where the next transaction starts.
    head: u64,
    /// The number of the next transaction.
    pub sequence: u32,
    /// Up to where a thin disk has room for it.
    reserved: u64,
}

impl Journal {
    /// Opens a journal whose log is empty.
    pub fn open(volume: &mut Volume) -> Step<Self> {
        let (inode, mut superblock) = find(volume)?;
        ensure!(
            superblock.start == 0,
            Damage("the journal has changes that the superblock denies")
        )?;
        superblock.choose_features(&volume.geometry);
        let wanted = (volume.cache.capacity as u64).times(2).max(LEAST_BLOCKS);
        let length = wanted.min(superblock.maxlen.get().into());
        let (mut runs, mut mapped) = (Vec::new(), 0);
        while mapped < length {
            let run = volume.map_data(&inode, mapped, length.minus(mapped))?;
            mapped = mapped.plus(run.count);
            runs.push(run);
        }
        Ok(Self {
            format: LogFormat::new(&superblock),
            head: superblock.first.get().into(),
            sequence: superblock.sequence.get(),
            reserved: 0,
            superblock,
            runs,
            length,
        })
    }

    /// Where `position` lies on the disk, with the blocks that follow it in a row.
    pub fn locate(&self, mut position: u64) -> Option<Run> {
        self.runs.iter().find_map(|run| {
            let rest = Run::new(run.start.plus(position), run.count.saturating_sub(position));
            position = position.saturating_sub(run.count);
            (rest.count > 0).then_some(rest)
        })
    }

    /// Takes the next position of the log.
    pub fn advance(&mut self) -> u64 {
        let position = self.head;
        self.head = position.plus(1);
        position
    }

    pub fn is_empty(&self) -> bool {
        self.head == u64::from(self.superblock.first.get())
    }

    /// The size at which a transaction is committed without being asked for, in blocks.
    pub fn transaction_limit(&self) -> usize {
        self.length as usize / 4
    }

    /// Whether a transaction of that size might not fit any more.
    pub fn is_nearly_full(&self) -> bool {
        self.length.minus(self.head) < self.length / 3
    }

    /// Stops the step unless the log, and the disk under it, have room for a transaction of `blocks`
    /// blocks that revokes up to `revocable` others.
    pub fn require_room(&mut self, blocks: usize, revocable: usize, room: &Room) -> Step {
        let records = (blocks.over_up(self.format.tags_per_block()))
            .plus(revocable.over_up(self.format.revocations_per_block()))
            .plus(1);
        let end = self.head.plus(blocks.plus(records) as u64);
        ensure!(end <= self.length, Error::NoSpace)?;
        while room.is_thin && self.reserved < end {
            let run = self.locate(self.reserved).ok_or(Error::NoSpace)?;
            let count = run.count.min(end.minus(self.reserved));
            room.require(Run { count, ..run })?;
            self.reserved = self.reserved.plus(count);
        }
        Ok(())
    }

    /// The journal's superblock, saying that the log starts with the next transaction.
    pub fn started_superblock(&self) -> JournalSuperblock {
        self.superblock
            .with_log(self.superblock.first.get(), self.sequence)
    }

    /// Forgets the log, and returns the superblock that says so.
    pub fn empty(&mut self) -> JournalSuperblock {
        self.head = self.superblock.first.get().into();
        self.superblock.with_log(0, self.sequence)
    }
}
