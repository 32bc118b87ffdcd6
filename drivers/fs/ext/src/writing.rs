//! Writing a file's content, and changing its length.
//!
//! A write goes in pieces. A step finds the blocks for one piece and changes the inode; once that is
//! accepted, and before anything else runs, the bytes go into a segment or on their way to the disk.
//! So no commit can have a file's new blocks without also having their content.

use alloc::collections::VecDeque;
use alloc::rc::Rc;
use alloc::vec::Vec;

use quod_block::Buffer;

use crate::arithmetic::Arithmetic;
use crate::device::Direction;
use crate::engine::Engine;
use crate::format::geometry::Run;
use crate::reading::REQUESTS_AT_ONCE;
use crate::state::State;
use crate::step::{Step, ensure};
use crate::volume::{Inode, Mapping};
use crate::{Error, Ino, Result};

/// Where the bytes come from.
#[derive(Clone, Copy)]
pub enum Source<'a> {
    Slice(&'a [u8]),
    /// A buffer, from this byte on.
    Buffer(&'a Buffer, usize),
    Zeroes,
}

impl Source<'_> {
    fn skip(self, count: usize) -> Self {
        match self {
            Self::Slice(bytes) => Self::Slice(bytes.get(count..).unwrap_or_default()),
            Self::Buffer(buffer, at) => Self::Buffer(buffer, at.plus(count)),
            Self::Zeroes => self,
        }
    }
}

/// Blocks that are ready to be written.
struct Piece {
    run: Run,
    /// How far into the first block the bytes start, and how many there are.
    skip: usize,
    length: usize,
    /// Whether the rest of the blocks keeps its content. Otherwise it becomes zeroes.
    keeps_rest: bool,
    /// The segment that takes them, or `None` if they go straight from the caller's buffer.
    segment: Option<usize>,
}

impl Piece {
    /// Finds the blocks for the front of `length` bytes at `offset`. With `direct`, the source is a
    /// buffer that the disk can write from.
    fn plan(
        state: &mut State,
        file: &mut Inode,
        offset: u64,
        length: usize,
        direct: bool,
    ) -> Step<Self> {
        let (size, old_end) = (state.device.block_size, file.raw.size());
        let (block, skip) = state.volume.geometry.locate(offset);
        let is_direct = direct && skip == 0 && length >= size;
        let wanted = match skip {
            _ if is_direct => length.over(size) as u64,
            0 => (length.over_up(size) as u64).min(state.segments.segment_blocks),
            _ => 1,
        };
        let (mut run, is_new) = state.volume.map_for_writing(file, block, wanted)?;
        let mut length = length.min(state.device.bytes(run.count).minus(skip));
        let keeps_front = !is_new && skip > 0 && offset.minus(skip as u64) < old_end;
        let mut keeps_back = !is_new
            && !skip.plus(length).is_multiple_of(size)
            && offset.plus(length as u64) < old_end;
        if keeps_back && run.count > 1 {
            // A block that must be read first is a piece of its own.
            run.count = run.count.minus(1);
            (length, keeps_back) = (state.device.bytes(run.count), false);
        }
        let keeps_rest = keeps_front || keeps_back;
        state.room.require(run)?;
        let segment = match is_direct {
            true => state.segments.before_direct_write(run).map(|()| None)?,
            false => Some(state.segments.prepare(run, keeps_rest, is_new)?),
        };
        Ok(Self {
            run,
            skip,
            length,
            keeps_rest,
            segment,
        })
    }

    /// The piece that clears the rest of the block in which the file ends, if there is such a rest.
    fn plan_tail(state: &mut State, file: &mut Inode) -> Step<Option<Self>> {
        let end = file.raw.size();
        let (block, skip) = state.volume.geometry.locate(end);
        if skip == 0 || !matches!(state.volume.map(file, block, 1)?, Mapping::Data(_)) {
            return Ok(None);
        }
        Self::plan(state, file, end, state.device.block_size.minus(skip), false).map(Some)
    }

    /// Copies the bytes into the segment, if the piece has one.
    fn stage(&self, engine: &Engine, source: Source) {
        let Some(segment) = self.segment else { return };
        let Self { skip, length, .. } = *self;
        let rest = engine
            .device
            .bytes(self.run.count)
            .minus(skip)
            .minus(length);
        engine
            .state
            .borrow_mut()
            .segments
            .write(segment, self.run, &|buffer, start| {
                let at = start.plus(skip);
                match source {
                    Source::Slice(bytes) => {
                        buffer.write(at, bytes.get(..length).unwrap_or_default())
                    }
                    Source::Buffer(from, offset) => buffer.copy_from(at, from, offset, length),
                    Source::Zeroes => buffer.fill(at, length, 0),
                }
                if !self.keeps_rest {
                    buffer.fill(start, skip, 0);
                    buffer.fill(at.plus(length), rest, 0);
                }
            });
    }
}

/// What a step leaves to be written.
enum Planned {
    /// The caller's own change, with the piece that belongs to it.
    Change(Option<Piece>),
    /// First, an inline file's content moves to a block.
    Inline(Option<Piece>, Vec<u8>),
    /// First, the bytes after this end of the file are cleared. A power cut can have left others.
    Tail(Piece, u64),
}

/// The part of a step that is the caller's own change to a file.
type Change<'a> = &'a dyn Fn(&mut State, &mut Inode) -> Step<Option<Piece>>;

/// Plans `change`, or what must come before it. Afterwards the file will have bytes that were not
/// written from its end up to `gap_end`, and be at least `end` bytes long.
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
            let piece = (length > 0).then(|| Piece::plan(state, &mut file, 0, length, false));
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
            Planned::Inline(piece, content) => piece
                .iter()
                .for_each(|it| it.stage(engine, Source::Slice(&content))),
            Planned::Tail(piece, end) => {
                piece.stage(engine, Source::Zeroes);
                cleared = Some(end);
            }
        }
    }
}

/// Writes `length` bytes, which `source` has, at `offset`.
pub async fn write(
    engine: &Rc<Engine>,
    file: Ino,
    offset: u64,
    length: usize,
    source: Source<'_>,
) -> Result {
    let (mut done, mut under_way, mut outcome) = (0, VecDeque::new(), Ok(()));
    let (is_buffer, end) = (
        matches!(source, Source::Buffer(..)),
        offset.plus(length as u64),
    );
    while done < length && outcome.is_ok() {
        let (at, rest) = (offset.plus(done as u64), source.skip(done));
        let change = |state: &mut State, file: &mut Inode| {
            let piece = Piece::plan(state, file, at, length.minus(done), is_buffer)?;
            file.raw
                .set_size(file.raw.size().max(at.plus(piece.length as u64)));
            state.volume.store_modified(file)?;
            Ok(Some(piece))
        };
        let piece = match make(engine, file, (at, end), &change).await {
            Ok(Some(piece)) => piece,
            other => {
                outcome = other.map(drop);
                break;
            }
        };
        match (piece.segment, rest) {
            (None, Source::Buffer(buffer, at)) => {
                under_way.push_back(engine.device.start(Direction::Write, piece.run, buffer, at))
            }
            _ => piece.stage(engine, rest),
        }
        done = done.plus(piece.length);
        if let Some(oldest) = under_way.iter().rev().nth(REQUESTS_AT_ONCE) {
            outcome = engine.device.wait(oldest).await;
            under_way.pop_front();
        }
    }
    for transfer in under_way {
        outcome = outcome.and(engine.device.wait(&transfer).await);
    }
    outcome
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
        tail.stage(engine, Source::Zeroes);
    }
    Ok(())
}
