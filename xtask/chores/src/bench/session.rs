//! What the measurements share: the host, Quod's kernel, and the program for Linux.

use std::path::PathBuf;

use anyhow::Result;
use quod_lab::{Config, Disk, Host, HostKind, HostOptions, Shell};
use quod_xtask::build;
use quod_xtask::project::Project;

use super::args::Args;
use super::data::Data;
use super::quiet::{self, Subject};
use super::turns::Turns;

/// Reading the clock traps under emulation, though not on hardware, unless the guest has this.
pub const NATIVE_CLOCK: &str = "tsc_mode = \"native\"";

/// A benchmark in progress. It boots its host when a row first needs one.
pub struct Bench<'a> {
    pub project: &'a Project,
    pub args: &'a Args,
    pub turns: &'a mut Turns,
    rig: Option<Rig<'a>>,
}

/// A running host, set up for measuring.
#[derive(Clone)]
pub struct Rig<'a> {
    pub args: &'a Args,
    pub host: Host,
    pub data: Data,
    /// The stock appliance, with no disks yet.
    pub quod: Config,
    /// The same with the kernel from `--baseline`.
    pub baseline: Option<Config>,
}

impl<'a> Bench<'a> {
    pub fn new(project: &'a Project, args: &'a Args, turns: &'a mut Turns) -> Self {
        Self {
            project,
            args,
            turns,
            rig: None,
        }
    }

    pub fn rig(&mut self) -> Result<Rig<'a>> {
        let rig = match self.rig.take() {
            Some(rig) => rig,
            None => Rig::boot(self.project, self.args)?,
        };
        Ok(self.rig.insert(rig).clone())
    }

    /// Removes the disks of the last part.
    pub fn clean(&self) -> Result<()> {
        self.rig.as_ref().map_or(Ok(()), |rig| rig.host.clean())
    }
}

impl<'a> Rig<'a> {
    fn boot(project: &Project, args: &'a Args) -> Result<Self> {
        let kernel = match &args.kernel {
            Some(kernel) => std::path::absolute(kernel)?,
            // Then no such guest is ever started.
            None if args.without_quod => PathBuf::new(),
            None => build::kernel(project, &build::Args::default())?,
        };
        let baseline = args.baseline.as_ref().map(std::path::absolute);
        let baseline = baseline.transpose()?;
        let program = Data::build(project)?;
        let logs = project.new_logs("bench")?;
        let mut options = HostOptions::new(HostKind::Xen);
        options.guest_mib = 2048;
        let host = match args.is_intel() {
            true => Host::boot_intel(&[], &logs)?,
            false => Host::boot(&options, &logs)?,
        };
        let guest = |kernel| {
            let guest = Config::new(kernel).memory(128).setting(NATIVE_CLOCK);
            guest.options(&args.options.join(" "))
        };
        Ok(Self {
            args,
            data: Data::install(&host, &program)?,
            quod: guest(kernel),
            baseline: baseline.map(guest),
            host,
        })
    }

    /// Boots Quod to its prompt.
    pub fn quod_with(&self, disks: impl IntoIterator<Item = Disk>) -> Result<Shell> {
        self.start(&self.quod, disks)
    }

    /// Boots `guest`, which is a build of Quod, to its prompt.
    pub fn start(&self, guest: &Config, disks: impl IntoIterator<Item = Disk>) -> Result<Shell> {
        let config = disks.into_iter().fold(guest.clone(), Config::disk);
        Shell::of_quod(self.host.start(&config)?)
    }

    /// Runs `work`, and also says whether it was disturbed.
    pub fn watch<T>(&self, work: impl FnOnce() -> Result<T>) -> Result<(T, bool)> {
        let qemu = self.host.qemu_pid();
        quiet::watch(qemu.map_or(Subject::Nothing, Subject::Qemu), work)
    }
}
