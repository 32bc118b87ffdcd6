//! The workloads as Linux runs them, in a guest or in dom0.

use anyhow::{Result, ensure};

use super::load::{Load, REGION_MIB, WARM_UP_MS};
use super::results::Side;
use crate::lab::{Config, Disk, Host, Shell};

const PROMPT: &str = "linux> ";

/// Linux keeps a page for every segment of every slot, so it cannot have both at their largest.
const TUNED_BLKFRONT: [&str; 2] = ["max_ring_page_order=1", "max_indirect_segments=256"];

/// Boots a Linux guest that takes commands, and waits until it has `devices`.
pub fn guest(host: &Host, tuned: bool, disks: &[(Disk, &str)]) -> Result<Shell> {
    let job = format!(
        "modprobe -a xen-scsifront sd_mod
         while printf '{PROMPT}' && read -r line; do eval \"$line\" || echo error: $?; done"
    );
    let linux = host.linux(&job, if tuned { &TUNED_BLKFRONT } else { &[] })?;
    let config = (disks.iter().map(|(disk, _)| disk.clone())).fold(linux, Config::disk);
    let mut shell = Shell::new(host.start(&config.setting(super::NATIVE_CLOCK))?, PROMPT)?;
    for (_, device) in disks {
        shell.ask(&format!("until [ -b /dev/{device} ]; do sleep 0.2; done"))?;
        if tuned {
            shell.ask(&format!(
                "cd /sys/block/{device}/queue && echo none >scheduler && echo 0 >iostats \
                 && echo 0 >add_random && cat max_hw_sectors_kb >max_sectors_kb"
            ))?;
        }
    }
    Ok(shell)
}

/// The command that runs `loads` in turn on `device`.
pub fn command(side: Side, device: &str, loads: &[Load], seconds: u32) -> String {
    let engine = match side {
        Side::LinuxUring => "io_uring --fixedbufs --registerfiles",
        _ => "libaio",
    };
    let mut command = format!(
        "fio --minimal --thread --filename={device} --size={REGION_MIB}M --direct=1 \
         --ioengine={engine} --time_based --ramp_time={WARM_UP_MS}ms --runtime={seconds} \
         --gtod_reduce=1 --norandommap --scramble_buffers=0 --disk_util=0 --stonewall"
    );
    for load in loads {
        let (pattern, block, depth) = (load.pattern, load.block, load.depth);
        // Without the batching, Linux is many times slower than it need be.
        command += &format!(
            " --name=load --rw={pattern} --bs={block} --iodepth={depth} \
             --iodepth_batch_submit={depth} --iodepth_batch_complete_max={depth}"
        );
    }
    command
}

/// The rate of each load, from the output of [`command`].
pub fn rates(output: &str, loads: &[Load]) -> Result<Vec<f64>> {
    // In version 3 of fio's terse output: the error, then KiB/s and IOPS for each direction.
    const ERROR: usize = 4;
    const READ: usize = 6;
    const WRITE: usize = 47;
    let rate = |(line, load): (&str, &Load)| {
        let fields: Vec<_> = line.split(';').collect();
        let number = |index: usize| fields.get(index)?.parse::<f64>().ok();
        let both = |offset| Some(number(READ + offset)? + number(WRITE + offset)?);
        let rate = match load.counts_requests() {
            true => both(1)?,
            false => both(0)? / 1024.0,
        };
        (number(ERROR)? == 0.0).then_some(rate)
    };
    let lines = output.lines().filter(|line| line.starts_with("3;fio"));
    let rates: Vec<_> = lines.zip(loads).filter_map(rate).collect();
    ensure!(rates.len() == loads.len(), "fio failed:\n{output}");
    Ok(rates)
}
