//! The Linux guests that Quod is measured beside.

use anyhow::Result;
use quod_lab::progress;
use quod_lab::{Config, Disk, Shell};

use super::data::PROGRAM;
use super::session::{NATIVE_CLOCK, Rig};

const PROMPT: &str = "linux> ";
/// Linux keeps a page for every segment of every slot, so it cannot have both at their largest.
const TUNED_BLKFRONT: [&str; 2] = ["max_ring_page_order=1", "max_indirect_segments=256"];
/// Two such guests and Quod fit on the Intel host, and every workload fits in its page cache.
pub const MEMORY_MIB: u64 = 384;

/// The parameters of Linux's blkfront.
pub fn blkfront(tuned: bool) -> &'static [&'static str] {
    if tuned { &TUNED_BLKFRONT } else { &[] }
}

/// The line that waits for the disk `device`, and tunes its queue if the guest is `tuned`.
pub fn prepare(device: &str, tuned: bool) -> String {
    let wait = format!("until [ -b /dev/{device} ]; do sleep 0.2; done");
    match tuned {
        false => wait,
        true => format!(
            "{wait}; cd /sys/block/{device}/queue && echo none >scheduler && echo 0 >iostats \
             && echo 0 >add_random && cat max_hw_sectors_kb >max_sectors_kb \
             && echo 4096 >read_ahead_kb || false"
        ),
    }
}

/// A Linux guest that takes commands. It is slow to boot, so it stays, paused between its turns.
pub struct Linux {
    shell: Shell,
}

impl Linux {
    /// Boots it, and waits until it has `disks` under their names.
    pub fn boot(rig: &Rig, tuned: bool, disks: &[(Disk, &str)]) -> Result<Self> {
        let has_scsi = disks.iter().any(|(_, device)| device.starts_with("sd"));
        let modules = if has_scsi {
            "modprobe -a xen-scsifront sd_mod"
        } else {
            ""
        };
        let job = format!(
            "{modules}
             while printf '{PROMPT}' && read -r line; do eval \"$line\" || echo error: $?; done"
        );
        let linux = rig.host.linux(&job, blkfront(tuned))?;
        let program = rig.data.program_disk()?.vdev("xvdy");
        let attached = disks.iter().map(|(disk, _)| disk.clone()).chain([program]);
        let config = attached.fold(linux, Config::disk);
        let config = config.memory(MEMORY_MIB).setting(NATIVE_CLOCK);
        let boot = || Shell::new(rig.host.start(&config)?, PROMPT);
        let mut shell = progress::step("Booting Linux", boot)?;

        let wait_for_program = prepare("xvdy", false);
        shell.ask(&format!("{wait_for_program}; install /dev/xvdy {PROGRAM}"))?;
        for (_, device) in disks {
            shell.ask(&prepare(device, tuned))?;
        }
        shell.guest.xl("pause")?;
        Ok(Self { shell })
    }

    /// Lets it run for as long as `work` takes.
    pub fn turn<T>(&mut self, work: impl FnOnce(&mut Shell) -> Result<T>) -> Result<T> {
        self.shell.guest.xl("unpause")?;
        let result = work(&mut self.shell)?;
        self.shell.guest.xl("pause").map(|_| result)
    }
}
