//! `quod run`: boots an appliance in the lab, with files of this machine as its disks.

mod console;
mod demo;
mod working_copy;

use std::path::{Path, PathBuf};
use std::process::ExitCode;
use std::time::Duration;

use anyhow::{Context, Result, bail, ensure};

use self::working_copy::WorkingCopy;
use crate::build;
use crate::lab::{self, Backend, Config, Disk, Guest, Host, HostKind, HostOptions, Outcome};
use crate::process::quote;
use crate::project::Project;

/// The arguments of `quod run`.
#[derive(clap::Args)]
pub struct Args {
    /// A disk image to attach, as xvda, xvdb, ... It gets the guest's writes when the guest ends
    #[arg(long = "disk", value_name = "FILE")]
    disks: Vec<PathBuf>,
    /// A disk image to attach read-only, after those of --disk
    #[arg(long = "ro-disk", value_name = "FILE")]
    read_only_disks: Vec<PathBuf>,
    /// A disk image to attach by pvSCSI, as sda, sdb, ...
    #[arg(long = "scsi", value_name = "FILE")]
    scsi_disks: Vec<PathBuf>,
    /// Serve the xvd disks with QEMU's qdisk instead of Linux's blkback
    // Under xl, QEMU fails to create a read-only qdisk.
    #[arg(long, conflicts_with = "read_only_disks")]
    qdisk: bool,
    /// The implementation of Xen
    #[arg(long, value_enum, default_value = "xen")]
    host: HostKind,
    /// Type commands at the guest's prompt. Ctrl-] shuts it down
    #[arg(long, conflicts_with_all = ["commands", "script"])]
    shell: bool,
    /// Give this file to the guest as its boot module, which the stock appliance runs as a script
    #[arg(long, value_name = "FILE")]
    script: Option<PathBuf>,
    /// An option for the kernel's command line
    #[arg(long = "option", short, value_name = "KEY=VALUE")]
    options: Vec<String>,
    /// The guest's memory
    #[arg(long, value_name = "MIB", default_value_t = 64)]
    #[arg(value_parser = clap::value_parser!(u64).range(1..=65_536))]
    memory: u64,
    /// Give up on the guest after this long [default: 1800; none at a prompt]
    #[arg(long, value_name = "SECONDS")]
    timeout: Option<u64>,
    /// Boot this ELF file instead of building one
    #[arg(long, value_name = "FILE", conflicts_with = "build")]
    kernel: Option<PathBuf>,
    #[command(flatten)]
    build: build::Args,
    /// What the guest is to do, as in: -- 'mount xvda /d; ls /d'
    #[arg(last = true)]
    commands: Vec<String>,
}

const DEFAULT_TIMEOUT: u64 = 1800;

/// Runs the guest, and returns its status.
pub fn main(mut args: Args) -> Result<ExitCode> {
    ensure!(
        args.host == HostKind::Xen || args.scsi_disks.is_empty(),
        "QEMU's emulation of Xen has no pvSCSI; --scsi needs --host xen"
    );
    for file in args.script.iter().chain(&args.kernel) {
        ensure!(file.is_file(), "there is no file {}", file.display());
    }
    let project = Project::find()?;
    let stock = project.is_quod() && args.build.example.is_none() && args.kernel.is_none();
    let commands = args.commands.join(" ");
    ensure!(
        args.commands.is_empty() || !commands.trim().is_empty(),
        "the commands after -- are empty"
    );
    let has_job = !commands.is_empty() || args.script.is_some();
    let has_disks = args.files().next().is_some();
    if !has_job && !has_disks {
        args.disks.push(demo::disk(&project)?);
    }
    let is_demo = stock && !has_job && !has_disks && !args.shell;
    args.shell |= stock && !has_job && has_disks;

    let session = Session::open(&project, &args)?;
    let outcome = match is_demo {
        true => demo::show(|commands| session.boot(Some(commands))),
        false => session.boot(Some(&*commands).filter(|text| !text.is_empty())),
    };
    let outcome = outcome.inspect_err(|_| session.report_unchanged())?;
    if outcome.console.contains("disk grow") && outcome.status != Some(0) {
        session.suggest_room(&project);
    }
    session.close()?;
    Ok(ExitCode::from(outcome.status.unwrap_or(0)))
}

impl Args {
    /// Each file, with what serves it and whether the guest may write it.
    fn files(&self) -> impl Iterator<Item = (&Path, Backend, bool)> {
        let xvd = match self.qdisk {
            true => Backend::Qdisk,
            false => Backend::Blkback,
        };
        let groups = [
            (&self.disks, xvd, true),
            (&self.read_only_disks, xvd, false),
            (&self.scsi_disks, Backend::Scsi, true),
        ];
        groups.into_iter().flat_map(|(files, backend, writable)| {
            files.iter().map(move |file| (&**file, backend, writable))
        })
    }
}

/// A host with the user's disks attached.
struct Session {
    /// Absent where this machine's own KVM plays Xen.
    host: Option<Host>,
    copies: Vec<WorkingCopy>,
    config: Config,
    logs: PathBuf,
    interactive: bool,
    limit: Duration,
}

impl Session {
    fn open(project: &Project, args: &Args) -> Result<Self> {
        let copies = args.files().map(|(file, _, writable)| {
            WorkingCopy::of(file, writable)
                .with_context(|| format!("cannot attach {}", file.display()))
        });
        let copies: Vec<_> = copies.collect::<Result<_>>()?;
        let kernel = match &args.kernel {
            Some(kernel) => std::path::absolute(kernel)?,
            None => build::kernel(project, &args.build)?,
        };
        let logs = project.new_logs("run")?;
        let host = if args.host == HostKind::QemuXen && lab::kvm_emulates_xen() {
            None
        } else {
            let mut options = HostOptions::new(args.host);
            options.guest_mib = args.memory;
            options.drives = copies.iter().map(WorkingCopy::drive).collect();
            Some(Host::boot(&options, &logs)?)
        };

        let mut config = Config::new(kernel).memory(args.memory);
        for option in &args.options {
            config = config.options(option);
        }
        if let Some(script) = &args.script {
            config = config.ramdisk(&match &host {
                Some(host) => host.upload(script)?,
                None => script.to_string_lossy().into_owned(),
            });
        }
        for (index, ((_, backend, _), copy)) in args.files().zip(&copies).enumerate() {
            let drive = copy.drive();
            let disk = match host {
                Some(_) => Disk::new(backend, &Host::drive(index)),
                None => Disk::new(backend, &drive.path.to_string_lossy()),
            };
            config = config.disk(if drive.writable {
                disk
            } else {
                disk.read_only()
            });
        }
        let timeout = args.timeout.or((!args.shell).then_some(DEFAULT_TIMEOUT));
        Ok(Self {
            host,
            copies,
            config,
            logs,
            interactive: args.shell,
            limit: timeout.map_or(Duration::MAX, Duration::from_secs),
        })
    }

    /// Runs the guest once. It is an error if the guest ends without closing its disks.
    fn boot(&self, commands: Option<&str>) -> Result<Outcome> {
        let config = match commands {
            Some(commands) => self.config.clone().commands(commands),
            None => self.config.clone(),
        };
        let mut guest = match &self.host {
            Some(host) => host.start(&config)?,
            None => Guest::start_on_kvm(&config, &self.logs)?,
        };
        console::attend(&mut guest, self.interactive, self.limit)
            .with_context(|| format!("the logs are in {}", self.logs.display()))?;
        let outcome = guest.wait()?;
        if outcome.status.is_none() {
            let log = outcome.log.display();
            bail!("the guest stopped without an exit status; its console is in {log}");
        }
        Ok(outcome)
    }

    /// Stops the host, and moves the guest's writes into the user's files.
    fn close(self) -> Result<()> {
        if let Some(host) = self.host {
            host.sh("sync /dev/vd*")?;
        }
        let commits = Vec::from_iter(self.copies.into_iter().map(WorkingCopy::commit));
        let mut failures = commits.into_iter().filter_map(Result::err);
        let first = failures.next();
        failures.for_each(|error| eprintln!("error: {error:#}"));
        first.map_or(Ok(()), Err)
    }

    fn writable(&self) -> impl Iterator<Item = &Path> {
        let writable = self.copies.iter().filter(|copy| copy.drive().writable);
        writable.map(WorkingCopy::original)
    }

    fn report_unchanged(&self) {
        for file in self.writable() {
            eprintln!("{} is left as it was before this run.", file.display());
        }
    }

    fn suggest_room(&self, project: &Project) {
        for file in self.writable() {
            let (tool, file) = (project.tool(), quote(&file.to_string_lossy()));
            eprintln!("If this is the full image, give it room: {tool} disk grow {file}");
        }
    }
}
