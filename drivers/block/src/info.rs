//! Addresses on a device, and what a device says about itself.

use core::ops::Add;

use crate::{Error, Result};

/// The number of a block, in units of its device's [`Info::block_size`].
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Sector(pub u64);

/// A position on a device, in bytes.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct ByteOffset(pub u64);

/// Saturates, so that an overflow fails the range check instead of wrapping past it.
impl Add<u64> for Sector {
    type Output = Self;

    fn add(self, blocks: u64) -> Self {
        Self(self.0.saturating_add(blocks))
    }
}

/// Saturates, so that an overflow fails the range check instead of wrapping past it.
impl Add<u64> for ByteOffset {
    type Output = Self;

    fn add(self, bytes: u64) -> Self {
        Self(self.0.saturating_add(bytes))
    }
}

/// A run of blocks.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Extent {
    /// The first block.
    pub start: Sector,
    /// How many blocks.
    pub blocks: u64,
}

impl Extent {
    /// `blocks` blocks from `start`.
    pub const fn new(start: Sector, blocks: u64) -> Self {
        Self { start, blocks }
    }

    /// The first block after the run.
    pub fn end(self) -> Sector {
        self.start + self.blocks
    }

    /// Removes up to `limit` blocks from the front and returns them.
    pub fn take_front(&mut self, limit: u64) -> Self {
        let front = Self::new(self.start, self.blocks.min(limit));
        *self = Self::new(front.end(), self.blocks - front.blocks);
        front
    }
}

/// What a transfer does with its blocks.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Access {
    /// It reads them.
    Read,
    /// It writes them.
    Write,
}

bitflags::bitflags! {
    /// What a device is and can do.
    #[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
    pub struct DeviceFlags: u32 {
        /// Writes fail.
        const READ_ONLY = 1;
        /// The medium may go away.
        const REMOVABLE = 1 << 1;
        /// The partition table marks it as the one to boot from.
        const BOOT_PARTITION = 1 << 2;
        /// It takes trims.
        const TRIM = 1 << 3;
        /// It takes secure trims.
        const SECURE_TRIM = 1 << 4;
        /// The driver honours [`Transfer::force_access`](crate::Transfer::force_access) itself.
        /// Without this, a flush stands in.
        const NATIVE_FORCE_ACCESS = 1 << 5;
        /// The driver has [`Driver::zero`](crate::Driver::zero). Without this, zeroes are written.
        const NATIVE_ZERO = 1 << 6;
        /// It is [`READ_ONLY`](Self::READ_ONLY) because it lies in an image whose format is never
        /// written, so an overlay is the way to change it.
        const READ_ONLY_FORMAT = 1 << 7;
    }
}

/// The size and abilities of a device. They can change: disks grow, and backends are replaced.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Info {
    /// Bytes in a block: a power of two from 512 to 4096.
    pub block_size: u32,
    /// Blocks on the device.
    pub block_count: u64,
    /// The smallest write, in bytes, that the medium does without reading first.
    pub physical_block_size: u32,
    /// The most bytes that the driver moves at once, if it has a limit. Longer requests are split.
    pub max_transfer: Option<u32>,
    /// The size in bytes of the units that a trim can free.
    pub trim_granularity: u32,
    /// The offset in bytes of the first such unit.
    pub trim_alignment: u32,
    /// What it is and can do.
    pub flags: DeviceFlags,
    /// How often changes that it had acknowledged may have been lost, as when its backend died.
    ///
    /// A disk's next flush reports each loss, and so only one client hears of it. A client that
    /// may share its disk also checks [`no_loss_since`](Self::no_loss_since) after flushing.
    pub losses: u64,
}

impl Info {
    /// A writable device with no limits and no optional abilities.
    pub const fn new(block_size: u32, block_count: u64) -> Self {
        Self {
            block_size,
            block_count,
            physical_block_size: block_size,
            max_transfer: None,
            trim_granularity: block_size,
            trim_alignment: 0,
            flags: DeviceFlags::empty(),
            losses: 0,
        }
    }

    /// The size of the device in bytes.
    #[inline]
    pub fn size(&self) -> u64 {
        self.bytes(self.block_count)
    }

    /// The size of `blocks` blocks in bytes, saturating.
    #[inline]
    pub fn bytes(&self, blocks: u64) -> u64 {
        blocks.saturating_mul(self.block_size.into())
    }

    /// Whether writes fail.
    pub fn is_read_only(&self) -> bool {
        self.flags.contains(DeviceFlags::READ_ONLY)
    }

    /// Fails with [`Error::WritesLost`] unless [`losses`](Self::losses) is what it was `earlier`.
    pub fn no_loss_since(&self, earlier: u64) -> Result {
        if self.losses == earlier {
            Ok(())
        } else {
            Err(Error::WritesLost)
        }
    }

    /// The part of `extent` that consists of whole trim units, if there is any.
    pub fn trimmable(&self, extent: Extent) -> Option<Extent> {
        let unit = u64::from(self.trim_granularity / self.block_size).max(1);
        let first = u64::from(self.trim_alignment / self.block_size) % unit;
        let start = extent
            .start
            .0
            .saturating_sub(first)
            .checked_next_multiple_of(unit)?;
        let end = extent.end().0.checked_sub(first)? / unit * unit;
        (start < end).then(|| Extent::new(Sector(start + first), end - start))
    }

    /// The most blocks in one call to the driver.
    pub(crate) fn max_transfer_blocks(&self) -> u64 {
        self.max_transfer
            .map_or(u64::MAX, |bytes| u64::from(bytes / self.block_size).max(1))
    }

    /// The blocks that are `length` bytes at `offset`, if they are whole ones, on the device, and
    /// open to `access`.
    #[inline]
    pub(crate) fn whole_blocks(
        &self,
        offset: ByteOffset,
        length: u64,
        access: Access,
    ) -> Option<Extent> {
        let bits = self.block_size.trailing_zeros();
        let extent = Extent::new(Sector(offset.0 >> bits), length >> bits);
        let is_whole = (offset.0 | length) & u64::from(self.block_size - 1) == 0;
        let is_inside = offset.0.checked_add(length)? >> bits <= self.block_count;
        (is_whole && is_inside && self.allows(access)).then_some(extent)
    }

    #[inline]
    pub(crate) fn allows(&self, access: Access) -> bool {
        access == Access::Read || !self.is_read_only()
    }

    /// Fails unless the device holds `length` bytes at `offset`.
    pub fn check_range(&self, offset: ByteOffset, length: u64) -> Result {
        let size = self.size();
        match offset.0.checked_add(length) {
            Some(end) if end <= size => Ok(()),
            _ => Err(Error::OutOfRange {
                offset: offset.0,
                length,
                size,
            }),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn trims_shrink_to_whole_aligned_units() {
        let mut info = Info::new(512, 1000);
        (info.trim_granularity, info.trim_alignment) = (4096, 1024);
        let trim = |start, blocks| info.trimmable(Extent::new(Sector(start), blocks));
        assert_eq!(trim(0, 20), Some(Extent::new(Sector(2), 16)));
        assert_eq!(trim(3, 15), Some(Extent::new(Sector(10), 8)));
        assert_eq!(trim(3, 14), None);
        assert_eq!(trim(0, 1), None);
        assert_eq!(trim(u64::MAX - 1, 9), None);
    }
}
