//! The Cargo project that the tool works in: Quod's own checkout, or somebody's appliance.

use std::path::{Path, PathBuf};
use std::process::Command;
use std::{env, fs};

use anyhow::{Context, Result};
use serde_json::Value;

use crate::process::capture;

const KEPT_LOGS: u64 = 100;

/// The project around the current folder.
#[derive(Clone, Debug)]
pub struct Project {
    root: PathBuf,
    is_quod: bool,
}

impl Project {
    /// Finds the project as Cargo would.
    pub fn find() -> Result<Self> {
        let metadata = capture(cargo().args(["metadata", "--no-deps", "--format-version=1"]))
            .context("this is neither Quod's checkout nor an appliance (`quod new` makes one)")?;
        let metadata: Value = serde_json::from_slice(&metadata)?;
        let root = metadata["workspace_root"].as_str();
        let mut packages = metadata["packages"].as_array().into_iter().flatten();
        Ok(Self {
            root: root.context("Cargo names no workspace")?.into(),
            is_quod: packages.any(|package| package["name"] == "quod"),
        })
    }

    /// The root of the workspace.
    pub fn root(&self) -> &Path {
        &self.root
    }

    /// Whether this is Quod's own checkout.
    pub fn is_quod(&self) -> bool {
        self.is_quod
    }

    /// How the user calls this tool here.
    pub fn tool(&self) -> &'static str {
        if self.is_quod { "cargo xtask" } else { "quod" }
    }

    /// `target/quod`, which gets everything that the tool makes.
    pub fn output(&self) -> PathBuf {
        self.root.join("target/quod")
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
            is_quod: false,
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
