//! `quod disk`: QED images in files, through the same crate that the guest uses.
//!
//! No action damages its input if it is interrupted: `create` and `shrink` build a new file and
//! rename it into place, `grow` only extends the file, and a repair can be run again.

mod create;
mod fat;
mod file;
mod folder;
mod lock;
mod size;

use std::fs::File;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};
use std::process::ExitCode;

use anyhow::{Context, Result, anyhow, bail, ensure};
use quod_block::runtime::Runtime;
use quod_qed::{CheckReport, Error, Found, Header};

pub use self::create::Create;
pub use self::file::{Access, FileDisk};
pub use self::folder::FileSystem;
pub(crate) use self::lock::lock;
pub use self::size::Size;
use crate::draft::Draft;

/// The most room that an image gets unasked, as filesystems limit the size even of a sparse file.
const MAX_DEFAULT_ROOM: u64 = 1 << 40;
/// For the map of an image's used clusters. This machine has more to spare than a guest.
const MAP_BYTES: usize = 1 << 30;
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

/// What the file holds, unless that is a QED image.
fn identify(file: &File) -> Result<Option<Found>> {
    let runtime = Runtime::simulated();
    let disk = FileDisk::over(&runtime, file.try_clone()?, Access::Read)?;
    wait(&runtime, async {
        match quod_qed::probe(&disk).await {
            Err(Error::NotQed(found)) => Ok(Some(found)),
            Ok(_) | Err(Error::Header(_)) => Ok(None),
            Err(error) => Err(error),
        }
    })
}

/// Checks the image in a file, and repairs it if asked to.
pub fn check(path: &Path, repair: bool) -> Result<CheckReport> {
    let runtime = Runtime::simulated();
    let access = if repair { Access::Write } else { Access::Read };
    let disk = FileDisk::open(&runtime, path, access)?;
    let report = wait(&runtime, async {
        let image = quod_qed::probe(&disk).await?;
        match repair {
            true => image.repair(MAP_BYTES).await,
            false => image.check(MAP_BYTES).await,
        }
    });
    report.with_context(|| format!("cannot check {}", path.display()))
}

/// Extends an image's file by `room` bytes, or else until the image could not fill it, and returns
/// its new size. The room is sparse.
pub fn grow(path: &Path, room: Option<u64>) -> Result<u64> {
    let file = open_regular(path)?;
    // Room would hide the damage: an entry past the end of the file would come to look valid.
    let (header, report) = survey_sound(&file, path)?;
    let size = file.metadata()?.len();
    let wanted = match room {
        Some(room) => size.saturating_add(room),
        None => size_with_room(&header, report.used_bytes).max(size),
    };
    let wanted = wanted
        .checked_next_multiple_of(header.cluster_size())
        .unwrap_or(wanted);
    file.set_len(wanted)
        .and_then(|()| file.sync_all())
        .with_context(|| format!("cannot extend {} to {}", path.display(), Size(wanted)))?;
    Ok(wanted)
}

/// Replaces an image's file with a copy that has no free clusters, and returns its size.
pub fn shrink(path: &Path) -> Result<u64> {
    let file = open_regular(path)?;
    let (_, report) = survey_sound(&file, path)?;
    let original = file.metadata()?;
    ensure!(
        original.nlink() == 1,
        "{} has other hard links, which replacing it would break",
        path.display()
    );
    let draft = Draft::beside(&path.canonicalize()?)?;
    draft.file().set_len(report.used_bytes)?;
    draft.resemble(&original)?;

    let runtime = Runtime::simulated();
    let from = FileDisk::over(&runtime, file.try_clone()?, Access::Read)?;
    let to = FileDisk::over(&runtime, draft.file().try_clone()?, Access::Write)?;
    let pack = async { quod_qed::probe(&from).await?.pack(&to, MAP_BYTES).await };
    let size = wait(&runtime, pack).with_context(|| format!("cannot shrink {}", path.display()))?;
    draft.publish(true)?;
    Ok(size)
}

/// Runs `work`, and then ends the runtime's tasks, which would keep the files open and locked.
pub(crate) fn wait<T>(
    runtime: &Runtime,
    work: impl Future<Output = quod_qed::Result<T>>,
) -> Result<T> {
    let result = runtime.run(work);
    runtime.cancel_all();
    // The drivers' errors cannot leave their thread, so only their text is kept.
    result.map_err(|error| anyhow!("{error}"))
}

fn print_info(path: &Path) -> Result<()> {
    let (header, report) = survey(&file::open_locked(path, Access::Read)?, path)?;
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

/// The size of a file in which an image that takes `used` bytes can be filled.
fn size_with_room(header: &Header, used: u64) -> u64 {
    header.fully_allocated_size().min(used + MAX_DEFAULT_ROOM)
}

fn open_regular(path: &Path) -> Result<File> {
    let file = file::open_locked(path, Access::Write)?;
    ensure!(
        file.metadata()?.is_file(),
        "{} is not a regular file: resize it with the tool that made it",
        path.display()
    );
    Ok(file)
}

fn survey(file: &File, path: &Path) -> Result<(Header, CheckReport)> {
    let runtime = Runtime::simulated();
    let disk = FileDisk::over(&runtime, file.try_clone()?, Access::Read)?;
    let surveyed = wait(&runtime, async {
        let image = quod_qed::probe(&disk).await?;
        Ok((image.header().clone(), image.check(MAP_BYTES).await?))
    });
    surveyed.with_context(|| format!("cannot read {}", path.display()))
}

fn survey_sound(file: &File, path: &Path) -> Result<(Header, CheckReport)> {
    let (header, report) = survey(file, path)?;
    if let Some(problem) = report.problems.first() {
        bail!(
            "{} is corrupt: {problem}; see `quod disk check --repair`",
            path.display()
        );
    }
    Ok((header, report))
}
