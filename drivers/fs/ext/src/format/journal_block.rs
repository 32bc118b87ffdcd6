//! The blocks of the journal's log.
//!
//! A transaction is revocation blocks and descriptors, each descriptor followed by copies of the
//! blocks that its tags name, and then a commit block.

use alloc::vec::Vec;

use zerocopy::big_endian::{U16, U32, U64};

use super::bytes::{get, join, part, put, word};
use super::checksum::{Crc32c, matches};
use super::journal_superblock::{BIT64, CSUM_V2, CSUM_V3, JournalSuperblock, MAGIC};
use crate::Timestamp;
use crate::arithmetic::{Assured, Exact};
use crate::error::{Checked, Damage};

const DESCRIPTOR: u32 = 1;
const COMMIT: u32 = 2;
const REVOCATION: u32 = 5;

const KIND_AT: usize = 4;
const HEADER_SIZE: usize = 12;
const UUID_SIZE: usize = 16;
const REVOKED_AT: usize = 16;
const COMMIT_CHECKSUM_AT: usize = 16;
const COMMIT_TIME_AT: usize = 48;
/// The rest of a commit block is zeroes.
const COMMIT_SIZE: usize = 60;
/// What follows the header of a commit block with a version 1 checksum: its type and its size.
const CRC32_TYPE_AND_SIZE: [u8; 2] = [1, 4];

/// A copy that started with these bytes would pass for a record, so it has zeroes in their place.
pub const ESCAPED_START: [u8; 4] = MAGIC.to_be_bytes();

/// Flags of a tag.
const ESCAPED: u16 = 1;
const SAME_UUID: u16 = 2;
const LAST_TAG: u16 = 8;

/// Describes one copy in the log.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub struct Tag {
    /// Where the block belongs in the filesystem.
    pub home: u64,
    /// Whether it starts with [`ESCAPED_START`].
    pub escaped: bool,
    checksum: u32,
}

/// A block of the log that is not a copy.
pub enum Record {
    Descriptor(Vec<Tag>),
    /// Blocks whose copies in this transaction and earlier ones must not be replayed.
    Revocation(Vec<u64>),
    Commit(Commit),
}

/// The end of a transaction.
pub struct Commit {
    /// When it was written, in seconds.
    pub time: u64,
    /// The version 1 checksum of the transaction, if it has one.
    pub crc: Option<u32>,
}

/// Whether `block` starts the fast commits that stand for transaction `sequence`.
pub fn starts_fast_commit(block: &[u8], sequence: u32) -> Checked<bool> {
    const HEAD_TAG: u32 = 9;
    const SEQUENCE_AT: usize = 8;
    Ok(word(block, 0)? & 0xffff == HEAD_TAG && word(block, SEQUENCE_AT)? == sequence)
}

/// How a journal's features lay out its log.
#[derive(Clone, Copy)]
pub struct LogFormat {
    features: u32,
    has_crc32: bool,
    seed: Option<Crc32c>,
    block_size: usize,
}

impl LogFormat {
    pub fn new(superblock: &JournalSuperblock) -> Self {
        Self {
            features: superblock.features(),
            has_crc32: superblock.has_version_1_checksums(),
            seed: superblock.seed(),
            block_size: superblock.blocksize.get() as usize,
        }
    }

    fn has(&self, feature: u32) -> bool {
        self.features & feature != 0
    }

    fn number_size(&self) -> usize {
        if self.has(BIT64) { 8 } else { 4 }
    }

    fn tag_size(&self) -> usize {
        match (self.has(CSUM_V3), self.has(CSUM_V2)) {
            (true, _) => 16,
            (false, true) => self.number_size().plus(6),
            (false, false) => self.number_size().plus(4),
        }
    }

    /// Where the tags or revocations of a block end, and its checksum starts if it has one.
    fn tail_at(&self) -> usize {
        self.block_size.minus(self.seed.map_or(0, |_| 4))
    }

    pub fn tags_per_block(&self) -> usize {
        (self.tail_at().minus(HEADER_SIZE + UUID_SIZE)).over(self.tag_size())
    }

    pub fn revocations_per_block(&self) -> usize {
        self.tail_at().minus(REVOKED_AT).over(self.number_size())
    }

    /// Where a block of this kind keeps its checksum and what that should be, if it has one.
    fn checksum(&self, block: &[u8], kind: u32) -> Checked<Option<(usize, U32)>> {
        let Some(seed) = self.seed else {
            return Ok(None);
        };
        if kind != COMMIT {
            let at = self.tail_at();
            return Ok(Some((at, seed.around(block, at..at.plus(4)).0.into())));
        }
        // The rest of the block is assumed to be zeroes and is not read, since a power cut may have
        // let only the first sector reach the disk.
        let at = COMMIT_CHECKSUM_AT;
        let front = seed.around(part(block, 0, COMMIT_SIZE)?, at..at.plus(4));
        let crc = front.over_zeroes(block.len().minus(COMMIT_SIZE));
        Ok(Some((at, crc.0.into())))
    }

    /// Whether the record in `block` is well formed, and has the right checksum or needs none.
    pub fn is_intact(&self, block: &[u8]) -> Checked<bool> {
        let (kind, word) = (get::<U32>(block, KIND_AT)?.get(), |at| {
            get::<U32>(block, at)
        });
        let is_well_formed = match kind {
            REVOCATION => word(HEADER_SIZE)?.get() as usize <= self.tail_at(),
            COMMIT if self.has_crc32 => matches!(
                get::<[u8; 2]>(block, HEADER_SIZE)?,
                [0, 0] | CRC32_TYPE_AND_SIZE
            ),
            _ => true,
        };
        Ok(match self.checksum(block, kind)? {
            Some((at, right)) => is_well_formed && matches(word(at)?, right),
            None => is_well_formed,
        })
    }

    /// Decodes `block`, unless it is not a record of transaction `sequence`. It may be torn.
    pub fn read(&self, block: &[u8], sequence: u32) -> Checked<Option<Record>> {
        let [magic, kind, found] = get::<[U32; 3]>(block, 0)?.map(U32::get);
        if magic != MAGIC || found != sequence {
            return Ok(None);
        }
        Ok(match kind {
            DESCRIPTOR => Some(Record::Descriptor(self.read_tags(block)?)),
            REVOCATION => Some(Record::Revocation(self.read_revocations(block)?)),
            COMMIT => Some(Record::Commit(self.read_commit(block)?)),
            _ => None,
        })
    }

    fn read_commit(&self, block: &[u8]) -> Checked<Commit> {
        let crc = get::<U32>(block, COMMIT_CHECKSUM_AT)?.get();
        let is_unused = crc == 0 && get::<[u8; 2]>(block, HEADER_SIZE)? == [0; 2];
        Ok(Commit {
            time: get::<U64>(block, COMMIT_TIME_AT)?.get(),
            crc: (self.has_crc32 && !is_unused).then_some(crc),
        })
    }

    fn read_tags(&self, block: &[u8]) -> Checked<Vec<Tag>> {
        let word = |at: usize, offset| get(block, at.plus(offset)).map(U32::get);
        let (mut tags, mut at) = (Vec::new(), HEADER_SIZE);
        while at.plus(self.tag_size()) <= self.tail_at() {
            let [short_checksum, flags] = get::<[U16; 2]>(block, at.plus(4))?.map(U16::get);
            let high = if self.has(BIT64) { word(at, 8)? } else { 0 };
            tags.push(Tag {
                home: join(word(at, 0)?, high),
                escaped: flags & ESCAPED != 0,
                checksum: match self.has(CSUM_V3) {
                    true => word(at, 12)?,
                    false => short_checksum.into(),
                },
            });
            if flags & LAST_TAG != 0 {
                break;
            }
            let uuid = if flags & SAME_UUID == 0 { UUID_SIZE } else { 0 };
            at = at.plus(self.tag_size()).plus(uuid);
        }
        Ok(tags)
    }

    fn read_revocations(&self, block: &[u8]) -> Checked<Vec<u64>> {
        let end = get::<U32>(block, HEADER_SIZE)?.get() as usize;
        let numbers = (block.get(REVOKED_AT..end.min(self.tail_at()))).unwrap_or_default();
        let decode = |bytes: &[u8]| {
            bytes
                .iter()
                .fold(0, |sum, byte| sum << 8 | u64::from(*byte))
        };
        Ok(numbers
            .chunks_exact(self.number_size())
            .map(decode)
            .collect())
    }

    /// The checksum of `block` as the log holds it, with its first `zeroed` bytes cleared.
    fn copy_checksum(&self, block: &[u8], zeroed: usize, sequence: u32) -> u32 {
        let crc = |seed: Crc32c| {
            seed.over(&sequence.to_be_bytes())
                .around(block, 0..zeroed)
                .0
        };
        let mask = if self.has(CSUM_V3) { !0 } else { 0xffff };
        self.seed.map_or(0, crc) & mask
    }

    /// The tag for a copy of `block`, which belongs at `home`.
    pub fn describe(&self, block: &[u8], home: u64, sequence: u32) -> Tag {
        let escaped = block.starts_with(&ESCAPED_START);
        let zeroed = if escaped { ESCAPED_START.len() } else { 0 };
        let checksum = self.copy_checksum(block, zeroed, sequence);
        Tag {
            home,
            escaped,
            checksum,
        }
    }

    /// Fails unless `copy` is what `tag` of transaction `sequence` describes.
    pub fn verify(&self, copy: &[u8], tag: Tag, sequence: u32) -> Checked {
        let intact =
            self.seed.is_none() || matches(tag.checksum, self.copy_checksum(copy, 0, sequence));
        (intact.then_some(())).ok_or(Damage("a block in the journal has a wrong checksum"))
    }

    /// Makes `block` a descriptor. Only the newest kind of checksum is written.
    pub fn write_descriptor(&self, block: &mut [u8], sequence: u32, tags: &[Tag]) -> Checked {
        block.fill(0);
        let mut at = HEADER_SIZE;
        for (index, tag) in tags.iter().enumerate() {
            let flag = |flag, set| if set { flag } else { 0 };
            let flags = flag(ESCAPED, tag.escaped)
                | flag(SAME_UUID, index > 0)
                | flag(LAST_TAG, index.plus(1) == tags.len());
            let words = [
                tag.home as u32,
                flags.into(),
                (tag.home >> 32) as u32,
                tag.checksum,
            ];
            let words = words.map(U32::new);
            put(block, at, words.get(..self.tag_size() / 4).assured())?;
            at = (at.plus(self.tag_size())).plus(if index == 0 { UUID_SIZE } else { 0 });
        }
        self.finish(block, DESCRIPTOR, sequence)
    }

    /// Makes `block` a revocation block.
    pub fn write_revocation(&self, block: &mut [u8], sequence: u32, homes: &[u64]) -> Checked {
        block.fill(0);
        let mut at = REVOKED_AT;
        for home in homes {
            match self.has(BIT64) {
                true => put(block, at, &U64::new(*home))?,
                false => put(block, at, &U32::new(*home as u32))?,
            }
            at = at.plus(self.number_size());
        }
        put(block, HEADER_SIZE, &U32::new(at as u32))?;
        self.finish(block, REVOCATION, sequence)
    }

    /// Makes `block` a commit block.
    pub fn write_commit(&self, block: &mut [u8], sequence: u32, now: Timestamp) -> Checked {
        block.fill(0);
        put(
            block,
            COMMIT_TIME_AT,
            &U64::new(now.seconds.cast_unsigned()),
        )?;
        put(block, COMMIT_TIME_AT + 8, &U32::new(now.nanoseconds))?;
        self.finish(block, COMMIT, sequence)
    }

    fn finish(&self, block: &mut [u8], kind: u32, sequence: u32) -> Checked {
        put(block, 0, &[MAGIC, kind, sequence].map(U32::new))?;
        match self.checksum(block, kind)? {
            Some((at, checksum)) => put(block, at, &checksum),
            None => Ok(()),
        }
    }
}
