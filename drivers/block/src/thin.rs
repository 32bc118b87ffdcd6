//! Thin disks: those, such as images, that give a block a place only when it is first written.

use crate::{ByteOffset, Disk, Error, Extent, Result};

/// What is known about the front of an extent without reading it.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Allocation {
    /// How many blocks this describes: at least one, and no more than were asked about.
    pub blocks: u64,
    /// Whether they are known to read as zeroes. If not, they may hold anything, zeroes included.
    pub is_zero: bool,
}

impl Allocation {
    /// Blocks that have to be read to know what they hold.
    pub const fn data(blocks: u64) -> Self {
        Self {
            blocks,
            is_zero: false,
        }
    }

    /// Blocks that read as zeroes.
    pub const fn zero(blocks: u64) -> Self {
        Self {
            blocks,
            is_zero: true,
        }
    }
}

impl Disk {
    /// How many more bytes a thin disk can give a place to, not counting what is reserved. It is
    /// `None` for a disk on which every block has its place.
    pub fn room(&self) -> Option<u64> {
        self.driver().room()
    }

    /// Makes a disk that [can grow](Self::can_grow) at least `size` bytes long, and leaves any other
    /// as it is. The new blocks read as zeroes. They take no room, and need not outlast a restart,
    /// until they or later ones are written.
    pub fn grow(&self, size: u64) {
        self.driver().grow(size);
    }

    /// Whether it can be made longer, as a file can.
    pub fn can_grow(&self) -> bool {
        self.driver().grow(0)
    }

    /// Sets room aside, so that writes within `extent` cannot fail for the lack of it. It changes
    /// no content, and fails with [`Error::NoRoom`] if the room is not there.
    ///
    /// The promise lasts until the blocks are trimmed or zeroed, or the disk is closed. It is not
    /// ordered with queued requests, so wait for a trim of these blocks before reserving them.
    pub async fn reserve(&self, extent: Extent) -> Result {
        self.check_extent(extent)?;
        if self.info().is_read_only() {
            return Err(Error::ReadOnly);
        }
        if self.room().is_none() {
            return Ok(());
        }
        self.driver().reserve(extent).await
    }

    /// Whether the first blocks of `extent` are known to read as zeroes, so that a copy can pass
    /// over them. The answer covers the writes that had completed before the call.
    pub async fn allocation(&self, extent: Extent) -> Result<Allocation> {
        self.check_extent(extent)?;
        let mut found = self.driver().allocation(extent).await?;
        // A caller steps through the disk by this count, and must always get further.
        if found.blocks == 0 {
            found = Allocation::data(1);
        }
        found.blocks = found.blocks.min(extent.blocks);
        Ok(found)
    }

    fn check_extent(&self, extent: Extent) -> Result {
        if extent.blocks == 0 {
            return Err(Error::ZeroLength);
        }
        let info = self.info();
        let offset = ByteOffset(info.bytes(extent.start.0));
        info.check_range(offset, info.bytes(extent.blocks))
    }
}
