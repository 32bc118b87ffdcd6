//! What a guest is made of.

use std::path::PathBuf;

/// Where a guest's kernel is.
#[derive(Clone, Debug)]
pub enum Kernel {
    /// On this machine.
    Local(PathBuf),
    /// Already in the host.
    InHost(String),
}

/// A guest to be started.
#[derive(Clone, Debug)]
#[must_use]
pub struct Config {
    pub(super) kernel: Kernel,
    pub(super) memory_mib: u64,
    pub(super) ramdisk: Option<String>,
    pub(super) disks: Vec<Disk>,
    pub(super) settings: Vec<String>,
    pub(super) debugger: Option<String>,
    options: Vec<String>,
    commands: Option<String>,
}

impl Config {
    /// A PVH guest of 64 MiB that boots the ELF file `kernel` from this machine.
    pub fn new(kernel: impl Into<PathBuf>) -> Self {
        Self::of(Kernel::Local(kernel.into()))
    }

    pub(super) fn of(kernel: Kernel) -> Self {
        Self {
            kernel,
            memory_mib: 64,
            ramdisk: None,
            disks: Vec::new(),
            settings: Vec::new(),
            debugger: None,
            options: Vec::new(),
            commands: None,
        }
    }

    /// Sets what follows `--` on the kernel's command line.
    pub fn commands(mut self, commands: impl Into<String>) -> Self {
        self.commands = Some(commands.into());
        self
    }

    /// Adds `key=value` words to the kernel's command line.
    pub fn options(mut self, options: &str) -> Self {
        self.options.push(options.to_owned());
        self
    }

    /// Sets the guest's memory, in MiB.
    pub fn memory(mut self, mib: u64) -> Self {
        self.memory_mib = mib;
        self
    }

    /// Gives the guest a file of the host as its boot module.
    pub fn ramdisk(mut self, path: &str) -> Self {
        self.ramdisk = Some(path.to_owned());
        self
    }

    /// Adds a disk. Without a [`Disk::vdev`] it gets the first free one of `xvda`, `xvdb`, ...,
    /// or for pvSCSI of `0:0:0:0`, `0:0:0:1`, ...
    pub fn disk(mut self, mut disk: Disk) -> Self {
        if disk.vdev.is_none() {
            let mut names = (0..).map(|index| match disk.backend {
                Backend::Scsi => format!("0:0:0:{index}"),
                _ => guest_name("xvd", index),
            });
            disk.vdev = names.find(|name| self.disks.iter().all(|other| other.name() != name));
        }
        self.disks.push(disk);
        self
    }

    /// Adds a line to the xl configuration, such as `on_reboot = "restart"`. The last one counts.
    pub fn setting(mut self, line: &str) -> Self {
        self.settings.push(line.to_owned());
        self
    }

    /// Has QEMU's emulation of Xen hold the guest for a debugger, which talks to it through the
    /// named pipes `PIPES.in` and `PIPES.out`.
    pub fn debugger(mut self, pipes: &str) -> Self {
        self.debugger = Some(pipes.to_owned());
        self
    }

    pub(super) fn command_line(&self) -> String {
        let commands = self.commands.iter().map(|text| format!("-- {text}"));
        let words: Vec<_> = self.options.iter().cloned().chain(commands).collect();
        words.join(" ")
    }
}

/// What serves a disk.
#[derive(Clone, Copy, Debug, PartialEq, Eq, clap::ValueEnum)]
pub enum Backend {
    /// Linux's blkback
    Blkback,
    /// QEMU's qdisk
    Qdisk,
    /// Linux's scsiback over LIO
    Scsi,
}

/// A file or block device of the host, as a guest's disk.
#[derive(Clone, Debug)]
#[must_use]
pub struct Disk {
    pub(super) backend: Backend,
    pub(super) path: String,
    pub(super) read_only: bool,
    pub(super) sector_size: u32,
    pub(super) stock_script: bool,
    pub(super) parameters: Vec<String>,
    /// The guest that serves it, in place of dom0.
    pub(super) server: Option<String>,
    vdev: Option<String>,
}

impl Disk {
    /// A writable disk with 512-byte sectors. Paths under `/dev` are taken as block devices.
    ///
    /// QEMU's emulation of Xen has only qdisk, and serves blkback's disks with that.
    pub fn new(backend: Backend, path: &str) -> Self {
        Self {
            backend,
            path: path.to_owned(),
            read_only: false,
            sector_size: 512,
            stock_script: false,
            parameters: Vec::new(),
            server: None,
            vdev: None,
        }
    }

    /// A disk on Linux's blkback.
    pub fn blkback(path: &str) -> Self {
        Self::new(Backend::Blkback, path)
    }

    /// A disk on QEMU's qdisk.
    pub fn qdisk(path: &str) -> Self {
        Self::new(Backend::Qdisk, path)
    }

    /// A disk that the guest called `server` serves, and knows as `target`.
    pub fn served(server: &str, target: &str) -> Self {
        Self {
            server: Some(server.to_owned()),
            ..Self::blkback(target)
        }
    }

    /// A pvSCSI disk on Linux's scsiback.
    pub fn scsi(path: &str) -> Self {
        Self::new(Backend::Scsi, path)
    }

    /// Names the disk as xl does (`xvdb`, `hdc`, `sda`, `d30`, a number), or `H:C:T:L` for pvSCSI.
    pub fn vdev(mut self, vdev: &str) -> Self {
        self.vdev = Some(vdev.to_owned());
        self
    }

    /// Forbids writing.
    pub fn read_only(mut self) -> Self {
        self.read_only = true;
        self
    }

    /// Makes it a CD-ROM, which is read-only.
    pub fn cdrom(self) -> Self {
        self.read_only().parameter("devtype=cdrom")
    }

    /// Sets the logical sector size. xl has no way to set it for qdisk.
    pub fn sector_size(mut self, bytes: u32) -> Self {
        self.sector_size = bytes;
        self
    }

    /// Leaves attaching to Xen's own hotplug script, as on any other host. It takes seconds.
    pub fn stock_script(mut self) -> Self {
        self.stock_script = true;
        self
    }

    /// Adds a parameter of xl's disk syntax, such as `no-discard`; for pvSCSI, an option of
    /// `quod-scsi attach`.
    pub fn parameter(mut self, parameter: &str) -> Self {
        self.parameters.push(parameter.to_owned());
        self
    }

    pub(super) fn name(&self) -> &str {
        self.vdev.as_deref().unwrap_or(match self.backend {
            Backend::Scsi => "0:0:0:0",
            _ => "xvda",
        })
    }
}

/// What a guest calls the disk at `index` of those whose names start with `prefix`.
pub fn guest_name(prefix: &str, index: usize) -> String {
    let letter = char::from(b'a' + (index % 26) as u8);
    match index / 26 {
        0 => format!("{prefix}{letter}"),
        rest => format!("{}{letter}", guest_name(prefix, rest - 1)),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn disks_take_the_first_free_name_of_their_kind() {
        let config = Config::new("kernel")
            .disk(Disk::blkback("a").vdev("xvdb"))
            .disk(Disk::scsi("b"))
            .disk(Disk::qdisk("c"))
            .disk(Disk::blkback("d"))
            .disk(Disk::scsi("e"));
        let names: Vec<_> = config.disks.iter().map(Disk::name).collect();
        assert_eq!(names, ["xvdb", "0:0:0:0", "xvda", "xvdc", "0:0:0:1"]);
        let later = [25, 26, 701].map(|index| guest_name("xvd", index));
        assert_eq!(later, ["xvdz", "xvdaa", "xvdzz"]);
    }
}
