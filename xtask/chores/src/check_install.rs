//! `cargo xtask check-install`: uses Quod as somebody without its checkout would.
//!
//! Each way installs the tool from what is committed, in an empty folder. It then makes an
//! appliance, tests it, runs it twice on Xen with one disk, and bundles it. From git, it first
//! follows the README's lines for installing and for a new appliance.

use std::path::{Path, PathBuf};
use std::process::{Command, ExitCode, Stdio};
use std::{env, fs};

use anyhow::{Context, Result, ensure};
use quod_lab::process::{capture, die_with_thread, quote};
use quod_xtask::project::{Project, cargo};

const VERSION: &str = env!("CARGO_PKG_VERSION");

/// The arguments of `cargo xtask check-install`.
#[derive(clap::Args)]
pub struct Args {
    /// Where to install from [default: each in turn]
    #[arg(value_enum)]
    ways: Vec<Way>,
}

#[derive(Clone, Copy, Debug, clap::ValueEnum)]
enum Way {
    /// A git URL
    Git,
    /// Packages, as a registry would serve them
    Packages,
}

/// Checks each way, and stops at the first step that fails.
pub fn main(mut args: Args) -> Result<ExitCode> {
    let project = Project::find()?;
    ensure!(project.is_quod(), "`check-install` runs in Quod's checkout");
    if args.ways.is_empty() {
        args.ways = vec![Way::Git, Way::Packages];
    }
    let scratch = tempfile::tempdir()?;
    let clone = scratch.path().join("quod");
    let mut git = Command::new("git");
    capture(git.arg("clone").arg(project.root()).arg(&clone))?;
    let target = match env::var_os("CARGO_TARGET_DIR") {
        Some(folder) => std::path::absolute(folder)?,
        None => scratch.path().join("target"),
    };
    for way in args.ways {
        println!("== Installing from {way:?}");
        let folder = tempfile::tempdir_in(&scratch)?;
        let user = User {
            home: folder.path().to_owned(),
            target: target.clone(),
        };
        match way {
            Way::Git => user.install_from_git(&clone)?,
            Way::Packages => user.install_from_packages(&clone)?,
        }
        user.make_an_appliance()?;
        user.run_the_stock_kernel()?;
        println!("== Installed from {way:?}: ok");
    }
    Ok(ExitCode::SUCCESS)
}

struct User {
    home: PathBuf,
    /// Every build goes here, so that other people's crates are compiled once.
    target: PathBuf,
}

impl User {
    fn install_from_git(&self, clone: &Path) -> Result<()> {
        let readme = fs::read_to_string(clone.join("README.md"))?;
        // Runs the README's line that starts so, with `change` made to it.
        let follow = |start: &str, change: &dyn Fn(&str) -> String| {
            let line = readme.lines().find(|line| line.starts_with(start));
            let line = change(line.with_context(|| format!("the README has no `{start}`"))?);
            let mut sh = Command::new("sh");
            sh.args(["-c", &format!("PATH=$PWD/tool/bin:$PATH; {line}")]);
            self.run(sh.env("CARGO_INSTALL_ROOT", "tool"), &self.home)
        };
        let url = quote(&format!("file://{}", clone.display()));
        follow("cargo install", &|line| line.replacen("URL", &url, 1))?;
        expect(follow("quod new", &str::to_owned)?, "quod: exit 0")
    }

    /// A registry would serve these packages. Here Cargo is told to take them from a folder.
    fn install_from_packages(&self, clone: &Path) -> Result<()> {
        // Installing and building them is the verification.
        let package = ["package", "--quiet", "--workspace", "--no-verify"];
        self.run(cargo().args(package), clone)?;
        let mut patches = "[patch.crates-io]\n".to_owned();
        for entry in fs::read_dir(self.target.join("package"))? {
            let file = entry?.file_name().to_string_lossy().into_owned();
            let name = file.strip_suffix(&format!("-{VERSION}.crate"));
            let Some(name) = name.filter(|name| !["quod-tests", "quod-fuzz"].contains(name)) else {
                continue;
            };
            let archive = self.target.join("package").join(&file);
            self.run(Command::new("tar").arg("-xzf").arg(archive), &self.home)?;
            let folder = format!("'{name}-{VERSION}'");
            patches += &format!("{name} = {{ path = {folder} }}\n");
        }
        fs::create_dir(self.home.join(".cargo"))?;
        fs::write(self.home.join(".cargo/config.toml"), patches)?;
        let install = ["install", "--quiet", "--debug", "--root", "tool", "--path"];
        self.run(
            cargo().args(install).arg(format!("quod-xtask-{VERSION}")),
            &self.home,
        )
        .map(drop)
    }

    fn make_an_appliance(&self) -> Result<()> {
        const DISK: &str = "my \"disk\", 1.qed";
        self.quod(&self.home, &["new", "my app"])?;
        let app = self.home.join("my app");
        expect(self.run(cargo().arg("test"), &app)?, "1 passed")?;
        let kernel = self.quod(&app, &["build"])?;
        ensure!(
            Path::new(kernel.trim_end()).starts_with(&self.target),
            "the kernel is not in CARGO_TARGET_DIR"
        );

        fs::create_dir(app.join("files"))?;
        fs::write(app.join("files/boots.txt"), "41\n")?;
        self.quod(&app, &["disk", "create", DISK, "--from", "files"])?;
        expect(self.quod(&app, &["run", "--disk", DISK])?, "number 42")?;
        expect(self.quod(&app, &["run", "--disk", DISK])?, "number 43")?;
        expect(self.quod(&app, &["disk", "cat", DISK, "boots.txt"])?, "43")?;
        self.quod(&app, &["disk", "check", DISK])?;
        self.quod(&app, &["image", "--from", "files", "--out", "bundle"])?;
        let mut check = Command::new("sha256sum");
        self.run(check.args(["--check", "SHA256SUMS"]), &app.join("bundle"))
            .map(drop)
    }

    fn run_the_stock_kernel(&self) -> Result<()> {
        expect(self.quod(&self.home, &["run", "--shell"])?, "quod> ")
    }

    fn quod(&self, folder: &Path, arguments: &[&str]) -> Result<String> {
        let mut quod = Command::new(self.home.join("tool/bin/quod"));
        self.run(quod.args(arguments), folder)
    }

    /// Runs a command that must succeed. Its output is shown, and returned.
    fn run(&self, command: &mut Command, folder: &Path) -> Result<String> {
        command.env("CARGO_TARGET_DIR", &self.target);
        command.current_dir(folder).stderr(Stdio::inherit());
        let output = die_with_thread(command).output();
        let output = output.with_context(|| format!("cannot run {command:?}"))?;
        let text = String::from_utf8_lossy(&output.stdout).into_owned();
        print!("{text}");
        ensure!(output.status.success(), "{command:?} failed");
        Ok(text)
    }
}

fn expect(output: String, text: &str) -> Result<()> {
    ensure!(output.contains(text), "expected {text:?} in that output");
    Ok(())
}
