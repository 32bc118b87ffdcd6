//! The emulated computer that the lab runs on.

use std::fs::{self, File};
use std::io::Write;
use std::os::fd::OwnedFd;
use std::os::unix::net::UnixStream;
use std::path::Path;
use std::process::{Child, Command};
use std::sync::{Arc, Mutex};
use std::time::Duration;

use anyhow::{Context, Result};
use tempfile::TempDir;

use super::agent::Agent;
use super::bochs::Bochs;
use super::system::{LINUX_OPTIONS, System, XEN_OPTIONS};
use super::{HostKind, HostOptions, Suite, Tree, initramfs, intel, trouble};
use crate::process::{self, capture, open_path, quote};

/// The tree again, read-only, as the root disk of Linux guests.
pub const GUEST_ROOT: &str = "/dev/vdb";
/// The disk that carries files in and out; the agent's serial port is too slow for that.
const SHUTTLE: &str = "/dev/vdc";
const SHUTTLE_BYTES: u64 = 8 << 30;
/// The letters of the disks that follow, as far as the PCI bus has slots.
pub const DRIVE_LETTERS: std::ops::RangeInclusive<char> = 'd'..='z';

const HOST_MIB: u64 = 2560;
const XEN_MIB: u64 = 512;
const BOOT_LIMIT: Duration = Duration::from_secs(400);
const COPY_LIMIT: Duration = Duration::from_secs(300);

/// Bochs is up to ten times slower than QEMU.
const INTEL_SLOWNESS: u32 = 10;
/// How long the earlier users of a kept host may take, before [`INTEL_SLOWNESS`] stretches it.
const QUEUE_LIMIT: Duration = Duration::from_secs(3600);

/// A running computer, switched off when dropped unless it is a kept one.
pub struct Machine {
    pub agent: Arc<Agent>,
    pub system: System,
    tools: Tree,
    shuttle: Mutex<File>,
    emulator: Emulator,
}

enum Emulator {
    Qemu(Child),
    /// Holds Bochs and its files, unless the host is a kept one.
    Bochs(Option<(Bochs, TempDir)>),
}

impl Machine {
    /// The system that a host of this kind runs.
    pub fn system(kind: HostKind) -> Result<System> {
        System::get(match kind {
            HostKind::Xen => Suite::from_env()?,
            // Debian 12 has neither the QEMU nor the kernel for it.
            HostKind::QemuXen => Suite::Trixie,
        })
    }

    /// Boots the machine and waits until it takes commands. `devices` are more arguments for QEMU.
    pub fn boot(
        system: System,
        options: &HostOptions,
        devices: &[String],
        logs: &Path,
    ) -> Result<Self> {
        let tools = Tree::tools()?;
        let mut initrd = tempfile::tempfile()?;
        initrd.write_all(&initramfs::build(&system, &[], "")?)?;
        let shuttle = tempfile::tempfile()?;
        shuttle.set_len(SHUTTLE_BYTES)?;

        let log_path = logs.join("host.log");
        File::create(&log_path)?;
        let log = File::options().append(true).open(&log_path)?;
        let (ours, theirs) = UnixStream::pair()?;
        // Each suite runs on its own QEMU. Debian 13's traps a guest's reads of CR2 by mistake, and
        // Debian 12's Xen then answers 0, so the guest cannot tell where a page fault was.
        let mut qemu = hardware(system.tree(), options)?;
        // Relative names, because Xen's list of modules cannot hold spaces.
        qemu.current_dir(system.file(""));
        software(&mut qemu, options.kind, &open_path(&initrd));
        drive(&mut qemu, Path::new("root.img"), "snapshot=on");
        drive(&mut qemu, Path::new("root.img"), "readonly=on");
        drive(&mut qemu, &open_path(&shuttle), "");
        for extra in &options.drives {
            let access = match extra.writable {
                true => "discard=unmap,detect-zeroes=unmap",
                false => "readonly=on",
            };
            drive(&mut qemu, &extra.path, access);
        }
        qemu.args(devices).stdin(OwnedFd::from(theirs));
        qemu.stdout(log.try_clone()?).stderr(log);

        let stopped = log_path.clone();
        let machine = Self {
            emulator: Emulator::Qemu(process::spawn(qemu)?),
            agent: Agent::connect(ours, 1, move || trouble(&stopped, "stopped"))?,
            shuttle: Mutex::new(shuttle),
            system,
            tools,
        };
        let ready = machine.agent.spawn("").output(BOOT_LIMIT);
        (ready.ok()).with_context(|| trouble(&log_path, "did not come up"))?;
        Ok(machine)
    }

    /// Boots the Intel host, or waits for a turn on the kept one, until it takes commands.
    pub fn boot_intel(system: System, logs: &Path) -> Result<Self> {
        let connection = intel::connect(&system, logs)?;
        let stopped = move || trouble(&connection.log, "stopped");
        let machine = Self {
            emulator: Emulator::Bochs(connection.own),
            agent: Agent::connect(connection.line, INTEL_SLOWNESS, stopped)?,
            shuttle: Mutex::new(connection.shuttle),
            system,
            tools: Tree::tools()?,
        };
        machine.agent.spawn("").output(QUEUE_LIMIT)?;
        Ok(machine)
    }

    /// The process of QEMU, or `None` on the Intel host.
    pub fn qemu_pid(&self) -> Option<u32> {
        match &self.emulator {
            Emulator::Qemu(qemu) => Some(qemu.id()),
            Emulator::Bochs(_) => None,
        }
    }

    /// Copies a file into the machine, keeping its holes.
    pub fn upload(&self, local: &Path, remote: &str) -> Result<()> {
        let shuttle = self.shuttle.lock().unwrap();
        fs::metadata(local).with_context(|| local.display().to_string())?;
        // Handed over open, so that tar does not cut the disk short.
        let archive = File::options().write(true).open(open_path(&shuttle))?;
        let mut tar = self.tools.tool("tar")?;
        tar.args(["-cSPh", "-b2048", "--transform=s,.*,file,s", "-f-"]);
        capture(tar.arg(std::path::absolute(local)?).stdout(archive))?;
        let remote = quote(remote);
        let unpack = format!("tar -xom -b2048 -f {SHUTTLE} -C /tmp; mv /tmp/file {remote}");
        self.agent.spawn(&unpack).output(COPY_LIMIT).map(drop)
    }

    /// Copies a file out of the machine, keeping its holes.
    pub fn download(&self, remote: &str, local: &Path) -> Result<()> {
        let shuttle = self.shuttle.lock().unwrap();
        let pack = format!(
            "tar -cSPh -b2048 --transform='s,.*,file,' -f {SHUTTLE} {}; sync {SHUTTLE}",
            quote(remote)
        );
        self.agent.spawn(&pack).output(COPY_LIMIT)?;
        let local = std::path::absolute(local)?;
        let folder = tempfile::tempdir_in(local.parent().unwrap_or(&local))?;
        let mut tar = self.tools.tool("tar")?;
        tar.args(["-xom", "-b2048", "-f"]).arg(open_path(&shuttle));
        capture(tar.current_dir(&folder))?;
        Ok(fs::rename(folder.path().join("file"), local)?)
    }
}

impl Drop for Machine {
    fn drop(&mut self) {
        match &mut self.emulator {
            Emulator::Qemu(qemu) => {
                let _ = qemu.kill();
                let _ = qemu.wait();
            }
            Emulator::Bochs(own) => {
                self.agent.hang_up();
                drop(own.take());
            }
        }
    }
}

/// The tree's QEMU, with its firmware and with no devices.
pub fn qemu(tools: &Tree) -> Result<Command> {
    let mut qemu = tools.tool("qemu-system-x86_64")?;
    for firmware in ["usr/share/qemu", "usr/share/seabios"] {
        qemu.arg("-L").arg(tools.root().join(firmware));
    }
    qemu.args(BARE_QEMU);
    Ok(qemu)
}

pub const BARE_QEMU: [&str; 5] = [
    "-nodefaults",
    "-no-user-config",
    "-no-reboot",
    "-display",
    "none",
];

fn hardware(tree: &Tree, options: &HostOptions) -> Result<Command> {
    let mib = HOST_MIB + XEN_MIB + options.guest_mib + options.guest_mib / 32;
    let mut qemu = qemu(tree)?;
    qemu.args(["-accel", "tcg", "-cpu", "qemu64,+svm,+npt", "-smp", "2"]);
    // Unreserved: only the pages that are touched cost anything.
    let ram = format!("memory-backend-ram,id=ram,size={mib}M,reserve=off");
    qemu.args(["-machine", "pc,memory-backend=ram", "-object", &ram]);
    qemu.args(["-chardev", "file,id=log,path=/dev/stdout,append=on"]);
    qemu.args(["-serial", "chardev:log"]);
    qemu.args(["-chardev", "socket,id=agent,fd=0"]);
    qemu.args(["-device", "virtio-serial,max_ports=2"]);
    qemu.args(["-device", "virtserialport,chardev=agent"]);
    Ok(qemu)
}

fn software(qemu: &mut Command, kind: HostKind, initrd: &Path) {
    let linux = format!("{LINUX_OPTIONS} tree=/dev/vda");
    match kind {
        HostKind::Xen => {
            // dom0 gets the first processor and guests the second.
            let xen = format!(
                "{XEN_OPTIONS} dom0_mem={HOST_MIB}M,max:{HOST_MIB}M dom0_max_vcpus=1 dom0_vcpus_pin"
            );
            let modules = format!("linux console=hvc0 {linux} role=dom0,{}", initrd.display());
            qemu.args(["-kernel", "xen", "-append", &xen, "-initrd", &modules]);
        }
        HostKind::QemuXen => {
            qemu.args(["-kernel", "linux", "-initrd"]).arg(initrd);
            qemu.args(["-append", &format!("console=ttyS0 {linux} role=kvm")]);
        }
    }
}

fn drive(qemu: &mut Command, file: &Path, options: &str) {
    let file = file.to_string_lossy().replace(',', ",,");
    let drive = format!("file={file},format=raw,if=virtio,cache=unsafe,{options}");
    qemu.args(["-drive", drive.trim_end_matches(',')]);
}
