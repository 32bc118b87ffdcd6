//! The command line of `quod bench`.

use std::path::{Path, PathBuf};
use std::time::Duration;

use super::results::Side;

/// The arguments of `quod bench`.
#[derive(clap::Args)]
pub struct Args {
    /// Measure only the rows whose names contain one of these, such as blkback/randread or qed/
    rows: Vec<String>,
    /// The host to measure on
    #[arg(long, value_enum, default_value = "xen")]
    host: BenchHost,
    /// For `--host xl`: a block device whose content may be destroyed. You are asked to confirm it
    #[arg(long, value_name = "DEVICE", conflicts_with_all = ["publish", "baseline"])]
    device: Option<PathBuf>,
    /// Measure only these beside Quod; `quod` alone leaves them all out
    #[arg(long, value_enum, value_delimiter = ',', value_name = "LIST")]
    sides: Vec<Side>,
    /// Leave out Quod. Linux's counts of instructions need measuring only once
    #[arg(long)]
    pub(super) without_quod: bool,
    /// One short run of each row
    #[arg(long)]
    quick: bool,
    /// How many runs of each row and side [default: 3, and 15 for a backend at depth 1; on the
    /// Intel host, 2]
    #[arg(long, value_parser = clap::value_parser!(u32).range(1..))]
    runs: Option<u32>,
    /// The length of a run [default: 2; on the Intel host, 0.3]
    #[arg(long, value_parser = seconds)]
    seconds: Option<Duration>,
    /// Keep the timed runs that other work on this machine disturbed. They cannot be published
    #[arg(long, conflicts_with = "publish")]
    pub(super) disturbed: bool,
    /// An option for Quod's command line
    #[arg(long = "option", short, value_name = "KEY=VALUE")]
    #[arg(conflicts_with = "publish")]
    pub(super) options: Vec<String>,
    /// Measure this ELF file instead of building one
    #[arg(long, value_name = "FILE")]
    pub(super) kernel: Option<PathBuf>,
    /// Also measure this build of Quod in the backends' rows, turn by turn with the first, to see
    /// what a change does
    #[arg(long, value_name = "FILE", conflicts_with = "publish")]
    pub(super) baseline: Option<PathBuf>,
    /// The folder for results.md, results.json and chart.svg [default: target/quod/bench]
    #[arg(long, value_name = "FOLDER")]
    pub(super) out: Option<PathBuf>,
    /// Also put the results into docs/performance.md and docs/performance/
    #[arg(long, conflicts_with = "quick")]
    pub(super) publish: bool,
    /// Measure nothing, and publish this results.json
    #[arg(long, value_name = "FILE", exclusive = true)]
    pub(super) publish_from: Option<PathBuf>,
}

#[derive(Clone, Copy, PartialEq, Eq, clap::ValueEnum)]
enum BenchHost {
    /// Xen under QEMU, in real time. It needs a quiet machine
    Xen,
    /// Xen under Bochs, in instructions
    Intel,
    /// This machine's own Xen, in real time. It has only the rows of blkback, on `--device`
    Xl,
}

fn seconds(text: &str) -> Result<Duration, &'static str> {
    let seconds = text.parse().ok().filter(|s| (0.1..=30.0).contains(s));
    (seconds.map(Duration::from_secs_f64)).ok_or("it must be from 0.1 to 30")
}

impl Args {
    pub(super) fn is_intel(&self) -> bool {
        self.host == BenchHost::Intel
    }

    /// The device to measure on, if the host is this machine's own Xen.
    pub(super) fn real_device(&self) -> anyhow::Result<Option<&Path>> {
        let agrees = self.device.is_some() == (self.host == BenchHost::Xl);
        anyhow::ensure!(agrees, "--host xl and --device go together");
        Ok(self.device.as_deref())
    }

    pub(super) fn wants(&self, row: &str) -> bool {
        self.rows.is_empty() || self.rows.iter().any(|filter| row.contains(filter))
    }

    /// Whether to measure `row`, which is timed on this machine and needs no host.
    pub(super) fn wants_here(&self, row: &str) -> bool {
        self.wants(row) && !self.is_intel() && !self.without_quod
    }

    /// Those of `sides` that are to be measured.
    pub(super) fn sides(&self, sides: &[Side]) -> Vec<Side> {
        let wanted = |side: &Side| match side {
            Side::Quod | Side::Raw | Side::Tenth | Side::Qemu => !self.without_quod,
            Side::Qdisk | Side::OnDisk => !self.without_quod,
            Side::Baseline => self.baseline.is_some(),
            _ => self.sides.is_empty() || self.sides.contains(side),
        };
        sides.iter().copied().filter(wanted).collect()
    }

    pub(super) fn runs(&self) -> u32 {
        self.runs.unwrap_or(match (self.quick, self.is_intel()) {
            (true, _) => 1,
            (false, true) => 2,
            (false, false) => 3,
        })
    }

    /// How many runs a backend gets at `depth`. A lone request spends most of its time waiting for
    /// this machine to wake a processor, which varies too much for the median of a few runs.
    pub(super) fn runs_at(&self, depth: u32) -> u32 {
        let varies = depth == 1 && !self.quick && !self.is_intel();
        (self.runs).unwrap_or(if varies { 15 } else { self.runs() })
    }

    /// The length of a run of a load.
    pub(super) fn length(&self) -> Duration {
        let milliseconds = match (self.is_intel(), self.quick) {
            (true, true) => 200,
            (true, false) => 300,
            (false, true) => 1000,
            (false, false) => 2000,
        };
        self.seconds.unwrap_or(Duration::from_millis(milliseconds))
    }

    /// The untimed start of each run of a load, for every side alike.
    pub(super) fn warm_up(&self) -> Duration {
        Duration::from_millis(if self.is_intel() { 150 } else { 500 })
    }
}
