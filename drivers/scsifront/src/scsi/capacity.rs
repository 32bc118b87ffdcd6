//! Replies to READ CAPACITY.

use super::reply::field;

/// The size of a medium.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Capacity {
    /// The number of blocks.
    pub blocks: u64,
    /// The bytes in a block.
    pub block_size: u32,
    /// The blocks in the unit that the medium really writes.
    pub blocks_per_physical: u32,
    /// Space is allocated on demand, and can be given back.
    pub thin: bool,
}

impl Capacity {
    /// Decodes READ CAPACITY (10). `None` means that the reply is short, or that the medium is
    /// too large for this form.
    pub fn parse_10(reply: &[u8]) -> Option<Self> {
        let last = u32::from_be_bytes(field(reply, 0)?);
        Some(Self {
            blocks: last.checked_add(1)?.into(),
            block_size: u32::from_be_bytes(field(reply, 4)?),
            blocks_per_physical: 1,
            thin: false,
        })
    }

    /// Decodes READ CAPACITY (16). `None` means that the reply is short or absurd.
    pub fn parse_16(reply: &[u8]) -> Option<Self> {
        let last = u64::from_be_bytes(field(reply, 0)?);
        let [exponents, provisioning] = field(reply, 13).unwrap_or_default();
        Some(Self {
            blocks: last.checked_add(1)?,
            block_size: u32::from_be_bytes(field(reply, 8)?),
            blocks_per_physical: 1 << (exponents & 0x0f),
            thin: provisioning & 0x80 != 0,
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_reply_names_the_last_block_not_the_count() {
        let small = Capacity::parse_10(&[0, 0, 0, 0xff, 0, 0, 0x10, 0]).unwrap();
        assert_eq!((small.blocks, small.block_size), (256, 4096));

        let large = Capacity::parse_16(&[0, 0, 0, 1, 0, 0, 0, 0, 0, 0, 2, 0, 0, 3, 0x80, 0]);
        let large = large.unwrap();
        assert_eq!((large.blocks, large.block_size), ((1 << 32) + 1, 512));
        assert_eq!((large.blocks_per_physical, large.thin), (8, true));
    }

    #[test]
    fn all_ones_is_not_a_size() {
        assert_eq!(Capacity::parse_10(&[0xff; 8]), None);
        assert_eq!(Capacity::parse_16(&[0xff; 32]), None);
    }
}
