//! Commands about the machine, time, and other commands.

use crate::{
    Exit, Shell,
    error::{Error, Result},
    syntax::Arguments,
    text::{ContentEscaper, Ratio},
};

pub async fn echo(shell: &Shell, arguments: Arguments) -> Result {
    let line = arguments.rest().join(" ") + "\n";
    let safe = ContentEscaper::default().push(line.as_bytes());
    shell.terminal.write(&safe);
    Ok(())
}

pub async fn sleep(shell: &Shell, mut arguments: Arguments) -> Result {
    let span = arguments.seconds("SECONDS")?;
    arguments.finish()?;
    let nap = shell.storage.runtime().sleep(span);
    match shell.terminal.interruptible(nap).await {
        // A shutdown that only cuts a sleep short is no failure. If a command follows, it fails.
        Err(Error::Stopped) => Ok(()),
        outcome => outcome,
    }
}

pub async fn poweroff(shell: &Shell, arguments: Arguments) -> Result {
    arguments.finish()?;
    shell.exit.set(Some(Exit::Success));
    Ok(())
}

pub async fn reboot(shell: &Shell, arguments: Arguments) -> Result {
    arguments.finish()?;
    shell.exit.set(Some(Exit::Reboot));
    Ok(())
}

pub async fn counters(shell: &Shell, arguments: Arguments) -> Result {
    arguments.finish()?;
    let (uptime, counters) = (shell.machine.uptime(), shell.machine.counters());
    shell.print(format_args!("uptime-us: {}", uptime.as_micros()));
    for (key, value) in [
        ("hypercalls", counters.hypercalls),
        ("notifications", counters.notifications),
        ("interrupts", counters.interrupts),
        ("wakeups", counters.wakeups),
        ("heap-allocations", counters.heap_allocations),
        ("heap-used", counters.heap_used),
        ("memory-free", counters.memory_free),
        ("memory-total", counters.memory_total),
        ("grants", counters.grants),
        ("ports", counters.ports),
    ] {
        shell.print(format_args!("{key}: {value}"));
    }
    Ok(())
}

pub async fn time(shell: &Shell, arguments: Arguments) -> Result {
    let runtime = shell.storage.runtime();
    let started = runtime.now();
    shell.execute(&arguments.command()).await?;
    let seconds = Ratio::seconds(runtime.now() - started);
    shell.print(format_args!("time: {seconds} s"));
    Ok(())
}

pub async fn repeat(shell: &Shell, mut arguments: Arguments) -> Result {
    let count = arguments.size("N")?;
    let words = arguments.command();
    for _ in (0..count).take_while(|_| shell.exit.get().is_none()) {
        shell.execute(&words).await?;
    }
    Ok(())
}

pub async fn try_command(shell: &Shell, arguments: Arguments) -> Result {
    if let Err(error) = shell.execute(&arguments.command()).await {
        shell.terminal.check()?;
        shell.print(format_args!("failed: {error}"));
    }
    Ok(())
}
