//! Reaching an Intel host: one that is kept booted, or else one of our own.

use std::fs::{self, File, TryLockError};
use std::os::unix::net::{UnixListener, UnixStream};
use std::path::{Path, PathBuf};
use std::thread;

use anyhow::{Context, Result, bail};
use tempfile::TempDir;

use super::bochs::{Bochs, LOG_FILE, SHUTTLE_FILE, intel_model};
use super::relay::Relay;
use super::system::System;
use super::{Suite, cache, trouble};
use crate::progress;

const SOCKET_FILE: &str = "socket";

/// The way to an Intel host.
pub struct Connection {
    /// Carries the agent's frames. A kept host answers once its earlier users have gone.
    pub line: UnixStream,
    pub shuttle: File,
    pub log: PathBuf,
    /// Absent if the host is a kept one.
    pub own: Option<(Bochs, TempDir)>,
}

/// Joins the queue for the kept host, or boots one with its console in `logs`.
pub fn connect(system: &System, logs: &Path) -> Result<Connection> {
    let kept = kept_folder()?;
    if let Ok(line) = UnixStream::connect(kept.join(SOCKET_FILE)) {
        return Ok(Connection {
            line,
            shuttle: File::open(kept.join(SHUTTLE_FILE))?,
            log: kept.join(LOG_FILE),
            own: None,
        });
    }
    let (folder, log) = (tempfile::tempdir()?, logs.join(LOG_FILE));
    let (mut bochs, port) = Bochs::start(system, folder.path(), &log)?;
    let mut relay = wait_for_agent(&mut bochs, port, &log)?;
    let (line, theirs) = UnixStream::pair()?;
    thread::spawn(move || relay.serve(theirs));
    Ok(Connection {
        line,
        shuttle: File::open(folder.path().join(SHUTTLE_FILE))?,
        log,
        own: Some((bochs, folder)),
    })
}

/// Boots an Intel host and lends it to one process after another, until this one is ended.
pub fn keep() -> Result<()> {
    let system = System::get(Suite::from_env()?)?;
    Bochs::tree()?;
    let folder = kept_folder()?;
    let lock = File::create(folder.with_extension("lock"))?;
    match lock.try_lock() {
        Err(TryLockError::WouldBlock) => bail!("another process keeps this host already"),
        other => other?,
    }
    if folder.exists() {
        fs::remove_dir_all(&folder)?;
    }
    fs::create_dir(&folder)?;
    let log = folder.join(LOG_FILE);
    let (mut bochs, port) = Bochs::start(&system, &folder, &log)?;
    let socket = folder.join(SOCKET_FILE);
    let users = UnixListener::bind(&socket)
        .with_context(|| format!("cannot listen on {}", socket.display()))?;
    let boot = || wait_for_agent(&mut bochs, port, &log);
    let mut relay = progress::step("Booting Xen under Bochs", boot)?;
    eprintln!("`--host intel` now uses this host. Ctrl-C ends it.");
    loop {
        bochs.pause()?;
        let (user, _) = users.accept()?;
        bochs.resume()?;
        relay.serve(user).with_context(|| trouble(&log, "failed"))?;
    }
}

fn wait_for_agent(bochs: &mut Bochs, port: File, log: &Path) -> Result<Relay> {
    Relay::connect(port, || bochs.has_stopped()).with_context(|| trouble(log, "did not come up"))
}

fn kept_folder() -> Result<PathBuf> {
    let (suite, model) = (Suite::from_env()?.name(), intel_model()?);
    Ok(cache::directory()?.join(format!("kept-{suite}-{model}")))
}
