//! Finding a file's bytes on the disk, for a caller that reads or overwrites them there itself.

use core::ops::Range;

use quod_block::Access;

use crate::Ino;
use crate::arithmetic::Exact;
use crate::format::inode::Time;
use crate::state::State;
use crate::step::Step;
use crate::volume::{Inode, Mapping};

/// The step that finds the byte of the disk at which all of `range` of a file lies.
pub fn place_of(
    state: &mut State,
    ino: Ino,
    range: &Range<u64>,
    access: Access,
) -> Step<Option<u64>> {
    if state.located.as_ref().is_none_or(|file| file.ino != ino) {
        state.located = Some(state.volume.regular_file(ino)?);
    }
    let is_write = access == Access::Write;
    let is_allowed = |file: &&Inode| !is_write || needs_no_change(state, file);
    let Some(file) = state.located.as_ref().filter(is_allowed) else {
        return Ok(None);
    };
    let (volume, device) = (&mut state.volume, &state.device);
    // Where the journal was replayed only in memory, a block may have to come from the log.
    if file.is_inline() || range.end > file.raw.size() || device.overlay.get().is_some() {
        return Ok(None);
    }
    let (block, skip) = volume.geometry.locate(range.start);
    let count = volume.geometry.blocks_for(range.end).minus(block);
    let place = match volume.map(file, block, count)? {
        Mapping::Data(run) if run.count == count => {
            if is_write {
                state.room.require(run)?;
                device.note_write();
            }
            device.place(run)
        }
        _ => return Ok(None),
    };
    Ok((device.data.lets_past(&place, access)).then(|| place.start.plus(skip as u64)))
}

/// Whether `file` can be overwritten with no change to its inode. There must be a running
/// transaction, whose commit will flush the data. And the file's modification time must already be
/// the same second as the filesystem's latest change.
fn needs_no_change(state: &State, file: &Inode) -> bool {
    state.is_dirty()
        && state.read_only.is_none()
        && !file.is_protected()
        && file.raw.time(Time::Modified).seconds == state.volume.now.seconds
}
