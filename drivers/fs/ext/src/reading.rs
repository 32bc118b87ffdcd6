//! Reading a file's content.

use alloc::rc::Rc;

use quod_fs_driver::arithmetic::Span;
use quod_fs_driver::{Io, Sink};

use crate::arithmetic::Exact;
use crate::engine::Engine;
use crate::format::journal_block::ESCAPED_START;
use crate::state::State;
use crate::step::Step;
use crate::volume::Mapping;
use crate::{Error, Ino, Region, Result};

struct Reading<'a> {
    file: Ino,
    offset: u64,
    sink: Sink<'a>,
    /// How much of the sink has been filled, or has a request in flight.
    done: usize,
    io: Rc<Io>,
}

impl Reading<'_> {
    /// The step that reads the next run of blocks, and says whether there is more to read.
    fn advance(&mut self, state: &mut State) -> Step<bool> {
        let file = state.volume.regular_file(self.file)?;
        let offset = self.offset.saturating_add(self.done as u64);
        let room = self.sink.len().minus(self.done);
        let length = file.raw.size().saturating_sub(offset).min(room as u64) as usize;
        let end = self.done.plus(length);
        if length == 0 {
            return Ok(false);
        } else if file.is_inline() {
            let content = state.volume.inline_content(&file)?;
            self.put(content.get(offset as usize..).unwrap_or_default(), length);
            self.zero(end.minus(self.done));
            return Ok(false);
        }
        let (device, (block, skip)) = (&state.device, state.volume.geometry.locate(offset));
        let wanted = skip.plus(length).over_up(device.block_size) as u64;
        match state.volume.map(&file, block, wanted)? {
            Mapping::Data(run) => match device.newest(run) {
                (_, true) if let Some(start @ [_, ..]) = ESCAPED_START.get(skip..) => {
                    self.put(start, length);
                }
                (run, _) => {
                    let mut place = device.place(run);
                    place.start = place.start.plus(skip as u64);
                    place.end = place.start.plus(place.length().min(length as u64));
                    (device.data).start_read(
                        &mut place,
                        &mut self.sink,
                        &mut self.done,
                        &self.io,
                    )?;
                }
            },
            hole => self.zero(length.min(device.bytes(hole.count()).minus(skip))),
        }
        Ok(self.done < end)
    }

    /// Goes on with up to `most` of `bytes`.
    fn put(&mut self, bytes: &[u8], most: usize) {
        let bytes = bytes.get(..most).unwrap_or(bytes);
        self.sink.put(self.done, bytes);
        self.done = self.done.plus(bytes.len());
    }

    fn zero(&mut self, length: usize) {
        self.sink.zero(self.done, length);
        self.done = self.done.plus(length);
    }
}

/// Fills `sink` from `offset` on, and says with how many bytes.
pub async fn read(engine: &Rc<Engine>, file: Ino, offset: u64, sink: Sink<'_>) -> Result<usize> {
    let mut reading = Reading {
        file,
        offset,
        sink,
        done: 0,
        io: Rc::default(),
    };
    let mut more = Ok(true);
    while let Ok(true) = more {
        more = engine.inspect(|state| reading.advance(state)).await;
    }
    // Even after an error, the caller must not get its buffer back while the disk is filling it.
    let finished = engine.device.data.finish(&reading.io).await;
    more.and(finished.map_err(Error::of_data))?;
    Ok(reading.done)
}

/// The step that finds whether `offset` of a file is in a hole.
pub fn region(state: &mut State, file: Ino, offset: u64) -> Step<Option<Region>> {
    let volume = &mut state.volume;
    let file = volume.regular_file(file)?;
    let rest = file.raw.size().saturating_sub(offset);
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
