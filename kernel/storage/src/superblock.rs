//! What a filesystem's first sectors say about it, whether or not it can be mounted.

use alloc::{vec, vec::Vec};

use quod_block::{ByteOffset, Format};

use crate::{
    error::{About, Result},
    node::Node,
};

/// Where ext's superblock and ISO 9660's first volume descriptor are.
const EXT: usize = 1024;
const ISO: usize = 32 << 10;
/// How much of a device holds every superblock.
const REACH: usize = ISO + 2048;

/// The start of a device, filled up with zeroes if the device is shorter.
pub(crate) struct Superblock(Vec<u8>);

impl Superblock {
    pub async fn read(node: &Node) -> Result<Self> {
        let mut head = vec![0; REACH];
        let length = node.disk.info().size().min(REACH as u64) as usize;
        let read = node.disk.read_at(ByteOffset(0), &mut head[..length]).await;
        read.about(&node.name).map(|()| Self(head))
    }

    fn has(&self, at: usize, signature: &[u8]) -> bool {
        self.0[at..].starts_with(signature)
    }

    fn big(&self, at: usize, length: usize) -> u64 {
        number(self.0[at..][..length].iter())
    }

    fn little(&self, at: usize, length: usize) -> u64 {
        number(self.0[at..][..length].iter().rev())
    }

    /// The size in bytes of the ISO 9660 filesystem, if there is one. A hybrid installer image has
    /// a partition table in front of it.
    pub fn iso_size(&self) -> Option<u64> {
        let size = || self.little(ISO + 80, 4) * self.little(ISO + 128, 2);
        self.has(ISO + 1, b"CD001").then(size)
    }

    /// The size in bytes that the filesystem was made with.
    pub fn stated_size(&self) -> Option<u64> {
        const EXT_64_BIT: u64 = 0x80;
        let power = |bits: u64| 1_u64.checked_shl(bits.try_into().ok()?);
        let (count, unit) = match Format::detect(&self.0) {
            Format::Ext => {
                let is_long = self.little(EXT + 96, 4) & EXT_64_BIT != 0;
                let high = if is_long {
                    self.little(EXT + 336, 4)
                } else {
                    0
                };
                let blocks = high << 32 | self.little(EXT + 4, 4);
                (blocks, power(10 + self.little(EXT + 24, 4))?)
            }
            Format::Fat => match self.little(19, 2) {
                0 => (self.little(32, 4), self.little(11, 2)),
                sectors => (sectors, self.little(11, 2)),
            },
            Format::ExFat => (self.little(72, 8), power(self.little(108, 1))?),
            _ if self.has(0, b"XFSB") => (self.big(8, 8), self.big(4, 4)),
            _ if self.has(3, b"NTFS    ") => (self.little(40, 8), self.little(11, 2)),
            _ => return self.iso_size(),
        };
        count.checked_mul(unit)
    }
}

/// The number with these `digits` in base 256, the highest first.
fn number<'a>(digits: impl Iterator<Item = &'a u8>) -> u64 {
    digits.fold(0, |number, &digit| number << 8 | u64::from(digit))
}
