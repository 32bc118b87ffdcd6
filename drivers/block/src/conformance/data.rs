//! Data goes where it is sent, and nowhere else.

use alloc::vec;

use super::subject::Pattern;
use super::{Outcome, Subject, ensure};
use crate::{Buffer, ByteOffset, DeviceFlags, Error, Flags, Pool, Request, Sector};

/// Longer than any one request of blkif or pvSCSI, and not a round number.
const LONG: u64 = (1 << 20) + (132 << 10);

pub(super) async fn reads_agree(subject: &Subject) -> Outcome {
    let Subject { disk, info, .. } = subject;
    let buffer = subject.buffer(4).await?;
    let (mut whole, mut part) = (vec![0; buffer.size()], vec![0; buffer.size() - 8]);
    for start in [0, info.block_count - 4] {
        // So that a read which moves nothing shows, even on a blank disk.
        buffer.fill(0, buffer.size(), 0xa5);
        disk.queue(Request::read(Sector(start), 4, &buffer, 0).with(Flags::FORCE_ACCESS))
            .await?;
        buffer.read(0, &mut whole);
        disk.read_at(ByteOffset(info.bytes(start) + 5), &mut part)
            .await?;
        ensure(
            whole[5..][..part.len()] == part,
            "a read by bytes agrees with one by blocks",
        )?;
    }
    Ok(())
}

pub(super) async fn both_ends(subject: &Subject) -> Outcome {
    let end = subject.info.block_count;
    let first = subject.paint(0..1).await?;
    let last = subject.paint(end - 1..end).await?;
    subject.expect(0..1, first).await?;
    subject.expect(end - 1..end, last).await
}

/// Writes three blocks from `offset` in `buffer` and reads them back there, with an eye on what
/// lies beside them in the buffer and on the disk.
async fn round_trip(subject: &Subject, buffer: &Buffer, offset: usize, around: Pattern) -> Outcome {
    let (disk, pattern, margin) = (&subject.disk, subject.pattern(), subject.pattern());
    let (end, size) = (offset + subject.length(3), buffer.size() as u64);
    pattern.put(subject.bytes(1..4), buffer, offset);
    disk.queue(Request::write(Sector(1), 3, buffer, offset))
        .await?;

    margin.put(0..size, buffer, 0);
    disk.queue(Request::read(Sector(1), 3, buffer, offset))
        .await?;
    pattern.expect_in(subject.bytes(1..4), buffer, offset)?;
    let before = margin.expect_in(0..offset as u64, buffer, 0);
    let after = margin.expect_in(end as u64..size, buffer, end);
    ensure(
        before.and(after).is_ok(),
        "a read leaves the rest of its buffer alone",
    )?;
    subject.expect(0..1, around).await?;
    subject.expect(4..5, around).await
}

pub(super) async fn odd_buffer_offsets(subject: &Subject) -> Outcome {
    let around = subject.paint(0..5).await?;
    let buffer = subject.disk.buffer(subject.length(3) + 8192).await?;
    for offset in [1, 512, 3584, 4095, 4096] {
        round_trip(subject, &buffer, offset, around).await?;
    }
    Ok(())
}

pub(super) async fn foreign_buffers(subject: &Subject) -> Outcome {
    let around = subject.paint(0..5).await?;
    let buffer = Pool::new(subject.disk.runtime())
        .take(subject.length(5))
        .await?;
    round_trip(subject, &buffer, subject.length(1), around).await
}

pub(super) async fn odd_byte_ranges(subject: &Subject) -> Outcome {
    let block = subject.info.bytes(1);
    for range in [
        7..8,
        block - 1..block + 1,
        block..block + 3,
        9..block,
        5..4 * block + 11,
    ] {
        let (around, pattern) = (subject.paint(0..5).await?, subject.pattern());
        let mut bytes = pattern.bytes(range.clone());
        subject
            .disk
            .write_at(ByteOffset(range.start), &bytes)
            .await?;
        bytes.fill(0);
        subject
            .disk
            .read_at(ByteOffset(range.start), &mut bytes)
            .await?;
        pattern.expect(range.start, &bytes)?;
        subject.expect_bytes(0..range.start, around).await?;
        subject.expect_bytes(range.end..5 * block, around).await?;
    }
    Ok(())
}

pub(super) async fn long_transfers(subject: &Subject) -> Outcome {
    let end = subject.blocks_in(LONG) - 1;
    let (before, after) = (
        subject.paint(0..1).await?,
        subject.paint(end..end + 1).await?,
    );
    let pattern = subject.paint(1..end).await?;
    subject.expect(1..end, pattern).await?;
    // A mistake that a long write and a long read both make shows in a short read.
    subject.expect(end - 1..end, pattern).await?;
    subject.expect(0..1, before).await?;
    subject.expect(end..end + 1, after).await
}

pub(super) async fn zeroing(subject: &Subject) -> Outcome {
    let end = subject.blocks_in(200 << 10);
    let around = subject.paint(0..end).await?;
    subject
        .disk
        .queue(Request::zero(Sector(1), end - 2))
        .await?;
    subject.expect(0..1, around).await?;
    subject.expect(1..end - 1, Pattern::ZEROES).await?;
    subject.expect(end - 1..end, around).await
}

pub(super) async fn trimming(subject: &Subject) -> Outcome {
    let end = subject.blocks_in(200 << 10);
    let around = subject.paint(0..end).await?;
    let outcome = subject.disk.queue(Request::trim(Sector(1), end - 2)).await;
    // A backend may find out that it cannot trim only when it tries.
    if subject.disk.info().flags.contains(DeviceFlags::TRIM) {
        outcome?;
    } else {
        ensure(
            matches!(outcome, Err(Error::Unsupported(_))),
            "trim is refused without its flag",
        )?;
    }
    subject.expect(0..1, around).await?;
    subject.expect(end - 1..end, around).await?;
    let again = subject.paint(1..end - 1).await?;
    subject.expect(1..end - 1, again).await
}
