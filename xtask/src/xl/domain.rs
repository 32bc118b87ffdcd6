//! A guest's domain and its disks, as xl knows them.

use std::fs::File;
use std::os::fd::BorrowedFd;
use std::os::unix::fs::OpenOptionsExt;
use std::time::{Duration, Instant};

use anyhow::{Context, Result};
use quod_xen::DomainId;

use super::disk::Disk;
use super::launch::Launch;
use super::loop_device::DeviceNumber;
use super::record::{Record, lock_folder};
use super::store::{Store, home};
use super::system::{memory_file, program, run};
use crate::lab::{guest_name, xl};
use crate::process::open_path;

const CONSOLE_LIMIT: Duration = Duration::from_secs(60);

/// What must be given back when a guest ends.
pub struct Domain {
    record: Record,
    id: Option<DomainId>,
    disks: Vec<Disk>,
}

impl Domain {
    pub fn new() -> Result<Self> {
        Ok(Self {
            record: Record::new()?,
            id: None,
            disks: Vec::new(),
        })
    }

    /// Boots the guest, and returns its id and its console. It gives up if `cancel` is readable.
    pub fn create(&mut self, launch: Launch, cancel: BorrowedFd<'_>) -> Result<(DomainId, File)> {
        let memory_mib = launch.memory_mib.unwrap_or(launch.needed_mib());
        let command_line = launch.command_line();
        self.disks = launch.disks;
        let (mut devices, mut lines) = (Vec::new(), Vec::new());
        for (index, disk) in self.disks.iter_mut().enumerate() {
            let vdev = guest_name("xvd", index);
            let device = disk.attach(&self.record, &vdev)?;
            // Xen's own script would repeat our checks, with some fifty processes for each disk.
            let parameters = ["backendtype=phy", "script=/bin/true"].map(String::from);
            let target = format!("/dev/block/{device}");
            lines.push(xl::disk(&target, &vdev, disk.is_read_only(), &parameters));
            devices.push(device);
        }

        let kernel = memory_file(&launch.kernel.elf)?;
        let script = launch.script.as_deref().map(memory_file).transpose()?;
        let name_of = |file: &File| open_path(file).display().to_string();
        let script_name = script.as_ref().map(name_of);
        let config = xl::File {
            name: &self.record.name,
            kernel: &name_of(&kernel),
            ramdisk: script_name.as_deref(),
            command_line: &command_line,
            memory_mib,
            disks: lines,
        };
        let config = memory_file(config.to_string().as_bytes())?;
        // With `-e` no xl stays to watch it, so the domain and its keys stay until we destroy it.
        let mut create = self.record.program("xl")?;
        // xl gives dom0 ten seconds to answer for each disk, which many at once could use up.
        let turn = lock_folder()?;
        run(create.args(["create", "-q", "-e", &name_of(&config)]))?;
        drop(turn);

        let mut store = Store::connect()?;
        let id = store.find_domain(&self.record.name)?;
        let id = id.context("the guest was destroyed as it started")?;
        self.id = Some(id);
        // The guest has yet to see a disk, so it cannot have been made to tamper with this key.
        let key = format!("{}/console/tty", home(id));
        let tty = store.wait_for(&key, cancel, Some(Instant::now() + CONSOLE_LIMIT))?;
        let tty = tty.context("stopped waiting for the guest's console from xenconsoled")?;
        let mut options = File::options();
        options.read(true).write(true).custom_flags(libc::O_NOCTTY);
        let console = (options.open(&tty)).with_context(|| format!("cannot open {tty}"))?;

        for (index, DeviceNumber { major, minor }) in devices.into_iter().enumerate() {
            let disk = format!("/local/domain/0/backend/vbd/{}/{}", id.0, vbd_number(index));
            let number = format!("{major:x}:{minor:x}");
            store.write(&format!("{disk}/physical-device"), &number)?;
        }
        Ok((id, console))
    }

    /// Destroys the domain if there is one, and gives the disks back.
    pub fn destroy(self) -> Result<()> {
        self.record.clear()?;
        let released = Vec::from_iter(self.disks.into_iter().map(Disk::release));
        // The record finds no domain that somebody else has destroyed.
        if let Some(id) = self.id {
            Store::connect()?.remove_backend_errors(id)?;
        }
        released.into_iter().collect()
    }
}

/// The number under which xenstore has the `xvd` disk at `index`.
fn vbd_number(index: usize) -> usize {
    match index {
        ..16 => 202 << 8 | index << 4,
        _ => 1 << 28 | index << 8,
    }
}

/// How the domain has stopped, in words that follow "the guest", or `None` if it runs.
pub fn how_stopped(store: &mut Store, id: DomainId) -> Result<Option<&'static str>> {
    let listed = run(program("xl").args(["list", "-v", &id.0.to_string()]));
    if store.read(&format!("{}/name", home(id)))?.is_none() {
        return Ok(Some("was destroyed, saved or migrated"));
    }
    Ok(reason_in(&listed?))
}

/// Reads the column "Reason-Code" of `xl list -v`, which has Xen's `SHUTDOWN_*` numbers.
fn reason_in(listing: &str) -> Option<&'static str> {
    let mut columns = listing.lines().nth(1)?.split_whitespace();
    match columns.nth(7)? {
        // A suspended domain either goes on or is destroyed.
        "-" | "2" => None,
        "0" => Some("powered off"),
        "1" => Some("asked for a reboot"),
        _ => Some("crashed"),
    }
}
