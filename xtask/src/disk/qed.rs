//! Checking, growing and shrinking the QED image in a file.

use std::fs::File;
use std::os::unix::fs::MetadataExt;
use std::path::Path;

use anyhow::{Context, Result, anyhow, bail, ensure};
use quod_block::runtime::Runtime;
use quod_qed::CheckReport;
use quod_worker::protocol::{QedTables, Reply, Request};

use super::file::{FileDisk, open_locked};
use super::lock::Access;
use super::size::Size;
use super::worker::{Worker, out_of_turn, plain};
use crate::draft::Draft;

/// The most room that an image gets unasked, as filesystems limit the size even of a sparse file.
pub(super) const MAX_DEFAULT_ROOM: u64 = 1 << 40;
/// What a worker calls the file whose tables it checks.
const TABLES: &str = "image";

/// Checks the image in a file, and repairs it if asked to.
///
/// This returns the driver's own report, and so runs the driver in the caller's process, as
/// [`FileDisk`] does. `quod disk check` does the same in a sandbox.
pub fn check(path: &Path, repair: bool) -> Result<CheckReport> {
    let runtime = Runtime::simulated();
    let access = if repair { Access::Write } else { Access::Read };
    let file = open_locked(path, access)?;
    let disk = FileDisk::over(&runtime, file.into(), None, access, true)?;
    let report = runtime.run(quod_worker::check_qed(&disk, repair));
    // Its tasks would keep the file open and locked.
    runtime.cancel_all();
    report.map_err(|error| anyhow!("cannot check {}: {error}", path.display()))
}

/// Extends an image's file by `room` bytes, or else until the image could not fill it, and returns
/// its new size. The room is sparse.
pub fn grow(path: &Path, room: Option<u64>) -> Result<u64> {
    let file = open_regular(path)?;
    // Room would hide the damage: an entry past the end of the file would come to look valid.
    let tables = sound_tables(&mut Worker::sandboxed(None)?, &file, path)?;
    let size = file.metadata()?.len();
    let wanted = match room {
        Some(room) => size.checked_add(room),
        None => Some(size_with_room(tables.fully_allocated, tables.used).max(size)),
    };
    let wanted = wanted.and_then(|wanted| wanted.checked_next_multiple_of(tables.cluster_size));
    let wanted = wanted.with_context(|| format!("cannot extend {} by so much", path.display()))?;
    file.set_len(wanted)
        .and_then(|()| file.sync_all())
        .with_context(|| format!("cannot extend {} to {}", path.display(), Size(wanted)))?;
    Ok(wanted)
}

/// Replaces an image's file with a copy that has no free clusters, and returns its size.
pub fn shrink(path: &Path) -> Result<u64> {
    let (file, mut worker) = (open_regular(path)?, Worker::sandboxed(None)?);
    let size = sound_tables(&mut worker, &file, path)?.used;
    let original = file.metadata()?;
    ensure!(
        original.nlink() == 1,
        "{} has other hard links, which replacing it would break",
        path.display()
    );
    let draft = Draft::beside(&path.canonicalize()?)?;
    draft.file().set_len(size)?;
    worker.attach("new", draft.file(), Access::Write)?;
    draft.resemble(&original)?;

    let (from, to) = (TABLES.to_owned(), "new".to_owned());
    let packed = worker.run(&Request::PackQed { from, to });
    (packed.and_then(|()| worker.close()))
        .with_context(|| format!("cannot shrink {}", path.display()))?;
    draft.publish(true)?;
    Ok(size)
}

/// The size of a file in which an image that takes `used` bytes can be filled.
pub(super) fn size_with_room(fully_allocated: u64, used: u64) -> u64 {
    // Both numbers may come from an untrusted worker, so the sum could overflow.
    fully_allocated.min(used.saturating_add(MAX_DEFAULT_ROOM))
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

/// Has a sandboxed `worker` check the image in `file`, and repair it if `access` is to write.
pub(super) fn tables(worker: &mut Worker, file: &File, access: Access) -> Result<QedTables> {
    worker.attach(TABLES, file, access)?;
    check_in(worker, TABLES, access == Access::Write)
}

/// Has `worker` check the image on a `disk` that it has.
pub(super) fn check_in(worker: &mut Worker, disk: &str, repair: bool) -> Result<QedTables> {
    let disk = disk.to_owned();
    match worker.call(&Request::CheckQed { disk, repair })? {
        Reply::QedTables(tables) => Ok(tables),
        _ => Err(out_of_turn()),
    }
}

fn sound_tables(worker: &mut Worker, file: &File, path: &Path) -> Result<QedTables> {
    let name = path.display();
    let tables =
        tables(worker, file, Access::Read).with_context(|| format!("cannot read {name}"))?;
    if let Some(problem) = tables.problems.first() {
        let problem = plain(problem);
        bail!("{name} is corrupt: {problem}; see `quod disk check --repair`");
    }
    Ok(tables)
}
