//! A guest on QEMU's emulation of Xen: in the lab, or on this machine where its KVM allows.

use std::time::Duration;

use anyhow::{Result, ensure};

use super::machine::{BARE_QEMU, qemu};
use super::{Backend, Config, Host, Job, Kernel, Tree};
use crate::process::quote;

const ACCELERATOR: [&str; 4] = [
    "-accel",
    "kvm,xen-version=0x40011,kernel-irqchip=split",
    "-cpu",
    "host",
];

/// Starts the guest in the lab. The job's input and output are its console.
pub fn start_nested(host: &Host, config: &Config) -> Result<Job> {
    let arguments = arguments(config, &host.kernel(&config.kernel)?)?;
    let words = BARE_QEMU.into_iter().chain(arguments.iter().map(|a| &**a));
    let words: Vec<_> = words.map(quote).collect();
    Ok(host.spawn(&format!("exec qemu-system-x86_64 {}", words.join(" "))))
}

/// Starts the guest on this machine, to which the paths in `config` then refer.
pub fn start_here(config: &Config) -> Result<Job> {
    let kernel = match &config.kernel {
        Kernel::Local(path) => path.to_string_lossy().into_owned(),
        Kernel::InHost(path) => path.clone(),
    };
    local_job(&arguments(config, &kernel)?)
}

/// Whether this machine's own KVM can emulate Xen.
pub fn kvm_emulates_xen() -> bool {
    let arguments = ACCELERATOR.iter().chain(&["-S", "-monitor", "stdio"]);
    let arguments: Vec<_> = arguments.map(|word| word.to_string()).collect();
    local_job(&arguments).is_ok_and(|probe| {
        probe.send(b"quit\n");
        probe.output(Duration::from_secs(20)).is_ok()
    })
}

fn arguments(config: &Config, kernel: &str) -> Result<Vec<String>> {
    let mut arguments = ACCELERATOR.map(str::to_owned).to_vec();
    let mut add = |flag: &str, value: &str| arguments.extend([flag, value].map(str::to_owned));
    add("-m", &config.memory_mib.to_string());
    add("-chardev", "stdio,id=console,signal=off");
    add("-device", "xen-console,chardev=console");
    add("-kernel", kernel);
    add("-append", &config.command_line());
    if let Some(ramdisk) = &config.ramdisk {
        add("-initrd", ramdisk);
    }
    for disk in &config.disks {
        ensure!(
            disk.backend != Backend::Scsi,
            "QEMU's emulation of Xen has no pvSCSI"
        );
        let (vdev, file, sector) = (disk.name(), disk.path.replace(',', ",,"), disk.sector_size);
        let read_only = if disk.read_only { "on" } else { "off" };
        let cdrom = disk.parameters.iter().any(|p| p == "devtype=cdrom");
        let device = if cdrom { "xen-cdrom" } else { "xen-disk" };
        let drive = format!("file={file},format=raw,discard=unmap,readonly={read_only}");
        add("-drive", &format!("if=none,id=disk-{vdev},{drive}"));
        let sizes = format!("logical_block_size={sector},physical_block_size={sector}");
        let device = format!("{device},drive=disk-{vdev},vdev={vdev},{sizes}");
        add("-device", &device);
    }
    if let Some(pipes) = &config.debugger {
        let pipes = pipes.replace(',', ",,");
        add("-chardev", &format!("pipe,id=gdb,path={pipes}"));
        add("-gdb", "chardev:gdb");
        arguments.push("-S".to_owned());
    }
    Ok(arguments)
}

fn local_job(arguments: &[String]) -> Result<Job> {
    let mut command = qemu(&Tree::tools()?)?;
    command.args(arguments);
    Job::here(command)
}
