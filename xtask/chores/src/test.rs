//! `cargo xtask test`: runs the tests on this machine, then the scenarios on Xen, and adds them up.

use std::io::{Read, Write, stdout};
use std::process::{ExitCode, Stdio};

use anyhow::{Context, Result, ensure};
use clap::ValueEnum;
use quod_lab::process;
use quod_lab::{HostChoice, Tree};
use quod_xtask::project::{Project, cargo};

/// The arguments of `cargo xtask test`.
#[derive(clap::Args)]
pub struct Args {
    /// Run only the tests whose names contain this
    filter: Option<String>,
    /// Leave out the tests whose names contain this
    #[arg(long, value_name = "FILTER")]
    skip: Vec<String>,
    /// Run only the tests that need no Xen, documentation examples included
    #[arg(long, conflicts_with = "guests")]
    no_guests: bool,
    /// Run only the scenarios on Xen
    #[arg(long)]
    guests: bool,
    /// Run only the scenarios of this host. `intel` runs those of `xen`, on the Intel host
    #[arg(long, value_enum, conflicts_with = "no_guests")]
    host: Option<HostChoice>,
}

/// Runs the tests. Fails if one does, or if none matches the filter.
pub fn main(args: Args) -> Result<ExitCode> {
    ensure!(
        Project::find()?.is_quod(),
        "`test` runs Quod's own tests, in its checkout"
    );
    // Fetched now, so that a failure is reported once and not by every test.
    Tree::tools()?;
    let mut total = Tally::default();
    if !args.guests && args.host.is_none() {
        total.run("--no-fail-fast", &args)?;
    }
    if !args.no_guests {
        total.run("--test=guest", &args)?;
    }
    println!("{} passed, {} failed", total.passed, total.failed);
    ensure!(total.passed + total.failed > 0, "no test has such a name");
    Ok(ExitCode::from(u8::from(total.failed > 0)))
}

#[derive(Default)]
struct Tally {
    passed: u64,
    failed: u64,
}

impl Tally {
    fn run(&mut self, selection: &str, args: &Args) -> Result<()> {
        let mut cargo = cargo();
        cargo.args(["test", "--workspace", selection, "--"]);
        cargo.args(args.skip.iter().map(|skip| format!("--skip={skip}")));
        cargo.args(&args.filter).stdout(Stdio::piped());
        if let Some(host) = args.host.and_then(|host| host.to_possible_value()) {
            cargo.env("QUOD_TEST_HOST", host.get_name());
        }
        let mut cargo = process::spawn(cargo)?;

        let mut pipe = cargo.stdout.take().context("cargo has no output")?;
        let (mut report, mut buffer) = (Vec::new(), [0; 4096]);
        while let count @ 1.. = pipe.read(&mut buffer)? {
            stdout().write_all(&buffer[..count])?;
            stdout().flush()?;
            report.extend_from_slice(&buffer[..count]);
        }
        self.add(&String::from_utf8_lossy(&report), cargo.wait()?.success());
        Ok(())
    }

    fn add(&mut self, report: &str, succeeded: bool) {
        let count = |label: &str| -> u64 {
            let results = report.lines().filter(|l| l.starts_with("test result:"));
            let number = |line: &str| line.split_once(label)?.0.rsplit(' ').next()?.parse().ok();
            results.filter_map::<u64, _>(number).sum()
        };
        self.passed += count(" passed;");
        // A test that does not compile, or that takes its process down, reports no result.
        self.failed += count(" failed;").max(u64::from(!succeeded));
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn results_add_up_and_a_silent_failure_counts() {
        let mut tally = Tally::default();
        let report = "test result: ok. 12 passed; 0 failed; 0 ignored\n\
                      test result: FAILED. 3 passed; 2 failed; 0 ignored\n";
        tally.add(report, false);
        tally.add("", false);
        assert_eq!((tally.passed, tally.failed), (15, 3));
    }
}
