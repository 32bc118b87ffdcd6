//! The Cargo project that the tool works in: Quod's own checkout, or somebody's appliance.

use std::path::{Path, PathBuf};
use std::process::Command;
use std::{env, fs};

use anyhow::{Context, Result};
use serde_json::Value;

use crate::process::capture;
use crate::stock;

const KEPT_LOGS: u64 = 100;

/// The project around the current folder.
#[derive(Clone, Debug)]
pub struct Project {
    root: PathBuf,
    /// Cargo's target folder.
    target: PathBuf,
    kind: Kind,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum Kind {
    Checkout,
    Appliance,
    /// A Cargo project that shows no sign of using Quod.
    Unrelated,
    /// The stock appliance's crate in the cache.
    Stock,
}

impl Project {
    /// Finds the project as Cargo would.
    pub fn find() -> Result<Self> {
        let metadata = capture(cargo().args(["metadata", "--no-deps", "--format-version=1"]))
            .context("this is neither Quod's checkout nor an appliance (`quod new` makes one)")?;
        let metadata: Value = serde_json::from_slice(&metadata)?;
        let folder = |key| metadata[key].as_str().map(PathBuf::from);
        let root = folder("workspace_root").context("Cargo names no workspace")?;
        let packages = || metadata["packages"].as_array().into_iter().flatten();
        let mut dependencies = packages()
            .filter_map(|package| package["dependencies"].as_array())
            .flatten();
        let is_quod = |package: &Value| package["name"] == "quod";
        // Only the lock file shows that Quod comes in through another crate.
        let lock = fs::read_to_string(root.join("Cargo.lock")).unwrap_or_default();
        let kind = if packages().any(is_quod) {
            Kind::Checkout
        } else if dependencies.any(is_quod) || lock.contains("\nname = \"quod\"\n") {
            Kind::Appliance
        } else {
            Kind::Unrelated
        };
        Ok(Self {
            target: folder("target_directory").context("Cargo names no target folder")?,
            root,
            kind,
        })
    }

    /// The checkout or the appliance that the current folder is in, if it is in one.
    pub(crate) fn around() -> Result<Option<Self>> {
        let has_manifest = |folder: &Path| folder.join("Cargo.toml").exists();
        if !env::current_dir()?.ancestors().any(has_manifest) {
            return Ok(None);
        }
        Ok(Some(Self::find()?).filter(|project| project.kind != Kind::Unrelated))
    }

    /// The stock appliance, which stands in where there is no project.
    pub(crate) fn stock() -> Result<Self> {
        let root = stock::folder()?;
        let target = match env::var_os("CARGO_TARGET_DIR").filter(|folder| !folder.is_empty()) {
            Some(folder) => std::path::absolute(folder)?,
            None => root.join("target"),
        };
        let kind = Kind::Stock;
        Ok(Self { root, target, kind })
    }

    /// Where the stock kernel is built: in the checkout if we are in it, or else in the cache.
    pub(crate) fn for_stock_kernel() -> Result<Self> {
        let checkout = Self::around().ok().flatten().filter(Self::is_quod);
        checkout.map_or_else(Self::stock, Ok)
    }

    /// Whether this is the project that [`stock`](Self::stock) gives.
    pub(crate) fn is_stock(&self) -> bool {
        self.kind == Kind::Stock
    }

    /// The root of the workspace.
    pub fn root(&self) -> &Path {
        &self.root
    }

    /// Whether this is Quod's own checkout.
    pub fn is_quod(&self) -> bool {
        self.kind == Kind::Checkout
    }

    /// How the user calls this tool here.
    pub fn tool(&self) -> &'static str {
        if self.is_quod() {
            "cargo xtask"
        } else {
            "quod"
        }
    }

    /// `quod` in Cargo's target folder, which gets everything that the tool makes.
    pub fn output(&self) -> PathBuf {
        self.target.join("quod")
    }

    /// Makes a folder for the logs of one use of `verb`: `target/quod/logs/VERB-N`. Only those of
    /// its last hundred uses are kept.
    pub fn new_logs(&self, verb: &str) -> Result<PathBuf> {
        let logs = self.output().join("logs");
        fs::create_dir_all(&logs)?;
        let folder = |number| logs.join(format!("{verb}-{number}"));
        let number = |entry: fs::DirEntry| -> Option<u32> {
            let name = entry.file_name().into_string().ok()?;
            name.strip_prefix(verb)?.strip_prefix('-')?.parse().ok()
        };
        let earlier = Vec::from_iter(
            fs::read_dir(&logs)?
                .flatten()
                .filter_map(number)
                .map(u64::from),
        );
        let next = earlier.iter().max().map_or(1, |last| last + 1);
        for old in earlier.into_iter().filter(|old| old + KEPT_LOGS <= next) {
            // Another run may be removing it too.
            _ = fs::remove_dir_all(folder(old));
        }
        for folder in (next..).map(folder) {
            match fs::create_dir(&folder) {
                Ok(()) => return Ok(folder),
                Err(_) if folder.exists() => {}
                Err(error) => return Err(error).context(folder.display().to_string()),
            }
        }
        unreachable!("the numbers have no end")
    }
}

/// The Cargo that started us, or else the one on the `PATH`.
pub fn cargo() -> Command {
    let mut cargo = Command::new(env::var_os("CARGO").unwrap_or_else(|| "cargo".into()));
    // `cargo run` and `cargo test` describe our own package in these. Passed on, they would make
    // the builds differ from those that the user starts, and repeat them.
    for (name, _) in env::vars_os() {
        let describes_us = |prefix| name.as_encoded_bytes().starts_with(prefix);
        if describes_us(b"CARGO_PKG_".as_slice()) || describes_us(b"CARGO_MANIFEST_") {
            cargo.env_remove(name);
        }
    }
    cargo
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_the_latest_logs_of_a_verb_are_kept() -> Result<()> {
        let root = tempfile::tempdir()?;
        let project = Project {
            root: root.path().to_owned(),
            target: root.path().join("target"),
            kind: Kind::Appliance,
        };
        let (other, first) = (project.new_logs("soak")?, project.new_logs("run")?);
        for _ in 1..KEPT_LOGS {
            project.new_logs("run")?;
        }
        assert!(first.exists());
        assert!(project.new_logs("run")?.ends_with("run-101"));
        assert!(!first.exists() && other.exists());
        Ok(())
    }
}
