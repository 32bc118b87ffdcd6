//! What a client asks of a disk.

use crate::{Access, Buffer, ByteOffset, DeviceFlags, Error, Extent, Info, Result, Sector};

bitflags::bitflags! {
    /// How a request is ordered and made durable. Without flags, requests run in any order.
    #[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
    pub struct Flags: u32 {
        /// Start only when every earlier request has completed.
        const BARRIER_BEFORE = 1 << 8;
        /// Complete before any later request starts.
        const BARRIER_AFTER = 1 << 9;
        /// Complete a change only once it is on the medium, and read from the medium.
        const FORCE_ACCESS = 1 << 12;
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Operation {
    Read,
    Write,
    Trim,
    SecureTrim,
    Zero,
    Flush,
    /// Nothing but its barrier.
    Drain,
}

impl Operation {
    /// How many there are.
    pub(crate) const COUNT: usize = Self::Drain as usize + 1;

    pub(crate) fn changes_data(self) -> bool {
        matches!(
            self,
            Self::Write | Self::Trim | Self::SecureTrim | Self::Zero
        )
    }
}

/// One operation for [`Disk::queue`](crate::Disk::queue). It keeps its buffer alive until the
/// device has answered.
#[derive(Clone, Debug)]
#[must_use = "a request does nothing until it is queued"]
pub struct Request {
    pub(crate) operation: Operation,
    pub(crate) extent: Extent,
    pub(crate) buffer: Option<Buffer>,
    pub(crate) offset: usize,
    pub(crate) flags: Flags,
}

impl Request {
    pub(crate) fn new(operation: Operation, start: Sector, blocks: u64) -> Self {
        let extent = Extent::new(start, blocks);
        Self {
            operation,
            extent,
            buffer: None,
            offset: 0,
            flags: Flags::empty(),
        }
    }

    /// Reads `blocks` blocks from `start` into `buffer`, from its byte `offset` on. Any offset
    /// works; one that is not a multiple of the block size costs a copy.
    pub fn read(start: Sector, blocks: u64, buffer: &Buffer, offset: usize) -> Self {
        Self {
            buffer: Some(buffer.clone()),
            offset,
            ..Self::new(Operation::Read, start, blocks)
        }
    }

    /// Writes `blocks` blocks at `start` from `buffer`, from its byte `offset` on.
    pub fn write(start: Sector, blocks: u64, buffer: &Buffer, offset: usize) -> Self {
        Self {
            operation: Operation::Write,
            ..Self::read(start, blocks, buffer, offset)
        }
    }

    /// Tells the device that these blocks are no longer needed. What they hold afterwards is up
    /// to the device.
    pub fn trim(start: Sector, blocks: u64) -> Self {
        Self::new(Operation::Trim, start, blocks)
    }

    /// A trim that makes the old content unrecoverable, or else fails.
    pub fn secure_trim(start: Sector, blocks: u64) -> Self {
        Self::new(Operation::SecureTrim, start, blocks)
    }

    /// Makes these blocks read as zeroes.
    pub fn zero(start: Sector, blocks: u64) -> Self {
        Self::new(Operation::Zero, start, blocks)
    }

    /// Makes every earlier change durable. It implies both barriers.
    pub fn flush() -> Self {
        Self::new(Operation::Flush, Sector(0), 0)
    }

    /// Adds `flags`.
    pub fn with(mut self, flags: Flags) -> Self {
        self.flags |= flags;
        self
    }

    pub(crate) fn has_barrier(&self, barrier: Flags) -> bool {
        self.flags.contains(barrier) || self.operation == Operation::Flush
    }

    /// Its direction and its length in bytes, if it is a valid read or write without flags.
    #[inline]
    pub(crate) fn as_plain_transfer(&self, info: &Info) -> Option<(Access, u64)> {
        let access = match self.operation {
            Operation::Read => Access::Read,
            Operation::Write => Access::Write,
            _ => return None,
        };
        let (Extent { start, blocks }, bits) = (self.extent, info.block_size.trailing_zeros());
        let room = self.buffer.as_ref()?.size().checked_sub(self.offset)? as u64 >> bits;
        let is_valid = (1..=room).contains(&blocks)
            && start.0.checked_add(blocks)? <= info.block_count
            && info.allows(access);
        (is_valid && self.flags.is_empty()).then_some((access, blocks << bits))
    }

    pub(crate) fn validate(&self, info: &Info) -> Result {
        if matches!(self.operation, Operation::Flush | Operation::Drain) {
            return Ok(());
        }
        if self.extent.blocks == 0 {
            return Err(Error::ZeroLength);
        }
        let length = info.bytes(self.extent.blocks);
        info.check_range(ByteOffset(info.bytes(self.extent.start.0)), length)?;
        if let Some(buffer) = &self.buffer {
            buffer.check_range(self.offset, length)?;
        }
        let has = |flag| info.flags.contains(flag);
        match self.operation {
            operation if operation.changes_data() && info.is_read_only() => Err(Error::ReadOnly),
            Operation::SecureTrim if !has(DeviceFlags::SECURE_TRIM) => {
                Err(Error::Unsupported("secure discard"))
            }
            Operation::Trim | Operation::SecureTrim if !has(DeviceFlags::TRIM) => {
                Err(Error::Unsupported("discard"))
            }
            _ => Ok(()),
        }
    }
}
