//! `quod fuzz`: runs the targets in `tests/fuzz/` under libFuzzer, on stable Rust.

use std::fs::{self, File};
use std::path::{Path, PathBuf};
use std::process::{Command, ExitCode};

use anyhow::{Context, Result, ensure};
use quod_lab::process::{capture, die_with_thread};
use quod_xtask::project::{Project, cargo};

/// Naming a target keeps the instrumentation out of build scripts and macros.
const TARGET: &str = "x86_64-unknown-linux-gnu";
const RUSTFLAGS: &[&str] = &[
    "--cfg=fuzzing",
    "-Copt-level=2",
    "-Cdebug-assertions=yes",
    "-Cpasses=sancov-module",
    "-Cllvm-args=-sanitizer-coverage-level=3",
    "-Cllvm-args=-sanitizer-coverage-inline-8bit-counters",
    "-Cllvm-args=-sanitizer-coverage-pc-table",
    "-Cllvm-args=-sanitizer-coverage-trace-compares",
];

/// What to fuzz, and for how long.
#[derive(Debug, clap::Args)]
#[group(id = "fuzz")]
pub struct Args {
    /// The targets to run [default: all]
    targets: Vec<String>,
    /// How long to run each one
    #[arg(long, default_value_t = 600, value_parser = clap::value_parser!(u32).range(1..))]
    seconds: u32,
}

/// Runs each target in turn, and fails if any of them found something.
pub fn main(args: Args) -> Result<ExitCode> {
    let project = Project::find()?;
    ensure!(
        project.is_quod(),
        "the fuzz targets are in Quod's own checkout"
    );
    let folder = project.output().join("fuzz");
    let fuzzer = build(&folder.join("build"))?;
    let listing = String::from_utf8(capture(&mut Command::new(&fuzzer))?)?;
    let known: Vec<_> = listing.lines().map(String::from).collect();
    for name in &args.targets {
        ensure!(
            known.contains(name),
            "no fuzz target is called {name}: there are {}",
            known.join(", ")
        );
    }
    let mut clean = true;
    for name in if args.targets.is_empty() {
        &known
    } else {
        &args.targets
    } {
        clean &= fuzz(&fuzzer, name, &folder.join(name), args.seconds)?;
    }
    Ok(if clean {
        ExitCode::SUCCESS
    } else {
        ExitCode::FAILURE
    })
}

fn build(folder: &Path) -> Result<PathBuf> {
    let mut cargo = cargo();
    cargo.env("CARGO_ENCODED_RUSTFLAGS", RUSTFLAGS.join("\x1f"));
    cargo.env("CARGO_INCREMENTAL", "0");
    cargo.args(["build", "--package=quod-fuzz", "--target", TARGET]);
    // libFuzzer's own C++ takes its optimisation level from the profile.
    cargo.arg("--config=profile.dev.package.libfuzzer-sys.opt-level=2");
    cargo.arg("--target-dir").arg(folder);
    let status = die_with_thread(&mut cargo)
        .status()
        .context("cannot run cargo")?;
    ensure!(
        status.success(),
        "the fuzzer did not build (it needs a C++ compiler)"
    );
    Ok(folder.join(TARGET).join("debug/quod-fuzz"))
}

/// Returns whether nothing was found. The corpus in `folder` carries over to the next run.
fn fuzz(fuzzer: &Path, name: &str, folder: &Path, seconds: u32) -> Result<bool> {
    fs::create_dir_all(folder.join("corpus"))?;
    let log = folder.join("log");
    eprintln!(
        "{name}: fuzzing for {seconds} s, with its log in {}",
        log.display()
    );
    let mut command = Command::new(fuzzer);
    command.env("QUOD_FUZZ_TARGET", name).current_dir(folder);
    command.args([
        "corpus",
        "-timeout=60",
        &format!("-max_total_time={seconds}"),
    ]);
    let clean = die_with_thread(command.stderr(File::create(&log)?))
        .status()?
        .success();

    let log = String::from_utf8_lossy(&fs::read(log)?).into_owned();
    let lines: Vec<_> = log.lines().collect();
    let last_progress = lines
        .iter()
        .rposition(|line| line.contains(" cov: "))
        .unwrap_or(0);
    if clean {
        println!(
            "{name}: nothing found: {}",
            lines.get(last_progress).unwrap_or(&"")
        );
    } else {
        println!("{}", lines[last_progress..].join("\n"));
        let folder = folder.display();
        println!("{name}: FAILED; to see it again: cargo run -p quod-fuzz -- {name} {folder}/FILE");
    }
    Ok(clean)
}
