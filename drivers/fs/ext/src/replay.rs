//! Replaying the journal after a power cut.
//!
//! Only the last copy of each block matters. If the log has copies of more blocks than memory can
//! list, it is replayed in several passes, each for a range of block numbers.

use alloc::collections::BinaryHeap;
use alloc::vec::Vec;

use zerocopy::IntoBytes;

use crate::arithmetic::Exact;
use crate::device::LoggedCopy;
use crate::error::Damage;
use crate::format::bytes::copy_prefix;
use crate::format::geometry::Run;
use crate::format::journal_block::{ESCAPED_START, Record};
use crate::journal_log::{Cursor, Log};
use crate::outbox::{Outbox, RESERVE_BYTES};
use crate::{Error, Result, memory};

const PURPOSE: &str = "the journal's list of blocks";
/// The position of the journal's superblock, where no copy can lie.
const REVOKED: u64 = 0;
/// How many copies a list has room for at first.
const FIRST_CAPACITY: usize = 256;
/// The most memory in which a read-only mount lists copies.
const MOST_OVERLAY_BYTES: usize = 64 << 20;

/// The newest copy of each block from `from` on, as far as they fit in `memory` bytes.
///
/// Copies are added at the end, and sorted only when the vector is full. A `BTreeMap` would add
/// several KiB to the kernel.
struct List {
    copies: Vec<LoggedCopy>,
    from: u64,
    /// The block from which it has left copies out.
    left_out: Option<u64>,
    memory: usize,
}

impl List {
    #[inline(never)]
    fn add(&mut self, copy: LoggedCopy) {
        let capacity = self.copies.capacity();
        if self.copies.len() == capacity {
            self.sort();
            let bytes = capacity.times(size_of::<LoggedCopy>()).times(2);
            if let Some(&LoggedCopy { home, .. }) = self.copies.get(capacity / 2) {
                let more = capacity.times(2).minus(self.copies.len());
                let has_grown = bytes <= self.memory
                    && memory::check_headroom(bytes, PURPOSE).is_ok()
                    && self.copies.try_reserve_exact(more).is_ok();
                if !has_grown {
                    self.left_out = Some(home);
                    self.copies.truncate(capacity / 2);
                }
            }
        }
        if (self.from..self.left_out.unwrap_or(u64::MAX)).contains(&copy.home) {
            self.copies.push(copy);
        }
    }

    /// Puts the copies in order, and drops all but the newest of each block.
    #[inline(never)]
    fn sort(&mut self) {
        self.copies = BinaryHeap::from(core::mem::take(&mut self.copies)).into_sorted_vec();
        self.copies.dedup_by_key(|copy| copy.home);
    }

    /// In a sorted list, marks the copy of `home` unless it is from after transaction `sequence`.
    fn revoke(&mut self, home: u64, sequence: u32) {
        let index = self.copies.partition_point(|copy| copy.home < home);
        if let Some(copy) = self.copies.get_mut(index)
            && copy.home == home
            && sequence.wrapping_sub(copy.sequence).cast_signed() >= 0
        {
            copy.block = REVOKED;
        }
    }
}

impl Log<'_> {
    /// The copies to replay of the lowest blocks from `from` on, as many as fit in `memory` bytes,
    /// each with its position in the log.
    async fn list(&mut self, from: u64, memory: usize) -> Result<List> {
        let mut list = List {
            copies: Vec::with_capacity(FIRST_CAPACITY),
            from,
            left_out: None,
            memory,
        };
        let (mut cursor, mut has_revocations) = (self.start(), false);
        // The log of an online resize has blocks from past the filesystem's old end.
        let device = &self.engine.device;
        let blocks = device.disk.info().size().over(device.block_size as u64);
        while cursor.sequence != self.end {
            let Cursor {
                position,
                sequence,
                left,
            } = cursor;
            let tags = match self.next(&mut cursor).await? {
                Some(Record::Descriptor(tags)) => tags,
                Some(record) => {
                    has_revocations |= matches!(record, Record::Revocation(_));
                    continue;
                }
                None => break,
            };
            for (index, tag) in (1..).zip(tags) {
                if tag.home >= blocks {
                    return Err(Damage("the journal has a block from past the disk's end").into());
                }
                list.add(LoggedCopy {
                    home: tag.home,
                    later: left.saturating_sub(index) as u32,
                    sequence,
                    block: self.after(position, index),
                    tag,
                });
            }
        }
        list.sort();
        cursor = self.start();
        while has_revocations && cursor.sequence != self.end {
            match self.next(&mut cursor).await? {
                Some(Record::Revocation(homes)) => {
                    (homes.iter()).for_each(|home| list.revoke(*home, cursor.sequence));
                }
                Some(_) => {}
                None => break,
            }
        }
        list.copies.retain(|copy| copy.block != REVOKED);
        Ok(list)
    }

    /// Whether replaying would write `block`.
    pub async fn has_copy_of(&mut self, block: u64) -> Result<bool> {
        let list = self.list(block, 0).await?;
        Ok(list.copies.first().is_some_and(|copy| copy.home == block))
    }

    /// Leaves the disk as it is, and makes reads of it see the copies in the log.
    pub async fn overlay(&mut self) -> Result {
        let mut list = self.list(0, MOST_OVERLAY_BYTES).await?;
        if list.left_out.is_some() {
            let length = self.superblock.maxlen.get() as usize;
            return Err(Error::OutOfMemory {
                purpose: PURPOSE,
                bytes: length.times(size_of::<LoggedCopy>()).times(2) as u64,
            });
        }
        for copy in &mut list.copies {
            copy.block = self.locate(copy.block).await?;
        }
        list.copies.shrink_to_fit();
        _ = self.engine.device.overlay.set(list.copies);
        Ok(())
    }

    /// Writes the copies to their own places and empties the log, listing them in `memory` bytes.
    pub async fn replay(&mut self, memory: usize) -> Result {
        if self.superblock.start == 0 {
            return Ok(());
        }
        let device = &self.engine.device;
        let mut outbox = Outbox::new(device, &device.disk.pool().take(RESERVE_BYTES).await?, 0);
        let mut next_pass = Some(0);
        while let Some(from) = next_pass {
            let list = self.list(from, memory).await?;
            next_pass = list.left_out;
            for LoggedCopy {
                block,
                tag,
                sequence,
                ..
            } in &list.copies
            {
                self.read(*block).await?;
                self.format.verify(&self.block, *tag, *sequence)?;
                if tag.escaped {
                    copy_prefix(&mut self.block, &ESCAPED_START);
                }
                device.reserve(Run::new(tag.home, 1)).await?;
                outbox.put(tag.home, &self.block).await?;
            }
        }
        // As at a checkpoint, the blocks must be safe before the log is emptied, and the log must
        // be empty before it is used again. The unfinished transaction's number is not used again,
        // since some of its records may be in the log.
        outbox.flush().await?;
        let emptied = self.superblock.with_log(0, self.end.wrapping_add(1));
        outbox
            .put(self.locate(0).await?, emptied.as_bytes())
            .await?;
        outbox.flush().await
    }
}
