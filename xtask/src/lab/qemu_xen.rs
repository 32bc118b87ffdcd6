//! A guest on QEMU's emulation of Xen: in the lab, or on this machine where its KVM allows.

use std::io::{Read, Write};
use std::process::Stdio;
use std::sync::{Arc, Mutex};
use std::thread;
use std::time::Duration;

use anyhow::{Context, Result, ensure};
use rustix::process::{Pid, Signal, kill_process};

use super::job::{Control, End, Recorder};
use super::machine::{BARE_QEMU, qemu};
use super::{Backend, Config, Host, Job, Kernel, Tree};
use crate::process::{self, quote};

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
    Ok(arguments)
}

fn local_job(arguments: &[String]) -> Result<Job> {
    let mut command = qemu(&Tree::tools()?)?;
    command.args(arguments).stdin(Stdio::piped());
    command.stdout(Stdio::piped()).stderr(Stdio::piped());
    let mut child = process::spawn(command)?;
    let (pid, input) = (Pid::from_child(&child), Mutex::new(child.stdin.take()));
    let pipes = child.stdout.take().zip(child.stderr.take());
    let (output, errors) = pipes.context("QEMU has no pipes")?;

    let recorder = Arc::<Recorder>::default();
    let writer = recorder.clone();
    thread::spawn(move || {
        thread::scope(|scope| {
            scope.spawn(|| drain(errors, |bytes| writer.errors(bytes)));
            drain(output, |bytes| writer.output(bytes));
        });
        let status = child.wait().ok().and_then(|status| status.code());
        writer.end(End::Exited(status.unwrap_or(128)));
    });
    Ok(Job::new("qemu-system-x86_64", recorder, move |control| {
        let mut input = input.lock().unwrap();
        match control {
            Control::Input(bytes) => drop(input.as_mut().map(|pipe| pipe.write_all(bytes))),
            Control::CloseInput => *input = None,
            Control::Kill => drop(kill_process(pid, Signal::KILL)),
        }
    }))
}

fn drain(mut pipe: impl Read, take: impl Fn(&[u8])) {
    let mut buffer = [0; 4096];
    while let Ok(count @ 1..) = pipe.read(&mut buffer) {
        take(&buffer[..count]);
    }
}
