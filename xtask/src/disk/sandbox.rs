//! The worker as a child process that can reach nothing but the files that it is handed.
//!
//! The child is this same program, started afresh so that it has none of our memory or environment.

mod child;
mod filter;
mod readers;

use std::io::Read;
use std::os::fd::OwnedFd;
use std::os::unix::net::UnixStream;
use std::os::unix::process::{CommandExt, ExitStatusExt};
use std::process::{Child, Command, Stdio};

use anyhow::Result;

use super::link;
use crate::process;

/// In the child's environment: how many threads it is to have for reading images.
const READERS: &str = "QUOD_WORKER_READERS";
/// How many bytes of a dead child's standard error are quoted.
const MAX_LAST_WORDS: u64 = 2000;

/// Turns the child into a worker before `main` begins. So any program that links this library can
/// start one, and need not know of it.
#[used]
#[unsafe(link_section = ".init_array")]
static BEFORE_MAIN: extern "C" fn() = {
    extern "C" fn divert() {
        if let Ok(readers) = std::env::var(READERS) {
            child::main(readers.parse().unwrap_or(0));
        }
    }
    divert
};

/// A running child. Dropping this kills it.
pub(super) struct Sandbox(Child);

impl Sandbox {
    /// Starts a worker with so many `readers`, and returns the stream to it as well.
    pub fn start(readers: usize) -> Result<(Self, UnixStream)> {
        let (ours, theirs) = UnixStream::pair()?;
        link::widen(&theirs);
        let mut command = command(readers);
        command.stdin(OwnedFd::from(theirs));
        Ok((Self(process::spawn(command)?), ours))
    }

    /// Why the child closed its stream, which it does only when it fails.
    pub fn cause_of_death(&mut self) -> String {
        // If the child is already exiting, this does not change its exit status.
        _ = self.0.kill();
        let mut cause = match self.0.wait() {
            Ok(status) if status.signal() == Some(libc::SIGSYS) => {
                "it was stopped for a system call that its sandbox forbids".to_owned()
            }
            Ok(status) => status.to_string(),
            Err(error) => error.to_string(),
        };
        let mut words = Vec::new();
        if let Some(stderr) = self.0.stderr.take()
            && let Ok(1..) = stderr.take(MAX_LAST_WORDS).read_to_end(&mut words)
        {
            cause = format!("{cause}: {}", String::from_utf8_lossy(&words).trim());
        }
        cause
    }
}

impl Drop for Sandbox {
    fn drop(&mut self) {
        _ = self.0.kill();
        _ = self.0.wait();
    }
}

fn command(readers: usize) -> Command {
    let mut command = Command::new("/proc/self/exe");
    command.arg0("quod-worker").env_clear();
    command.env(READERS, readers.to_string());
    // With an arena for each thread, glibc's allocator would open files under /proc and /sys.
    command.env("MALLOC_ARENA_MAX", "1");
    // By default it would give each large buffer back to the kernel, only to fault it in again.
    command.env("MALLOC_TRIM_THRESHOLD_", (64 << 20).to_string());
    command.env("MALLOC_MMAP_THRESHOLD_", (16 << 20).to_string());
    // Ctrl-C is for us alone, so that we can have the worker unmount.
    command.process_group(0);
    command.stdout(Stdio::null()).stderr(Stdio::piped());
    command
}

#[cfg(test)]
mod tests {
    use std::fs::{self, File};
    use std::io::ErrorKind;
    use std::os::unix::net::UnixListener;
    use std::path::Path;

    use super::*;

    const ATTEMPT: &str = "QUOD_WORKER_ATTEMPT";
    const FOLDER: &str = "QUOD_WORKER_FOLDER";

    /// Runs in the confined child, and does what a worker that was taken over might.
    pub(super) fn misbehave(readers: &readers::Readers) {
        let (Ok(attempt), Ok(folder)) = (std::env::var(ATTEMPT), std::env::var(FOLDER)) else {
            return;
        };
        let path = |name| Path::new(&folder).join(name);
        match &*attempt {
            "open" => drop(File::open(path("secret"))),
            "open on a thread" => {
                let secret = path("secret");
                readers.run(|| drop(File::open(secret)));
            }
            "stat" => drop(fs::metadata(path("secret"))),
            "create" => drop(File::create(path("new"))),
            "remove" => drop(fs::remove_file(path("secret"))),
            "connect" => drop(UnixStream::connect(path("socket"))),
            "execute" => drop(Command::new("/bin/touch").arg(path("new")).exec()),
            "fork" => drop(Command::new("/bin/touch").arg(path("new")).spawn()),
            "panic" => panic!("on request"),
            _ => {}
        }
        super::child::exit(7);
    }

    #[test]
    fn a_child_that_reaches_out_is_stopped() -> Result<()> {
        let folder = tempfile::tempdir()?;
        fs::write(folder.path().join("secret"), "")?;
        let listener = UnixListener::bind(folder.path().join("socket"))?;
        let fate = |attempt| -> Result<String> {
            let mut command = command(1);
            command.env(ATTEMPT, attempt).env(FOLDER, folder.path());
            command.stdin(Stdio::null());
            let mut sandbox = Sandbox(process::spawn(command)?);
            sandbox.0.wait()?;
            Ok(sandbox.cause_of_death())
        };
        assert_eq!(fate("nothing")?, "exit status: 7");
        assert!(fate("panic")?.ends_with("on request"));
        for attempt in [
            "open",
            "open on a thread",
            "stat",
            "create",
            "remove",
            "connect",
            "execute",
            "fork",
        ] {
            let fate = fate(attempt)?;
            assert!(fate.contains("its sandbox forbids"), "{attempt}: {fate}");
        }
        assert!(folder.path().join("secret").exists() && !folder.path().join("new").exists());
        listener.set_nonblocking(true)?;
        assert_eq!(listener.accept().unwrap_err().kind(), ErrorKind::WouldBlock);
        Ok(())
    }
}
