//! Checking, growing and shrinking the QED image in a file.

use std::fs::File;
use std::os::unix::fs::MetadataExt;
use std::path::Path;

use anyhow::{Context, Result, bail, ensure};
use quod_block::runtime::Runtime;
use quod_qed::{CheckReport, Header};

use super::file::{FileDisk, open_locked};
use super::lock::Access;
use super::size::Size;
use super::task::wait;
use crate::draft::Draft;

/// The most room that an image gets unasked, as filesystems limit the size even of a sparse file.
pub(super) const MAX_DEFAULT_ROOM: u64 = 1 << 40;
/// For the map of an image's used clusters. This machine has more to spare than a guest.
const MAP_BYTES: usize = 1 << 30;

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

/// The size of a file in which an image that takes `used` bytes can be filled.
pub(super) fn size_with_room(header: &Header, used: u64) -> u64 {
    header.fully_allocated_size().min(used + MAX_DEFAULT_ROOM)
}

fn open_regular(path: &Path) -> Result<File> {
    let file = open_locked(path, Access::Write)?;
    ensure!(
        file.metadata()?.is_file(),
        "{} is not a regular file: resize it with the tool that made it",
        path.display()
    );
    Ok(file)
}

/// The header of the image in `file`, and what a check finds.
pub(super) fn survey(file: &File) -> Result<(Header, CheckReport)> {
    let runtime = Runtime::simulated();
    let disk = FileDisk::over(&runtime, file.try_clone()?, Access::Read)?;
    wait(&runtime, async {
        let image = quod_qed::probe(&disk).await?;
        let report = image.check(MAP_BYTES).await?;
        Ok::<_, quod_qed::Error>((image.header().clone(), report))
    })
}

fn survey_sound(file: &File, path: &Path) -> Result<(Header, CheckReport)> {
    let (header, report) =
        survey(file).with_context(|| format!("cannot read {}", path.display()))?;
    if let Some(problem) = report.problems.first() {
        bail!(
            "{} is corrupt: {problem}; see `quod disk check --repair`",
            path.display()
        );
    }
    Ok((header, report))
}
