//! The checksums that the format uses.

use core::ops::Range;

use crc::{Algorithm, CRC_16_MODBUS, CRC_32_ISCSI, CRC_32_MPEG_2, Crc, NoTable, Table};
use quod_block::runtime::hardware_crc32c;

use crate::arithmetic::Assured;

/// The format keeps the CRC's register as it is, without the usual inversion at the end.
static CRC32C: Crc<u32, Table<1>> = Crc::<u32, Table<1>>::new(&Algorithm {
    xorout: 0,
    ..CRC_32_ISCSI
});

/// A CRC32C under way. Most start from a seed, which is the CRC of what identifies their owner.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Crc32c(pub u32);

impl Crc32c {
    /// The CRC of nothing.
    pub const START: Self = Self(!0);

    /// Updates the CRC with `bytes`.
    #[must_use]
    pub fn over(self, bytes: &[u8]) -> Self {
        hardware_crc32c(self.0, bytes).map_or_else(|| self.over_by_table(bytes), Self)
    }

    #[inline(never)]
    fn over_by_table(self, bytes: &[u8]) -> Self {
        let mut digest = CRC32C.digest_with_initial(self.0.reverse_bits());
        digest.update(bytes);
        Self(digest.finalize())
    }

    /// Updates the CRC with `bytes` as if `field`, of up to four bytes, held zeroes.
    #[must_use]
    pub fn around(self, bytes: &[u8], field: Range<usize>) -> Self {
        self.over(bytes.get(..field.start).assured())
            .over([0; 4].get(..field.len()).assured())
            .over(bytes.get(field.end..).assured())
    }

    /// Updates the CRC with `count` zero bytes.
    #[must_use]
    pub fn over_zeroes(self, count: usize) -> Self {
        static ZEROES: [u8; 512] = [0; 512];
        let whole = (0..count / 512).fold(self, |crc, _| crc.over(&ZEROES));
        whole.over(ZEROES.split_at(count % 512).0)
    }

    /// Runs the CRC backwards: returns the value that becomes this one when it is updated with
    /// `bytes`.
    #[must_use]
    pub fn before(self, bytes: &[u8]) -> Self {
        const POLYNOMIAL: u32 = CRC_32_ISCSI.poly.reverse_bits();
        let undo_bit = |crc: u32, _| match crc >> 31 {
            0 => crc << 1,
            _ => (crc ^ POLYNOMIAL) << 1 | 1,
        };
        let undo_byte = |crc, byte: &u8| (0..8).fold(crc, undo_bit) ^ u32::from(*byte);
        Self(bytes.iter().rev().fold(self.0, undo_byte))
    }
}

/// The big-endian CRC32 of a whole transaction, which is the journal's version 1 checksum.
#[derive(Clone, Copy)]
pub struct Crc32(u32);

impl Crc32 {
    /// The CRC of nothing.
    pub const START: Self = Self(!0);

    /// Updates the CRC with `bytes`.
    #[must_use]
    pub fn over(self, bytes: &[u8]) -> Self {
        static CRC32: Crc<u32, Table<1>> = Crc::<u32, Table<1>>::new(&CRC_32_MPEG_2);
        let mut digest = CRC32.digest_with_initial(self.0);
        digest.update(bytes);
        Self(digest.finalize())
    }

    /// Whether it is the one that a commit block has `stored`, if that has one.
    pub fn agrees_with(self, stored: Option<u32>) -> bool {
        stored.is_none_or(|stored| matches(stored, self.0))
    }
}

/// Whether a stored checksum is the right one. A fuzzer cannot forge checksums, and must get past them.
pub fn matches<T: PartialEq>(stored: T, right: T) -> bool {
    stored == right || cfg!(fuzzing)
}

/// The CRC16 of group descriptors from before `metadata_csum`.
pub fn crc16(parts: &[&[u8]]) -> u16 {
    let crc = Crc::<u16, NoTable>::new(&CRC_16_MODBUS);
    let mut digest = crc.digest();
    parts.iter().for_each(|part| digest.update(part));
    digest.finalize()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_crc_continues_and_runs_backwards() {
        let front = Crc32c::START.over(b"1234");
        assert_eq!(front.over(b"56789").0, !0xe306_9283);
        assert_eq!(front.over_by_table(&[7; 99]), front.over(&[7; 99]));
        assert_eq!(front.over(b"56789").before(b"56789"), front);
    }
}
