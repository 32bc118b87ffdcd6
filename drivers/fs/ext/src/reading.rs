//! Reading a file's content.

use alloc::collections::VecDeque;
use alloc::rc::Rc;
use alloc::vec::Vec;

use quod_block::Buffer;

use crate::arithmetic::Arithmetic;
use crate::device::{Direction, Transfer};
use crate::engine::Engine;
use crate::format::bytes::copy_prefix;
use crate::segments::Staged;
use crate::state::State;
use crate::step::Step;
use crate::volume::{Inode, Mapping};
use crate::{Ino, Region, Result};

/// How many requests one call keeps under way.
pub const REQUESTS_AT_ONCE: usize = 32;

/// Where the bytes go.
pub enum Destination<'a> {
    Slice(&'a mut [u8]),
    /// A buffer, from this byte on.
    Buffer(&'a Buffer, usize),
}

impl Destination<'_> {
    fn put(&mut self, at: usize, length: usize, source: &Source) {
        match self {
            Self::Slice(slice) => {
                let part = slice.get_mut(at..at.plus(length)).unwrap_or_default();
                match source {
                    Source::Staged(staged, skip) => staged.buffer.read(staged.at.plus(*skip), part),
                    Source::Inline(bytes) => copy_prefix(part, bytes),
                    _ => part.fill(0),
                }
            }
            Self::Buffer(buffer, start) => {
                let at = start.plus(at);
                match source {
                    Source::Staged(staged, skip) => {
                        buffer.copy_from(at, &staged.buffer, staged.at.plus(*skip), length)
                    }
                    Source::Inline(bytes) => buffer.write(at, bytes),
                    _ => buffer.fill(at, length, 0),
                }
            }
        }
    }
}

/// Where the next bytes come from.
enum Source {
    Zeroes,
    Inline(Vec<u8>),
    /// A segment, after skipping this many bytes of the first block.
    Staged(Staged, usize),
    /// A read straight into the caller's buffer.
    Direct(Rc<Transfer>),
}

/// Finds the source of up to `length` bytes at `offset`, and says how many it has.
fn locate(
    state: &mut State,
    file: &Inode,
    offset: u64,
    length: usize,
    direct: Option<(&Buffer, usize)>,
    read_ahead: bool,
) -> Step<(Source, usize)> {
    let length = file.raw.size().minus(offset).min(length as u64) as usize;
    if length == 0 {
        return Ok((Source::Zeroes, 0));
    }
    if file.is_inline() {
        let content = state.volume.inline_content(file)?;
        let rest = content.get(offset as usize..).unwrap_or_default();
        return Ok(match rest.get(..length.min(rest.len())) {
            Some(bytes @ [_, ..]) => (Source::Inline(bytes.into()), bytes.len()),
            _ => (Source::Zeroes, length),
        });
    }
    let (device, size) = (&state.device, state.device.block_size);
    let (block, skip) = state.volume.geometry.locate(offset);
    let is_aligned = skip == 0 && length >= size;
    let wanted = match direct {
        Some(_) if is_aligned => length.over(size),
        Some(_) => 1,
        None => skip.plus(length).over_up(size),
    };
    let (source, blocks) = match (state.volume.map(file, block, wanted as u64)?, direct) {
        (Mapping::Data(run), Some((buffer, at))) if is_aligned => {
            state.segments.before_direct_read(run)?;
            (
                Source::Direct(device.start(Direction::Read, run, buffer, at)),
                run.count,
            )
        }
        (Mapping::Data(run), _) => {
            let staged = state.segments.read(run, read_ahead)?;
            let count = staged.run.count;
            (Source::Staged(staged, skip), count)
        }
        (hole, _) => (Source::Zeroes, hole.count()),
    };
    Ok((source, length.min(device.bytes(blocks).minus(skip))))
}

/// Reads up to `length` bytes at `offset`, which `into` has room for, and says how many there were.
pub async fn read(
    engine: &Rc<Engine>,
    file: Ino,
    offset: u64,
    length: usize,
    mut into: Destination<'_>,
) -> Result<usize> {
    let (mut done, mut read_ahead) = (0, true);
    let (mut under_way, mut outcome) = (VecDeque::new(), Ok(()));
    loop {
        let direct = match into {
            Destination::Buffer(buffer, at) => Some((buffer, at.plus(done))),
            Destination::Slice(_) => None,
        };
        let step = engine.inspect(|state| {
            let file = state.volume.regular_file(file)?;
            locate(
                state,
                &file,
                offset.plus(done as u64),
                length.minus(done),
                direct,
                read_ahead,
            )
        });
        let (source, count) = match step.await {
            Ok(found) => found,
            Err(error) => {
                outcome = Err(error);
                break;
            }
        };
        if let Source::Direct(transfer) = source {
            under_way.push_back(transfer);
            if let Some(oldest) = under_way.iter().rev().nth(REQUESTS_AT_ONCE) {
                outcome = engine.device.wait(oldest).await;
                under_way.pop_front();
            }
        } else {
            if let Source::Staged(
                Staged {
                    read: Some(read), ..
                },
                _,
            ) = &source
            {
                outcome = engine.device.wait(read).await;
            }
            match outcome {
                Ok(()) => into.put(done, count, &source),
                // The bad sector may be one that was only read ahead.
                Err(_) if read_ahead => {
                    (outcome, read_ahead) = (Ok(()), false);
                    continue;
                }
                Err(_) => {}
            }
        }
        done = done.plus(count);
        if count == 0 || done == length || outcome.is_err() {
            break;
        }
    }
    // Even after an error, the caller must not get its buffer back while the disk is filling it.
    for transfer in under_way {
        outcome = outcome.and(engine.device.wait(&transfer).await);
    }
    outcome.map(|()| done)
}

/// The step that finds whether `offset` of a file is in a hole.
pub fn region(state: &mut State, file: Ino, offset: u64) -> Step<Option<Region>> {
    let volume = &mut state.volume;
    let file = volume.regular_file(file)?;
    let rest = file.raw.size().minus(offset);
    if rest == 0 || file.is_inline() {
        return Ok((rest > 0).then_some(Region {
            is_hole: false,
            len: rest,
        }));
    }
    let (block, skip) = volume.geometry.locate(offset);
    let mapping = volume.map(&file, block, u64::MAX)?;
    Ok(Some(Region {
        is_hole: !matches!(mapping, Mapping::Data(_)),
        len: rest.min(volume.geometry.bytes(mapping.count()).minus(skip as u64)),
    }))
}
