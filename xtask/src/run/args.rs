//! The command line of `quod run`.

use std::path::{Path, PathBuf};
use std::time::Duration;

use anyhow::{Result, ensure};

use crate::build;
use crate::lab::{Backend, HostChoice};

/// A guest's memory, unless `--memory` is given.
pub(super) const DEFAULT_MIB: u64 = 64;
const DEFAULT_TIMEOUT: u64 = 1800;

#[derive(Clone, Copy, PartialEq, Eq, clap::ValueEnum)]
enum Host {
    /// The Xen hypervisor, with xl and a Linux dom0, under emulation
    Xen,
    /// QEMU's emulation of Xen, on KVM
    QemuXen,
    /// Xen on an Intel processor under Bochs, whose clock counts instructions. It is slow
    Intel,
    /// This machine's own Xen, as root in dom0. Files and block devices are used in place
    Xl,
}

/// The arguments of `quod run`.
#[derive(clap::Args)]
pub struct Args {
    /// A disk image to attach, as xvda, xvdb, ... In the lab, it gets the writes when the guest ends
    #[arg(long = "disk", value_name = "FILE")]
    pub(super) disks: Vec<PathBuf>,
    /// A disk image to attach read-only, before those of --disk
    #[arg(long = "input", value_name = "FILE")]
    inputs: Vec<PathBuf>,
    /// A disk image to attach read-only, after those of --disk
    #[arg(long = "ro-disk", value_name = "FILE")]
    read_only_disks: Vec<PathBuf>,
    /// A disk image to attach by pvSCSI, as sda, sdb, ...
    #[arg(long = "scsi", value_name = "FILE")]
    scsi_disks: Vec<PathBuf>,
    /// Serve the xvd disks with QEMU's qdisk instead of Linux's blkback
    // Under xl, QEMU fails to create a read-only qdisk.
    #[arg(long, conflicts_with_all = ["read_only_disks", "inputs"])]
    qdisk: bool,
    /// Give a QED image no more room than its file has
    #[arg(long)]
    pub(super) no_room: bool,
    /// Keep what the guest wrote even if it crashes or times out, as a real host would
    #[arg(long)]
    pub(super) keep_disks: bool,
    /// The host to run on [default: xen; qemu-xen with --gdb]
    #[arg(long, value_enum)]
    host: Option<Host>,
    /// With --host xl, join standard input and output to the appliance's stream of this name
    #[arg(long, value_name = "NAME", conflicts_with = "shell")]
    pub(super) stream: Option<String>,
    /// Type commands at the guest's prompt. Ctrl-] shuts it down
    #[arg(long, conflicts_with_all = ["commands", "script"])]
    pub(super) shell: bool,
    /// Give this file to the guest as its boot module, which the stock appliance runs as a script
    #[arg(long, value_name = "FILE")]
    pub(super) script: Option<PathBuf>,
    /// An option for the kernel's command line
    #[arg(long = "option", short, value_name = "KEY=VALUE")]
    pub(super) options: Vec<String>,
    /// The guest's memory [default: 64, or with --host xl more for many disks]
    #[arg(long, value_name = "MIB")]
    #[arg(value_parser = clap::value_parser!(u64).range(1..=65_536))]
    pub(super) memory: Option<u64>,
    /// Give up on the guest after this long [default: 1800; none at a prompt or with --gdb]
    #[arg(long, value_name = "SECONDS")]
    pub(super) timeout: Option<u64>,
    /// Hold the guest at its start until gdb connects to a Unix socket, whose name is printed
    #[arg(long)]
    pub(super) gdb: bool,
    /// Boot this ELF file instead of building one
    #[arg(long, value_name = "FILE", conflicts_with_all = ["build", "stock"])]
    pub(super) kernel: Option<PathBuf>,
    #[command(flatten)]
    pub(super) choice: build::Choice,
    /// What the guest is to do, as in: -- 'mount xvda /d; ls /d'
    #[arg(last = true)]
    pub(super) commands: Vec<String>,
}

/// A file that is to be one of the guest's disks.
pub(super) struct Attachment<'a> {
    pub file: &'a Path,
    pub backend: Backend,
    pub writable: bool,
}

impl Args {
    /// Refuses what cannot work, before anything is built.
    pub(super) fn check(&self) -> Result<()> {
        let on_qemu = self.host() == HostChoice::QemuXen;
        ensure!(
            !self.gdb || (on_qemu && self.scsi_disks.is_empty()),
            "Debian builds Xen without its debugger, so --gdb needs --host qemu-xen and no --scsi"
        );
        ensure!(
            !on_qemu || self.scsi_disks.is_empty(),
            "QEMU's emulation of Xen has no pvSCSI; --scsi needs --host xen"
        );
        ensure!(
            !self.is_on_xl() || (!self.qdisk && self.scsi_disks.is_empty()),
            "--host xl serves every disk with blkback, so it takes neither --qdisk nor --scsi"
        );
        ensure!(
            self.is_on_xl() || self.stream.is_none(),
            "--stream needs --host xl"
        );
        for file in self.script.iter().chain(&self.kernel) {
            ensure!(file.is_file(), "there is no file {}", file.display());
        }
        ensure!(
            self.commands.is_empty() || !self.commands.concat().trim().is_empty(),
            "the commands after -- are empty"
        );
        Ok(())
    }

    pub(super) fn is_on_xl(&self) -> bool {
        self.host == Some(Host::Xl)
    }

    /// The emulated host that is meant. `--host xl` counts as Xen.
    pub(super) fn host(&self) -> HostChoice {
        match self.host {
            Some(Host::QemuXen) => HostChoice::QemuXen,
            Some(Host::Intel) => HostChoice::Intel,
            None if self.gdb => HostChoice::QemuXen,
            Some(Host::Xen | Host::Xl) | None => HostChoice::Xen,
        }
    }

    /// How long the guest may run.
    pub(super) fn limit(&self) -> Option<Duration> {
        let waits_for_user = self.shell || self.gdb;
        let default = (!waits_for_user).then_some(DEFAULT_TIMEOUT);
        self.timeout.or(default).map(Duration::from_secs)
    }

    /// The files, in the order in which the guest names its disks.
    pub(super) fn attachments(&self) -> impl Iterator<Item = Attachment<'_>> {
        let xvd = match self.qdisk {
            true => Backend::Qdisk,
            false => Backend::Blkback,
        };
        let groups = [
            (&self.inputs, xvd, false),
            (&self.disks, xvd, true),
            (&self.read_only_disks, xvd, false),
            (&self.scsi_disks, Backend::Scsi, true),
        ];
        groups.into_iter().flat_map(|(files, backend, writable)| {
            files.iter().map(move |file| Attachment {
                file,
                backend,
                writable,
            })
        })
    }
}
