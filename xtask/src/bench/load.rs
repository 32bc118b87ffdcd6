//! The workloads, and how Quod runs them.

use anyhow::{Context, Result, ensure};
use serde_json::Value;

use super::Bench;
use super::results::Side;
use crate::lab::Config;

/// The part of a disk that a workload covers, in MiB.
pub const REGION_MIB: u64 = 64;
/// The untimed start of each run, in milliseconds, for every side alike.
pub const WARM_UP_MS: u32 = 500;

/// A stream of equal requests.
#[derive(Clone, Copy)]
pub struct Load {
    pub pattern: &'static str,
    pub block: &'static str,
    pub depth: u32,
}

pub const RANDOM_READ: Load = Load::new("randread", "4k", 32);
pub const LARGE_WRITE: Load = Load::new("write", "1M", 4);
pub const LOADS: [Load; 5] = [
    RANDOM_READ,
    Load::new("randwrite", "4k", 32),
    Load::new("randread", "4k", 1),
    Load::new("read", "1M", 4),
    LARGE_WRITE,
];

impl Load {
    pub const fn new(pattern: &'static str, block: &'static str, depth: u32) -> Self {
        Self {
            pattern,
            block,
            depth,
        }
    }

    /// The name of its row in `group`.
    pub fn row(self, group: &str) -> String {
        format!("{group}/{}-{}-d{}", self.pattern, self.block, self.depth)
    }

    /// Whether it is measured in requests a second, rather than in MiB a second.
    pub fn counts_requests(self) -> bool {
        self.block == "4k"
    }

    pub fn unit(self) -> &'static str {
        match self.counts_requests() {
            true => "IOPS",
            false => "MiB/s",
        }
    }

    /// Quod's command for it, lacking only its length.
    pub fn command(self, device: &str) -> String {
        let (pattern, block, depth) = (self.pattern, self.block, self.depth);
        format!("bench {device} rw={pattern} bs={block} iodepth={depth}")
    }
}

/// Commands for one boot of Quod, and the row and side that each `bench` among them counts for.
#[derive(Default)]
pub struct Script {
    text: String,
    reports: Vec<Option<(String, Side, Load)>>,
}

impl Script {
    /// Adds commands that print no report.
    pub fn prepare(&mut self, commands: &str) {
        self.text += &format!("{commands}\n");
    }

    /// Adds a `bench` whose report is not used.
    pub fn warm_up(&mut self, command: &str) {
        self.prepare(command);
        self.reports.push(None);
    }

    /// Adds a `bench` that counts.
    pub fn measure(&mut self, command: &str, row: &str, side: Side, load: Load) {
        // dom0 is busy for a moment with the last line of the console.
        self.prepare(&format!("sleep 0.1; {command}"));
        self.reports.push(Some((row.to_owned(), side, load)));
    }

    /// Adds a warm-up and a run of `seconds`.
    pub fn timed(&mut self, device: &str, seconds: u32, row: &str, side: Side, load: Load) {
        let command = format!("{} size={REGION_MIB}M runtime=", load.command(device));
        self.warm_up(&format!("{command}{}", f64::from(WARM_UP_MS) / 1000.0));
        self.measure(&format!("{command}{seconds}"), row, side, load);
    }

    /// Boots `config` with this script, and returns the reports that count.
    pub fn reports(&self, bench: &Bench, config: &Config) -> Result<Vec<Value>> {
        let config = config.clone().ramdisk(&bench.host.write(&self.text)?);
        let reports = bench.host.run(&config)?.success()?.json();
        ensure!(reports.len() == self.reports.len(), "a report is missing");
        let counted = reports.into_iter().zip(&self.reports);
        Ok((counted.filter_map(|(report, row)| row.is_some().then_some(report))).collect())
    }

    /// Boots `config` with this script, and records the results.
    pub fn run(&self, bench: &mut Bench, config: &Config) -> Result<()> {
        let reports = self.reports(bench, config)?;
        for ((row, side, load), report) in self.reports.iter().flatten().zip(reports) {
            let row = bench.results.row(row, load.unit());
            row.add(*side, rate(*load, &report)?);
            if *side == Side::Quod {
                row.add_costs(&report);
            }
        }
        Ok(())
    }
}

/// The figure in one of Quod's reports, in the load's unit.
pub fn rate(load: Load, report: &Value) -> Result<f64> {
    let key = match load.counts_requests() {
        true => "iops",
        false => "mib_per_s",
    };
    let rate = report[key].as_f64();
    rate.with_context(|| format!("no {key} in {report}"))
}
