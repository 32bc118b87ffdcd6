//! The user's cache of things that are slow to make.

use std::fs::{self, File, TryLockError};
use std::path::{Path, PathBuf};
use std::{env, io};

use anyhow::{Context, Result};

use crate::progress;

/// The cache's folder, which may not exist yet.
pub fn directory() -> Result<PathBuf> {
    let variable = |name| env::var_os(name).filter(|value| !value.is_empty());
    let directory = variable("QUOD_CACHE")
        .map(PathBuf::from)
        .or_else(|| Some(Path::new(&variable("XDG_CACHE_HOME")?).join("quod")))
        .or_else(|| Some(env::home_dir()?.join(".cache/quod")))
        .context("there is no home directory; set QUOD_CACHE to a folder for the lab")?;
    Ok(std::path::absolute(directory)?)
}

/// Returns the cached folder `name`, first having `fill` make its content if it is not there.
///
/// The folder appears whole or not at all, and only one process at a time makes it.
pub fn entry(name: &str, what: &str, fill: impl FnOnce(&Path) -> Result<()>) -> Result<PathBuf> {
    let cache = directory()?;
    let entry = cache.join(name);
    if entry.exists() {
        return Ok(entry);
    }
    let lock = fs::create_dir_all(&cache)
        .and_then(|()| File::create(cache.join(format!("{name}.lock"))))
        .with_context(|| format!("cannot write to {}; set QUOD_CACHE", cache.display()))?;
    match lock.try_lock() {
        Err(TryLockError::WouldBlock) => {
            progress::step(&format!("{what} (in another process)"), || lock.lock())?;
        }
        other => other?,
    }
    if !entry.exists() {
        let partial = cache.join(format!("{name}.partial"));
        match fs::remove_dir_all(&partial) {
            Err(error) if error.kind() == io::ErrorKind::NotFound => {}
            other => other?,
        }
        fs::create_dir(&partial)?;
        progress::step(what, || fill(&partial))?;
        fs::rename(&partial, &entry)?;
    }
    Ok(entry)
}

/// A short name for a recipe, the same under every compiler (32-bit FNV-1a).
pub fn fingerprint(recipe: &str) -> String {
    let mix = |hash: u32, byte| (hash ^ u32::from(byte)).wrapping_mul(0x0100_0193);
    format!("{:08x}", recipe.bytes().fold(0x811c_9dc5, mix))
}
