//! The record of a running guest, by which it is cleared even if its run is killed.
//!
//! A record is an empty file, named after the domain and locked by the run. One that is not locked
//! is abandoned. Each run has a guard process that waits for just that, and in case the guard is
//! killed too, each run first clears all abandoned records.

use std::fs::{self, DirBuilder, File};
use std::io::ErrorKind;
use std::os::unix::fs::DirBuilderExt;
use std::os::unix::process::CommandExt;
use std::path::{Path, PathBuf};
use std::process::{Child, Command, Stdio};

use anyhow::{Context, Result};

use super::loop_device::mapped_devices;
use super::store::Store;
use super::system::{program, run};

const FOLDER: &str = "/run/quod-guests";

pub struct Record {
    /// The domain's name, which also starts the names of its mapped devices.
    pub name: String,
    file: File,
    guard: Child,
}

impl Record {
    pub fn new() -> Result<Self> {
        // Without this, another run could find the file before it is locked.
        let _folder = lock_folder()?;
        let prefix = format!("quod-{}-", std::process::id());
        let file = tempfile::Builder::new().prefix(&prefix).tempfile_in(FOLDER);
        let (file, path) = file?.keep()?;
        file.lock()?;
        let name = path.file_name().unwrap_or_default().display().to_string();

        let mut guard = Command::new("/proc/self/exe");
        guard.arg0("quod").args(["xl-guard", &name]);
        // It must outlive a signal to our group, and must not keep a reader of our output waiting.
        guard.process_group(0).current_dir("/").stdin(Stdio::null());
        let guard = guard.stdout(Stdio::null()).stderr(Stdio::null()).spawn();
        let guard = guard.context("cannot start the process that guards the guest")?;
        Ok(Self { name, file, guard })
    }

    /// A command for `name` that holds the lock as well, so that nothing is cleared before the
    /// command has finished making it.
    pub fn program(&self, name: &str) -> Result<Command> {
        let mut command = program(name);
        command.stdin(self.file.try_clone()?);
        Ok(command)
    }

    /// Removes the domain, its mapped devices and the record.
    pub fn clear(mut self) -> Result<()> {
        clear(&self.name)?;
        self.guard.kill()?;
        Ok(self.guard.wait().map(drop)?)
    }
}

/// Waits until the run that started the domain `name` has gone, and clears what it left.
pub fn guard(name: &str) -> Result<()> {
    File::open(path_of(name))?.lock_shared()?;
    clear_abandoned()
}

pub fn clear_abandoned() -> Result<()> {
    // Whoever comes while a guest is being cleared waits here, and then finds its disks free.
    let _folder = lock_folder()?;
    for entry in fs::read_dir(FOLDER)? {
        let name = entry?.file_name().display().to_string();
        if File::open(path_of(&name)).is_ok_and(|record| record.try_lock_shared().is_ok())
            && let Err(error) = clear(&name)
        {
            eprintln!("warning: an earlier run left {name}, and it stays: {error:#}");
        }
    }
    Ok(())
}

/// Loop devices need no clearing, as each goes when its last user does.
fn clear(name: &str) -> Result<()> {
    let mut store = Store::connect()?;
    if let Some(domain) = store.find_domain(name)? {
        run(program("xl").args(["destroy", &domain.0.to_string()]))?;
        store.remove_backend_errors(domain)?;
    }
    for (device, _) in mapped_devices().filter(|(device, _)| device.starts_with(name)) {
        run(program("dmsetup").args(["remove", "--noudevrules", "--deferred", &device]))?;
    }
    match fs::remove_file(path_of(name)) {
        // Its run was just ending when we opened it.
        Err(error) if error.kind() == ErrorKind::NotFound => Ok(()),
        removed => Ok(removed?),
    }
}

fn path_of(name: &str) -> PathBuf {
    Path::new(FOLDER).join(name)
}

/// Keeps other runs waiting, for as long as the result lives.
pub fn lock_folder() -> Result<File> {
    let made = DirBuilder::new().recursive(true).mode(0o700).create(FOLDER);
    let folder = made.and_then(|()| File::open(FOLDER));
    let folder = folder.with_context(|| format!("cannot use {FOLDER}"))?;
    folder.lock()?;
    Ok(folder)
}
