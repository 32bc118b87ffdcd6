//! A guest as xl knows it: its configuration, its disks in dom0, and the process that watches it.

use std::collections::HashMap;
use std::time::Duration;

use anyhow::{Context, Result, ensure};

use super::host::DEFAULT_LIMIT;
use super::{Backend, Config, Disk, Ending, Host, Job, xl};
use crate::process::quote;

/// One named guest, through all the domain ids that it has in its life.
pub struct Domain {
    host: Host,
    pub name: String,
    pub config: Config,
    /// The loop device of each file and sector size.
    loops: HashMap<(String, u32), String>,
    /// Prints what the xl that waits for the domain says, and ends with the domain.
    monitor: Option<Job>,
    has_scsi_exports: bool,
    pub id: u32,
}

impl Domain {
    pub fn new(host: &Host, name: &str, config: &Config) -> Self {
        Self {
            host: host.clone(),
            name: name.to_owned(),
            config: config.clone(),
            loops: HashMap::new(),
            monitor: None,
            has_scsi_exports: false,
            id: 0,
        }
    }

    /// The file in dom0 where xenconsoled keeps the console.
    pub fn console_log(&self) -> String {
        format!("/var/log/xen/console/guest-{}.log", self.name)
    }

    pub fn create(&mut self) -> Result<()> {
        let text = self.configuration()?;
        std::fs::write(self.host.logs().join(format!("{}.cfg", self.name)), &text)?;
        let scsi: Vec<_> = self.scsi_disks().cloned().collect();
        // xl knows nothing of pvSCSI, so such a guest is held until its disks are there.
        let held = !scsi.is_empty();
        self.launch(if held { "create -p" } else { "create" }, &text, "")?;
        scsi.iter().try_for_each(|disk| self.attach_scsi(disk))?;
        if held {
            self.host.sh(&format!("xl unpause {}", self.id))?;
        }
        Ok(())
    }

    pub fn save(&mut self) -> Result<String> {
        let image = self.host.new_path();
        self.host.sh(&format!("xl save {} {image}", self.id))?;
        self.monitor = None;
        Ok(image)
    }

    pub fn restore(&mut self, image: &str) -> Result<()> {
        let text = self.configuration()?;
        self.launch("restore", &text, image)?;
        self.reattach_scsi()
    }

    pub fn migrate(&mut self) -> Result<()> {
        self.migrate_by("xl migrate-receive", &self.host.clone())
    }

    /// Migrates to another host, which has `address`, and the same paths for the disks.
    pub fn migrate_to(&mut self, other: &Host, address: &str) -> Result<()> {
        const PORT: u16 = 8002;
        let _receiver = other.spawn(&format!(
            "exec busybox nc -l -p {PORT} -e xl migrate-receive"
        ));
        other.sh(&format!(
            ": >{}; until grep -qs ':{PORT:04X} [0:]* 0A' /proc/net/tcp*; do sleep 0.2; done",
            self.console_log()
        ))?;
        // busybox's nc would copy a kilobyte at a time, which takes minutes here.
        let transport = format!("exec 3<>/dev/tcp/{address}/{PORT}; cat <&3 & exec cat >&3");
        self.migrate_by(&format!("exec bash -c \"{transport}\""), other)
    }

    /// `transport` is a command whose input and output lead to `xl migrate-receive` on `to`.
    fn migrate_by(&mut self, transport: &str, to: &Host) -> Result<()> {
        let (name, console) = (&self.name, self.console_log());
        // Both logs are named after the arriving domain, before it takes the old one's name.
        let log = format!("/var/log/xen/xl-{name}--incoming.log");
        let arriving = console.replace(".log", "--incoming.log");
        to.sh(&format!("ln -sf {console} {arriving}"))?;
        (self.host).sh(&format!("xl migrate -s '' {name} '{transport}'"))?;
        self.host = to.clone();
        self.id = to.sh(&format!("xl domid {name}"))?.parse()?;
        self.monitor = Some(self.host.spawn(&format!(
            "exec sed -u '/Exiting now\\|has been destroyed/q' < <(tail -n +1 -F {log}) >&2"
        )));
        self.reattach_scsi()
    }

    pub fn attach(&mut self, disk: Disk) -> Result<()> {
        self.config = self.config.clone().disk(disk);
        let disk = self.config.disks[self.config.disks.len() - 1].clone();
        if disk.backend == Backend::Scsi {
            return self.attach_scsi(&disk);
        }
        let spec = quote(&self.disk_spec(&disk)?);
        let attach = format!("xl block-attach {} {spec}", self.id);
        self.host.sh(&attach).map(drop)
    }

    pub fn detach(&mut self, vdev: &str) -> Result<()> {
        let index = self.config.disks.iter().position(|d| d.name() == vdev);
        let index = index.with_context(|| format!("the guest has no disk {vdev}"))?;
        if self.config.disks.remove(index).backend == Backend::Scsi {
            return self.scsi("detach", vdev);
        }
        let detach = format!("xl block-detach {} {vdev}", self.id);
        self.host.sh(&detach).map(drop)
    }

    /// Why the domain stopped, once it is gone.
    pub fn ending(&self) -> Option<Ending> {
        let Some(monitor) = &self.monitor else {
            return Some(Ending::Unknown);
        };
        let record = monitor.recorder.now();
        record.end.as_ref()?;
        let said = String::from_utf8_lossy(&record.errors);
        Some(match number_after(&said, "reason code ") {
            Some(0) => Ending::PowerOff,
            Some(1) => Ending::Reboot,
            // The xl of Xen 4.17 stops watching at a suspend, even if the domain then resumes.
            Some(2) if !said.contains("has been destroyed") => return None,
            Some(3) => Ending::Crash,
            _ => Ending::Unknown,
        })
    }

    pub fn destroy(&self) -> Result<()> {
        self.host.sh(&format!("xl destroy {}", self.name)).map(drop)
    }

    /// Runs `xl create` or `xl restore` in the foreground, where it reports the domain's end.
    fn launch(&mut self, verb: &str, configuration: &str, image: &str) -> Result<()> {
        let file = self.host.new_path();
        let monitor = self.host.spawn(&format!(
            "printf %s {} >{file}; exec xl {verb} -F {file} {image}",
            quote(configuration)
        ));
        self.id = wait_for_id(&monitor, monitor.stretch(DEFAULT_LIMIT))?;
        self.monitor = Some(monitor);
        Ok(())
    }

    pub fn configuration(&mut self) -> Result<String> {
        let config = self.config.clone();
        let disks = config.disks.iter().filter(|d| d.backend != Backend::Scsi);
        let file = xl::File {
            name: &self.name.clone(),
            kernel: &self.host.kernel(&config.kernel)?,
            ramdisk: config.ramdisk.as_deref(),
            command_line: &config.command_line(),
            memory_mib: config.memory_mib,
            disks: disks.map(|d| self.disk_spec(d)).collect::<Result<_>>()?,
        };
        // The Intel host has one processor, which guests share with dom0.
        let processor = if self.host.is_intel() { 0 } else { 1 };
        // A triple fault counts as a reboot, and would be repeated for ever.
        let lab = format!("cpus = \"{processor}\"\non_reboot = \"destroy\"");
        Ok(format!("{file}{lab}\n{}\n", config.settings.join("\n")))
    }

    fn disk_spec(&mut self, disk: &Disk) -> Result<String> {
        let mut parameters = disk.parameters.clone();
        let mut target = disk.path.clone();
        if let Some(server) = &disk.server {
            parameters.push(format!("backend={server}"));
        } else if disk.backend == Backend::Qdisk {
            ensure!(disk.sector_size == 512, "xl gives qdisk 512-byte sectors");
            parameters.push("backendtype=qdisk".to_owned());
        } else {
            parameters.push("backendtype=phy".to_owned());
            if !disk.stock_script {
                parameters.push("script=/run/quod/quod-hotplug".to_owned());
            }
            if disk.sector_size != 512 || !(disk.stock_script || target.starts_with("/dev/")) {
                target = self.loop_device(disk)?;
            }
        }
        let spec = xl::disk(&target, disk.name(), disk.read_only, &parameters);
        Ok(spec)
    }

    fn loop_device(&mut self, disk: &Disk) -> Result<String> {
        let key = (disk.path.clone(), disk.sector_size);
        if !self.loops.contains_key(&key) {
            let make = format!("losetup -f --show -b {} {}", key.1, quote(&key.0));
            self.loops.insert(key.clone(), self.host.sh(&make)?);
        }
        Ok(self.loops[&key].clone())
    }

    fn scsi_disks(&self) -> impl Iterator<Item = &Disk> {
        let disks = self.config.disks.iter();
        disks.filter(|disk| disk.backend == Backend::Scsi)
    }

    fn attach_scsi(&mut self, disk: &Disk) -> Result<()> {
        self.has_scsi_exports = true;
        let mut words = format!("{} --address {}", quote(&disk.path), disk.name());
        if disk.sector_size != 512 {
            words += &format!(" --block-size {}", disk.sector_size);
        }
        if disk.read_only {
            words += " --read-only";
        }
        self.scsi("attach", &format!("{words} {}", disk.parameters.join(" ")))
    }

    fn reattach_scsi(&self) -> Result<()> {
        match self.scsi_disks().next() {
            Some(_) => self.scsi("reattach", ""),
            None => Ok(()),
        }
    }

    fn scsi(&self, verb: &str, words: &str) -> Result<()> {
        let script = format!("quod-scsi {verb} {} {words}", self.name);
        self.host.sh(&script).map(drop)
    }
}

impl Drop for Domain {
    fn drop(&mut self) {
        if self.ending().is_none() {
            let _ = self.destroy();
        }
        if self.has_scsi_exports {
            let _ = self.scsi("release", "");
        }
    }
}

fn wait_for_id(monitor: &Job, limit: Duration) -> Result<u32> {
    let id = |said: &[u8]| number_after(&String::from_utf8_lossy(said), "(domid ");
    let said = |record: &super::job::Record| id(&record.errors);
    let found = said(&monitor.recorder.wait(limit, |r| said(r).is_some()));
    match found {
        Some(id) => Ok(id),
        None => {
            let finished = monitor.wait(Duration::ZERO)?;
            anyhow::bail!("xl failed:\n{}", finished.errors.trim_end())
        }
    }
}

/// The whole number that follows the last `label` in `text`.
fn number_after(text: &str, label: &str) -> Option<u32> {
    let (_, rest) = text.rsplit_once(label)?;
    let (digits, _) = rest.split_once(|c: char| !c.is_ascii_digit())?;
    digits.parse().ok()
}
