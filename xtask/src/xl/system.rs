//! What the launcher asks of Linux and of dom0's programs.

use std::ffi::OsString;
use std::fs::File;
use std::io::{self, Write};
use std::os::fd::{AsRawFd, BorrowedFd};
use std::os::unix::process::CommandExt;
use std::process::Command;
use std::time::Instant;

use anyhow::{Context, Result, ensure};
use rustix::event::{PollFd, PollFlags, Timespec};
use rustix::fs::{MemfdFlags, memfd_create};

/// A command for one of root's programs. A Ctrl-C on the terminal does not reach it, since an xl
/// that stops half-way leaves half a domain.
pub fn program(name: &str) -> Command {
    // cron's PATH lacks these.
    let mut path = std::env::var_os("PATH").unwrap_or_else(|| OsString::from("/usr/bin:/bin"));
    path.push(":/usr/local/sbin:/usr/sbin:/sbin");
    let mut command = Command::new(name);
    command.env("PATH", path).process_group(0);
    command
}

/// Runs `command` to its end, even if this process is killed meanwhile, and returns its output.
pub fn run(command: &mut Command) -> Result<String> {
    let name = command.get_program().display().to_string();
    let output = (command.output()).with_context(|| format!("cannot run {name}"))?;
    ensure!(
        output.status.success(),
        "{name} failed ({}):\n{}",
        output.status,
        String::from_utf8_lossy(&output.stderr).trim_end()
    );
    Ok(String::from_utf8_lossy(&output.stdout).into_owned())
}

/// A file that holds `content` and has no name, so that it cannot be left behind.
pub fn memory_file(content: &[u8]) -> io::Result<File> {
    let mut file = File::from(memfd_create("quod", MemfdFlags::CLOEXEC)?);
    file.write_all(content)?;
    Ok(file)
}

/// Opens a device for reading and writing.
pub fn device(path: &str) -> Result<File> {
    let device = File::options().read(true).write(true).open(path);
    device.with_context(|| format!("cannot open {path}"))
}

/// Makes a request of a device, and returns its result.
///
/// # Safety
/// `argument` points to what `request` takes, or is null if it takes nothing.
pub unsafe fn ioctl<T>(device: &File, request: u32, argument: *mut T) -> io::Result<u32> {
    // SAFETY: the caller's promise.
    let result = unsafe { libc::ioctl(device.as_raw_fd(), request.into(), argument) };
    u32::try_from(result).map_err(|_| io::Error::last_os_error())
}

/// Waits until one of `files` is ready, or until `deadline`.
pub fn poll(files: &mut [PollFd<'_>], deadline: Option<Instant>) -> io::Result<()> {
    Ok(rustix::io::retry_on_intr(|| {
        let left = deadline.map(|deadline| deadline.saturating_duration_since(Instant::now()));
        let left = left.and_then(|left| Timespec::try_from(left).ok());
        rustix::event::poll(files, left.as_ref()).map(drop)
    })?)
}

/// Waits until one of `files` can be read or has been closed, or until `deadline`, and says which.
pub fn readable<const N: usize>(
    files: [BorrowedFd<'_>; N],
    deadline: Option<Instant>,
) -> io::Result<[bool; N]> {
    let mut files = files.map(|file| PollFd::from_borrowed_fd(file, PollFlags::IN));
    poll(&mut files, deadline)?;
    Ok(files.map(|file| !file.revents().is_empty()))
}
