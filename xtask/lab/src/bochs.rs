//! The Intel computer: Bochs, with VMX and EPT, and a clock that counts instructions.

use std::fs::{self, File};
use std::os::unix::fs::symlink;
use std::os::unix::process::CommandExt;
use std::path::{Path, PathBuf};
use std::process::{Child, Stdio};
use std::{env, ffi::OsStr, os::unix::ffi::OsStrExt};

use anyhow::{Context, Result, ensure};
use rustix::process::{Pid, Signal, kill_process};
use rustix::pty::{self, OpenptFlags};

use super::system::{LINUX_OPTIONS, System, XEN_OPTIONS};
use super::{Tree, initramfs};
use crate::process::{self, capture};

/// The instructions of Xen, dom0 and the guests together that make one second on the Intel host.
pub const INSTRUCTIONS_PER_SECOND: u64 = 400_000_000;

/// The disk in a computer's folder that carries files in and out.
pub const SHUTTLE_FILE: &str = "shuttle.img";
/// The console of Xen and dom0, in a computer's folder.
pub const LOG_FILE: &str = "host.log";

const PACKAGES: &str =
    "bochs,bochs-term,bochsbios,vgabios,ncurses-base,isolinux,syslinux-common,xorriso";
/// This model has no fast `rep movsb`, which Linux would use and Bochs would count byte by byte.
const DEFAULT_MODEL: &str = "corei7_sandy_bridge_2600k";
const MEMORY_MIB: u64 = 2048;
const DOM0_MIB: u64 = 1024;
const SHUTTLE_BYTES: u64 = 2 << 30;

/// The processor that Bochs is to play: the one that `QUOD_INTEL_MODEL` names, or a Sandy Bridge.
pub fn intel_model() -> Result<String> {
    let named = env::var("QUOD_INTEL_MODEL").unwrap_or_default();
    ensure!(
        named.chars().all(|c| c.is_ascii_alphanumeric() || c == '_'),
        "QUOD_INTEL_MODEL is {named:?}; it takes a model of Bochs, such as corei3_cnl"
    );
    Ok(if named.is_empty() {
        DEFAULT_MODEL.to_owned()
    } else {
        named
    })
}

/// A running Bochs, killed when dropped.
pub struct Bochs {
    child: Child,
}

impl Bochs {
    /// Fetches Bochs and its boot loader, if they are not in the cache.
    pub fn tree() -> Result<Tree> {
        Tree::of_packages("bochs", PACKAGES, "Fetching Bochs, once")
    }

    /// Switches the computer on, with its files in the empty `folder` and its console in `log`.
    ///
    /// Also returns our end of the serial port on which the agent listens.
    pub fn start(system: &System, folder: &Path, log: &Path) -> Result<(Self, File)> {
        let tree = Self::tree()?;
        make_boot_disc(&tree, system, folder)?;
        // Bochs locks an image by its name, and takes only plain names well, so all are links.
        File::create(log)?;
        for (name, target) in [
            ("root.img", system.file("root.img")),
            ("guest-root.img", system.file("root.img")),
            ("firmware", tree.root().join("usr/share")),
            ("console", std::path::absolute(log)?),
        ] {
            symlink(target, folder.join(name))?;
        }
        File::create(folder.join(SHUTTLE_FILE))?.set_len(SHUTTLE_BYTES)?;
        let (port, their_end) = pseudo_terminal()?;
        let settings = configuration(&intel_model()?, &their_end);
        fs::write(folder.join("bochsrc"), settings)?;

        let mut bochs = tree.tool("bochs-bin")?;
        let plugins = tree.root().join("usr/lib/x86_64-linux-gnu/bochs/plugins");
        bochs.current_dir(folder).args(["-q", "-f", "bochsrc"]);
        bochs.env("LTDL_LIBRARY_PATH", plugins);
        // Debian's Bochs must have a display. The text one can draw into nothing, and opens no port.
        bochs.env("TERMINFO", tree.root().join("usr/share/terminfo"));
        bochs.env("TERM", "vt100");
        bochs.stdin(Stdio::null()).stdout(Stdio::null());
        bochs.stderr(File::options().append(true).open(log)?);
        // A paused process ignores the signal that ends it with us. Linux wakes it to take that
        // signal only if it has a process group of its own.
        bochs.process_group(0);
        let child = process::spawn(bochs)?;
        Ok((Self { child }, port))
    }

    /// Stops the computer's clock. Even an idle Bochs takes a whole processor.
    pub fn pause(&self) -> Result<()> {
        Ok(kill_process(Pid::from_child(&self.child), Signal::STOP)?)
    }

    /// Undoes [`Bochs::pause`].
    pub fn resume(&self) -> Result<()> {
        Ok(kill_process(Pid::from_child(&self.child), Signal::CONT)?)
    }

    /// Whether Bochs has ended.
    pub fn has_stopped(&mut self) -> bool {
        !matches!(self.child.try_wait(), Ok(None))
    }
}

impl Drop for Bochs {
    fn drop(&mut self) {
        let _ = self.child.kill();
        let _ = self.child.wait();
    }
}

fn configuration(model: &str, agent_port: &Path) -> String {
    let agent_port = agent_port.display();
    format!(
        "romimage: file=firmware/bochs/BIOS-bochs-latest, options=fastboot
vgaromimage: file=firmware/vgabios/vgabios.bin
cpu: model={model}, count=1, ips={INSTRUCTIONS_PER_SECOND}
cpu: reset_on_triple_fault=0, ignore_bad_msrs=1
memory: guest={MEMORY_MIB}, host={MEMORY_MIB}
clock: sync=none, time0=1800000000
ata0-master: type=disk, path=root.img, mode=volatile
ata0-slave: type=disk, path=guest-root.img, mode=volatile
ata1-master: type=disk, path={SHUTTLE_FILE}, mode=flat
ata1-slave: type=cdrom, path=boot.iso, status=inserted
boot: cdrom
com1: enabled=1, mode=file, dev=console
com2: enabled=1, mode=term, dev={agent_port}
display_library: term
speaker: enabled=0
sound: driver=dummy
log: /dev/null
panic: action=fatal
"
    )
}

/// Writes `boot.iso`. Bochs cannot load a kernel by itself, as QEMU can.
fn make_boot_disc(tree: &Tree, system: &System, folder: &Path) -> Result<()> {
    let disc = tempfile::tempdir_in(folder)?;
    let loader = disc.path().join("isolinux");
    fs::create_dir(&loader)?;
    for file in [
        "ISOLINUX/isolinux.bin",
        "syslinux/modules/bios/ldlinux.c32",
        "syslinux/modules/bios/libcom32.c32",
        "syslinux/modules/bios/mboot.c32",
    ] {
        let file = tree.root().join("usr/lib").join(file);
        fs::copy(&file, loader.join(file.file_name().unwrap_or_default()))
            .with_context(|| file.display().to_string())?;
    }
    let xen = format!(
        "{XEN_OPTIONS} com1=115200,8n1 vga=current no-real-mode noreboot \
         dom0_mem={DOM0_MIB}M,max:{DOM0_MIB}M"
    );
    let linux = format!("console=hvc0 {LINUX_OPTIONS} tree=/dev/ide role=dom0");
    let modules = format!("/xen {xen} --- /linux {linux} --- /initrd");
    let menu = format!("default xen\nlabel xen\nkernel mboot.c32\nappend {modules}\n");
    fs::write(loader.join("isolinux.cfg"), menu)?;
    let drivers = system.modules(&["ata_piix", "sd_mod"])?;
    let initrd = initramfs::build(system, &drivers, "")?;
    fs::write(disc.path().join("initrd"), initrd)?;
    for name in ["xen", "linux"] {
        symlink(system.file(name), disc.path().join(name))?;
    }

    let mut xorriso = tree.tool("xorriso")?;
    xorriso.args(["-as", "mkisofs", "-quiet", "-follow-links"]);
    xorriso.args(["-b", "isolinux/isolinux.bin", "-no-emul-boot"]);
    xorriso.args(["-boot-load-size", "4", "-boot-info-table", "-o"]);
    capture(xorriso.arg(folder.join("boot.iso")).arg(disc.path())).map(drop)
}

/// Our end of a new pseudo-terminal, and the path of the other.
fn pseudo_terminal() -> Result<(File, PathBuf)> {
    let ours = pty::openpt(OpenptFlags::RDWR | OpenptFlags::NOCTTY | OpenptFlags::CLOEXEC)?;
    pty::unlockpt(&ours)?;
    let theirs = pty::ptsname(&ours, Vec::new())?;
    Ok((ours.into(), OsStr::from_bytes(theirs.as_bytes()).into()))
}
