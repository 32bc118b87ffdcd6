//! Reading the blocks of a table, and what the two formats make of them.

use alloc::string::String;
use alloc::vec::Vec;

use super::Scheme;
use crate::{ByteOffset, Disk, Error, Extent, Info, Result};

/// Holds the first block, the GPT header and the usual entries, so that one request reads them.
const HEAD_BYTES: u64 = 24 << 10;

/// A table as it is written, before it is held against the disk.
pub(super) struct Listing {
    pub scheme: Scheme,
    pub entries: Vec<Entry>,
    /// How many blocks the disk had, at the least, when the table was made.
    pub blocks: u64,
}

/// One partition of a [`Listing`].
#[derive(Clone, Debug)]
pub(super) struct Entry {
    pub number: u32,
    pub extent: Extent,
    pub id: String,
    pub name: String,
    pub bootable: bool,
    /// An MBR entry of type 0 is meant to be unused, but Linux goes by its size alone.
    pub has_type: bool,
}

pub(super) struct Reader<'a> {
    disk: &'a Disk,
    pub info: Info,
    /// The start of the disk: at least one block.
    pub head: Vec<u8>,
}

impl<'a> Reader<'a> {
    /// Reads the start of `disk`, which is not empty.
    pub async fn new(disk: &'a Disk) -> Result<Self> {
        let (info, head) = (disk.info(), Vec::new());
        let mut reader = Self { disk, info, head };
        reader.head = reader.read(0, info.size().min(HEAD_BYTES) as usize).await?;
        Ok(reader)
    }

    /// `length` bytes at `offset`, which lie on the disk. There are at most a few thousand.
    pub async fn read(&self, offset: u64, length: usize) -> Result<Vec<u8>> {
        let mut bytes = Vec::new();
        bytes
            .try_reserve_exact(length)
            .map_err(|_| Error::OutOfMemory)?;
        let rest = self.head.get(offset as usize..);
        match rest.and_then(|rest| rest.get(..length)) {
            Some(known) => bytes.extend_from_slice(known),
            None => {
                bytes.resize(length, 0);
                self.disk.read_at(ByteOffset(offset), &mut bytes).await?;
            }
        }
        Ok(bytes)
    }

    /// The block `number`, unless the disk ends before it.
    pub async fn block(&self, number: u64) -> Result<Option<Vec<u8>>> {
        if number >= self.info.block_count {
            return Ok(None);
        }
        let read = self.read(self.info.bytes(number), self.info.block_size as usize);
        read.await.map(Some)
    }
}
