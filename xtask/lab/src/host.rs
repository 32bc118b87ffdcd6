//! A running host: commands, files and guests.

use std::collections::HashMap;
use std::fs;
use std::path::{Path, PathBuf};
use std::sync::atomic::{AtomicU32, Ordering};
use std::sync::{Arc, Mutex};
use std::time::Duration;

use anyhow::{Context, Result, ensure};

use super::bochs::Bochs;
use super::domain::Domain;
use super::machine::{DRIVE_LETTERS, GUEST_ROOT, Machine};
use super::{Config, Disk, Guest, Job, Kernel, LinuxGuest, Outcome, Tree};
use crate::process::{capture, quote};
use crate::progress;

/// How long a command or a guest may take unless told otherwise; generous, for busy machines.
pub const DEFAULT_LIMIT: Duration = Duration::from_secs(300);

/// The addresses of the hosts of [`Host::boot_pair`], from a range that is kept for examples.
pub const PAIR_ADDRESSES: [&str; 2] = ["192.0.2.1", "192.0.2.2"];

/// Holds every file that [`Host::clean`] removes.
const SCRATCH: &str = "/tmp/scratch";

const RELEASE_DEVICES: &str =
    "if [ -d /sys/module/dm_mod ]; then dmsetup remove_all; fi; losetup -D";

/// Which implementation of Xen a guest runs on.
#[derive(Clone, Copy, Debug, PartialEq, Eq, clap::ValueEnum)]
pub enum HostKind {
    /// The Xen hypervisor, with xl and a Linux dom0
    Xen,
    /// QEMU's emulation of Xen, on KVM
    QemuXen,
}

/// What `--host` chooses: an implementation of Xen, and the computer under it.
#[derive(Clone, Copy, Debug, PartialEq, Eq, clap::ValueEnum)]
#[non_exhaustive]
pub enum HostChoice {
    /// The Xen hypervisor, with xl and a Linux dom0
    Xen,
    /// QEMU's emulation of Xen, on KVM
    QemuXen,
    /// Xen on an Intel processor under Bochs, whose clock counts instructions. It is slow
    Intel,
}

impl HostChoice {
    /// The implementation of Xen.
    pub fn kind(self) -> HostKind {
        match self {
            Self::Xen | Self::Intel => HostKind::Xen,
            Self::QemuXen => HostKind::QemuXen,
        }
    }
}

/// What to boot.
#[derive(Clone, Debug)]
pub struct HostOptions {
    /// The implementation of Xen.
    pub kind: HostKind,
    /// The memory set aside for guests, in MiB.
    pub guest_mib: u64,
    /// Files of this machine that the host gets as block devices; see [`Host::drive`].
    pub drives: Vec<Drive>,
}

/// A file of this machine that a host uses in place.
#[derive(Clone, Debug)]
pub struct Drive {
    /// Its absolute path.
    pub path: PathBuf,
    /// Whether the host may write it.
    pub writable: bool,
}

impl HostOptions {
    /// A host with room for 1 GiB of guests.
    pub fn new(kind: HostKind) -> Self {
        Self {
            kind,
            guest_mib: 1024,
            drives: Vec::new(),
        }
    }
}

/// A handle to a running host, which stops when the last handle is dropped.
///
/// Paths inside the host are `str`; paths on this machine are `Path`.
#[derive(Clone)]
pub struct Host {
    shared: Arc<Shared>,
    logs: PathBuf,
}

struct Shared {
    machine: Machine,
    kind: HostKind,
    /// The drives of an Intel host, each with the host's copy of it.
    copies: Mutex<Vec<(Drive, String)>>,
    names: AtomicU32,
    kernels: Mutex<HashMap<PathBuf, String>>,
}

impl Host {
    /// Boots a host, making the lab first if need be. Its log and its guests' go to `logs`.
    pub fn boot(options: &HostOptions, logs: &Path) -> Result<Self> {
        Self::boot_with(options, &[], logs)
    }

    /// Boots two hosts with a network between them, on which they have [`PAIR_ADDRESSES`]. It is a
    /// Unix socket between their emulators, and reaches nothing else.
    pub fn boot_pair(options: &HostOptions, logs: &Path) -> Result<[Self; 2]> {
        let folder = tempfile::tempdir()?;
        let cable = folder.path().join("cable");
        let cable = cable.to_string_lossy().replace(',', ",,");
        let boot = |index: usize, listens: &str| -> Result<Self> {
            let devices = [
                "-netdev".into(),
                format!("stream,id=cable,server={listens},addr.type=unix,addr.path={cable}"),
                "-device".into(),
                format!("virtio-net-pci,netdev=cable,romfile=,mac=02:00:00:00:00:0{index}"),
            ];
            let host = Self::boot_with(options, &devices, &logs.join(format!("host{index}")))?;
            host.sh(&format!(
                "modprobe virtio_net; busybox ip link set lo up; busybox ip link set eth0 up
                 busybox ip address add {}/24 dev eth0",
                PAIR_ADDRESSES[index]
            ))?;
            Ok(host)
        };
        Ok([boot(0, "on")?, boot(1, "off")?])
    }

    fn boot_with(options: &HostOptions, devices: &[String], logs: &Path) -> Result<Self> {
        let most = DRIVE_LETTERS.count();
        ensure!(options.drives.len() <= most, "at most {most} disks fit");
        fs::create_dir_all(logs)?;
        let system = Machine::system(options.kind)?;
        let what = match options.kind {
            HostKind::Xen => "Booting Xen under emulation",
            HostKind::QemuXen => "Booting Linux with KVM under emulation",
        };
        let machine = progress::step(what, || Machine::boot(system, options, devices, logs))?;
        Self::on(machine, options.kind, logs)
    }

    /// Boots Xen on an Intel processor under Bochs, or takes a turn on the host of `quod keep`.
    ///
    /// It has one processor and about 950 MiB for guests. `drives` are copied into its memory,
    /// last until [`Host::clean`], and are copied back by [`Host::sync_drives`].
    pub fn boot_intel(drives: &[Drive], logs: &Path) -> Result<Self> {
        let most = DRIVE_LETTERS.count();
        ensure!(drives.len() <= most, "at most {most} disks fit");
        fs::create_dir_all(logs)?;
        let system = Machine::system(HostKind::Xen)?;
        Bochs::tree()?;
        let boot = || Machine::boot_intel(system, logs);
        let machine = progress::step("Waiting for Xen under Bochs", boot)?;
        // A kept host is as its last user left it, who may have been interrupted.
        let reset = format!(
            "for id in $(xenstore-list /local/domain); do [ $id = 0 ] || xl destroy $id || :; done
             {RELEASE_DEVICES}; rm -rf {SCRATCH} /dev/vd[d-z] /tmp/kernel* /var/log/xen/console/*"
        );
        machine.agent.spawn(&reset).output(DEFAULT_LIMIT)?;
        let host = Self::on(machine, HostKind::Xen, logs)?;
        for (index, drive) in drives.iter().enumerate() {
            let (copy, name) = (host.upload(&drive.path)?, Self::drive(index));
            // A loop device leaves out a last sector that is not whole.
            host.sh(&format!(
                "truncate -s %512 {copy}; ln -s $(losetup -f --show {copy}) {name}"
            ))?;
            let mut copies = host.shared.copies.lock().unwrap();
            copies.push((drive.clone(), copy));
        }
        Ok(host)
    }

    fn on(machine: Machine, kind: HostKind, logs: &Path) -> Result<Self> {
        let host = Self {
            logs: logs.to_owned(),
            shared: Arc::new(Shared {
                machine,
                kind,
                copies: Mutex::default(),
                names: AtomicU32::new(1),
                kernels: Mutex::default(),
            }),
        };
        host.sh(&format!("mkdir {SCRATCH}"))?;
        Ok(host)
    }

    /// Another handle to the same host, whose guests log to `logs`.
    pub fn logging_to(&self, logs: &Path) -> Self {
        Self {
            shared: self.shared.clone(),
            logs: logs.to_owned(),
        }
    }

    /// The folder that gets the logs.
    pub fn logs(&self) -> &Path {
        &self.logs
    }

    /// The implementation of Xen.
    pub fn kind(&self) -> HostKind {
        self.shared.kind
    }

    /// Whether this is the Intel host, whose clock counts instructions.
    pub fn is_intel(&self) -> bool {
        self.qemu_pid().is_none()
    }

    /// Makes sure that the files of the writable drives hold all that was written to them.
    pub fn sync_drives(&self) -> Result<()> {
        self.sh("sync /dev/vd*")?;
        let copies = self.shared.copies.lock().unwrap();
        for (drive, copy) in copies.iter().filter(|(drive, _)| drive.writable) {
            let fetched = tempfile::NamedTempFile::new()?;
            self.download(copy, &fetched)?;
            // In place, since the drive's file may be open, or have no name.
            let mut cp = Tree::tools()?.tool("cp")?;
            capture(cp.arg(fetched.path()).arg(&drive.path))?;
        }
        Ok(())
    }

    /// The process of the QEMU that plays this host; `None` for the Intel host.
    pub fn qemu_pid(&self) -> Option<u32> {
        self.shared.machine.qemu_pid()
    }

    /// The host's block device for entry `index` of [`HostOptions::drives`].
    pub fn drive(index: usize) -> String {
        let letter = { DRIVE_LETTERS }.nth(index);
        format!("/dev/vd{}", letter.expect("no such drive"))
    }

    /// Starts `script` in the background, under `bash -e -o pipefail`.
    pub fn spawn(&self, script: &str) -> Job {
        self.shared.machine.agent.spawn(script)
    }

    /// Runs `script`, which must succeed, and returns its output without the last newline.
    pub fn sh(&self, script: &str) -> Result<String> {
        let output = self.spawn(script).output(DEFAULT_LIMIT)?;
        Ok(output.trim_end_matches('\n').to_owned())
    }

    /// A path in the host's memory that nothing uses yet.
    pub fn new_path(&self) -> String {
        format!("{SCRATCH}/{}", self.new_name("file"))
    }

    /// Makes a sparse file of `bytes` zeroes in the host and returns its path.
    pub fn blank(&self, bytes: u64) -> Result<String> {
        let path = self.new_path();
        self.sh(&format!("truncate -s {bytes} {path}"))?;
        Ok(path)
    }

    /// Makes a file in the host that holds `content` and returns its path.
    pub fn write(&self, content: impl AsRef<[u8]>) -> Result<String> {
        let file = tempfile::NamedTempFile::new()?;
        fs::write(&file, content)?;
        self.upload(&file)
    }

    /// The content of a file in the host.
    pub fn read(&self, path: &str) -> Result<Vec<u8>> {
        let file = tempfile::NamedTempFile::new()?;
        self.download(path, &file)?;
        Ok(fs::read(&file)?)
    }

    /// Copies a file into the host's memory, holes and all, and returns its path there.
    pub fn upload(&self, local: impl AsRef<Path>) -> Result<String> {
        let path = self.new_path();
        self.shared.machine.upload(local.as_ref(), &path)?;
        Ok(path)
    }

    /// Copies a file out of the host, replacing `local`.
    pub fn download(&self, path: &str, local: impl AsRef<Path>) -> Result<()> {
        self.shared.machine.download(path, local.as_ref())
    }

    /// Grows a file to `bytes`, and with it the disk of any guest that blkback serves from it.
    pub fn grow(&self, path: &str, bytes: u64) -> Result<()> {
        let path = quote(path);
        self.sh(&format!(
            "truncate -s {bytes} {path}
             for loop in $(losetup -nO NAME -j {path}); do losetup -c $loop; done"
        ))
        .map(drop)
    }

    /// Starts a guest and leaves it running.
    pub fn start(&self, config: &Config) -> Result<Guest> {
        Guest::start(self, config).context("cannot start the guest")
    }

    /// The xl configuration of a guest called `name`, for a script that creates it by itself.
    pub fn xl_configuration(&self, name: &str, config: &Config) -> Result<String> {
        Domain::new(self, name, config).configuration()
    }

    /// Runs a guest until it shuts down.
    pub fn run(&self, config: &Config) -> Result<Outcome> {
        self.start(config)?.wait()
    }

    /// A Linux guest that runs the bash script `job` in the lab's tree and powers off.
    ///
    /// `blkfront` holds that module's parameters, such as `max_ring_page_order=1`.
    pub fn linux(&self, job: &str, blkfront: &[&str]) -> Result<Config> {
        let guest = LinuxGuest::of(&self.shared.machine.system, job, blkfront, "xvdz")?;
        Ok(Config::of(Kernel::InHost("/boot/linux".to_owned()))
            .memory(768)
            .ramdisk(&self.write(guest.initramfs)?)
            .options(&guest.options)
            .disk(Disk::blkback(GUEST_ROOT).vdev("xvdz").read_only()))
    }

    /// [`sh`](Self::sh) for a script that uses LVM's tools, which have to do without udev here.
    pub fn sh_with_lvm(&self, script: &str) -> Result<String> {
        self.sh(&format!(
            "export LVM_SYSTEM_DIR=/tmp/lvm LVM_SUPPRESS_FD_WARNINGS=1
            mkdir -p $LVM_SYSTEM_DIR; modprobe dm-mod
            echo 'activation {{ udev_sync = 0 udev_rules = 0 monitoring = 0 }}
                backup {{ backup = 0 archive = 0 }} devices {{ hints = \"none\" }}' >/tmp/lvm/lvm.conf
            {script}"
        ))
    }

    /// The file on this machine that holds [`GUEST_ROOT`].
    pub fn guest_root_file(&self) -> PathBuf {
        self.shared.machine.system.file("root.img")
    }

    /// Removes the files, loop devices and mapped devices made so far. Guests must be gone.
    pub fn clean(&self) -> Result<()> {
        let clean = format!("{RELEASE_DEVICES}; rm -rf {SCRATCH}/*");
        self.sh(&clean).map(drop)
    }

    pub(super) fn new_name(&self, prefix: &str) -> String {
        let number = self.shared.names.fetch_add(1, Ordering::Relaxed);
        format!("{prefix}{number}")
    }

    /// Where `kernel` is in the host. Each is copied in once.
    pub(super) fn kernel(&self, kernel: &Kernel) -> Result<String> {
        let local = match kernel {
            Kernel::InHost(path) => return Ok(path.clone()),
            Kernel::Local(local) => local,
        };
        let mut kernels = self.shared.kernels.lock().unwrap();
        if !kernels.contains_key(local) {
            let path = self.new_name("/tmp/kernel");
            self.shared.machine.upload(local, &path)?;
            kernels.insert(local.clone(), path);
        }
        Ok(kernels[local].clone())
    }
}
