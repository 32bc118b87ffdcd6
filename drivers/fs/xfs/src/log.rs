//! Replaying the log, in memory.
//!
//! The log is a ring of *records*, which hold *operations*. Those with one id make a *transaction*,
//! which is a series of *items*, each of a few *regions*. Nearly all items give new bytes for some
//! place on the disk, so laying the committed ones over the disk in their order gives what Linux
//! shows after its recovery. The rest of that recovery only frees and counts space.

mod item;
mod record;
mod transaction;

use alloc::collections::BTreeMap;

use quod_fs_driver::arithmetic::Arithmetic;
use quod_fs_driver::{Result, memory};
use zerocopy::FromBytes;
use zerocopy::big_endian::U32;

pub use self::record::{Dirty, Log};
pub use self::transaction::Replayed;
use self::transaction::Transaction;
use crate::bytes::{next, require, take};
use crate::superblock::Superblock;

/// The flags of an operation.
const START: u8 = 0x1;
const COMMIT: u8 = 0x2;
const CONTINUES: u8 = 0x4;

/// The limit on transactions that have begun and are not committed. Linux has only a few at once.
const MOST_TRANSACTIONS: usize = 256;
/// The most memory that an operation takes beyond its own bytes. The worst is the root of a tree of
/// extents, which grows to fill a fork of the largest inode.
const MOST_OVERHEAD: usize = 2560;

#[derive(Clone, Copy, FromBytes)]
#[repr(C)]
struct Operation {
    transaction: U32,
    length: U32,
    _client: u8,
    flags: u8,
    _padding: [u8; 2],
}

/// Gathers the changes of every transaction that was committed in the `dirty` part of `log`.
pub async fn replay(log: &Log<'_>, dirty: Dirty, superblock: &Superblock) -> Result<Replayed> {
    let (mut replayed, mut open) = (Replayed::default(), BTreeMap::new());
    let (mut position, mut allowance) = (dirty.tail, 0_usize);
    while let Some(record) = log.record(position).await? {
        let mut body = record.body.as_slice();
        for _ in 0..record.operations {
            let operation: Operation = next(&mut body)?;
            let bytes = take(&mut body, operation.length.get() as usize)?;
            // Checking for free memory is slow, so one check covers many operations.
            let cost = bytes.len().times(2).plus(MOST_OVERHEAD);
            if cost > allowance {
                allowance = cost.plus(256 << 10);
                memory::ensure(allowance as u64, "replaying the log")?;
            }
            allowance = allowance.minus(cost);
            let id = operation.transaction.get();
            if operation.flags & START != 0 {
                open.insert(id, Transaction::default());
                let is_possible = open.len() <= MOST_TRANSACTIONS;
                require(is_possible, "it has too many transactions at once")?;
            } else if operation.flags & COMMIT != 0 {
                if let Some(transaction) = open.remove(&id) {
                    transaction.commit(&mut replayed)?;
                }
            } else if let Some(transaction) = open.get_mut(&id) {
                transaction.add(superblock, bytes, operation.flags & CONTINUES == 0)?;
            }
            // A transaction that is not open began before the tail, so the disk has its changes.
        }
        position = record.end;
    }
    let is_complete = log.may_end_at(dirty, position).await?;
    require(is_complete, "a record in it is damaged")?;
    Ok(replayed)
}
