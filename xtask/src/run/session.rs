//! A host with the user's disks attached, on which guests are booted.

use std::path::{Path, PathBuf};
use std::time::Duration;

use anyhow::{Context, Result, bail};

use super::args::{Args, DEFAULT_MIB};
use super::console;
use super::debugger::Debugger;
use super::working_copy::WorkingCopy;
use crate::backtrace;
use crate::build;
use crate::disk::guest_name;
use crate::lab::{self, Backend, Config, Disk, Guest, Host, HostChoice, HostOptions, Outcome};
use crate::process::quote;
use crate::project::Project;

pub struct Session {
    /// `None` if the guest runs directly on this machine's KVM, with QEMU emulating Xen.
    host: Option<Host>,
    copies: Vec<WorkingCopy>,
    config: Config,
    /// Where the kernel's symbols are, if they were kept.
    symbols: PathBuf,
    debugger: Option<Debugger>,
    logs: PathBuf,
    interactive: bool,
    limit: Duration,
}

impl Session {
    /// Makes working copies of the disk files, builds the kernel and boots the host.
    pub fn open(project: &Project, args: &Args) -> Result<Self> {
        let copies = args.attachments().map(|disk| {
            WorkingCopy::of(disk.file, disk.writable, !args.no_room)
                .with_context(|| format!("cannot attach {}", disk.file.display()))
        });
        let copies: Vec<_> = copies.collect::<Result<_>>()?;
        let kernel = match &args.kernel {
            Some(kernel) => std::path::absolute(kernel)?,
            None => build::kernel(project, &args.choice.build)?,
        };
        let logs = project.new_logs("run")?;
        let host = if args.host() == HostChoice::QemuXen && lab::kvm_emulates_xen() {
            None
        } else if args.host() == HostChoice::Intel {
            let drives: Vec<_> = copies.iter().map(WorkingCopy::drive).collect();
            Some(Host::boot_intel(&drives, &logs)?)
        } else {
            let mut options = HostOptions::new(args.host().kind());
            options.guest_mib = args.memory.unwrap_or(DEFAULT_MIB);
            options.drives = copies.iter().map(WorkingCopy::drive).collect();
            Some(Host::boot(&options, &logs)?)
        };
        describe_disks(args, &copies);

        let mut config = configure(&kernel, args, host.as_ref(), &copies)?;
        let debugger = args.gdb.then(|| Debugger::new(host.as_ref())).transpose()?;
        if let Some(debugger) = &debugger {
            config = config.debugger(debugger.pipes());
        }
        Ok(Self {
            host,
            copies,
            config,
            symbols: build::symbols_of(&kernel),
            debugger,
            logs,
            interactive: args.shell,
            limit: args.limit().unwrap_or(Duration::MAX),
        })
    }

    /// Runs the guest once. It is an error if the guest ends without closing its disks.
    pub fn boot(&self, commands: Option<&str>) -> Result<Outcome> {
        let config = match commands {
            Some(commands) => self.config.clone().commands(commands),
            None => self.config.clone(),
        };
        let mut guest = match &self.host {
            Some(host) => host.start(&config)?,
            None => Guest::start_on_kvm(&config, &self.logs)?,
        };
        if let Some(debugger) = &self.debugger {
            debugger.serve(&self.symbols)?;
        }
        if let Err(error) = console::attend(&mut guest, self.interactive, self.limit) {
            // It must have stopped writing before its disks can be kept.
            _ = guest.destroy();
            return Err(error.context(format!("the logs are in {}", self.logs.display())));
        }
        let outcome = guest.wait()?;
        if outcome.status.is_none() {
            backtrace::explain_last(&outcome.console, &self.symbols);
            let log = outcome.log.display();
            bail!("the guest stopped without an exit status; its console is in {log}");
        }
        Ok(outcome)
    }

    /// Stops the host, and moves the guest's writes into the user's files.
    pub fn close(self) -> Result<()> {
        if let Some(host) = self.host {
            host.sync_drives()?;
        }
        let commits = Vec::from_iter(self.copies.into_iter().map(WorkingCopy::commit));
        let mut failures = commits.into_iter().filter_map(Result::err);
        let first = failures.next();
        failures.for_each(|error| eprintln!("error: {error:#}"));
        first.map_or(Ok(()), Err)
    }

    /// Ends a session whose guest did not close its disks, and says what became of them.
    pub fn close_after_failure(self, keep_disks: bool) {
        let files = Vec::from_iter(self.writable().map(Path::to_owned));
        let fate = match keep_disks.then(|| self.close()) {
            None => "is left as it was before this run (--keep-disks keeps the guest's writes)",
            Some(Ok(())) => "is as the guest left it",
            Some(Err(error)) => return eprintln!("error: cannot keep the disks: {error:#}"),
        };
        for file in files {
            eprintln!("{} {fate}.", file.display());
        }
    }

    pub fn suggest_room(&self, project: &Project) {
        for file in self.writable() {
            let (tool, file) = (project.tool(), quote(&file.to_string_lossy()));
            eprintln!("If this is the full image, give it room: {tool} disk grow {file}");
        }
    }

    fn writable(&self) -> impl Iterator<Item = &Path> {
        let writable = self.copies.iter().filter(|copy| copy.drive().writable);
        writable.map(WorkingCopy::original)
    }
}

fn describe_disks(args: &Args, copies: &[WorkingCopy]) {
    let (mut xvd, mut sd) = (0.., 0..);
    for (disk, copy) in args.attachments().zip(copies) {
        let (prefix, indices) = match disk.backend {
            Backend::Scsi => ("sd", &mut sd),
            _ => ("xvd", &mut xvd),
        };
        let name = guest_name(prefix, indices.next().unwrap_or_default());
        eprintln!("{name} is {}{}", disk.file.display(), copy.remarks());
    }
}

fn configure(
    kernel: &Path,
    args: &Args,
    host: Option<&Host>,
    copies: &[WorkingCopy],
) -> Result<Config> {
    let mut config = Config::new(kernel).memory(args.memory.unwrap_or(DEFAULT_MIB));
    for option in &args.options {
        config = config.options(option);
    }
    if let Some(script) = &args.script {
        config = config.ramdisk(&match host {
            Some(host) => host.upload(script)?,
            None => script.to_string_lossy().into_owned(),
        });
    }
    for (index, (attachment, copy)) in args.attachments().zip(copies).enumerate() {
        let path = match host {
            Some(_) => Host::drive(index),
            None => copy.drive().path.to_string_lossy().into_owned(),
        };
        let disk = Disk::new(attachment.backend, &path);
        config = config.disk(match attachment.writable {
            true => disk,
            false => disk.read_only(),
        });
    }
    Ok(config)
}
