//! `cp` and `mv`.

use alloc::{format, string::String};

use quod_block::{ByteOffset, DeviceFlags};
use quod_fs::{File, FileType};
use quod_storage::{self as storage, About, Access, Device};

use super::{
    files::is_directory,
    raw::zero_range,
    stream::{Endpoint, chunk_size, in_parallel, is_path},
};
use crate::{
    Shell,
    error::{Error, Result},
    progress::Progress,
    syntax::Arguments,
};

/// How much the filesystems copy between two updates of the progress line.
const FILE_STEP: u64 = 8 << 20;

pub async fn cp(shell: &Shell, mut arguments: Arguments) -> Result {
    let (from, to) = (arguments.word("FROM")?, arguments.last("TO")?);
    let source = Endpoint::source(shell, from).await?;
    if is_path(&to) {
        let to = destination(shell, source.name(), to).await;
        return to_file(shell, &source, to).await;
    }
    ensure_fit(shell, &source, &to).await?;
    let target = shell.device(&to, Access::Write).await?;
    match &source {
        Endpoint::Device(source) => between_devices(shell, source, &target).await,
        file => stream(shell, file, Endpoint::Device(target)).await,
    }
}

pub async fn mv(shell: &Shell, mut arguments: Arguments) -> Result {
    let (from, to) = (arguments.word("FROM")?, arguments.last("TO")?);
    let to = destination(shell, &from, to).await;
    let crossing = match shell.storage.rename(&from, &to).await {
        Err(crossing @ storage::Error::CrossesMounts(..)) => crossing,
        outcome => return Ok(outcome?),
    };
    if shell.storage.metadata(&from).await?.file_type != FileType::File {
        return Err(crossing.into());
    }
    to_file(
        shell,
        &Endpoint::source(shell, from.clone()).await?,
        to.clone(),
    )
    .await?;
    // The original goes only once the copy would survive a power cut.
    let (mount, _) = shell.storage.locate(&to)?;
    mount.file_system().sync().await.about(&to)?;
    Ok(shell.storage.remove(&from).await?)
}

/// `to`, or the name of `from` inside it if it is a directory.
async fn destination(shell: &Shell, from: &str, to: String) -> String {
    if !to.ends_with('/') && !is_directory(shell, &to).await {
        return to;
    }
    let name = from
        .trim_end_matches('/')
        .rsplit('/')
        .next()
        .unwrap_or(from);
    format!("{}/{name}", to.trim_end_matches('/'))
}

async fn to_file(shell: &Shell, source: &Endpoint, path: String) -> Result {
    let existing = match shell.storage.open(&path).await {
        Ok(file) => Some(file),
        Err(error) if error.is_not_found() => None,
        Err(error) => return Err(error.into()),
    };
    let onto_itself = match source {
        Endpoint::File(file, _) => existing.as_ref().is_some_and(|old| old.is_same_file(file)),
        Endpoint::Device(device) => {
            let (mount, _) = shell.storage.locate(&path)?;
            shell
                .device(mount.device(), Access::Read)
                .await?
                .reaches(device)
        }
    };
    if onto_itself {
        return Err(Error::CopyOntoItself(source.name().into(), path));
    }
    let is_new = existing.is_none();
    drop(existing);

    let size = source.size().await?;
    let file = shell.storage.create(&path).await?;
    let outcome = match source {
        Endpoint::File(from, name) => between_files(shell, (from, name), (file, &path), size).await,
        Endpoint::Device(_) => stream(shell, source, Endpoint::File(file, path.clone())).await,
    };
    if outcome.is_err() && is_new {
        // Half a copy could be taken for a whole one. The first error is the one to report.
        _ = shell.storage.remove(&path).await;
    }
    outcome
}

async fn between_files(shell: &Shell, from: (&File, &str), to: (File, &str), size: u64) -> Result {
    let progress = Progress::new(shell, size);
    let mut offset = 0;
    while offset < size {
        let step = to.0.copy_from(from.0, offset, FILE_STEP.min(size - offset));
        let copied = shell.terminal.interruptible(step).await?;
        let copied = copied.about(&format!("{} to {}", from.1, to.1))?;
        if copied == 0 {
            return Err(Error::Shrank(from.1.into()));
        }
        offset += copied;
        progress.advance(copied)?;
    }
    Ok(())
}

/// Refuses a copy to the device `name` that could not end well.
async fn ensure_fit(shell: &Shell, source: &Endpoint, name: &str) -> Result {
    let target = shell.device(name, Access::Read).await?;
    if matches!(source, Endpoint::Device(device) if target.reaches(device)) {
        return Err(Error::CopyOntoItself(source.name().into(), name.into()));
    }
    let (size, room) = (source.size().await?, target.disk().info().size());
    if size > room {
        return Err(Error::DoesNotFit(
            source.name().into(),
            size,
            name.into(),
            room,
        ));
    }
    Ok(())
}

async fn between_devices(shell: &Shell, source: &Device, target: &Device) -> Result {
    let keeps_holes = target
        .disk()
        .info()
        .flags
        .contains(DeviceFlags::NATIVE_ZERO);
    let size = source.disk().info().size();
    in_parallel(shell, 0..size, chunk_size(shell) as u64, async |part| {
        let (offset, length) = (ByteOffset(part.start), (part.end - part.start) as usize);
        let buffer = source
            .disk()
            .pool()
            .take(length)
            .await
            .about(source.name())?;
        let read = source.disk().read_into(offset, &buffer, 0, length).await;
        read.about(source.name())?;
        if keeps_holes && buffer.is_zero(0, length) {
            return zero_range(target, part).await;
        }
        let written = target.disk().write_from(offset, &buffer, 0, length).await;
        Ok(written.about(target.name())?)
    })
    .await
}

async fn stream(shell: &Shell, source: &Endpoint, target: Endpoint) -> Result {
    let size = source.size().await?;
    let progress = Progress::new(shell, size);
    let write = async |offset, bytes: &[u8]| {
        target.write_at(offset, bytes).await?;
        progress.advance(bytes.len() as u64)
    };
    source.pump(shell, 0..size, usize::MAX, write).await
}
