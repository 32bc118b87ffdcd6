//! Unpacks Debian packages into a folder, without root and without installing anything.

use std::path::{Path, PathBuf};
use std::process::Command;
use std::{env, fs};

use anyhow::{Context, Result, ensure};

use super::cache;
use crate::process::capture;

const KEYRING: &str = "usr/share/keyrings/debian-archive-keyring.gpg";

/// A usable mmdebstrap, and Debian's archive keys where this system lacks them.
pub struct Mmdebstrap {
    program: PathBuf,
    keyring: Option<PathBuf>,
}

impl Mmdebstrap {
    /// Takes the installed one, or else unpacks this system's package of it into the cache.
    pub fn get() -> Result<Self> {
        let program = match installed("mmdebstrap") {
            Some(program) => program,
            None => unpacked("mmdebstrap")?.join("usr/bin/mmdebstrap"),
        };
        let keyring = match Path::new("/").join(KEYRING).exists() {
            true => None,
            false => Some(unpacked("debian-archive-keyring")?.join(KEYRING)),
        };
        Ok(Self { program, keyring })
    }

    /// Unpacks `packages` and all they depend on into `root`.
    pub fn extract(&self, suite: &str, packages: &str, root: &Path) -> Result<()> {
        let mut command = Command::new(&self.program);
        // The check guards against maintainer scripts, and this variant runs none.
        command.args(["--mode=chrootless", "--skip=check/chrootless"]);
        command.args(["--variant=extract", "--architectures=amd64"]);
        command.arg("--aptopt=Acquire::Retries \"3\"");
        if let Some(keyring) = &self.keyring {
            command.arg("--keyring").arg(keyring);
        }
        command.args(["--include", packages, suite]).arg(root);
        command.args(env::var_os("QUOD_MIRROR").filter(|mirror| !mirror.is_empty()));
        capture(&mut command)
            .context("cannot fetch Debian's packages (QUOD_MIRROR names another mirror)")?;
        Ok(())
    }
}

fn installed(program: &str) -> Option<PathBuf> {
    env::split_paths(&env::var_os("PATH")?)
        .map(|directory| directory.join(program))
        .find(|path| path.is_file())
}

/// The content of one package from this system's own apt sources.
fn unpacked(package: &str) -> Result<PathBuf> {
    ensure!(
        installed("apt-get").is_some(),
        "the lab needs {package}, and there is no apt-get to fetch it with; install it"
    );
    cache::entry(package, &format!("Fetching {package}"), |folder| {
        let scratch = tempfile::tempdir_in(folder)?;
        download(package, scratch.path())
            .with_context(|| format!("cannot fetch {package}; install it and try again"))?;
        for file in fs::read_dir(scratch.path())? {
            let path = file?.path();
            if path.extension().is_some_and(|ending| ending == "deb") {
                capture(Command::new("dpkg-deb").arg("-x").arg(path).arg(folder))?;
            }
        }
        Ok(())
    })
}

fn download(package: &str, folder: &Path) -> Result<()> {
    let apt = |options: &[String], words: &[&str]| {
        let mut command = Command::new("apt-get");
        capture(command.current_dir(folder).args(options).args(words)).map(drop)
    };
    if apt(&[], &["download", package]).is_ok() {
        return Ok(());
    }
    // The system's package lists are missing or stale, and only root may refresh those.
    fs::create_dir_all(folder.join("lists/partial"))?;
    let private = [
        format!("-oDir::State::Lists={}/lists", folder.display()),
        format!("-oDir::Cache={}", folder.display()),
    ];
    // One unreachable source fails the update, though another may have the package.
    let updated = apt(&private, &["update"]);
    apt(&private, &["download", package]).or_else(|error| updated.and(Err(error)))
}
