//! Fitting a file to a guest, whose disk has whole sectors and cannot grow, and undoing that.

use std::fs::File;
use std::os::unix::fs::FileExt;

use anyhow::{Result, bail};
use quod_worker::protocol::QedTables;

use super::lock::Access;
use super::qed::{self, size_with_room};
use super::worker::Worker;

const SECTOR: u64 = 512;

/// What was added to the end of a file for a guest's sake.
#[derive(Clone, Copy, Debug)]
pub struct Added {
    original_length: u64,
    /// The bytes of room for a QED image to allocate in.
    pub room: u64,
    /// The zeroes that fill up the last sector.
    pub padding: u64,
}

/// Pads `file` to whole sectors. With `room`, also extends a QED image until it could be filled.
pub fn add(file: &File, room: bool) -> Result<Added> {
    add_with(&mut Worker::sandboxed(None)?, file, room)
}

/// [`add`], with a sandboxed worker of the caller's to read the image.
pub(super) fn add_with(worker: &mut Worker, file: &File, room: bool) -> Result<Added> {
    let original_length = file.metadata()?.len();
    let padded = original_length.next_multiple_of(SECTOR);
    let mut added = Added {
        original_length,
        room: 0,
        padding: padded - original_length,
    };
    // A longer file would hide damage: an entry past the end would come to look valid.
    let wanted = match survey(worker, file)? {
        Some(tables) if room && tables.errors == 0 => {
            let wanted = size_with_room(tables.fully_allocated, tables.used);
            (wanted.checked_next_multiple_of(tables.cluster_size)).unwrap_or(padded)
        }
        Some(tables) if added.padding > 0 && tables.errors > 0 => {
            bail!("it is a QED image that was cut short; see `quod disk check --repair`")
        }
        _ => padded,
    };
    file.set_len(padded)?;
    // Where the filesystem allows no file that long, the guest gets the image as it is.
    if wanted > padded && file.set_len(wanted).is_ok() {
        added.room = wanted - padded;
    }
    Ok(added)
}

impl Added {
    /// Cuts off as much of what was added as the guest did not use. Returns why the file stays
    /// longer than it was, unless that is only because its image has grown.
    pub fn remove(self, file: &File) -> Result<Option<&'static str>> {
        self.remove_with(None, file)
    }

    /// [`remove`](Self::remove), which spares starting a worker if it is given one with no disks.
    pub(super) fn remove_with(
        self,
        worker: Option<Worker>,
        file: &File,
    ) -> Result<Option<&'static str>> {
        if self.room > 0 {
            let mut worker = worker.map_or_else(|| Worker::sandboxed(None), Ok)?;
            let Some(tables) = survey(&mut worker, file)?.filter(|tables| tables.errors == 0)
            else {
                return Ok(Some("it no longer holds a sound QED image"));
            };
            file.set_len(
                tables
                    .end
                    .min(file.metadata()?.len())
                    .max(self.original_length),
            )?;
        } else if self.padding > 0 {
            let mut padding = vec![0; self.padding as usize];
            file.read_exact_at(&mut padding, self.original_length)?;
            if padding.iter().any(|&byte| byte != 0) {
                return Ok(Some("the guest wrote to the end of its last sector"));
            }
            file.set_len(self.original_length)?;
        }
        Ok(None)
    }
}

/// What a check finds, if `file` holds a QED image whose tables can be read.
fn survey(worker: &mut Worker, file: &File) -> Result<Option<QedTables>> {
    match qed::tables(worker, file, Access::Read) {
        Err(error) if worker.is_lost() => Err(error),
        tables => Ok(tables.ok()),
    }
}
