//! `cargo xtask bench`: measures Quod beside Linux on one Xen host, and images beside the raw disk.

mod args;
mod backends;
mod chart;
mod convert;
mod data;
mod extraction;
mod file;
mod filesystems;
mod hardware;
mod images;
mod lifetime;
mod linux;
mod load;
mod publish;
mod quiet;
mod results;
mod serving;
mod session;
mod tables;
mod targets;
mod trees;
mod turns;
mod volumes;

use std::os::unix::process::CommandExt;
use std::process::{Command, ExitCode};
use std::{env, fs};

use anyhow::{Context, Result, anyhow, ensure};
use quod_lab::process::capture;
use quod_xtask::project::{Project, cargo};

pub use self::args::Args;
use self::results::Results;
use self::session::Bench;
use self::turns::Turns;

/// Each part of the benchmark that needs a host. It measures those of its rows that are wanted.
const PARTS: &[fn(&mut Bench) -> Result<()>] = &[
    backends::measure,
    images::allocated,
    images::allocating,
    volumes::linear,
    serving::measure,
    filesystems::measure,
    filesystems::first_copy::measure,
    extraction::measure,
    lifetime::boot,
    lifetime::idle,
    lifetime::growth,
    trees::in_a_guest,
];

/// Measures, prints the tables, and writes them with the JSON and the chart.
pub fn main(args: Args) -> Result<ExitCode> {
    let device = args.real_device()?;
    if let Some(file) = &args.publish_from {
        publish::publish(&checkout()?, Results::read(file)?)?;
        return Ok(ExitCode::SUCCESS);
    }
    if cfg!(debug_assertions)
        && device.is_none()
        && (file::is_wanted(&args) || convert::is_wanted(&args) || trees::is_wanted(&args))
    {
        // Those rows time our crates inside this very program.
        let mut optimised = cargo();
        optimised.args(["run", "--release", "--package=quod-chores", "--"]);
        return Err(optimised.args(env::args_os().skip(1)).exec().into());
    }
    let out = match &args.out {
        Some(out) => out.clone(),
        None => checkout()?.output().join("bench"),
    };
    fs::create_dir_all(&out).with_context(|| format!("cannot make {}", out.display()))?;

    let mut turns = Turns::new(&args, Results::new(args.is_intel(), &commit(&args)?));
    // What was measured before a failure is still worth having.
    let measured = match device {
        Some(device) => hardware::measure(device, &args, &mut turns),
        None => measure(&checkout()?, &args, &mut turns),
    };
    let (results, refused) = turns.finish();
    if results.rows.is_empty() && refused.is_empty() {
        return measured.and(Err(anyhow!("no row has such a name")));
    }

    let tables = tables::all(&results);
    print!("{tables}");
    fs::write(out.join("results.md"), tables)?;
    results.write(&out.join("results.json"))?;
    fs::write(out.join("chart.svg"), chart::draw(&results))?;
    eprintln!("\nThe tables, JSON and chart are in {}", out.display());
    measured?;
    if args.publish {
        publish::publish(&checkout()?, results)?;
    }
    ensure!(
        refused.is_empty(),
        "other work on this machine kept disturbing these rows, which are left out: {}",
        refused.join(", ")
    );
    Ok(ExitCode::SUCCESS)
}

/// With `--host xl`, `--kernel` and `--out`, this is never needed.
fn checkout() -> Result<Project> {
    let project = Project::find()?;
    ensure!(project.is_quod(), "`bench` runs in Quod's own checkout");
    Ok(project)
}

fn measure(project: &Project, args: &Args, turns: &mut Turns) -> Result<()> {
    // These come first, so that no emulator runs beside them.
    file::measure(project, args, turns)?;
    convert::measure(project, args, turns)?;
    trees::by_the_tool(project, args, turns)?;
    let mut bench = Bench::new(project, args, turns);
    PARTS.iter().try_for_each(|part| {
        part(&mut bench)?;
        bench.clean()
    })
}

/// What is being measured: the checkout's commit, or the name of the kernel that was given.
fn commit(args: &Args) -> Result<String> {
    if let Some(name) = args.kernel.as_deref().and_then(|file| file.file_stem()) {
        return Ok(name.to_string_lossy().into_owned());
    }
    let git = |words: &[&str]| capture(Command::new("git").args(words));
    let commit = String::from_utf8(git(&["rev-parse", "--short=7", "HEAD"])?)?;
    // Publishing changes the docs, which no figure depends on.
    let changes = git(&[
        "status",
        "--porcelain",
        "--",
        ":/",
        ":/!docs",
        ":/!README.md",
    ])?;
    let mark = if changes.is_empty() { "" } else { "+changes" };
    Ok(format!("{}{mark}", commit.trim()))
}
