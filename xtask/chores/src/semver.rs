//! `cargo xtask semver`: checks that a program written against a release still compiles.

mod merge;

use std::collections::BTreeSet;
use std::fs;
use std::path::{Path, PathBuf};
use std::process::{Command, ExitCode};

use anyhow::{Context, Result, ensure};
use quod_lab::process::capture;
use quod_lab::{cache, progress};
use quod_xtask::project::{Project, cargo};
use serde_json::Value;

/// A version of cargo-semver-checks that reads what this toolchain's rustdoc writes.
const CHECKER: &str = "0.51.0";

/// The arguments of `cargo xtask semver`.
#[derive(clap::Args)]
pub struct Args {
    /// The commit to compare with
    #[arg(default_value = "451b52b")]
    release: String,
}

/// Fails if a public item or a Cargo feature of the release is gone or has changed.
pub fn main(args: Args) -> Result<ExitCode> {
    let project = Project::find()?;
    ensure!(project.is_quod(), "`semver` runs in Quod's checkout");
    let checker = install_checker()?;
    let folder = project.output().join("semver");
    let (commit, tree) = unpack(project.root(), &args.release, &folder)?;
    let old = Api::of(&tree, &folder.join(&commit))?;
    let new = Api::of(project.root(), &folder.join("checkout"))?;

    let lost: Vec<_> = old.features.difference(&new.features).collect();
    ensure!(lost.is_empty(), "these features are gone: {lost:?}");
    let mut check = Command::new(checker);
    check.args(["semver-checks", "--release-type", "minor"]);
    check.arg("--baseline-rustdoc").arg(old.rustdoc);
    check.arg("--current-rustdoc").arg(new.rustdoc);
    ensure!(
        check.status()?.success(),
        "the API breaks programs written against {}",
        args.release
    );
    Ok(ExitCode::SUCCESS)
}

fn install_checker() -> Result<PathBuf> {
    let name = format!("cargo-semver-checks-{CHECKER}");
    let folder = cache::entry(&name, "Building cargo-semver-checks", |folder| {
        // Optimising it would take far longer than it ever runs.
        let mut install = cargo();
        install.args(["install", "--debug", "--locked", "cargo-semver-checks"]);
        capture(install.args(["--version", CHECKER, "--root"]).arg(folder)).map(drop)
    })?;
    Ok(folder.join("bin/cargo-semver-checks"))
}

/// Puts the source of `release` under `folder`, and returns its commit and where it lies.
fn unpack(checkout: &Path, release: &str, folder: &Path) -> Result<(String, PathBuf)> {
    let git =
        |arguments: &[&str]| capture(Command::new("git").current_dir(checkout).args(arguments));
    let name = format!("{release}^{{commit}}");
    let commit = git(&[
        "rev-parse",
        "--short",
        "--verify",
        "--end-of-options",
        &name,
    ])
    .with_context(|| format!("the checkout has no commit {release}"))?;
    let commit = String::from_utf8(commit)?.trim().to_owned();
    let tree = folder.join(&commit).join("source");
    fs::create_dir_all(&tree)?;
    let archive = tempfile::NamedTempFile::new()?;
    fs::write(&archive, git(&["archive", &commit])?)?;
    let mut tar = Command::new("tar");
    capture(tar.arg("-xf").arg(archive.path()).current_dir(&tree))?;
    Ok((commit, tree))
}

/// What the published libraries of a workspace offer.
struct Api {
    /// Each as `package/feature`.
    features: BTreeSet<String>,
    /// Rustdoc's JSON, in which each library is a module of one crate.
    rustdoc: PathBuf,
}

impl Api {
    fn of(workspace: &Path, target: &Path) -> Result<Self> {
        let cargo = || {
            let mut cargo = cargo();
            cargo.current_dir(workspace).env("CARGO_TARGET_DIR", target);
            cargo
        };
        let metadata = capture(cargo().args(["metadata", "--no-deps", "--format-version=1"]))?;
        let metadata: Value = serde_json::from_slice(&metadata)?;
        let list = |value: &Value| value.as_array().cloned().unwrap_or_default();

        // This is how cargo-semver-checks itself gets JSON out of a stable rustdoc.
        let mut doc = cargo();
        doc.args(["doc", "--lib", "--no-deps", "--all-features"]);
        doc.env("RUSTC_BOOTSTRAP", "1").env(
            "RUSTDOCFLAGS",
            "-Zunstable-options --output-format=json --cap-lints=allow \
             --document-private-items --document-hidden-items",
        );
        let (mut libraries, mut features) = (Vec::new(), BTreeSet::new());
        for package in list(&metadata["packages"]) {
            let name = package["name"].as_str().context("a package has no name")?;
            let mut targets = list(&package["targets"]).into_iter();
            let library = targets.find(|target| target["kind"][0] == "lib");
            let Some(library) = library.filter(|_| package["publish"].is_null()) else {
                continue;
            };
            doc.args(["--package", name]);
            libraries.extend(library["name"].as_str().map(str::to_owned));
            let offered = package["features"].as_object().into_iter().flatten();
            features.extend(offered.map(|(feature, _)| format!("{name}/{feature}")));
        }
        let what = format!("Reading the API of {}", workspace.display());
        progress::step(&what, || capture(&mut doc))?;

        let read = |library| -> Result<Value> {
            let json = fs::read(target.join(format!("doc/{library}.json")))?;
            Ok(serde_json::from_slice(&json)?)
        };
        let crates = libraries.iter().map(read).collect::<Result<Vec<_>>>()?;
        let rustdoc = target.join("workspace.json");
        fs::write(&rustdoc, merge::merge(&crates)?.to_string())?;
        Ok(Self { features, rustdoc })
    }
}
