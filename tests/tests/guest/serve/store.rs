//! A storage domain at its prompt.

use anyhow::{Context, Result, ensure};
use quod_xtask::lab::{Config, Disk, Shell};

use crate::harness::Lab;

pub struct Store {
    pub shell: Shell,
}

impl Store {
    /// Boots it with `mib` of memory, runs `setup`, and starts to serve.
    pub fn start(
        lab: &Lab,
        mib: u64,
        disks: impl IntoIterator<Item = Disk>,
        setup: &str,
    ) -> Result<Self> {
        let config = (disks.into_iter()).fold(lab.quod()?.memory(mib), Config::disk);
        let mut shell = Shell::of_quod(lab.start(&config)?)?;
        shell.ask(&format!("{setup}; serve"))?;
        Ok(Self { shell })
    }

    pub fn run(&mut self, line: &str) -> Result<String> {
        self.shell.ask(line)
    }

    pub fn disk(&self, target: &str) -> Disk {
        Disk::served(self.shell.guest.name(), target)
    }

    /// How many event channels it has open.
    pub fn ports(&mut self) -> Result<u64> {
        let counters = self.run("counters")?;
        let ports = counters.lines().find_map(|it| it.strip_prefix("ports: "));
        Ok(ports.context("no count of ports")?.parse()?)
    }

    /// Waits until `lsblk` shows `text` so many times.
    pub fn wait_until_listed(&mut self, count: usize, text: &str) -> Result<()> {
        for _ in 0..30 {
            if self.run("lsblk")?.matches(text).count() == count {
                return Ok(());
            }
            self.run("sleep 0.5")?;
        }
        anyhow::bail!("not {count} of {text} in {}", self.run("lsblk")?)
    }

    /// Requires that it is back at `ports`, has no device, and keeps no dead domain by a mapping.
    pub fn assert_holds_nothing(&mut self, lab: &Lab, ports: u64) -> Result<()> {
        self.wait_until_listed(0, "SERVED")?;
        let domains = lab.sh("xl list")?;
        ensure!(!domains.contains("null"), "{domains}");
        ensure!(self.ports()? == ports, "it has kept a port");
        Ok(())
    }

    /// dom0 is the cheapest Linux to hand, but no request of its may ever be left unanswered.
    pub fn attach_to_dom0(&self, lab: &Lab, target: &str, vdev: &str) -> Result<()> {
        let name = self.shell.guest.name();
        lab.sh(&format!(
            "modprobe xen-blkfront; xl block-attach 0 backend={name},vdev={vdev},target={target}
             until [ -b /dev/{vdev} ]; do sleep 0.1; done"
        ))
        .map(drop)
    }

    pub fn shut_down(mut self) -> Result<()> {
        self.shell.guest.xl("shutdown")?;
        self.shell.guest.wait()?.success().map(drop)
    }
}

/// Removes a disk whose backend has ended.
pub fn detach_from_dom0(lab: &Lab, vdev: &str) -> Result<()> {
    lab.sh(&format!(
        "xl block-detach 0 {vdev} || :; while [ -b /dev/{vdev} ]; do sleep 0.1; done"
    ))
    .map(drop)
}
