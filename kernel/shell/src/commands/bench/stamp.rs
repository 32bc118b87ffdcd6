//! Data that says which run wrote it, where, and for which time.

use quod_block::Buffer;

use super::order::{GOLDEN, mix};

/// Every sector is stamped by itself, since a device may lose or misplace any one of them.
const SECTOR: usize = 512;

/// The content of one sector.
#[derive(Clone, Copy, PartialEq, Eq)]
pub struct Stamp {
    /// Tells this run and device from every other.
    pub run: u64,
    /// Where it belongs on the device, in bytes.
    pub offset: u64,
    /// How many times it has been written.
    pub generation: u64,
}

/// A sector that is not what was last written to it.
#[derive(Debug, thiserror::Error)]
#[error("verify failed at offset {offset}, after write {generation} to it: {found}")]
pub struct Mismatch {
    offset: u64,
    generation: u64,
    found: Found,
}

#[derive(Debug, thiserror::Error)]
enum Found {
    #[error("a lost write (it holds nothing from this run)")]
    Nothing,
    #[error("stale data (it holds write {0})")]
    Stale(u64),
    #[error("misplaced data (it holds what was written to offset {0})")]
    Misplaced(u64),
    #[error("corrupt data")]
    Corrupt,
}

impl Stamp {
    /// Stamps `length` bytes of `buffer` from `start` on, as this sector and those after it.
    pub fn write(self, buffer: &Buffer, start: usize, length: usize) {
        for done in (0..length).step_by(SECTOR) {
            buffer.write(start + done, self.advanced(done).bytes().as_flattened());
        }
    }

    /// Checks what [`write`](Self::write) would have put there.
    pub fn check(self, buffer: &Buffer, start: usize, length: usize) -> Result<(), Mismatch> {
        let mut sector = [[0; 8]; SECTOR / 8];
        for done in (0..length).step_by(SECTOR) {
            let expected = self.advanced(done);
            buffer.read(start + done, sector.as_flattened_mut());
            if sector != expected.bytes() {
                return Err(expected.diagnose(&sector));
            }
        }
        Ok(())
    }

    fn advanced(self, bytes: usize) -> Self {
        let offset = self.offset + bytes as u64;
        Self { offset, ..self }
    }

    fn bytes(self) -> [[u8; 8]; SECTOR / 8] {
        let mut word = mix(mix(self.run ^ self.offset) ^ self.generation);
        let mut words = core::array::from_fn(|_| {
            word = word.wrapping_add(GOLDEN);
            word.to_le_bytes()
        });
        let header = [self.run, self.offset, self.generation].map(u64::to_le_bytes);
        words[..header.len()].copy_from_slice(&header);
        words
    }

    fn diagnose(self, sector: &[[u8; 8]; SECTOR / 8]) -> Mismatch {
        let [run, offset, generation] = [0, 1, 2].map(|index| u64::from_le_bytes(sector[index]));
        let found = if run != self.run {
            Found::Nothing
        } else if *sector
            != (Self {
                run,
                offset,
                generation,
            })
            .bytes()
        {
            Found::Corrupt
        } else if offset != self.offset {
            Found::Misplaced(offset)
        } else {
            Found::Stale(generation)
        };
        Mismatch {
            offset: self.offset,
            generation: self.generation,
            found,
        }
    }
}
