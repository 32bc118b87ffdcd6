//! The actions on the files inside an image.

use std::ffi::OsString;
use std::path::PathBuf;
use std::process::ExitCode;

use anyhow::Result;

use super::get::{self, Budget, Privileges};
use super::inner::absolute;
use super::put::{self, Overrides};
use super::size::Size;
use super::volume::Volume;
use super::{interrupt, list, shell};

/// The actions that look inside an image's filesystem.
#[derive(clap::Subcommand)]
pub(super) enum Action {
    /// List a folder inside an image
    Ls {
        #[command(flatten)]
        volume: Volume,
        /// The folder or file inside it
        #[arg(default_value = "/")]
        path: OsString,
        /// Also show modes, links and owners, and sizes in bytes
        #[arg(short)]
        long: bool,
        /// Print all of that as JSON
        #[arg(long)]
        json: bool,
    },
    /// Write a file inside an image to standard output
    Cat {
        #[command(flatten)]
        volume: Volume,
        /// The file inside it
        path: OsString,
        /// Fail if it is longer than this
        #[arg(long, value_name = "SIZE")]
        max_bytes: Option<Size>,
    },
    /// Copy files or trees out of an image, as `cp -a` would
    Get {
        #[command(flatten)]
        volume: Volume,
        /// What to copy. `/` and `FOLDER/.` stand for a folder's content
        #[arg(required = true, value_name = "PATH")]
        paths: Vec<OsString>,
        /// The name of the copy, or a folder to put it in. Nothing outside it is written
        dest: PathBuf,
        /// Fail before the copy passes this size. Holes count, and each entry as at least 4 KiB
        #[arg(long, value_name = "SIZE")]
        max_bytes: Option<Size>,
        /// Restore set-ID bits, device files and every attribute, even from an untrusted image
        #[arg(long)]
        keep_privileges: bool,
    },
    /// Copy a file or a tree into a raw or QED image, as `cp -a` would
    Put {
        #[command(flatten)]
        volume: Volume,
        /// What to copy. `FOLDER/.` stands for a folder's content
        source: PathBuf,
        /// The name of the copy inside the image, or a folder there to put it in
        path: OsString,
        #[command(flatten)]
        overrides: Overrides,
    },
    /// Replace a file's content from standard input, and keep its owner, mode and attributes
    Write {
        #[command(flatten)]
        volume: Volume,
        /// The file inside the image
        path: OsString,
    },
    /// Run the guest's shell with the image mounted at /
    Sh {
        #[command(flatten)]
        volume: Volume,
        /// Mount it read-only, as is always done with a format that Quod only reads
        #[arg(long, short, visible_alias = "ro")]
        read_only: bool,
        /// The commands [default: those typed, or the script on standard input]
        #[arg(last = true)]
        commands: Vec<String>,
    },
}

impl Action {
    pub fn run(self) -> Result<ExitCode> {
        match self {
            Self::Ls {
                volume,
                path,
                long,
                json,
            } => {
                let entries =
                    volume.read(|image| list::entries(&mut image.worker, absolute(&path)))?;
                match json {
                    true => list::print_json(&entries)?,
                    false => list::print(&entries, long)?,
                }
            }
            Self::Cat {
                volume,
                path,
                max_bytes,
            } => volume.read(|image| {
                get::print(
                    &mut image.worker,
                    absolute(&path),
                    Budget::new(max_bytes),
                    volume.is_untrusted(),
                )
            })?,
            Self::Get {
                volume,
                paths,
                dest,
                max_bytes,
                keep_privileges,
            } => {
                let paths = Vec::from_iter(paths.iter().map(|path| absolute(path)));
                let privileges = match volume.is_untrusted() && !keep_privileges {
                    true => Privileges::Withheld,
                    false => Privileges::Kept,
                };
                volume.read(|image| {
                    interrupt::catch();
                    get::get(image, &paths, &dest, Budget::new(max_bytes), privileges)
                })?;
            }
            Self::Put {
                volume,
                source,
                path,
                overrides,
            } => volume.write(|image| put::put(image, &source, &absolute(&path), &overrides))?,
            Self::Write { volume, path } => {
                volume.write(|image| put::write(&mut image.worker, absolute(&path)))?;
            }
            Self::Sh {
                volume,
                read_only,
                commands,
            } => return shell::run(&volume, read_only, &commands),
        }
        Ok(ExitCode::SUCCESS)
    }
}
