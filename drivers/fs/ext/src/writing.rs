//! Writing a file's content, and changing its length.
//!
//! A write goes in pieces. A step finds the blocks for one piece and changes the inode; once that is
//! accepted, and before anything else runs, the bytes go into the cache or on their way to the disk.
//! So no commit can have a file's new blocks without also having their content.

use alloc::rc::Rc;
use alloc::vec::Vec;
use core::cell::Cell;

use quod_fs_driver::arithmetic::{Span, span};
use quod_fs_driver::{Io, Room, Source};

use crate::arithmetic::Exact;
use crate::engine::Engine;
use crate::state::State;
use crate::step::{Need, Step, ensure};
use crate::volume::{Inode, Mapping};
use crate::{Error, Ino, Result};

/// Bytes of a file that are ready to be written.
struct Piece {
    room: Room,
    length: usize,
}

impl Piece {
    /// Finds the blocks for the front of `source` at `offset`, and no more than `most` of them.
    fn plan(
        state: &mut State,
        file: &mut Inode,
        offset: u64,
        source: Source,
        most: &Cell<u64>,
    ) -> Step<Self> {
        let (device, length, old_end) = (&state.device, source.len(), file.raw.size());
        let (size, (block, skip)) = (
            device.block_size as u64,
            state.volume.geometry.locate(offset),
        );
        let direct = match source {
            Source::Buffer(_, at, _) => device.data.direct_len(&span(offset, length), at),
            _ => 0,
        };
        let wanted = match skip {
            _ if direct > 0 => direct.over(size),
            0 => length.min(device.data.largest_room()).over_up(size),
            _ => 1,
        };
        let (run, is_new) = (state.volume).map_for_writing(file, block, wanted.min(most.get()))?;
        state.room.require(run)?;
        let blocks = device.place(run);
        let start = blocks.start.plus(skip as u64);
        let end = start.plus(length).min(blocks.end);
        // The rest of a block keeps its content if any of that is the file's. Else it is cleared.
        let keeps_front = skip > 0 && offset.minus(skip as u64) < old_end;
        let keeps_back = end < blocks.end && offset.plus(length) < old_end;
        let keeps_rest = !is_new && (keeps_front || keeps_back);
        let range = if keeps_rest {
            start..end
        } else {
            blocks.clone()
        };
        let mut room = device.data.prepare(range, direct > 0)?;
        if is_new && room.range.end < blocks.end {
            // New blocks must be filled at once, or the file would show their old content. So try
            // again with only as many as the cache has room for.
            most.set(room.range.length().over(size));
            return Err(Need::Retry.into());
        }
        room.lead = start.minus(room.range.start) as usize;
        let length = end.min(room.range.end).minus(start) as usize;
        Ok(Self { room, length })
    }

    /// [`plan`](Self::plan) within one block.
    fn plan_block(state: &mut State, file: &mut Inode, offset: u64, length: usize) -> Step<Self> {
        Self::plan(
            state,
            file,
            offset,
            Source::Zeroes(length as u64),
            &Cell::new(1),
        )
    }

    /// The piece that clears the rest of the block in which the file ends, if there is such a rest.
    fn plan_tail(state: &mut State, file: &mut Inode) -> Step<Option<Self>> {
        let end = file.raw.size();
        let (block, skip) = state.volume.geometry.locate(end);
        if skip == 0 || !matches!(state.volume.map(file, block, 1)?, Mapping::Data(_)) {
            return Ok(None);
        }
        Self::plan_block(state, file, end, state.device.block_size.minus(skip)).map(Some)
    }

    /// Writes the front of `source`.
    fn write(self, engine: &Engine, source: Source, io: &Rc<Io>) {
        engine.device.write_data(self.room, source, io);
    }

    fn write_zeroes(self, engine: &Engine) {
        self.write(engine, Source::Zeroes(0), &Rc::default());
    }
}

/// What a step leaves to be written.
enum Planned {
    /// The caller's own change, with the piece that belongs to it.
    Change(Option<Piece>),
    /// First, an inline file's content moves to a block.
    Inline(Option<Piece>, Vec<u8>),
    /// First, the bytes after this end of the file are cleared. A power cut may have left stale
    /// data there.
    Tail(Piece, u64),
}

/// The part of a step that is the caller's own change to a file.
type Change<'a> = &'a dyn Fn(&mut State, &mut Inode) -> Step<Option<Piece>>;

/// Plans `change`, or what must come before it. The change leaves a gap, which must read as zeroes,
/// from the file's old end up to `gap_end`. It makes the file at least `end` bytes long.
fn plan(
    state: &mut State,
    ino: Ino,
    (gap_end, end): (u64, u64),
    cleared: Option<u64>,
    change: Change,
) -> Step<Planned> {
    let mut file = state.volume.regular_file(ino)?;
    ensure!(!file.is_protected(), Error::Protected)?;
    let old_end = file.raw.size();
    if end > old_end {
        state.volume.check_length(&file, end)?;
    }
    if file.is_inline() {
        let content = state.volume.take_inline(&mut file)?;
        if end > 0 {
            let length = content.len().min(state.device.block_size);
            let piece = (length > 0).then(|| Piece::plan_block(state, &mut file, 0, length));
            state.volume.store(&file)?;
            return Ok(Planned::Inline(piece.transpose()?, content));
        }
    }
    if gap_end > old_end
        && cleared != Some(old_end)
        && let Some(piece) = Piece::plan_tail(state, &mut file)?
    {
        return Ok(Planned::Tail(piece, old_end));
    }
    change(state, &mut file).map(Planned::Change)
}

/// Makes `change`, after whatever must come before it, and returns the piece that it planned.
async fn make(
    engine: &Rc<Engine>,
    file: Ino,
    ends: (u64, u64),
    change: Change<'_>,
) -> Result<Option<Piece>> {
    let mut cleared = None;
    loop {
        match engine
            .change(|state| plan(state, file, ends, cleared, change))
            .await?
        {
            Planned::Change(piece) => return Ok(piece),
            Planned::Inline(None, _) => {}
            Planned::Inline(Some(piece), content) => {
                piece.write(engine, Source::Slice(&content), &Rc::default());
            }
            Planned::Tail(piece, end) => {
                piece.write_zeroes(engine);
                cleared = Some(end);
            }
        }
    }
}

/// Writes `source` at `offset`.
pub async fn write(
    engine: &Rc<Engine>,
    file: Ino,
    mut offset: u64,
    mut source: Source<'_>,
) -> Result {
    let (end, io, mut outcome) = (offset.saturating_add(source.len()), Rc::default(), Ok(()));
    while !source.is_empty() {
        let most = Cell::new(u64::MAX);
        let change = |state: &mut State, file: &mut Inode| {
            let piece = Piece::plan(state, file, offset, source, &most)?;
            let reached = offset.plus(piece.length as u64);
            file.raw.set_size(file.raw.size().max(reached));
            state.volume.store_modified(file)?;
            Ok(Some(piece))
        };
        let piece = match make(engine, file, (offset, end), &change).await {
            Ok(Some(piece)) => piece,
            other => {
                outcome = other.map(drop);
                break;
            }
        };
        let length = piece.length as u64;
        piece.write(engine, source, &io);
        (offset, source) = (offset.plus(length), source.skip(length));
    }
    outcome.and(engine.device.data.finish(&io).await.map_err(Error::of_data))
}

/// Changes a file's length. Blocks that it no longer needs may be left on the orphan list.
pub async fn set_len(engine: &Rc<Engine>, file: Ino, length: u64) -> Result {
    let change = |state: &mut State, file: &mut Inode| {
        let grows = length > file.raw.size();
        file.raw.set_size(length);
        state.volume.store_modified(file)?;
        if grows {
            return Ok(None);
        }
        // As in Linux, the same length also frees the blocks that were reserved past the end.
        state.volume.release(file)?;
        // Linux counts on finding zeroes after the end of a file.
        Piece::plan_tail(state, file)
    };
    if let Some(tail) = make(engine, file, (length, length), &change).await? {
        tail.write_zeroes(engine);
    }
    Ok(())
}

/// Frees the whole blocks within `range`, one extent in each step.
pub async fn punch_hole(engine: &Rc<Engine>, ino: Ino, range: core::ops::Range<u64>) -> Result {
    let mut next = Some(range.start);
    while let Some(offset) = next {
        let step = engine.change(|state| {
            let volume = &mut state.volume;
            let mut file = volume.regular_file(ino)?;
            ensure!(!file.is_protected(), Error::Protected)?;
            let end = range.end.min(file.raw.size());
            let blocks = volume.geometry.blocks_for(offset)..volume.geometry.locate(end).0;
            if blocks.is_empty() || !file.raw.has(crate::format::inode::EXTENTS) {
                return Ok(None);
            }
            let next = volume.punch_extent(&mut file, blocks)?;
            Ok(Some(volume.geometry.bytes(next)))
        });
        next = step.await?;
    }
    Ok(())
}
