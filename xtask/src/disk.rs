//! `quod disk`: images in files, through the same crates that the guest uses.
//!
//! Only `put` changes an image's content in place. `create` and `shrink` build a new file and
//! rename it into place, `grow` only extends the file, and a repair can be run again.

mod convert;
mod create;
mod fat;
mod file;
mod files;
mod folder;
mod get;
mod info;
mod inner;
mod lock;
mod meter;
mod opened;
mod put;
mod qed;
pub(crate) mod room;
mod size;
mod task;

use std::path::PathBuf;
use std::process::ExitCode;

use anyhow::Result;
pub(crate) use quod_lab::guest_name;

pub use self::create::Create;
pub use self::file::FileDisk;
pub use self::folder::FileSystem;
pub use self::lock::Access;
pub(crate) use self::lock::lock;
use self::opened::require_writable_format;
pub use self::qed::{check, grow, shrink};
pub use self::size::Size;

/// The arguments of `quod disk`.
#[derive(clap::Args)]
pub(crate) struct Args {
    #[command(subcommand)]
    action: Action,
}

#[derive(clap::Subcommand)]
enum Action {
    #[command(flatten)]
    Files(files::Action),
    /// Make a QED image with room to be filled: empty, over a base, or from a folder or an image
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
    /// Add sparse room to a QED image's file, so that a guest can allocate
    Grow {
        /// The image
        file: PathBuf,
        /// How much to add, such as 512M [default: all that the image can use, up to 1T]
        room: Option<Size>,
    },
    /// Pack a QED image and cut off its room, so that `qemu-img check` reports no leaks
    Shrink {
        /// The image
        file: PathBuf,
    },
}

/// Carries out one action.
pub(crate) fn main(args: Args) -> Result<ExitCode> {
    match args.action {
        Action::Files(action) => action.run()?,
        Action::Create(create) => {
            create.run()?;
            info::print(&create.file)?;
        }
        Action::Info { file } => info::print(&file)?,
        Action::Check { file, repair } => return info::check(&file, repair),
        Action::Grow { file, room } => {
            require_writable_format(&file)?;
            let size = grow(&file, room.map(|room| room.0))?;
            println!("{} is now {}", file.display(), Size(size));
        }
        Action::Shrink { file } => {
            require_writable_format(&file)?;
            let size = shrink(&file)?;
            println!("{} is now {}", file.display(), Size(size));
        }
    }
    Ok(ExitCode::SUCCESS)
}
