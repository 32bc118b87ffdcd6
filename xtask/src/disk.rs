//! `quod disk`: images in files, through the same crates that the guest uses.
//!
//! This process opens and locks files, and parses none. That is left to a worker, in a sandbox or
//! in a guest, and whatever it answers is treated as hostile.
//!
//! Only `put`, `write` and `sh` change an image's content in place. `create`, `convert` and
//! `shrink` build a new file and rename it into place, `grow` only extends the file, and a repair
//! can be run again.

mod convert;
mod create;
mod fat;
mod file;
mod files;
mod folder;
mod get;
mod guest;
mod host;
#[doc(hidden)]
pub mod impostor;
mod info;
mod inner;
mod interrupt;
mod link;
mod list;
mod lock;
mod meter;
mod naming;
mod opened;
mod output;
mod put;
mod qed;
pub(crate) mod room;
mod sandbox;
mod shell;
mod size;
mod volume;
mod worker;

use std::path::PathBuf;
use std::process::ExitCode;

use anyhow::Result;
pub(crate) use quod_lab::guest_name;

pub use self::create::Create;
pub use self::file::FileDisk;
pub use self::folder::FileSystem;
use self::host::Host;
pub use self::lock::Access;
pub(crate) use self::lock::lock;
use self::opened::{Image, Trust};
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
    Create(Creation),
    /// Write an image and its backing files as one raw, QED, qcow2 or VHD file, without the zeroes
    Convert(convert::Convert),
    /// Show an image's header, how much room it has, and its partitions
    Info {
        #[command(flatten)]
        image: Image,
        /// Where the image is parsed
        #[arg(long, value_enum, default_value_t)]
        host: Host,
        /// Print it as JSON, with sizes in bytes
        #[arg(long)]
        json: bool,
    },
    /// Check an image's tables; exits 2 if they have errors
    Check {
        #[command(flatten)]
        image: Image,
        /// Where the image is parsed
        #[arg(long, value_enum, default_value_t)]
        host: Host,
        /// Print the result as JSON
        #[arg(long)]
        json: bool,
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

#[derive(clap::Args)]
struct Creation {
    #[command(flatten)]
    create: Create,
    #[command(flatten)]
    trust: Trust,
}

/// Carries out one action.
pub(crate) fn main(args: Args) -> Result<ExitCode> {
    match args.action {
        Action::Files(action) => return action.run(),
        Action::Create(Creation { create, trust }) => {
            create.run_with(&trust)?;
            info::print(&Image::at(&create.file), Host::Sandbox, false)?;
        }
        Action::Convert(convert) => convert.run()?,
        Action::Info { image, host, json } => info::print(&image, host, json)?,
        Action::Check {
            image,
            host,
            json,
            repair,
        } => return info::check(&image, host, repair, json),
        Action::Grow { file, room } => {
            Image::at(&file).require_writable_format()?;
            let size = grow(&file, room.map(|room| room.0))?;
            println!("{} is now {}", file.display(), Size(size));
        }
        Action::Shrink { file } => {
            Image::at(&file).require_writable_format()?;
            let size = shrink(&file)?;
            println!("{} is now {}", file.display(), Size(size));
        }
    }
    Ok(ExitCode::SUCCESS)
}
