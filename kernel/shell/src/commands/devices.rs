//! Commands about one device.

use alloc::{
    format,
    string::{String, ToString},
    vec,
};
use core::time::Duration;

use quod_block::{RamDisk, conformance};
use quod_storage::{About, Access};

use crate::{
    Shell,
    error::{Error, Result, Usage},
    syntax::Arguments,
};

const DEFAULT_WAIT: Duration = Duration::from_secs(60);

pub async fn inspect(shell: &Shell, arguments: Arguments) -> Result {
    let device = shell.device(&arguments.last("DEV")?, Access::Read).await?;
    shell.print(format_args!("device: {}", device.name()));
    for (key, value) in device.disk().inspect().iter() {
        shell.print(format_args!("{key}: {value}"));
    }
    if let Some(backing) = device.backing() {
        shell.print(format_args!("backing-device: {backing}"));
    }
    Ok(())
}

pub async fn stats(shell: &Shell, mut arguments: Arguments) -> Result {
    #[cfg(feature = "serve")]
    if arguments.is_empty() && !shell.machine.served().is_empty() {
        super::serve::print_counts(shell);
        return Ok(());
    }
    let clear = arguments.flag("--clear");
    let device = shell.device(&arguments.last("DEV")?, Access::Read).await?;
    let stats = if clear {
        device.disk().take_stats()
    } else {
        device.disk().stats()
    };
    let heading = [
        "OPERATION",
        "COUNT",
        "BYTES",
        "FAILURES",
        "MEAN-US",
        "MAX-US",
    ];
    let mut rows = vec![heading.map(String::from)];
    for (name, totals) in [
        ("read", stats.read),
        ("write", stats.write),
        ("trim", stats.trim),
        ("zero", stats.zero),
        ("flush", stats.flush),
        ("total", stats.total()),
        ("barrier-before", stats.barrier_before),
        ("barrier-after", stats.barrier_after),
    ] {
        rows.push([
            name.into(),
            totals.count.to_string(),
            totals.bytes.to_string(),
            totals.failures.to_string(),
            totals.mean_latency().as_micros().to_string(),
            totals.max_latency.as_micros().to_string(),
        ]);
    }
    shell.print_table(&rows, &[1, 2, 3, 4, 5]);
    Ok(())
}

pub async fn wait(shell: &Shell, mut arguments: Arguments) -> Result {
    let name = arguments.word("DEV")?;
    let limit = if arguments.is_empty() {
        DEFAULT_WAIT
    } else {
        arguments.seconds("SECONDS")?
    };
    arguments.finish()?;
    let wait = shell
        .storage
        .runtime()
        .timeout(limit, shell.storage.wait(&name));
    let appeared = shell.terminal.interruptible(wait).await?;
    appeared.map_err(|_| Error::NeverAppeared(name.clone(), limit))??;
    shell.device(&name, Access::Read).await.map(drop)
}

pub async fn rebind(shell: &Shell, arguments: Arguments) -> Result {
    let name = shell.device_name(&arguments.last("DEV")?);
    shell.interruptible(shell.storage.rebind(&name)).await
}

pub async fn ramdisk(shell: &Shell, mut arguments: Arguments) -> Result {
    let block_size = arguments.option("--block-size")?.unwrap_or("512".into());
    let (name, size) = (arguments.word("NAME")?, arguments.size("SIZE")?);
    arguments.finish()?;
    // Any other name could be that of a disk that is plugged in later.
    if !name.starts_with("ram") {
        return Err(Usage::invalid("NAME", name, "ram0, ram1 or the like"));
    }
    let block = match Arguments::to_size("--block-size", block_size.clone())? {
        block @ (512 | 1024 | 2048 | 4096) => block,
        _ => {
            return Err(Usage::invalid(
                "--block-size",
                block_size,
                "512, 1k, 2k or 4k",
            ));
        }
    };
    if size == 0 || !size.is_multiple_of(block) {
        return Err(Usage::invalid(
            "SIZE",
            format!("{size}"),
            "one or more whole blocks",
        ));
    }
    shell.ensure_memory(size)?;
    let disk = RamDisk::create(shell.storage.runtime(), block as u32, size / block);
    Ok(shell.storage.attach(&name, disk.about(&name)?)?)
}

pub async fn selftest(shell: &Shell, mut arguments: Arguments) -> Result {
    let destroy = arguments.flag("--destroy");
    let name = arguments.last("DEV")?;
    let mut device = shell.device(&name, Access::Read).await?;
    if !device.is_read_only() {
        if !destroy {
            return Err(Error::Destructive(name));
        }
        device = shell.device(&name, Access::Write).await?;
    }
    let outcome = shell
        .terminal
        .interruptible(conformance::run(device.disk()))
        .await;
    device.disk().drain().await;
    outcome?.map_err(|failure| Error::SelfTest(name.clone(), failure))?;
    shell.print(format_args!("selftest {name}: ok"));
    Ok(())
}
