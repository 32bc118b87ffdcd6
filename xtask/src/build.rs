//! `quod build`: compiles an appliance into a kernel that Xen can boot.

use std::fs;
use std::path::PathBuf;
use std::process::{ExitCode, Stdio};

use anyhow::{Context, Result, bail, ensure};
use serde_json::Value;

use crate::pack::pack;
use crate::process::die_with_thread;
use crate::project::{Project, cargo};

/// The one target that every toolchain for this machine has. The flags make it freestanding.
const TARGET: &str = "x86_64-unknown-linux-gnu";
const RUSTFLAGS: &[&str] = &[
    "-Cpanic=abort",
    "-Crelocation-model=static",
    "-Cno-redzone=yes",
    "-Clink-arg=-nostartfiles",
    "-Clink-arg=-nostdlib",
    "-Clink-arg=-static",
    "-Clink-arg=-Tquod.ld",
    "-Clink-arg=-Wl,--icf=all,-O2",
    "-Crelro-level=off",
    // Most of the code is async state machines, whose stack accesses this makes shorter.
    "-Cforce-frame-pointers=yes",
];
const PROFILE: &[&str] = &[
    "inherits='release'",
    "opt-level='z'",
    "lto='fat'",
    "codegen-units=1",
    "strip='symbols'",
];
/// The packages where a request spends its time. Built for size like the rest, they serve fewer
/// than half as many small requests.
const FAST_PACKAGES: &[(&str, &str)] = &[
    ("runtime", "3"),
    ("block", "2"),
    ("frontend", "2"),
    ("blkfront", "2"),
    ("scsifront", "'s'"),
    ("xen", "'s'"),
    ("qed", "'s'"),
];

/// Which kernel to build. The default is the stock appliance, or the crate's own outside Quod.
#[derive(Clone, Debug, Default, PartialEq, Eq, Hash, clap::Args)]
#[group(id = "build")]
pub struct Args {
    /// Build this example instead
    #[arg(long, value_name = "NAME")]
    pub example: Option<String>,
    /// Cargo features to turn on, separated by commas
    #[arg(long, value_name = "LIST")]
    pub features: Option<String>,
    /// Turn off the default Cargo features
    #[arg(long)]
    pub no_default_features: bool,
}

/// Builds the kernel and prints its path.
pub(crate) fn main(args: Args) -> Result<ExitCode> {
    println!("{}", kernel(&Project::find()?, &args)?.display());
    Ok(ExitCode::SUCCESS)
}

/// Builds the kernel and returns its path: `target/quod/quod.elf` for the stock appliance, and
/// otherwise the binary's name in that folder.
pub fn kernel(project: &Project, args: &Args) -> Result<PathBuf> {
    let built = compile(project, args)?;
    let name = match &args.example {
        None if project.is_quod() => "quod".as_ref(),
        _ => built.file_name().unwrap_or_default(),
    };
    let kernel = project.output().join(format!("{}.elf", name.display()));
    // Replaced whole, since another run may be reading it.
    let copy = tempfile::NamedTempFile::new_in(project.output())?;
    fs::write(&copy, pack(&fs::read(&built)?)?)?;
    fs::set_permissions(&copy, fs::metadata(&built)?.permissions())?;
    copy.persist(&kernel)?;
    Ok(kernel)
}

fn compile(project: &Project, args: &Args) -> Result<PathBuf> {
    let mut cargo = cargo();
    cargo.env("CARGO_ENCODED_RUSTFLAGS", RUSTFLAGS.join("\x1f"));
    cargo.args(["build", "--target", TARGET, "--profile=guest"]);
    cargo.arg("--message-format=json-render-diagnostics");
    cargo.arg("--target-dir");
    cargo.arg(project.output().join("build"));
    for setting in PROFILE {
        cargo.arg(format!("--config=profile.guest.{setting}"));
    }
    for (name, level) in FAST_PACKAGES {
        cargo.arg(format!(
            "--config=profile.guest.package.quod-{name}.opt-level={level}"
        ));
    }
    if project.is_quod() {
        cargo.arg("--package=quod");
    }
    match &args.example {
        Some(example) => cargo.args(["--example", example]),
        None if project.is_quod() => cargo.arg("--bin=quod-appliance"),
        None => cargo.arg("--bins"),
    };
    cargo.args(args.features.iter().map(|f| format!("--features={f}")));
    cargo.args(args.no_default_features.then_some("--no-default-features"));

    let output = die_with_thread(cargo.stderr(Stdio::inherit())).output();
    let output = output.context("cannot run cargo")?;
    ensure!(output.status.success(), "the kernel did not build");
    let messages = serde_json::Deserializer::from_slice(&output.stdout).into_iter::<Value>();
    let executable = |message: Value| message["executable"].as_str().map(PathBuf::from);
    let mut kernels: Vec<_> = messages.flatten().filter_map(executable).collect();
    match kernels.len() {
        1 => Ok(kernels.remove(0)),
        count => bail!("an appliance has one binary, and Cargo built {count} here"),
    }
}
