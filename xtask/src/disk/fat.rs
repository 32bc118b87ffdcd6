//! Putting a folder on FAT. mtools would drop accents from some names and take others as patterns,
//! so the guest's own code does the copying.

use std::cell::Cell;
use std::collections::HashSet;
use std::fs::{self, File, Metadata};
use std::io::Read;
use std::path::{Path, PathBuf};
use std::rc::Rc;
use std::time::{Duration, UNIX_EPOCH};

use anyhow::{Context, Result, anyhow, bail, ensure};
use quod_block::runtime::Runtime;
use quod_fs::{FileSystem, Options};

use super::{Access, FileDisk};
use crate::draft::Draft;
use crate::lab::Tree;
use crate::process::capture;

const FORBIDDEN: &str = "\"*:<>?\\|";
/// How many slots the root directory of FAT12 or FAT16 usually has, and the most that it can.
const ROOT_SLOTS: (usize, usize) = (512, 32_768);
/// A long name takes a slot for each so many characters, and one more.
const CHARACTERS_PER_SLOT: usize = 13;
const PIECE_BYTES: u64 = 1 << 20;
const CACHE_BYTES: usize = 16 << 20;

/// Refuses what FAT would drop or rename. `names` has those seen so far in the same folder.
pub(super) fn check(path: &Path, metadata: &Metadata, names: &mut HashSet<String>) -> Result<()> {
    let name = name_of(path)?;
    if let Some(bad) = name
        .chars()
        .find(|&c| c.is_control() || FORBIDDEN.contains(c))
    {
        bail!("its name has {bad:?}");
    }
    ensure!(
        !name.ends_with(['.', ' ']),
        "its name ends in a dot or a space"
    );
    ensure!(
        names.insert(name.to_uppercase()),
        "another name differs from it only in case"
    );
    ensure!(
        metadata.is_file() || metadata.is_dir(),
        "it is not a plain file or folder"
    );
    ensure!(metadata.len() <= u32::MAX.into(), "it is 4 GiB or more");
    Ok(())
}

/// Makes a filesystem in `raw` that holds what is in `folder`.
pub(super) fn fill(raw: &Draft, folder: &Path) -> Result<()> {
    let slots = |path: &PathBuf| {
        1 + path
            .file_name()
            .map_or(0, |name| name.len().div_ceil(CHARACTERS_PER_SLOT))
    };
    let wanted = 2 * entries(folder)?.iter().map(slots).sum::<usize>();
    let root_slots = wanted
        .next_multiple_of(ROOT_SLOTS.0)
        .clamp(ROOT_SLOTS.0, ROOT_SLOTS.1);
    let mut mkfs = Tree::tools()?.tool("mkfs.fat")?;
    capture(mkfs.arg(format!("-r{root_slots}")).arg(raw.path()))?;

    let runtime = Runtime::simulated();
    let disk = FileDisk::over(&runtime, raw.file().try_clone()?, Access::Write)?;
    let date = Rc::new(Cell::new(Duration::ZERO));
    let clock = date.clone();
    let options = Options::default()
        .cache_bytes(CACHE_BYTES)
        .clock(Rc::new(move || clock.get()));
    let filled = runtime.run(async {
        let files = FileSystem::mount(&disk, &options).await.map_err(text)?;
        let copied = copy_folder(&files, folder, "", &date).await;
        copied.and(files.unmount().await.map_err(text))
    });
    runtime.cancel_all();
    filled
}

/// `date` is what the filesystem takes for the time now, by which each copy keeps its original's.
async fn copy_folder(
    files: &FileSystem,
    from: &Path,
    to: &str,
    date: &Cell<Duration>,
) -> Result<()> {
    for path in entries(from)? {
        let (target, metadata) = (format!("{to}/{}", name_of(&path)?), path.metadata()?);
        date.set(
            metadata
                .modified()?
                .duration_since(UNIX_EPOCH)
                .unwrap_or_default(),
        );
        let copied = match metadata.is_dir() {
            true => files.create_dir(&target).await.map_err(text),
            false => copy_file(files, &path, &target).await,
        };
        copied.with_context(|| format!("cannot copy {}", path.display()))?;
        if metadata.is_dir() {
            Box::pin(copy_folder(files, &path, &target, date)).await?;
        }
    }
    Ok(())
}

async fn copy_file(files: &FileSystem, from: &Path, to: &str) -> Result<()> {
    // A name can be the short form that an earlier file was given, as `LONGNA~1.TXT` is.
    ensure!(
        files.metadata(to).await.is_err(),
        "FAT takes its name for another file's"
    );
    let (source, target) = (File::open(from)?, files.create(to).await.map_err(text)?);
    let (mut piece, mut offset) = (Vec::new(), 0);
    while (&source).take(PIECE_BYTES).read_to_end(&mut piece)? > 0 {
        target.write_at(offset, &piece).await.map_err(text)?;
        offset += piece.len() as u64;
        piece.clear();
    }
    Ok(())
}

/// What is in `folder`, in an order that does not depend on this machine.
fn entries(folder: &Path) -> Result<Vec<PathBuf>> {
    let paths = fs::read_dir(folder)?.map(|entry| Ok(entry?.path()));
    let mut paths = paths.collect::<Result<Vec<_>>>()?;
    // Names that look like short forms go first, before one is given to another file.
    paths.sort_by_key(|path| {
        (
            !name_of(path).is_ok_and(|name| name.contains('~')),
            path.clone(),
        )
    });
    Ok(paths)
}

fn name_of(path: &Path) -> Result<&str> {
    let name = path.file_name().and_then(|name| name.to_str());
    name.context("its name is not UTF-8")
}

/// The filesystem's errors cannot leave their thread, so only their text is kept.
fn text(error: quod_fs::Error) -> anyhow::Error {
    anyhow!("{error}")
}
