//! Requests that run together.

use alloc::vec::Vec;

use super::{Outcome, Subject, ensure};
use crate::session::{Command, Message};
use crate::{ByteOffset, Error, Extent, Flags, Request, Sector};

pub(super) async fn many_in_flight(subject: &Subject) -> Outcome {
    const COUNT: u64 = 64;
    let (disk, pattern) = (&subject.disk, subject.pattern());
    let scattered = || (0..COUNT).map(|index| index * 37 % COUNT);
    let buffer = subject.buffer(COUNT).await?;
    pattern.put(subject.bytes(0..COUNT), &buffer, 0);
    for transfer in [Request::write, Request::read] {
        let queue = |block| disk.queue(transfer(Sector(block), 1, &buffer, subject.length(block)));
        for completion in scattered().map(queue).collect::<Vec<_>>() {
            completion.await?;
        }
        pattern.expect_in(subject.bytes(0..COUNT), &buffer, 0)?;
        buffer.fill(0, buffer.size(), 0);
    }
    Ok(())
}

/// Races a long write against a short one to its last block, which would win without a barrier.
pub(super) async fn barriers(subject: &Subject) -> Outcome {
    let (disk, end, none) = (&subject.disk, subject.blocks_in(256 << 10), Flags::empty());
    for (first, flush, second) in [
        (Flags::BARRIER_AFTER, false, none),
        (none, false, Flags::BARRIER_BEFORE),
        (none, true, none),
    ] {
        let (old, new) = (subject.pattern(), subject.pattern());
        let long = subject.write(0..end, old).await?.with(first);
        let short = subject.write(end - 1..end, new).await?.with(second);
        let seen = subject.buffer(2).await?;
        let read = Request::read(Sector(end - 2), 2, &seen, 0).with(Flags::BARRIER_BEFORE);

        let long = disk.queue(long);
        let flush = flush.then(|| disk.flush());
        let (short, read) = (disk.queue(short), disk.queue(read));
        short.await?;
        ensure(long.is_done(), "no request passes a barrier")?;
        for completion in [long, read].into_iter().chain(flush) {
            completion.await?;
        }
        old.expect_in(subject.bytes(end - 2..end - 1), &seen, 0)?;
        new.expect_in(subject.bytes(end - 1..end), &seen, subject.length(1))?;
    }
    Ok(())
}

pub(super) async fn force_access(subject: &Subject) -> Outcome {
    let (disk, pattern, buffer) = (&subject.disk, subject.pattern(), subject.buffer(9).await?);
    disk.queue(
        subject
            .write(2..11, pattern)
            .await?
            .with(Flags::FORCE_ACCESS),
    )
    .await?;
    disk.queue(Request::read(Sector(2), 9, &buffer, 0).with(Flags::FORCE_ACCESS))
        .await?;
    pattern.expect_in(subject.bytes(2..11), &buffer, 0)
}

pub(super) async fn dropped_completions(subject: &Subject) -> Outcome {
    let pattern = subject.pattern();
    drop(subject.disk.queue(subject.write(0..16, pattern).await?));
    subject.disk.flush().await?;
    subject.expect(0..16, pattern).await
}

pub(super) async fn neighbouring_bytes(subject: &Subject) -> Outcome {
    let pattern = subject.pattern();
    let patch = |start| {
        let (disk, bytes) = (subject.disk.clone(), pattern.bytes(start..start + 100));
        let write = async move { disk.write_at(ByteOffset(start), &bytes).await };
        subject.disk.runtime().spawn(write)
    };
    for task in [0, 100, 200, 300, 400, 500].map(patch) {
        task.await?;
    }
    subject.expect_bytes(0..600, pattern).await
}

pub(super) async fn session(subject: &Subject) -> Outcome {
    let (disk, pattern, data) = (&subject.disk, subject.pattern(), subject.buffer(4).await?);
    pattern.put(subject.bytes(8..12), &data, 0);
    let mut session = disk.open_session()?;
    ensure(
        matches!(disk.open_session(), Err(Error::SessionOpen)),
        "a disk has one session",
    )?;
    let buffer = session.attach(&data)?;
    let write = |buffer_block| Command::Write {
        extent: Extent::new(Sector(8 + buffer_block), 2),
        buffer,
        buffer_block,
    };
    session.send(Message::new(1, write(2)).in_group(7)).await;
    session
        .send(Message::new(2, write(0)).ending_group(7))
        .await;
    session.send(Message::new(3, Command::Flush)).await;
    let mut answered = Vec::new();
    while let Some(response) = session.receive().await {
        response.result?;
        answered.push((response.id, response.group, response.count));
    }
    ensure(
        answered == [(2, Some(7), 2), (3, None, 1)],
        "a group answers once for all",
    )?;
    session.close().await;
    ensure(data.is_unique(), "a closed session lets go of its buffers")?;
    disk.open_session()?.close().await;
    subject.expect(8..12, pattern).await
}
