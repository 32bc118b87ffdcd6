//! The stock appliance away from Quod's checkout: a crate of its own in the user's cache.

use std::fs;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result};

use crate::lab::cache;
use crate::source;

/// Writes the crate unless it is there, and returns its folder. Each source of Quod has its own.
pub fn folder() -> Result<PathBuf> {
    let source = source::own();
    let manifest = format!(include_str!("../templates/stock.toml.in"), source = source);
    let main = include_str!("../templates/stock.rs");
    let recipe = cache::fingerprint(&format!("{manifest}{main}"));
    let write = |folder: &Path| {
        fs::write(folder.join("Cargo.toml"), &manifest)?;
        Ok(fs::write(folder.join("main.rs"), main)?)
    };
    let what = "Making a folder for the stock appliance, and for logs";
    cache::entry(&format!("stock-{recipe}"), what, write).context("cannot use the cache")
}
