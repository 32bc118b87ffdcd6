//! The disks of a bundle.

use std::fmt;
use std::fs::File;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, ensure};

use crate::disk::{self, Access, Create, FileSystem, Size, guest_name, room};
use crate::sparse;

/// The file of the first disk that is made from a folder.
const FIRST_MADE: &str = "disk.qed";

/// Which disks a bundle has. Without any, it gets one with an empty filesystem.
#[derive(clap::Args)]
#[group(id = "bundled")]
pub struct Args {
    /// A folder whose files a new QED disk is to hold; each makes another disk [default: none]
    #[arg(long, value_name = "FOLDER")]
    from: Vec<PathBuf>,
    /// The size of each new disk, such as 2G [default: by what --from needs]
    #[arg(long)]
    size: Option<Size>,
    /// The filesystem of each new disk [default: fat]
    #[arg(long)]
    fs: Option<FileSystem>,
    /// A disk image to copy in and attach read-only, before all others
    #[arg(long = "input", value_name = "FILE")]
    inputs: Vec<PathBuf>,
    /// A disk image to copy in and attach after the new disks
    #[arg(long = "disk", value_name = "FILE")]
    disks: Vec<PathBuf>,
    /// A disk image to copy in and attach read-only, after all others
    #[arg(long = "ro-disk", value_name = "FILE")]
    read_only_disks: Vec<PathBuf>,
}

/// A disk that has been written to a bundle.
pub struct Placed {
    /// The guest's name for it.
    pub vdev: String,
    /// Its name in the bundle.
    pub file: String,
    pub read_only: bool,
    origin: Option<PathBuf>,
}

impl Args {
    /// Refuses what is not there, before anything is built.
    pub fn check(&self) -> Result<()> {
        for from in &self.from {
            ensure!(from.is_dir(), "{} is not a folder", from.display());
        }
        for file in self.files() {
            ensure!(file.is_file(), "there is no file {}", file.display());
        }
        Ok(())
    }

    fn files(&self) -> impl Iterator<Item = &PathBuf> {
        let files = self.inputs.iter().chain(&self.disks);
        files.chain(&self.read_only_disks)
    }

    /// Writes every disk to the folder `bundle`, and returns them in the guest's order.
    pub fn write(&self, bundle: &Path) -> Result<Vec<Placed>> {
        let mut placed = Vec::new();
        copy_in(&self.inputs, true, bundle, &mut placed)?;
        let wants_new = self.files().next().is_none() || self.size.is_some() || self.fs.is_some();
        let empty = (self.from.is_empty() && wants_new).then_some(None);
        for (index, from) in self.from.iter().map(Some).chain(empty).enumerate() {
            let vdev = guest_name("xvd", placed.len());
            let file = match index {
                0 => FIRST_MADE.to_owned(),
                _ => format!("{vdev}.qed"),
            };
            let nothing = tempfile::tempdir()?;
            let create = Create {
                file: bundle.join(&file),
                from: Some(from.map_or(nothing.path(), |from| from).to_owned()),
                size: self.size,
                fs: self.fs,
                ..Create::default()
            };
            create.run()?;
            placed.push(Placed {
                vdev,
                file,
                read_only: false,
                origin: from.cloned(),
            });
        }
        copy_in(&self.disks, false, bundle, &mut placed)?;
        copy_in(&self.read_only_disks, true, bundle, &mut placed)?;
        Ok(placed)
    }
}

/// Copies each of `files`, with whole sectors, and with room if it is a writable QED image.
fn copy_in(
    files: &[PathBuf],
    read_only: bool,
    bundle: &Path,
    placed: &mut Vec<Placed>,
) -> Result<()> {
    for origin in files {
        let vdev = guest_name("xvd", placed.len());
        // The user's own name for it might need quoting, which Xen's hotplug script does not do.
        let extension = origin.extension().and_then(|extension| extension.to_str());
        let extension = extension.filter(|text| text.bytes().all(|c| c.is_ascii_alphanumeric()));
        let file = format!("{vdev}.{}", extension.unwrap_or("img"));
        let copy = || -> Result<()> {
            let original = File::open(origin)?;
            disk::lock(&original, Access::Read)?;
            ensure!(original.metadata()?.len() > 0, "it is empty");
            let copy = File::create_new(bundle.join(&file))?;
            sparse::copy(&original, &copy)?;
            room::add(&copy, !read_only).map(drop)
        };
        copy().with_context(|| format!("cannot bundle {}", origin.display()))?;
        placed.push(Placed {
            vdev,
            file,
            read_only,
            origin: Some(origin.clone()),
        });
    }
    Ok(())
}

impl fmt::Display for Placed {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(out, "{} is {}", self.vdev, self.file)?;
        if let Some(origin) = &self.origin {
            write!(out, ", from {}", origin.display())?;
        }
        out.write_str(if self.read_only { ", read-only" } else { "" })
    }
}
