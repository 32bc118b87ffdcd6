//! Reading the journal's log, whether this crate or Linux wrote it, and finding how much of it counts.

use alloc::rc::Rc;
use alloc::vec::Vec;

use quod_block::Buffer;

use crate::arithmetic::Exact;
use crate::device::Direction;
use crate::engine::Engine;
use crate::format::checksum::Crc32;
use crate::format::journal_block::{self, Commit, LogFormat, Record, Tag};
use crate::format::journal_superblock::{ASYNC_COMMIT, JournalSuperblock};
use crate::volume::Inode;
use crate::{Result, journal, memory};

/// How many bytes of copies are read at once.
const READ_BYTES: usize = 64 << 10;
/// A transaction with more wrong copies than this is damaged, whatever is revoked later.
const MOST_SUSPECTS: usize = 256;

const DAMAGED: &str = "its journal is damaged, so the latest changes are missing";
const FAST_COMMITS: &str =
    "its journal has fast commits, which Quod cannot replay, so the latest changes are missing";

/// A place in the log.
#[derive(Clone, Copy)]
pub struct Cursor {
    pub position: u64,
    /// The transaction that is expected there.
    pub sequence: u32,
    /// How many more blocks the log can have.
    pub left: u64,
}

/// A copy with a wrong checksum. It does no harm if its block is revoked.
struct Suspect {
    home: u64,
    sequence: u32,
    /// Whether the transaction that is being read revokes it.
    is_revoked: bool,
}

/// What has been seen of the transaction that is being read.
struct Transaction {
    /// Whether its descriptors and revocation blocks are sound.
    is_intact: bool,
    /// The checksum of its descriptors and copies, in a journal with version 1 checksums.
    crc: Crc32,
}

impl Transaction {
    const START: Self = Self {
        is_intact: true,
        crc: Crc32::START,
    };
}

/// A journal that is open for reading.
pub struct Log<'a> {
    pub engine: &'a Rc<Engine>,
    inode: Inode,
    pub superblock: JournalSuperblock,
    pub format: LogFormat,
    buffer: Buffer,
    /// The block that was read last.
    pub block: Vec<u8>,
    /// The first transaction that must not be replayed.
    pub end: u32,
    /// Why the log must be left for e2fsck, if so.
    pub fault: Option<&'static str>,
}

impl<'a> Log<'a> {
    /// Opens the journal, and finds the end of its log.
    pub async fn open(engine: &'a Rc<Engine>) -> Result<Self> {
        let (inode, superblock) = engine
            .inspect(|state| journal::find(&mut state.volume))
            .await?;
        let (pool, size) = (engine.device.disk.pool(), engine.device.block_size);
        let mut log = Self {
            format: LogFormat::new(&superblock),
            buffer: pool.take_up_to(READ_BYTES, size).await?,
            block: memory::zeroes(size, "reading the journal")?,
            end: superblock.sequence.get(),
            fault: None,
            engine,
            inode,
            superblock,
        };
        log.scan().await?;
        if log.fault.is_none() && log.has_fast_commits().await? {
            log.fault = Some(FAST_COMMITS);
        }
        log.fault = log.fault.or(journal::recorded_error(&log.superblock));
        Ok(log)
    }

    /// Moves `end` past every transaction that is committed and sound.
    ///
    /// A commit block is written only once its transaction is durable, so a power cut cannot
    /// explain a bad transaction that has one. That is damage, and emptying such a log would lose
    /// synced changes. The exception is `async_commit`, with which the last transaction may be
    /// torn.
    async fn scan(&mut self) -> Result {
        let is_asynchronous = self.superblock.features() & ASYNC_COMMIT != 0;
        let (mut cursor, mut transaction) = (self.start(), Transaction::START);
        let (mut suspects, mut last_time) = (Vec::<Suspect>::new(), 0);
        let mut last_committed = None;
        while let Cursor {
            position, sequence, ..
        } = cursor
            && let Some(record) = self.next(&mut cursor).await?
        {
            transaction.is_intact &= self.format.is_intact(&self.block)?;
            match record {
                Record::Descriptor(tags) => {
                    self.check_copies((position, sequence), &tags, &mut transaction, &mut suspects)
                        .await?
                }
                Record::Revocation(homes) => {
                    for suspect in &mut suspects {
                        suspect.is_revoked |= homes.contains(&suspect.home);
                    }
                }
                Record::Commit(Commit { time, crc }) => {
                    let is_sound = transaction.is_intact && transaction.crc.agrees_with(crc);
                    // A journal that was never zeroed can hold the log of an earlier filesystem.
                    if !is_sound && time < last_time {
                        break;
                    }
                    last_committed = Some(sequence);
                    if sequence != self.end {
                        break;
                    } else if is_sound {
                        suspects.retain(|suspect| !suspect.is_revoked);
                        (self.end, last_time) = (cursor.sequence, time);
                    }
                    transaction = Transaction::START;
                }
            }
        }
        let is_before = |a: u32, b: u32| a.wrapping_sub(b).cast_signed() < 0;
        if let Some(first) = suspects
            .first()
            .filter(|it| is_before(it.sequence, self.end))
        {
            self.end = first.sequence;
        }
        let first_lost = self.end.wrapping_add(is_asynchronous.into());
        if last_committed.is_some_and(|last| !is_before(last, first_lost)) {
            self.fault = Some(DAMAGED);
        }
        Ok(())
    }

    /// Checks the copies that follow the descriptor at `position`, which was read last.
    async fn check_copies(
        &mut self,
        (position, sequence): (u64, u32),
        tags: &[Tag],
        transaction: &mut Transaction,
        suspects: &mut Vec<Suspect>,
    ) -> Result {
        let has_crc = self.superblock.has_version_1_checksums();
        if has_crc {
            transaction.crc = transaction.crc.over(&self.block);
        } else if self.superblock.seed().is_none() {
            return Ok(());
        }
        let (mut position, mut tags) = (self.after(position, 1), tags.iter());
        while tags.len() > 0 {
            let count = self.fetch(position, tags.len() as u64).await?;
            for (index, tag) in (0..count).zip(&mut tags) {
                (self.buffer).read(self.engine.device.bytes(index), &mut self.block);
                if has_crc {
                    transaction.crc = transaction.crc.over(&self.block);
                } else if self.format.verify(&self.block, *tag, sequence).is_ok() {
                    continue;
                } else if suspects.len() < MOST_SUSPECTS {
                    suspects.push(Suspect {
                        home: tag.home,
                        sequence,
                        is_revoked: false,
                    });
                } else {
                    transaction.is_intact = false;
                }
            }
            position = self.after(position, count);
        }
        Ok(())
    }

    /// Whether the fast-commit area, at the end of the journal, has changes newer than the log's.
    async fn has_fast_commits(&mut self) -> Result<bool> {
        match self.superblock.first_fast_commit() {
            Some(position) if self.superblock.start != 0 => self.read(position).await?,
            _ => return Ok(false),
        }
        Ok(journal_block::starts_fast_commit(&self.block, self.end)?)
    }

    pub fn start(&self) -> Cursor {
        let (start, log) = (self.superblock.start.get().into(), self.superblock.log());
        Cursor {
            position: start,
            sequence: self.superblock.sequence.get(),
            left: if start == 0 { 0 } else { log.count },
        }
    }

    /// The position `count` blocks after `position`, in a log that wraps.
    pub fn after(&self, position: u64, count: u64) -> u64 {
        let log = self.superblock.log();
        (log.start).plus(position.minus(log.start).plus(count).modulo(log.count))
    }

    /// Where `position` lies on the disk.
    pub async fn locate(&self, position: u64) -> Result<u64> {
        let mapped = (self.engine).inspect(|state| state.volume.map_data(&self.inode, position, 1));
        Ok(mapped.await?.start)
    }

    /// Reads up to `wanted` blocks from `position` on into the buffer, and says how many.
    async fn fetch(&self, position: u64, wanted: u64) -> Result<u64> {
        let device = &self.engine.device;
        let before_wrap = self.superblock.log().end().saturating_sub(position).max(1);
        let room = self.buffer.size().over(device.block_size) as u64;
        let count = wanted.min(before_wrap).min(room);
        let run = (self.engine)
            .inspect(|state| state.volume.map_data(&self.inode, position, count))
            .await?;
        device
            .wait(&device.start(Direction::Read, run, &self.buffer, 0))
            .await?;
        Ok(run.count)
    }

    /// Reads the block at `position`.
    pub async fn read(&mut self, position: u64) -> Result {
        self.fetch(position, 1).await?;
        self.buffer.read(0, &mut self.block);
        Ok(())
    }

    /// The record at `cursor`, which moves past it and its copies.
    pub async fn next(&mut self, cursor: &mut Cursor) -> Result<Option<Record>> {
        if cursor.left == 0 {
            return Ok(None);
        }
        self.read(cursor.position).await?;
        let record = self.format.read(&self.block, cursor.sequence)?;
        let mut length = 1;
        match &record {
            Some(Record::Descriptor(tags)) => length = (tags.len() as u64).plus(1),
            Some(Record::Commit(_)) => cursor.sequence = cursor.sequence.wrapping_add(1),
            _ => {}
        }
        cursor.position = self.after(cursor.position, length);
        cursor.left = cursor.left.saturating_sub(length);
        Ok(record)
    }
}
