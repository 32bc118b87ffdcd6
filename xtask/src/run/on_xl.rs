//! `quod run --host xl`: boots the guest on this machine's own Xen, with its disks in place.

use std::fs::{self, File};
use std::io::{self, IsTerminal, Write};
use std::os::unix::net::UnixStream;
use std::process::ExitCode;
use std::thread;

use anyhow::{Context, Result, ensure};

use super::args::{Args, DEFAULT_MIB};
use super::console::read_keys;
use crate::disk::{Access, guest_name};
use crate::terminal::{ESCAPE, RawTerminal};
use crate::xl::{self, Console, Disk, Guest, Kernel, Launch};
use crate::{backtrace, build};

/// Runs the guest, and returns its status.
pub fn main(mut args: Args) -> Result<ExitCode> {
    xl::check_host()?;
    let (kernel, is_stock) = kernel(&args)?;
    args.shell |= is_stock && args.commands.is_empty() && args.script.is_none();
    ensure!(
        !args.shell || args.stream.is_none(),
        "--stream takes standard input, so the guest needs commands or a script"
    );
    let symbols = kernel.symbols.clone();
    let mut guest = Guest::start(launch(kernel, &args)?)?;

    let terminal = args.shell.then(RawTerminal::enter);
    if args.shell {
        let (keyboard, power_button) = (guest.keyboard()?, guest.power_button()?);
        thread::spawn(move || type_keys(keyboard, power_button));
    }
    let streamed = (args.stream.as_ref()).map(|name| join_stream(guest.connect(name)?));
    let outcome = guest.wait();
    drop(terminal);

    if outcome.status.is_err() {
        backtrace::explain_last(&outcome.console, &symbols);
    }
    let status = outcome.status?;
    streamed.transpose()?;
    Ok(ExitCode::from(status))
}

/// The kernel that `args` choose, and whether it is the stock one.
fn kernel(args: &Args) -> Result<(Kernel, bool)> {
    if let Some(file) = &args.kernel {
        return Ok((Kernel::read(file)?, false));
    }
    let Some(project) = args.choice.own_project()? else {
        return Ok((Kernel::stock()?, true));
    };
    let built = build::kernel(&project, &args.choice.build)?;
    Ok((Kernel::read(&built)?, args.choice.is_stock(&project)))
}

fn launch(kernel: Kernel, args: &Args) -> Result<Launch> {
    let mut launch = Launch::new(kernel);
    for (index, attachment) in args.attachments().enumerate() {
        let (access, remark) = match attachment.writable {
            true => (Access::Write, ""),
            false => (Access::Read, ", read-only"),
        };
        let disk = Disk::open(attachment.file, access)?;
        launch.disks.push(match args.no_room {
            true => disk.without_room(),
            false => disk,
        });
        let file = attachment.file.to_string_lossy();
        eprintln!(
            "{} is {}{remark}",
            guest_name("xvd", index),
            file.escape_debug()
        );
    }
    launch.options = args.options.clone();
    launch.commands = Some(args.commands.join(" ")).filter(|text| !text.is_empty());
    launch.script = (args.script.as_ref().map(fs::read).transpose()).context("--script")?;
    launch.memory_mib = args.memory.or(Some(launch.needed_mib().max(DEFAULT_MIB)));
    launch.timeout = args.limit();
    launch.console = match args.stream {
        Some(_) => Console::Stderr,
        None if args.shell && io::stdout().is_terminal() => Console::Terminal,
        None => Console::Stdout,
    };
    Ok(launch)
}

fn type_keys(mut keyboard: File, mut power_button: impl FnMut()) -> io::Result<()> {
    for typed in read_keys() {
        if typed.contains(&ESCAPE) {
            eprint!("\r\nShutting down. Ctrl-] again destroys the guest.\r\n");
            power_button();
        } else {
            keyboard.write_all(&typed)?;
        }
    }
    Ok(())
}

/// Copies our input to `stream` and the stream to our output, until the guest closes it.
fn join_stream(mut stream: UnixStream) -> Result<()> {
    let mut input = stream.try_clone()?;
    thread::spawn(move || io::copy(&mut io::stdin(), &mut input));
    let copied = io::copy(&mut stream, &mut io::stdout()).and_then(|_| io::stdout().flush());
    // The thread may hold its end for ever, and the guest must learn that nobody reads.
    stream.shutdown(std::net::Shutdown::Both)?;
    copied.context("cannot pass on the guest's stream")
}
