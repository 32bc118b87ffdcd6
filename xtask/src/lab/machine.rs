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

use super::agent::Agent;
use super::system::System;
use super::{HostKind, HostOptions, Suite, Tree, initramfs, last_lines};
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

/// A running QEMU, killed when dropped.
pub struct Machine {
    pub agent: Arc<Agent>,
    pub system: System,
    tools: Tree,
    shuttle: Mutex<File>,
    qemu: Child,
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

    /// Boots the machine and waits until it takes commands.
    pub fn boot(system: System, options: &HostOptions, logs: &Path) -> Result<Self> {
        let tools = Tree::tools()?;
        let mut initrd = tempfile::tempfile()?;
        initrd.write_all(&initramfs::build(&system, "")?)?;
        let shuttle = tempfile::tempfile()?;
        shuttle.set_len(SHUTTLE_BYTES)?;

        let log_path = logs.join("host.log");
        File::create(&log_path)?;
        let log = File::options().append(true).open(&log_path)?;
        let (ours, theirs) = UnixStream::pair()?;
        let mut qemu = hardware(&tools, options)?;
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
        qemu.stdin(OwnedFd::from(theirs));
        qemu.stdout(log.try_clone()?).stderr(log);

        let explain = move |what: &str| {
            let log = fs::read(&log_path).unwrap_or_default();
            let tail = last_lines(&String::from_utf8_lossy(&log));
            format!(
                "the lab's host {what}; {} ends:\n{tail}",
                log_path.display()
            )
        };
        let stopped = explain.clone();
        let machine = Self {
            qemu: process::spawn(qemu)?,
            agent: Agent::connect(ours, move || stopped("stopped"))?,
            shuttle: Mutex::new(shuttle),
            system,
            tools,
        };
        let ready = machine.agent.spawn("").output(BOOT_LIMIT);
        ready.ok().with_context(|| explain("did not come up"))?;
        Ok(machine)
    }

    /// Copies a file into the machine, keeping its holes.
    pub fn upload(&self, local: &Path, remote: &str) -> Result<()> {
        let shuttle = self.shuttle.lock().unwrap();
        let local = fs::canonicalize(local).with_context(|| local.display().to_string())?;
        // Handed over open, so that tar does not cut the disk short.
        let archive = File::options().write(true).open(open_path(&shuttle))?;
        let mut tar = self.tools.tool("tar")?;
        tar.args(["-cSP", "-b2048", "--transform=s,.*,file,s", "-f-"]);
        capture(tar.arg(local).stdout(archive))?;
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
        let _ = self.qemu.kill();
        let _ = self.qemu.wait();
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

fn hardware(tools: &Tree, options: &HostOptions) -> Result<Command> {
    let mib = HOST_MIB + XEN_MIB + options.guest_mib + options.guest_mib / 32;
    let mut qemu = qemu(tools)?;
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
    let linux = "quiet panic=-1 mitigations=off init_on_alloc=0 cryptomgr.notests tree=/dev/vda";
    match kind {
        HostKind::Xen => {
            // dom0 gets the first processor and guests the second.
            let xen = format!(
                "console=com1 loglvl=warning guest_loglvl=warning bootscrub=off spec-ctrl=no \
                 xpti=no pv-l1tf=no dom0_mem={HOST_MIB}M,max:{HOST_MIB}M dom0_max_vcpus=1 \
                 dom0_vcpus_pin"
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
