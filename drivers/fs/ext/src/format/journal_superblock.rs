//! The first block of the journal. Unlike the filesystem, the journal is big-endian.

use zerocopy::big_endian::U32;
use zerocopy::{FromBytes, FromZeros, Immutable, IntoBytes};

use super::checksum::{self, Crc32c};
use super::features::Features;
use super::geometry::{Geometry, Run};
use crate::arithmetic::Exact;

/// What every block of the journal starts with, but for the copies of the filesystem's blocks.
pub const MAGIC: u32 = 0xc03b_3998;

/// Values of `blocktype`. The first version has no features.
const VERSION_1: u32 = 3;
const VERSION_2: u32 = 4;

/// Bits of `feature_incompat`.
pub const REVOKE: u32 = 1;
pub const BIT64: u32 = 2;
pub const ASYNC_COMMIT: u32 = 4;
pub const CSUM_V2: u32 = 8;
pub const CSUM_V3: u32 = 0x10;
pub const FAST_COMMIT: u32 = 0x20;

/// The only bit of `feature_compat`.
const CSUM_V1: u32 = 1;

const DEFAULT_FAST_COMMIT_BLOCKS: u32 = 256;
const CHECKSUM_CRC32C: u8 = 4;
const CHECKSUM: core::ops::Range<usize> = 0xfc..0x100;

#[derive(Clone, FromBytes, IntoBytes, Immutable)]
#[repr(C)]
pub struct JournalSuperblock {
    magic: U32,
    blocktype: U32,
    header_sequence: U32,
    pub blocksize: U32,
    /// The length of the journal in blocks.
    pub maxlen: U32,
    /// The first block of the log, which [goes on](Self::log) and then wraps.
    pub first: U32,
    /// The number of the first transaction in the log.
    pub sequence: U32,
    /// The block at which that transaction starts, or zero if the log is empty.
    pub start: U32,
    pub errno: U32,
    feature_compat: U32,
    feature_incompat: U32,
    feature_ro_compat: U32,
    pub uuid: [u8; 16],
    nr_users: U32,
    unused: [U32; 3],
    checksum_type: u8,
    padding: [u8; 3],
    fast_commit_blocks: U32,
    more_padding: [u8; 164],
    checksum: U32,
    users: [u8; 768],
}

const _: () = assert!(size_of::<JournalSuperblock>() == 1024);

impl JournalSuperblock {
    /// That of a new, empty journal of `blocks` blocks. It has no features, and so needs no checksum.
    pub fn new(blocks: u32, geometry: &Geometry) -> Self {
        Self {
            magic: MAGIC.into(),
            blocktype: VERSION_2.into(),
            blocksize: U32::new(geometry.block_size as u32),
            maxlen: blocks.into(),
            first: 1.into(),
            sequence: 1.into(),
            uuid: geometry.uuid,
            nr_users: 1.into(),
            ..Self::new_zeroed()
        }
    }

    /// Its incompatible features.
    pub fn features(&self) -> u32 {
        match self.blocktype.get() {
            VERSION_1 => 0,
            _ => self.feature_incompat.get(),
        }
    }

    /// Whether each commit block has a checksum of its whole transaction.
    pub fn has_version_1_checksums(&self) -> bool {
        self.blocktype == VERSION_2 && self.feature_compat.get() & CSUM_V1 != 0
    }

    /// The positions that the log can take. Those after them are for fast commits.
    pub fn log(&self) -> Run {
        let fast_commits = match self.fast_commit_blocks.get() {
            _ if self.features() & FAST_COMMIT == 0 => 0,
            0 => DEFAULT_FAST_COMMIT_BLOCKS,
            blocks => blocks,
        };
        let end = self.maxlen.get().saturating_sub(fast_commits);
        let first = self.first.get();
        Run::new(first.into(), end.saturating_sub(first).into())
    }

    /// The position of the first fast commit, if the journal has room for those.
    pub fn first_fast_commit(&self) -> Option<u64> {
        Some(self.log().end().plus(1)).filter(|first| *first < self.maxlen.get().into())
    }

    pub fn has_unknown_features(&self) -> bool {
        let known = REVOKE | BIT64 | ASYNC_COMMIT | CSUM_V2 | CSUM_V3 | FAST_COMMIT;
        self.features() & !known != 0 || self.blocktype == VERSION_2 && self.feature_ro_compat != 0
    }

    /// Gives an empty journal the features that Linux would give it on this filesystem.
    pub fn choose_features(&mut self, geometry: &Geometry) {
        let wide = if geometry.has(Features::BIT64) {
            BIT64
        } else {
            0
        };
        let checksums = geometry.seed.map_or(0, |_| CSUM_V3);
        self.blocktype.set(VERSION_2);
        self.feature_compat.set(0);
        self.feature_incompat.set(REVOKE | wide | checksums);
        self.feature_ro_compat.set(0);
        self.checksum_type = geometry.seed.map_or(0, |_| CHECKSUM_CRC32C);
    }

    /// The seed of the log's checksums, if it has them.
    pub fn seed(&self) -> Option<Crc32c> {
        (self.features() & (CSUM_V2 | CSUM_V3) != 0).then(|| Crc32c::START.over(&self.uuid))
    }

    pub fn is_intact(&self) -> bool {
        let has = |feature| self.features() & feature != 0;
        let kinds_of_checksum = [self.has_version_1_checksums(), has(CSUM_V2), has(CSUM_V3)];
        self.magic == MAGIC
            && kinds_of_checksum.into_iter().filter(|has| *has).count() <= 1
            && (self.seed().is_none() || self.checksum_type == CHECKSUM_CRC32C)
            && matches!(self.blocktype.get(), VERSION_1 | VERSION_2)
            && (self.seed().is_none() || checksum::matches(self.checksum.get(), self.crc()))
    }

    /// Brings the checksum up to date.
    pub fn seal(&mut self) {
        if self.seed().is_some() {
            self.checksum.set(self.crc());
        }
    }

    /// A sealed copy whose log starts at block `start`, with transaction `sequence`.
    pub fn with_log(&self, start: u32, sequence: u32) -> Self {
        let mut copy = self.clone();
        copy.start.set(start);
        copy.sequence.set(sequence);
        copy.seal();
        copy
    }

    fn crc(&self) -> u32 {
        Crc32c::START.around(self.as_bytes(), CHECKSUM).0
    }
}
