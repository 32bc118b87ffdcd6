//! Telling a master boot record from a filesystem's boot sector, which ends the same way.

use hadris_part::raw::MBR_ACTIVE;

use super::reader::FirstBytes;
use crate::signature::is_filesystem_boot_sector;

const ENTRIES: core::ops::Range<usize> = 446..510;

/// Whether a disk of `block_count` blocks that starts with `bytes` is meant to have a table.
pub(super) fn holds_table(bytes: &FirstBytes, block_count: u64) -> bool {
    // Partitioning tools keep the boot code, and with it the signature of an earlier filesystem.
    bytes[510..512] == [0x55, 0xaa]
        && (!is_filesystem_boot_sector(bytes) || has_sound_entries(bytes, block_count))
}

/// Boot code and messages fail this test, and so does the entry at block 0 with which `mformat`
/// and `mkfs.fat --mbr` describe the filesystem itself.
fn has_sound_entries(bytes: &FirstBytes, block_count: u64) -> bool {
    let mut used = false;
    for entry in bytes[ENTRIES].as_chunks::<16>().0 {
        let (flags, kind) = (entry[0], entry[4]);
        let start = u32::from_le_bytes([entry[8], entry[9], entry[10], entry[11]]);
        if flags & !MBR_ACTIVE != 0 || kind != 0 && !(1..block_count).contains(&start.into()) {
            return false;
        }
        used |= kind != 0;
    }
    used
}
