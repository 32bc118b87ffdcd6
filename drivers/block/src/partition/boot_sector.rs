//! Telling a master boot record from a filesystem's boot sector, which ends the same way.

use hadris_part::raw::MBR_ACTIVE;

use super::reader::FirstBytes;

const ENTRIES: core::ops::Range<usize> = 446..510;

/// Whether a disk of `block_count` blocks that starts with `bytes` is meant to have a table.
pub(super) fn holds_table(bytes: &FirstBytes, block_count: u64) -> bool {
    // Partitioning tools keep the boot code, and with it the marks of an earlier filesystem.
    bytes[510..512] == [0x55, 0xaa]
        && (!marks_a_filesystem(bytes) || has_sound_entries(bytes, block_count))
}

fn marks_a_filesystem(bytes: &FirstBytes) -> bool {
    let sector_size = u16::from_le_bytes([bytes[11], bytes[12]]);
    let (cluster_sectors, tables, media) = (bytes[13], bytes[16], bytes[21]);
    let is_fat = matches!(sector_size, 512 | 1024 | 2048 | 4096)
        && cluster_sectors.is_power_of_two()
        && tables > 0
        && matches!(media, 0xf0 | 0xf8..);
    is_fat || matches!(&bytes[3..11], b"EXFAT   " | b"NTFS    ")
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
