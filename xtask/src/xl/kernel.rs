//! The kernel that a guest boots.

use std::fs;
use std::path::{Path, PathBuf};
use std::sync::OnceLock;

use anyhow::{Context, Result};

use crate::build;
use crate::project::Project;

/// Where the package puts the symbols of the kernel that is inside the tool.
const PACKAGED_SYMBOLS: &str = "/usr/lib/quod/quod.debug";

static EMBEDDED: OnceLock<&'static [u8]> = OnceLock::new();

/// Makes `elf` the stock kernel, so that none is built. The packaged tool starts with this.
pub fn embed_stock_kernel(elf: &'static [u8]) {
    EMBEDDED.get_or_init(|| elf);
}

/// A kernel, read into memory.
#[derive(Clone)]
pub struct Kernel {
    pub(super) elf: Vec<u8>,
    /// Where its symbols are, if they were kept.
    pub symbols: PathBuf,
}

impl Kernel {
    /// The stock appliance: the one inside a packaged tool, or else one that Cargo builds.
    pub fn stock() -> Result<Self> {
        if let Some(elf) = EMBEDDED.get() {
            return Ok(Self {
                elf: elf.to_vec(),
                symbols: PACKAGED_SYMBOLS.into(),
            });
        }
        let project = Project::for_stock_kernel()?;
        Self::read(&build::kernel(&project, &build::Args::default())?)
    }

    /// The ELF file at `path`.
    pub fn read(path: &Path) -> Result<Self> {
        Ok(Self {
            elf: fs::read(path).with_context(|| format!("cannot read {path:?}"))?,
            symbols: build::symbols_of(path),
        })
    }
}
