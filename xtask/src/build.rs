//! `quod build`: compiles an appliance into a kernel that Xen can boot.

use std::fs;
use std::path::{Path, PathBuf};
use std::process::{ExitCode, Stdio};

use anyhow::{Context, Result, bail, ensure};
use serde_json::Value;

use crate::pack::{self, as_i386, pack};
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
    // Backtraces follow frame pointers, which also shorten async state machines' stack accesses.
    "-Cforce-frame-pointers=yes",
    // Every async function starts by branching on its state. For a few states, comparisons take
    // less room than a table.
    "-Cllvm-args=-min-jump-table-entries=16",
    // Partial redundancy elimination would compute the address of each field of an async function's
    // state on every way into it, and then spill them all.
    "-Cllvm-args=-enable-pre=false",
    // In functions that are built for size, orders the blocks so that few need a jump.
    "-Cllvm-args=-apply-ext-tsp-for-size",
];
const PROFILE: &[&str] = &[
    "inherits='release'",
    "opt-level='z'",
    "lto='fat'",
    "codegen-units=1",
    // Names and lines for backtraces. Packing leaves them out of the kernel.
    "debug='limited'",
    "strip='none'",
];
/// The packages where a request spends its time. Built for size like the rest, they serve fewer
/// than half as many small requests.
const FAST_PACKAGES: &[(&str, &str)] = &[
    ("runtime", "3"),
    ("block", "2"),
    ("frontend", "2"),
    ("blkfront", "2"),
    ("blkback", "2"),
    ("scsifront", "'s'"),
    ("xen", "'s'"),
    ("qed", "'s'"),
    ("fs-driver", "'s'"),
    ("ext", "'s'"),
    ("images", "'s'"),
    ("lvm", "2"),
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

/// [`Args`] plus `--stock`, which works outside any project.
#[derive(clap::Args)]
pub(crate) struct Choice {
    /// Take the stock appliance, which is the shell, whatever folder this is
    #[arg(long, conflicts_with = "build")]
    stock: bool,
    #[command(flatten)]
    pub build: Args,
}

impl Choice {
    /// The project whose kernel is meant, or `None` if this folder has none.
    pub fn project(&self) -> Result<Option<Project>> {
        match self.stock {
            true => Project::for_stock_kernel().map(Some),
            false => self.own_project(),
        }
    }

    /// The same, but `None` too if the stock appliance was asked for.
    pub fn own_project(&self) -> Result<Option<Project>> {
        if self.stock {
            Ok(None)
        } else if self.build == Args::default() {
            Project::around()
        } else {
            Project::find().map(Some)
        }
    }

    /// Like [`project`](Self::project), but it is an error if this folder has none.
    pub fn required_project(&self) -> Result<Project> {
        self.project()?.context(
            "this is neither Quod's checkout nor an appliance \
             (`quod new` makes one, and --stock takes the shell)",
        )
    }

    /// Whether the kernel that `project` gives is the stock appliance.
    pub fn is_stock(&self, project: &Project) -> bool {
        project.is_stock() || (project.is_quod() && self.build.example.is_none())
    }
}

/// Builds the kernel and prints its path.
pub(crate) fn main(choice: Choice) -> Result<ExitCode> {
    let project = choice.required_project()?;
    println!("{}", kernel(&project, &choice.build)?.display());
    Ok(ExitCode::SUCCESS)
}

/// Builds the kernel and returns its path: `target/quod/quod.elf` for the stock appliance, and
/// otherwise the binary's name in that folder. Its [symbols](symbols_of) and its copy
/// [for HVM guests](for_hvm) are beside it.
pub fn kernel(project: &Project, args: &Args) -> Result<PathBuf> {
    let built = compile(project, args)?;
    let name = match &args.example {
        None if project.is_quod() || project.is_stock() => "quod".as_ref(),
        _ => built.file_name().unwrap_or_default(),
    };
    let kernel = project.output().join(format!("{}.elf", name.display()));
    let linked = fs::read(&built)?;
    let packed = pack(&linked)?;
    let files = [
        (&symbols_of(&kernel), &linked),
        (&for_hvm(&kernel), &as_i386(&packed)),
        (&kernel, &packed),
    ];
    for (path, content) in files {
        // Replaced whole, since another run may be reading it.
        let copy = tempfile::NamedTempFile::new_in(project.output())?;
        fs::write(&copy, content)?;
        fs::set_permissions(&copy, fs::metadata(&built)?.permissions())?;
        copy.persist(path)?;
    }
    Ok(kernel)
}

/// Where the ELF file with the symbols of `kernel` is kept: `NAME.debug` beside `NAME.elf`.
pub fn symbols_of(kernel: &Path) -> PathBuf {
    kernel.with_extension("debug")
}

/// The bytes of code and data in `kernel` once it has unpacked itself, which is what they take of a
/// guest's memory. Its [symbols](symbols_of) must be beside it.
pub fn unpacked_size(kernel: &Path) -> Result<u64> {
    pack::unpacked_size(&fs::read(symbols_of(kernel))?)
}

/// Where the copy of `kernel` for `type = "hvm"` is kept: `NAME.hvm` beside `NAME.elf`.
pub fn for_hvm(kernel: &Path) -> PathBuf {
    kernel.with_extension("hvm")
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
    } else if project.is_stock() {
        cargo.arg("--manifest-path");
        cargo.arg(project.root().join("Cargo.toml"));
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
