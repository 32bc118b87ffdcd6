//! `quod bench`: measures Quod beside Linux on one Xen host, and QED beside the raw disk.

mod backends;
mod chart;
mod file;
mod fio;
mod images;
mod lifetime;
mod load;
mod results;

use std::os::unix::process::CommandExt;
use std::path::PathBuf;
use std::process::ExitCode;
use std::{env, fs};

use anyhow::{Context, Result, ensure};

use self::results::{Results, Side};
use crate::build;
use crate::lab::{Config, Host, HostKind, HostOptions, Suite};
use crate::project::{Project, cargo};

/// The arguments of `quod bench`.
#[derive(clap::Args)]
pub struct Args {
    /// Measure only the rows whose names contain one of these, such as blkback/randread or qed/
    rows: Vec<String>,
    /// Measure only these beside Quod; `quod` alone leaves them all out
    #[arg(long, value_enum, value_delimiter = ',', value_name = "LIST")]
    sides: Vec<Side>,
    /// One short run of each row
    #[arg(long)]
    quick: bool,
    /// How many interleaved runs of each row [default: 3]
    #[arg(long, value_parser = clap::value_parser!(u32).range(1..))]
    runs: Option<u32>,
    /// The length of a run [default: 2]
    #[arg(long, value_parser = clap::value_parser!(u32).range(1..=30))]
    seconds: Option<u32>,
    /// An option for Quod's command line
    #[arg(long = "option", short, value_name = "KEY=VALUE")]
    options: Vec<String>,
    /// The folder for results.md, results.json and chart.svg [default: target/quod/bench]
    #[arg(long, value_name = "FOLDER")]
    out: Option<PathBuf>,
}

/// What the measurements share.
struct Bench {
    host: Host,
    /// The stock appliance, with no disks yet.
    quod: Config,
    args: Args,
    runs: u32,
    seconds: u32,
    results: Results,
}

/// Reading the clock traps under emulation, though not on hardware, unless the guest has this.
const NATIVE_CLOCK: &str = "tsc_mode = \"native\"";

/// Measures, prints the tables, and writes them with the JSON and the chart.
pub fn main(args: Args) -> Result<ExitCode> {
    let project = Project::find()?;
    ensure!(project.is_quod(), "`bench` runs in Quod's own checkout");
    if cfg!(debug_assertions) && images::FILE_ROWS.iter().any(|(row, _)| args.wants(row)) {
        // Those rows time the QED crate inside this very program.
        let mut optimised = cargo();
        optimised.args(["run", "--release", "--package=quod-xtask", "--"]);
        return Err(optimised.args(env::args_os().skip(1)).exec().into());
    }
    let out = (args.out.clone()).unwrap_or_else(|| project.output().join("bench"));
    fs::create_dir_all(&out).with_context(|| format!("cannot make {}", out.display()))?;
    let kernel = build::kernel(&project, &build::Args::default())?;
    let mut options = HostOptions::new(HostKind::Xen);
    options.guest_mib = 2048;

    let quod = Config::new(kernel).memory(256).setting(NATIVE_CLOCK);
    let mut bench = Bench {
        host: Host::boot(&options, &project.new_logs("bench")?)?,
        quod: quod.options(&args.options.join(" ")),
        runs: args.runs.unwrap_or(if args.quick { 1 } else { 3 }),
        seconds: args.seconds.unwrap_or(if args.quick { 1 } else { 2 }),
        results: Results::default(),
        args,
    };
    let parts = [
        backends::measure,
        images::allocated,
        images::allocating,
        images::copying,
        images::in_a_file,
        lifetime::boot,
        lifetime::idle,
        lifetime::growth,
    ];
    // What was measured before a failure is still worth having.
    let measured = parts.iter().try_for_each(|part| {
        part(&mut bench)?;
        bench.host.clean()
    });
    if bench.results.rows.is_empty() {
        return measured.and(Err(anyhow::anyhow!("no row has such a name")));
    }

    let method = format!(
        "Xen {} under QEMU's software emulation. Medians of {} interleaved runs of {} s, \
         with the lowest and highest in brackets.",
        Suite::from_env()?.xen(),
        bench.runs,
        bench.seconds
    );
    let tables = format!("{method}\n{}", bench.results.tables());
    print!("{tables}");
    let json = serde_json::to_string_pretty(&bench.results.json(&method))?;
    fs::write(out.join("results.md"), tables)?;
    fs::write(out.join("results.json"), json + "\n")?;
    fs::write(out.join("chart.svg"), chart::draw(&bench.results))?;
    eprintln!("\nThe tables, JSON and chart are in {}", out.display());
    measured.map(|()| ExitCode::SUCCESS)
}

impl Args {
    fn wants(&self, row: &str) -> bool {
        self.rows.is_empty() || self.rows.iter().any(|filter| row.contains(filter))
    }

    fn wants_side(&self, side: Side) -> bool {
        self.sides.is_empty() || self.sides.contains(&side)
    }
}

impl Bench {
    /// A file in dom0's memory with no holes, which would be quick to read and slow to write.
    fn full_file(&self, mib: u64) -> Result<String> {
        let path = self.host.new_path();
        let fill = format!("dd if=/dev/zero of={path} bs=1M count={mib} status=none");
        self.host.sh(&fill).map(|_| path)
    }

    /// Calls `round` once for each run, showing progress.
    fn rounds(&mut self, what: &str, mut round: impl FnMut(&mut Self) -> Result<()>) -> Result<()> {
        (1..=self.runs).try_for_each(|run| {
            let what = format!("Measuring {what}, run {run} of {}", self.runs);
            crate::progress::step(&what, || round(self))
        })
    }
}
