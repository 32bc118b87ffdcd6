//! `cargo xtask package`: the `quod` command for a dom0 that has no Rust.

use std::fs;
use std::os::unix::fs::PermissionsExt;
use std::path::{Path, PathBuf};
use std::process::{Command, ExitCode};

use anyhow::{Context, Result, ensure};
use clap_complete::Shell;
use quod_lab::process::capture;
use quod_xtask::build;
use quod_xtask::project::{Project, cargo};

const VERSION: &str = env!("CARGO_PKG_VERSION");

/// Each shell, its file in the package, and where Debian's build of the shell looks for that.
const COMPLETIONS: [(Shell, &str, &str); 3] = [
    (Shell::Bash, "quod.bash", "bash-completion/completions/quod"),
    (
        Shell::Fish,
        "quod.fish",
        "fish/vendor_completions.d/quod.fish",
    ),
    (Shell::Zsh, "_quod", "zsh/vendor-completions/_quod"),
];

/// The arguments of `cargo xtask package`.
#[derive(clap::Args)]
pub struct Args {
    /// Do not optimise the tool, and write target/quod/package-debug. This takes only seconds
    #[arg(long)]
    debug: bool,
    /// Put this build of the stock kernel inside. Its .debug file must be beside it
    #[arg(long, value_name = "FILE")]
    kernel: Option<PathBuf>,
}

/// Writes the package, and prints its folder.
pub fn main(args: Args) -> Result<ExitCode> {
    let project = Project::find()?;
    ensure!(project.is_quod(), "`package` works in Quod's checkout");
    let folder = write(&project, args.kernel.as_deref(), args.debug)?;
    println!("{}", folder.display());
    Ok(ExitCode::SUCCESS)
}

/// Writes the folder, whole or not at all, and returns its path.
pub fn write(project: &Project, kernel: Option<&Path>, debug: bool) -> Result<PathBuf> {
    let kernel = match kernel {
        Some(kernel) => std::path::absolute(kernel)?,
        None => build::kernel(project, &build::Args::default())?,
    };
    fs::create_dir_all(project.output())?;
    let scratch = tempfile::tempdir_in(project.output())?;
    let package = scratch.path().join("package");

    let tool = compile(project, &kernel, debug)?;
    install(&tool, &package.join("quod"), 0o755)?;
    install(&kernel, &package.join("quod.elf"), 0o644)?;
    let symbols = build::symbols_of(&kernel);
    install(&symbols, &package.join("quod.debug"), 0o644)?;
    write_manual(&package.join("man"))?;
    fs::create_dir(package.join("completions"))?;
    for (shell, name, _) in COMPLETIONS {
        let mut script = Vec::new();
        clap_complete::generate(shell, &mut quod_xtask::command(), "quod", &mut script);
        fs::write(package.join("completions").join(name), script)?;
    }
    write_deb(project, &package, &scratch.path().join("root"))?;

    let name = if debug { "package-debug" } else { "package" };
    let out = project.output().join(name);
    if out.exists() {
        fs::remove_dir_all(&out)?;
    }
    fs::rename(package, &out)?;
    Ok(out)
}

/// Links the tool statically, with `kernel` inside. The flags reach only its last crate, so the
/// others are shared with ordinary builds.
fn compile(project: &Project, kernel: &Path, debug: bool) -> Result<PathBuf> {
    // An example, so that it does not take the place of the ordinary `quod`.
    let mut cargo = cargo();
    cargo.args(["rustc", "--package=quod-chores", "--example=packaged"]);
    cargo.args((!debug).then_some("--release"));
    cargo.args(["--", "--cfg=packaged", "-Ctarget-feature=+crt-static"]);
    cargo
        .arg("-Cstrip=symbols")
        .env("QUOD_STOCK_KERNEL", kernel);
    let status = cargo.status().context("cannot run cargo")?;
    ensure!(status.success(), "the tool did not build");
    let profile = if debug { "debug" } else { "release" };
    let built = project.output().with_file_name(profile);
    Ok(built.join("examples/packaged"))
}

/// A page for the command, and one for each of its verbs.
fn write_manual(folder: &Path) -> Result<()> {
    fs::create_dir(folder)?;
    Ok(clap_mangen::generate_to(quod_xtask::command(), folder)?)
}

fn write_deb(project: &Project, package: &Path, root: &Path) -> Result<()> {
    let data = |from: &Path, to: &str| install(from, &root.join("usr").join(to), 0o644);
    install(&package.join("quod"), &root.join("usr/bin/quod"), 0o755)?;
    for name in ["quod.elf", "quod.debug"] {
        data(&package.join(name), &format!("lib/quod/{name}"))?;
    }
    for (_, name, place) in COMPLETIONS {
        let script = package.join("completions").join(name);
        data(&script, &format!("share/{place}"))?;
    }
    for page in fs::read_dir(package.join("man"))? {
        let page = page?;
        let place = format!("share/man/man1/{}", page.file_name().display());
        data(&page.path(), &place)?;
    }
    data(&project.root().join("LICENSE"), "share/doc/quod/copyright")?;
    fs::create_dir(root.join("DEBIAN"))?;
    let control = format!(include_str!("package/control"), version = VERSION);
    fs::write(root.join("DEBIAN/control"), control)?;

    // The folders' modes came from this user's umask.
    capture(Command::new("chmod").args(["-R", "u=rwX,go=rX"]).arg(root))?;
    let mut dpkg = Command::new("dpkg-deb");
    dpkg.args(["--root-owner-group", "-Zgzip", "-z6", "--build"]);
    capture(dpkg.arg(root).arg(package)).map(drop)
}

fn install(from: &Path, to: &Path, mode: u32) -> Result<()> {
    fs::create_dir_all(to.parent().context("a file has a folder")?)?;
    fs::copy(from, to).with_context(|| format!("cannot copy {}", from.display()))?;
    Ok(fs::set_permissions(to, fs::Permissions::from_mode(mode))?)
}
