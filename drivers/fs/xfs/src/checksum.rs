//! The CRC32C that version 5 keeps in all metadata, and both versions in the log.

use crc::{CRC_32_ISCSI, Crc};
use quod_block::runtime::hardware_crc32c;

static BY_TABLE: Crc<u32> = Crc::<u32>::new(&CRC_32_ISCSI);

/// Whether the checksum at `at` in `bytes` is right. It covers `bytes`, with zeroes in its own
/// place, and then each of `more`.
pub fn is_right(bytes: &[u8], at: usize, more: &[&[u8]]) -> bool {
    let Some((before, rest)) = bytes.split_at_checked(at) else {
        return false;
    };
    let Some((stored, after)) = rest.split_first_chunk() else {
        return false;
    };
    let own = [before, &[0; 4], after];
    let mut parts = own.iter().chain(more);
    let by_hardware = (parts.clone()).try_fold(!0, |state, part| hardware_crc32c(state, part));
    let right = by_hardware.map(|state| !state).unwrap_or_else(|| {
        let mut digest = BY_TABLE.digest();
        parts.by_ref().for_each(|part| digest.update(part));
        digest.finalize()
    });
    // A fuzzer cannot forge checksums, and must get past them.
    u32::from_le_bytes(*stored) == right || cfg!(fuzzing)
}
