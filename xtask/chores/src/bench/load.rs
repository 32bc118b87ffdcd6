//! The block workloads, and how Quod and fio run them.

use anyhow::{Context, Result};
use quod_lab::Shell;

use super::args::Args;
use super::data::{BLOCK_BYTES, figure, report};
use super::results::{Sample, Side, Unit};
use super::session::Rig;
use super::tables::GUEST_TIME;

/// The part of a disk that a workload covers, in MiB.
pub const REGION_MIB: u64 = 64;
/// What a load writes, whether it is Quod's `bench` or fio.
pub const WRITTEN_BYTE: u8 = 0x5a;

/// A stream of equal requests.
#[derive(Clone, Copy)]
pub struct Load {
    pub pattern: &'static str,
    pub kib: u64,
    pub depth: u32,
}

pub const RANDOM_READ: Load = Load::new("randread", 4, 32);
pub const LARGE_READ: Load = Load::new("read", 1024, 4);
pub const LOADS: [Load; 5] = [
    RANDOM_READ,
    Load::new("randwrite", 4, 32),
    Load::new("randread", 4, 1),
    LARGE_READ,
    Load::new("write", 1024, 4),
];

impl Load {
    pub const fn new(pattern: &'static str, kib: u64, depth: u32) -> Self {
        Self {
            pattern,
            kib,
            depth,
        }
    }

    /// The name of its row in `group`.
    pub fn row(self, group: &str) -> String {
        let block = match self.kib {
            1024 => "1M".to_owned(),
            kib => format!("{kib}k"),
        };
        format!("{group}/{}-{block}-d{}", self.pattern, self.depth)
    }

    pub fn writes(self) -> bool {
        self.pattern.ends_with("write")
    }

    pub fn sample(self, row: &str, requests_a_second: f64) -> Sample {
        match self.kib {
            4 => Sample::new(row, Unit::Requests, requests_a_second),
            kib => Sample::new(
                row,
                Unit::Mebibytes,
                requests_a_second * kib as f64 / 1024.0,
            ),
        }
    }

    /// How many blocks of the region a timed run with this `sample` must have touched.
    pub fn least_blocks(self, args: &Args, sample: &Sample) -> u64 {
        let region = ((REGION_MIB << 20) / BLOCK_BYTES) as f64;
        let amount = sample.value * args.length().as_secs_f64();
        let blocks = match self.kib {
            // Random requests hit some blocks more than once.
            4 => region * (1.0 - (-amount / region).exp()),
            _ => region.min(amount * 256.0),
        };
        (blocks * 0.95) as u64
    }

    /// Quod's command for it, lacking only its extent.
    pub fn command(self, device: &str) -> String {
        let (pattern, kib, depth) = (self.pattern, self.kib, self.depth);
        format!("bench {device} rw={pattern} bs={kib}k iodepth={depth}")
    }

    /// Quod's commands to warm up, and then to run it over the region.
    pub fn timed_commands(self, args: &Args, device: &str) -> [String; 2] {
        let command = format!("{} size={REGION_MIB}M", self.command(device));
        [args.warm_up(), args.length()]
            .map(|time| format!("{command} runtime={}", time.as_secs_f64()))
    }

    /// Has Quod run those.
    pub fn timed(self, rig: &Rig, quod: &mut Shell, device: &str, row: &str) -> Result<Sample> {
        let [warm_up, run] = self.timed_commands(rig.args, device);
        quod.ask(&warm_up)?;
        self.measure(rig, quod, &run, row)
    }

    /// Has Quod run `command`, which is a `bench` of this load.
    pub fn measure(self, rig: &Rig, quod: &mut Shell, command: &str, row: &str) -> Result<Sample> {
        let clock = format!("quod-cpu-time {}", quod.guest.domid());
        let guest_nanoseconds = || -> Result<f64> { Ok(rig.host.sh(&clock)?.parse()?) };
        let before = guest_nanoseconds()?;
        // dom0 is busy for a moment with the echo of the command.
        let (output, disturbed) = rig.watch(|| quod.ask(&format!("sleep 0.1; {command}")))?;
        let (report, spent) = (report(&output)?, guest_nanoseconds()? - before);

        let mut sample = self.sample(row, figure(&report, "iops")?);
        let each = spent / 1000.0 / figure(&report, "requests")?;
        sample.costs.push((GUEST_TIME.to_owned(), each));
        for (key, value) in report.as_object().into_iter().flatten() {
            if let Some((name, cost)) = key.strip_suffix("_per_request").zip(value.as_f64()) {
                sample.costs.push((name.replace('_', " "), cost));
            }
        }
        Ok(sample.disturbed(disturbed))
    }

    /// The command with which `side` runs it on `device`.
    pub fn fio(self, args: &Args, side: Side, device: &str) -> String {
        let engine = match side {
            Side::LinuxUring => "io_uring --fixedbufs --registerfiles",
            _ => "libaio",
        };
        let (warm_up, length) = (args.warm_up().as_millis(), args.length().as_millis());
        let (pattern, kib, depth) = (self.pattern, self.kib, self.depth);
        // Without the batching, Linux is many times slower than it need be.
        format!(
            "fio --minimal --thread --name=load --filename={device} --size={REGION_MIB}M \
             --direct=1 --ioengine={engine} --time_based --ramp_time={warm_up}ms \
             --runtime={length}ms --gtod_reduce=1 --norandommap --scramble_buffers=0 \
             --buffer_pattern={WRITTEN_BYTE:#x} --disk_util=0 --rw={pattern} --bs={kib}k --iodepth={depth} \
             --iodepth_batch_submit={depth} --iodepth_batch_complete_max={depth}"
        )
    }

    /// The sample in the output of [`Load::fio`].
    pub fn sample_of_fio(self, row: &str, output: &str) -> Result<Sample> {
        // In version 3 of fio's terse output: the error, and KiB/s for each direction.
        const ERROR: usize = 4;
        const READ: usize = 6;
        const WRITE: usize = 47;
        let rate = |line: &str| {
            let number = |index: usize| line.split(';').nth(index)?.parse::<f64>().ok();
            let rate = (number(READ)? + number(WRITE)?) / self.kib as f64;
            (number(ERROR)? == 0.0 && rate > 0.0).then_some(rate)
        };
        let line = output.lines().find(|line| line.starts_with("3;fio"));
        let rate = line.and_then(rate);
        Ok(self.sample(row, rate.with_context(|| format!("fio failed:\n{output}"))?))
    }
}
