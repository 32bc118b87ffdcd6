//! `quod disk`: QED images in files, through the same crate that the guest uses.
//!
//! No action damages its input if it is interrupted: `create` and `shrink` build a new file and
//! rename it into place, `grow` only extends the file, and a repair can be run again.

mod create;
mod fat;
mod file;
mod folder;
mod lock;
mod qed;
pub(crate) mod room;
mod size;
mod task;

use std::path::{Path, PathBuf};
use std::process::ExitCode;

use anyhow::{Context, Result};

pub use self::create::Create;
pub use self::file::FileDisk;
pub use self::folder::FileSystem;
pub use self::lock::Access;
pub(crate) use self::lock::lock;
pub use self::qed::{check, grow, shrink};
pub use self::size::Size;
pub(crate) use self::task::wait;

/// The status of a check that found errors, as with `qemu-img check`.
const CORRUPT: u8 = 2;

/// The arguments of `quod disk`.
#[derive(clap::Args)]
pub(crate) struct Args {
    #[command(subcommand)]
    action: Action,
}

#[derive(clap::Subcommand)]
enum Action {
    /// Make an image, with room for a guest to fill it: empty, or from a folder or a raw image
    Create(Create),
    /// Show an image's header, and how much room it has
    Info {
        /// The image
        file: PathBuf,
    },
    /// Check an image's tables; exits 2 if they have errors
    Check {
        /// The image
        file: PathBuf,
        /// Clear invalid entries and the NEED_CHECK bit
        #[arg(long)]
        repair: bool,
    },
    /// Add sparse room to an image's file, so that a guest can allocate
    Grow {
        /// The image
        file: PathBuf,
        /// How much to add, such as 512M [default: all that the image can use, up to 1T]
        room: Option<Size>,
    },
    /// Pack an image and cut off its room, so that `qemu-img check` reports no leaks
    Shrink {
        /// The image
        file: PathBuf,
    },
}

/// Carries out one action.
pub(crate) fn main(args: Args) -> Result<ExitCode> {
    match args.action {
        Action::Create(create) => {
            create.run()?;
            print_info(&create.file)?;
        }
        Action::Info { file } => print_info(&file)?,
        Action::Check { file, repair } => {
            let report = check(&file, repair)?;
            println!("{report}");
            if !report.is_sound() {
                eprintln!("error: {} is corrupt", file.display());
                return Ok(CORRUPT.into());
            }
        }
        Action::Grow { file, room } => {
            let size = grow(&file, room.map(|room| room.0))?;
            println!("{} is now {}", file.display(), Size(size));
        }
        Action::Shrink { file } => {
            let size = shrink(&file)?;
            println!("{} is now {}", file.display(), Size(size));
        }
    }
    Ok(ExitCode::SUCCESS)
}

fn print_info(path: &Path) -> Result<()> {
    let (header, report) = qed::survey(&file::open_locked(path, Access::Read)?)
        .with_context(|| format!("cannot read {}", path.display()))?;
    println!("size: {}", Size(header.size()));
    println!("cluster-size: {}", Size(header.cluster_size()));
    println!("table-size: {}", header.table_size());
    if let Some(backing) = header.backing() {
        println!("backing: {:?}", backing.name);
        println!("backing-raw: {}", backing.raw);
    }
    println!("used: {}", Size(report.used_bytes));
    println!(
        "room: {}",
        Size(report.free_clusters * header.cluster_size())
    );
    println!("needs-check: {}", report.needs_check);
    println!("errors: {}", report.errors);
    Ok(())
}

/// What a guest calls the disk at `index` of those whose names start with `prefix`.
pub(crate) fn guest_name(prefix: &str, index: usize) -> String {
    let letter = char::from(b'a' + (index % 26) as u8);
    match index / 26 {
        0 => format!("{prefix}{letter}"),
        rest => format!("{}{letter}", guest_name(prefix, rest - 1)),
    }
}
