//! Joins gdb to the debugging stub of the QEMU that runs the guest.
//!
//! The stub talks through two named pipes, in the lab or on this machine. gdb connects to a Unix
//! socket in a folder that only the user can enter.

use std::io::{self, BufRead, BufReader, Write};
use std::os::unix::fs::PermissionsExt;
use std::os::unix::net::{UnixListener, UnixStream};
use std::path::Path;
use std::process::Command;
use std::sync::Arc;
use std::time::Duration;
use std::{fs, thread};

use anyhow::{Context, Result};
use tempfile::TempDir;

use crate::lab::{Host, Job};
use crate::process::{capture, quote};

pub struct Debugger {
    folder: TempDir,
    /// The pipes are this path with `.in` and `.out` after it.
    pipes: String,
    /// Copies its input to the stub, and the stub's answers to its output.
    line: Arc<Job>,
}

impl Debugger {
    /// Makes the pipes in `host`, or else on this machine.
    pub fn new(host: Option<&Host>) -> Result<Self> {
        let private = fs::Permissions::from_mode(0o700);
        let mut folder = tempfile::Builder::new();
        let folder = folder.prefix("quod-").permissions(private).tempdir()?;
        let pipes = match host {
            Some(host) => host.new_path(),
            None => folder.path().join("stub").to_string_lossy().into_owned(),
        };
        let path = quote(&pipes);
        let make = format!("mkfifo {path}.in {path}.out");
        let copy = format!("exec 3<&0; cat <&3 >{path}.in & exec cat {path}.out");
        let shell = |script: &str| {
            let mut shell = Command::new("sh");
            shell.args(["-c", script]);
            shell
        };
        let line = match host {
            Some(host) => host.sh(&make).map(|_| host.spawn(&copy))?,
            None => capture(&mut shell(&make)).and_then(|_| Job::here(shell(&copy)))?,
        };
        Ok(Self {
            folder,
            pipes,
            line: Arc::new(line),
        })
    }

    pub fn pipes(&self) -> &str {
        &self.pipes
    }

    /// Says how to connect, and then serves one debugger in the background.
    pub fn serve(&self, symbols: &Path) -> Result<()> {
        let socket = self.folder.path().join("gdb");
        let listener = UnixListener::bind(&socket)
            .with_context(|| format!("cannot listen on {}", socket.display()))?;
        let line = self.line.clone();
        thread::spawn(move || {
            if let Ok((gdb, _)) = listener.accept() {
                relay(&gdb, &line);
            }
        });
        let connect = quote(&format!("target remote {}", socket.display()));
        let symbols = quote(&symbols.to_string_lossy());
        eprintln!("The guest waits for a debugger:\n    gdb {symbols} -ex {connect}");
        Ok(())
    }
}

/// Copies in both directions until the stub has gone.
fn relay(mut gdb: &UnixStream, line: &Job) {
    thread::scope(|scope| {
        scope.spawn(move || {
            let mut from_gdb = BufReader::new(gdb);
            while let Ok(message) = read_message(&mut from_gdb) {
                line.send(&with_hardware_breakpoints(message));
            }
        });
        while let Some(answer) = line.take_output(Duration::MAX) {
            _ = gdb.write_all(&answer);
        }
        _ = gdb.shutdown(std::net::Shutdown::Both);
    });
}

/// A packet, `$DATA#CHECKSUM`, or else one byte, such as an acknowledgement or Ctrl-C.
fn read_message(from: &mut impl BufRead) -> io::Result<Vec<u8>> {
    let (mut first, mut checksum) = ([0], [0; 2]);
    from.read_exact(&mut first)?;
    let mut message = first.to_vec();
    if message == b"$" {
        from.read_until(b'#', &mut message)?;
        from.read_exact(&mut checksum)?;
        message.extend(checksum);
    }
    Ok(message)
}

/// Makes a request for a software breakpoint into one for a hardware breakpoint.
///
/// A software breakpoint is a changed instruction. The kernel overwrites it when it unpacks itself,
/// and QEMU's emulation of AMD-V gives its trap to the guest instead of to the debugger.
fn with_hardware_breakpoints(mut message: Vec<u8>) -> Vec<u8> {
    if let [b'$', b'Z' | b'z', kind @ b'0', b',', .., b'#', _, _] = &mut message[..] {
        *kind = b'1';
        message.truncate(message.len() - 2);
        let data = &message[1..message.len() - 1];
        let checksum = data.iter().fold(0, |sum, byte| byte.wrapping_add(sum));
        message.extend(format!("{checksum:02x}").bytes());
    }
    message
}
