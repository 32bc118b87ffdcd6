//! The superblock, as far as we must look at it ourselves: what may be done with its features, and
//! the flag that says whether the journal needs replaying.

use alloc::format;
use alloc::string::String;
use alloc::vec::Vec;

use rsext4::crc32c::{crc32c_append, crc32c_init};
use rsext4::endian::DiskFormat;
use rsext4::superblock::Ext4Superblock as Fields;

use crate::{Error, ReadOnly, Result};

/// Where the primary superblock lies on the disk.
pub(super) const OFFSET: u64 = 1024;
pub(super) const SIZE: usize = 1024;

const RECOVER: u32 = Fields::EXT4_FEATURE_INCOMPAT_RECOVER;
const STATE_AT: usize = 0x3a;
const INCOMPATIBLE_AT: usize = 0x60;
/// The byte whose lowest bit is orphan_present.
const ORPHAN_PRESENT_AT: usize = 0x66;
const CHECKSUM_AT: usize = 0x3fc;

/// filetype, needs_recovery, extent, 64bit, mmp, flex_bg, metadata_csum_seed.
const READABLE: u32 = 0x23c6;
/// sparse_super, large_file, huge_file, uninit_bg, dir_nlink, extra_isize, metadata_csum, project.
const WRITABLE: u32 = 0x247b;

/// Features by their bit's number, under the names that e2fsprogs gives them.
type Names = &'static [(u32, &'static str)];
const COMPATIBLE_NAMES: Names = &[(9, "sparse_super2"), (10, "fast_commit")];
const INCOMPATIBLE_NAMES: Names = &[
    (0, "compression"),
    (3, "journal_dev"),
    (4, "meta_bg"),
    (8, "mmp"),
    (10, "ea_inode"),
    (12, "dirdata"),
    (14, "large_dir"),
    (15, "inline_data"),
    (16, "encrypt"),
    (17, "casefold"),
];
const READ_ONLY_NAMES: Names = &[
    (8, "quota"),
    (9, "bigalloc"),
    (11, "replica"),
    (12, "read-only"),
    (14, "shared_blocks"),
    (15, "verity"),
    (16, "orphan_present"),
];

#[derive(Clone)]
pub(super) struct Superblock(pub [u8; SIZE]);

impl Superblock {
    pub fn fields(&self) -> Fields {
        Fields::from_disk_bytes(&self.0)
    }

    pub fn is_intact(&self) -> bool {
        !self.has_checksum() || self.0[CHECKSUM_AT..] == self.checksum()
    }

    /// Brings the checksum up to date.
    pub fn seal(&mut self) {
        if self.has_checksum() {
            let checksum = self.checksum();
            self.0[CHECKSUM_AT..].copy_from_slice(&checksum);
        }
    }

    pub fn needs_recovery(&self) -> bool {
        self.0[INCOMPATIBLE_AT] & RECOVER as u8 != 0
    }

    /// Changes the flag, but not the checksum.
    pub fn set_needs_recovery(&mut self, needed: bool) {
        self.0[INCOMPATIBLE_AT] &= !RECOVER as u8;
        self.0[INCOMPATIBLE_AT] |= if needed { RECOVER as u8 } else { 0 };
    }

    /// Marks the filesystem as having errors, but does not change the checksum.
    pub fn record_errors(&mut self) {
        self.0[STATE_AT] |= Fields::EXT4_ERROR_FS as u8;
    }

    /// Whether the orphan file may have entries. Linux says so for as long as it has it mounted.
    pub fn may_have_orphans(&self) -> bool {
        self.0[ORPHAN_PRESENT_AT] & 1 != 0
    }

    /// Says that the orphan file is empty, but does not change the checksum.
    pub fn deny_orphans(&mut self) {
        self.0[ORPHAN_PRESENT_AT] &= !1;
    }

    fn has_checksum(&self) -> bool {
        (self.fields()).has_feature_ro_compat(Fields::EXT4_FEATURE_RO_COMPAT_METADATA_CSUM)
    }

    fn checksum(&self) -> [u8; 4] {
        crc32c_append(crc32c_init(), &self.0[..CHECKSUM_AT]).to_le_bytes()
    }
}

/// Refuses a filesystem that cannot be read, and says why one cannot be written.
pub(super) fn judge(fields: &Fields) -> Result<Option<ReadOnly>> {
    let bigalloc = fields.s_feature_ro_compat & Fields::EXT4_FEATURE_RO_COMPAT_BIGALLOC;
    let mut unreadable = names(fields.s_feature_incompat & !READABLE, INCOMPATIBLE_NAMES);
    unreadable.extend(names(bigalloc, READ_ONLY_NAMES));
    if (3..=6).contains(&fields.s_log_block_size) {
        unreadable.push(format!("blocks of {} KiB", 1 << fields.s_log_block_size));
    }
    if fields.has_journal() && fields.s_journal_inum == 0 {
        unreadable.push("an external journal".into());
    }
    if fields.has_feature_compat(Fields::EXT4_FEATURE_COMPAT_FAST_COMMIT)
        && fields.has_feature_incompat(RECOVER)
    {
        unreadable.push("fast_commit, with a journal that e2fsck must replay first".into());
    }
    if !unreadable.is_empty() {
        return Err(Error::Unsupported(unreadable.join(", ")));
    }

    // Multiple-mount protection would need a heartbeat; the library misplaces sparse_super2's
    // backups; the log of fast commits shares the journal's blocks.
    let mmp = fields.s_feature_incompat & Fields::EXT4_FEATURE_INCOMPAT_MMP;
    let compatible = fields.s_feature_compat
        & (Fields::EXT4_FEATURE_COMPAT_SPARSE_SUPER2 | Fields::EXT4_FEATURE_COMPAT_FAST_COMMIT);
    let mut unwritable = names(fields.s_feature_ro_compat & !WRITABLE, READ_ONLY_NAMES);
    unwritable.extend(names(mmp, INCOMPATIBLE_NAMES));
    unwritable.extend(names(compatible, COMPATIBLE_NAMES));
    if !fields.has_feature_incompat(Fields::EXT4_FEATURE_INCOMPAT_FILETYPE) {
        unwritable.push("^filetype".into());
    }
    Ok(if !unwritable.is_empty() {
        Some(ReadOnly::Feature(unwritable.join(", ")))
    } else if fields.s_state & Fields::EXT4_ERROR_FS != 0 {
        Some(ReadOnly::NeedsCheck("it is marked as having errors"))
    } else if fields.s_state & Fields::EXT4_VALID_FS == 0 && !fields.has_journal() {
        let reason = "it has no journal and was not cleanly unmounted";
        Some(ReadOnly::NeedsCheck(reason))
    } else {
        None
    })
}

fn names(bits: u32, known: Names) -> Vec<String> {
    let name = |bit| match known.iter().find(|(known, _)| *known == bit) {
        Some((_, name)) => String::from(*name),
        None => format!("unknown flag {:#x}", 1u32 << bit),
    };
    let set = (0..u32::BITS).filter(|bit| bits >> bit & 1 != 0);
    set.map(name).collect()
}
