//! What a disk says about itself, and what it refuses.

use super::{Outcome, Subject, ensure};
use crate::{ByteOffset, DeviceFlags, Error, Flags, Request, Sector, Stats};

pub(super) async fn description(Subject { disk, info, .. }: &Subject) -> Outcome {
    let block = info.block_size;
    ensure(
        block.is_power_of_two() && (512..=4096).contains(&block),
        "blocks have 512 to 4096 bytes",
    )?;
    ensure(info.size() >= 256 << 10, "the disk has at least 256 KiB")?;
    ensure(
        info.physical_block_size >= block,
        "physical blocks are no smaller than blocks",
    )?;
    ensure(
        info.max_transfer.is_none_or(|most| most >= block),
        "a transfer can hold a block",
    )?;
    ensure(
        disk.inspect()
            .get("size")
            .and_then(|size| size.parse().ok())
            == Some(info.size()),
        "a snapshot gives the size",
    )?;
    disk.rebind().await?;
    ensure(
        disk.info().size() == info.size(),
        "rebinding keeps the size",
    )
}

pub(super) async fn refusals(subject: &Subject) -> Outcome {
    let Subject { disk, info, .. } = subject;
    let (buffer, end) = (subject.buffer(2).await?, info.block_count);
    for transfer in [Request::read, Request::write] {
        let empty = disk.queue(transfer(Sector(0), 0, &buffer, 0)).await;
        ensure(
            matches!(empty, Err(Error::ZeroLength)),
            "zero length is refused",
        )?;
        for (start, blocks) in [
            (end, 1),
            (end - 1, 2),
            (u64::MAX, 2),
            (1 << 55, 1),
            (1, u64::MAX),
        ] {
            let beyond = disk
                .queue(transfer(Sector(start), blocks, &buffer, 0))
                .await;
            ensure(
                matches!(beyond, Err(Error::OutOfRange { .. })),
                "the disk's end is a limit",
            )?;
        }
        for (blocks, offset) in [(3, 0), (2, 1), (1, usize::MAX)] {
            let beyond = disk
                .queue(transfer(Sector(0), blocks, &buffer, offset))
                .await;
            ensure(
                matches!(beyond, Err(Error::OutOfBuffer { .. })),
                "the buffer's end is a limit",
            )?;
        }
    }
    for change in [Request::trim, Request::zero] {
        let beyond = disk.queue(change(Sector(end), 1)).await;
        ensure(
            matches!(beyond, Err(Error::OutOfRange { .. })),
            "trim and zero stop at the end",
        )?;
    }
    let beyond = disk.read_at(ByteOffset(info.size() - 1), &mut [0; 2]).await;
    ensure(
        matches!(beyond, Err(Error::OutOfRange { .. })),
        "read_at stops at the end",
    )?;
    if !info.flags.contains(DeviceFlags::SECURE_TRIM) {
        let secure = disk.queue(Request::secure_trim(Sector(0), 1)).await;
        ensure(
            secure.is_err(),
            "a secure trim is refused where it cannot be done",
        )?;
    }
    Ok(())
}

pub(super) async fn buffer_ids(subject: &Subject) -> Outcome {
    let disk = &subject.disk;
    let (small, large) = (subject.buffer(1).await?, subject.buffer(2).await?);
    ensure(large.is_zero(0, large.size()), "a new buffer holds zeroes")?;
    let (first, second) = (disk.attach(&small)?, disk.attach(&large)?);
    ensure(
        disk.attached(first)?.size() == small.size(),
        "an id names its own buffer",
    )?;
    let read = disk.queue(Request::read(Sector(0), 2, &disk.attached(second)?, 0));
    disk.detach(first)?;
    disk.detach(second)?;
    read.await?;
    ensure(
        large.is_unique(),
        "a completed request lets go of its buffer",
    )?;
    ensure(
        matches!(disk.detach(first), Err(Error::UnknownBuffer(_))),
        "a detached id is unknown",
    )
}

pub(super) async fn statistics(subject: &Subject) -> Outcome {
    let Subject { disk, info, .. } = subject;
    let buffer = subject.buffer(3).await?;
    disk.take_stats();
    disk.queue(Request::read(Sector(0), 3, &buffer, 0).with(Flags::BARRIER_AFTER))
        .await?;
    _ = disk
        .queue(Request::read(Sector(info.block_count), 1, &buffer, 0))
        .await;
    disk.flush().await?;
    let Stats {
        read,
        flush,
        barrier_after,
        write,
        ..
    } = disk.take_stats();
    ensure(
        (read.count, read.failures, read.bytes) == (2, 1, info.bytes(4)),
        "reads are counted",
    )?;
    ensure(
        (flush.count, barrier_after.count, write.count) == (1, 1, 0),
        "each kind counts apart",
    )?;
    ensure(
        disk.stats() == Stats::default(),
        "taking statistics clears them",
    )
}

pub(super) async fn write_protection(subject: &Subject) -> Outcome {
    let disk = &subject.disk;
    let outcomes = [
        disk.queue(subject.write(0..1, subject.pattern()).await?)
            .await,
        disk.queue(Request::trim(Sector(0), 1)).await,
        disk.queue(Request::zero(Sector(0), 1)).await,
        disk.write_at(ByteOffset(1), &[1]).await,
        disk.format().await,
    ];
    let refused = outcomes
        .iter()
        .all(|outcome| matches!(outcome, Err(Error::ReadOnly)));
    ensure(refused, "a read-only disk refuses every change")
}
