//! A block of the orphan file: inode numbers, with zero for none, and then a magic number and a
//! checksum.

use zerocopy::FromBytes;
use zerocopy::little_endian::U32;

use super::bytes::{part, word};
use super::checksum::Crc32c;
use crate::Ino;
use crate::arithmetic::{Assured, Exact};
use crate::error::{Checked, Damage};

const MAGIC: u32 = 0x0b10_ca04;

fn slots(block: &[u8]) -> Checked<&[u8]> {
    let tail = block.len().minus(8);
    match word(block, tail)? {
        MAGIC => part(block, 0, tail),
        _ => Err(Damage("the orphan file is malformed")),
    }
}

/// The first orphan in `block`, and where its number lies.
pub fn first(block: &[u8]) -> Checked<Option<(usize, Ino)>> {
    let numbers = <[U32]>::ref_from_bytes(slots(block)?).ok().assured();
    let found = (numbers.iter().enumerate()).find(|(_, number)| number.get() != 0);
    Ok(found.map(|(index, number)| (index.times(4), Ino(number.get()))))
}

/// Where the checksum of block `number` of the disk belongs, and what it should be.
pub fn checksum(block: &[u8], number: u64, seed: Crc32c) -> Checked<(usize, u32)> {
    let crc = seed.over(&number.to_le_bytes()).over(slots(block)?);
    Ok((block.len().minus(4), crc.0))
}
