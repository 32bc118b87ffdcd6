//! Commands that change a device's bytes directly.

use alloc::{format, vec};
use core::ops::Range;

use quod_block::{ByteOffset, DeviceFlags, Request, Sector};
use quod_storage::{About, Access, Device};

use super::stream::{chunk_size, device_range, in_parallel};
use crate::{
    Shell,
    error::{Error, Result, Usage},
    syntax::Arguments,
};

/// The step of an operation that moves no data: small enough to interrupt, and a multiple of
/// every QED cluster size.
pub const LONG_STEP: u64 = 1 << 30;

pub async fn fill(shell: &Shell, mut arguments: Arguments) -> Result {
    let name = arguments.word("DEV")?;
    let (offset, length) = (arguments.size("OFFSET")?, arguments.size("LENGTH")?);
    let byte = arguments.size("BYTE")?;
    let invalid = |_| Usage::invalid("BYTE", format!("{byte}"), "from 0 to 255");
    let byte = u8::try_from(byte).map_err(invalid)?;
    arguments.finish()?;
    let (device, range) = open_range(shell, &name, offset, length).await?;

    let (disk, chunk) = (device.disk(), chunk_size(shell));
    let size = length.min(chunk as u64) as usize;
    let buffer = disk.pool().take(size).await.about(&name)?;
    buffer.fill(0, size, byte);
    in_parallel(shell, range, chunk as u64, async |part| {
        let length = (part.end - part.start) as usize;
        let written = disk
            .write_from(ByteOffset(part.start), &buffer, 0, length)
            .await;
        Ok(written.about(&name)?)
    })
    .await
}

pub async fn zero(shell: &Shell, mut arguments: Arguments) -> Result {
    let name = arguments.word("DEV")?;
    let (offset, length) = (arguments.size("OFFSET")?, arguments.size("LENGTH")?);
    arguments.finish()?;
    let (device, range) = open_range(shell, &name, offset, length).await?;
    let native = device
        .disk()
        .info()
        .flags
        .contains(DeviceFlags::NATIVE_ZERO);
    let step = if native {
        LONG_STEP
    } else {
        4 * chunk_size(shell) as u64
    };
    in_parallel(shell, range, step, async |part| {
        zero_range(&device, part).await
    })
    .await
}

/// Zeroes whole blocks by request, and ragged ends by writing.
pub async fn zero_range(device: &Device, range: Range<u64>) -> Result {
    let (disk, name) = (device.disk(), device.name());
    let block = u64::from(disk.info().block_size);
    let start = range.start.next_multiple_of(block).min(range.end);
    let end = (range.end - range.end % block).max(start);
    for ragged in [range.start..start, end..range.end] {
        let zeroes = vec![0; (ragged.end - ragged.start) as usize];
        disk.write_at(ByteOffset(ragged.start), &zeroes)
            .await
            .about(name)?;
    }
    if start < end {
        let request = Request::zero(Sector(start / block), (end - start) / block);
        disk.queue(request).await.about(name)?;
    }
    Ok(())
}

pub async fn discard(shell: &Shell, mut arguments: Arguments) -> Result {
    let trim = if arguments.flag("--secure") {
        Request::secure_trim
    } else {
        Request::trim
    };
    let name = arguments.word("DEV")?;
    let (offset, length) = (arguments.size("OFFSET")?, arguments.size("LENGTH")?);
    arguments.finish()?;
    let (device, _) = open_range(shell, &name, offset, length).await?;
    // One request: cutting it could split a unit that the device only frees whole.
    let request = trim(
        Sector(whole_blocks(&device, "OFFSET", offset)?),
        whole_blocks(&device, "LENGTH", length)?,
    );
    Ok(device.disk().queue(request).await.about(&name)?)
}

pub async fn flush(shell: &Shell, arguments: Arguments) -> Result {
    let device = shell.device(&arguments.last("DEV")?, Access::Read).await?;
    shell
        .interruptible(async { device.disk().flush().await.about(device.name()) })
        .await
}

pub async fn format(shell: &Shell, arguments: Arguments) -> Result {
    let device = shell.device(&arguments.last("DEV")?, Access::Write).await?;
    let outcome = shell.terminal.interruptible(device.disk().format()).await;
    // After a Ctrl-C, a late write must not land on top of the next command's.
    device.disk().drain().await;
    Ok(outcome?.about(device.name())?)
}

/// `bytes` as a number of the device's blocks.
pub fn whole_blocks(device: &Device, what: &'static str, bytes: u64) -> Result<u64> {
    let block_size = device.disk().info().block_size;
    if !bytes.is_multiple_of(block_size.into()) {
        let device = device.name().into();
        return Err(Error::Unaligned {
            what,
            device,
            block_size,
        });
    }
    Ok(bytes / u64::from(block_size))
}

async fn open_range(
    shell: &Shell,
    name: &str,
    offset: u64,
    length: u64,
) -> Result<(Device, Range<u64>)> {
    if length == 0 {
        Err(quod_block::Error::ZeroLength).about(name)?
    }
    let device = shell.device(name, Access::Write).await?;
    let range = device_range(&device, offset, length)?;
    Ok((device, range))
}
