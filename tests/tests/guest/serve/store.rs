//! A storage domain at its prompt.

use anyhow::{Context, Result, ensure};
use quod_xtask::lab::{Config, Disk, Guest};

use crate::harness::Lab;

pub const PROMPT: &str = "quod> ";

/// Runs `line`, which must succeed, in a guest that is at its prompt. Returns what it printed.
pub fn at_prompt(guest: &mut Guest, line: &str) -> Result<String> {
    guest.type_keys(format!("{line}; echo 'done'.\r"));
    guest.wait_for("'done'.")?;
    guest.wait_for("\n")?;
    let output = guest.wait_for(PROMPT)?;
    ensure!(output.contains("done.\n"), "{line}: {output}");
    Ok(output)
}

pub struct Store {
    pub guest: Guest,
}

impl Store {
    /// Boots it with `mib` of memory, runs `setup`, and starts to serve.
    pub fn start(
        lab: &Lab,
        mib: u64,
        disks: impl IntoIterator<Item = Disk>,
        setup: &str,
    ) -> Result<Self> {
        let config = lab.quod()?.memory(mib);
        let mut guest = lab.start(&disks.into_iter().fold(config, Config::disk))?;
        guest.wait_for(PROMPT)?;
        at_prompt(&mut guest, &format!("{setup}; serve"))?;
        Ok(Self { guest })
    }

    pub fn run(&mut self, line: &str) -> Result<String> {
        at_prompt(&mut self.guest, line)
    }

    pub fn disk(&self, target: &str) -> Disk {
        Disk::served(self.guest.name(), target)
    }

    /// How many event channels it has open.
    pub fn ports(&mut self) -> Result<u64> {
        let counters = self.run("counters")?;
        let ports = counters.lines().find_map(|it| it.strip_prefix("ports: "));
        Ok(ports.context("no count of ports")?.parse()?)
    }

    /// Requires that it is back at `ports`, has no device, and keeps no dead domain by a mapping.
    pub fn assert_holds_nothing(&mut self, lab: &Lab, ports: u64) -> Result<()> {
        let devices = format!(
            "xenstore-exists /local/domain/{}/backend",
            self.guest.domid()
        );
        let left = lab.sh(&format!(
            "for try in $(seq 20); do
                 left=$(xl list | grep null || :; ! {devices} || echo devices)
                 [ \"$left\" ] || break; sleep 0.5
             done; echo $left"
        ))?;
        ensure!(left.is_empty(), "left behind: {left}");
        ensure!(self.ports()? == ports && !self.run("lsblk")?.contains("SERVED"));
        Ok(())
    }

    pub fn shut_down(mut self) -> Result<()> {
        self.guest.xl("shutdown")?;
        self.guest.wait()?.success().map(drop)
    }
}
